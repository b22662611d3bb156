"""The constructors, and that fitting has no side effects."""

import random
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from simulated import linear_data, linear_model, oral_data, oral_model

from nlmeppz import NonlinearMixedPPZ

DATA = linear_data(15)
OPTIONS = {"fixed": "a + b + c ~ 1", "cov_zeros": [("a", "c")]}
PARAMS = [2, -1, 0.5, 1, 0.4, 0.8, -0.3, 0.6, 0.5]
EXOG = DATA[["x", "z"]]


@pytest.mark.parametrize(
    ("exog", "mean"),
    [
        (EXOG, "a + b * x + c * z"),
        (EXOG, "k = b * x\nj = c * z; a + k + j"),
        (EXOG, "y ~ a + b * x + c * z"),
        (EXOG.to_numpy(), "a + b * x1 + c * x2"),
        (EXOG, lambda z, x, a, b, c: a + b * x + c * z),
        (EXOG.to_numpy(), lambda X, c, b, a: a + b * X[:, 0] + c * X[:, 1]),
        (EXOG, lambda X, **p: p["a"] + p["b"] * X[:, 0] + p["c"] * X[:, 1]),
    ],
)
def test_arrays_give_the_formulas_model(exog, mean):
    model = NonlinearMixedPPZ(DATA.y.to_numpy(), exog, list(DATA.id), mean=mean, **OPTIONS)
    expected = linear_model(DATA)
    assert model.param_names == expected.param_names
    assert model.loglike(PARAMS) == pytest.approx(expected.loglike(PARAMS), abs=1e-7)
    assert_allclose(model.score(PARAMS), expected.score(PARAMS), atol=1e-5)
    assert_allclose(model.predict(PARAMS, exog), expected.predict(PARAMS), atol=1e-6)


def test_a_function_of_one_array_is_fitted_and_predicts():
    arrays = DATA.y.to_numpy(), DATA.x.to_numpy(), DATA.id.to_numpy()
    options = {"start": {"a": 1, "b": 1}, "random": ["a"]}
    results = NonlinearMixedPPZ(*arrays, lambda t, a, b: a + np.sinh(b) * t, **options).fit()
    a, b = NonlinearMixedPPZ(*arrays, "a + b * x", **options).fit().fe_params
    assert_allclose(results.predict([0, 1]), [a, a + b], rtol=1e-3)


def test_groups_as_a_column_of_exog_stay_out_of_the_functions_array():
    model = NonlinearMixedPPZ(
        DATA.y,
        DATA[["id", "x", "z"]],
        "id",
        lambda X, a, b, c: a + b * X[:, 0] + c * X[:, 1],
        **OPTIONS,
    )
    assert model.loglike(PARAMS) == pytest.approx(linear_model(DATA).loglike(PARAMS), abs=1e-7)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mean": None}, "mean must be"),
        ({"mean": lambda x, a, b, d: a}, "argument 'd' is neither"),
        ({"endog": DATA.y[1:]}, "rows, but exog has"),
        ({"endog": DATA.y[::-1]}, "different indexes"),
        ({"exog": EXOG.assign(y=1.0)}, "so is another column"),
        ({"exog": 3}, "dimensions"),
        ({"groups": [1, 2]}, "one label for each"),
        ({"eror": "additive"}, "Did you mean 'error'"),
    ],
)
def test_bad_arrays(changes, message):
    arguments = {"endog": DATA.y, "exog": EXOG, "groups": DATA.id, "mean": "a + b * x + c * z"}
    with pytest.raises(ValueError, match=message):
        NonlinearMixedPPZ(**{**arguments, **OPTIONS, **changes})


def test_data_as_a_dict_or_a_structured_array():
    for data in (DATA.to_dict("list"), DATA.to_records()):
        assert linear_model(data).loglike(PARAMS) == linear_model(DATA).loglike(PARAMS)
    with pytest.raises(ValueError, match="read_data"):
        linear_model("data.csv")


def test_later_changes_to_the_inputs_do_not_reach_the_model():
    data, zeros, start = DATA.copy(), [("a", "c")], {"a": 2}
    model = linear_model(data, cov_zeros=zeros, start=start)
    data.loc[:, ["x", "y"]] *= 2
    zeros.clear()
    start["a"] = 1e9
    assert_array_equal(model.fit().params, linear_model(DATA, start={"a": 2}).fit().params)


def global_state():
    legacy = np.random.get_state()
    return list(warnings.filters), np.geterr(), legacy[1].tolist(), legacy[2:], random.getstate()


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"method": "em"},
        {"method": "laplace"},
        {"method": "mcem", "maxiter": 3, "chain_length": 20},
        {"method": "saem", "maxiter": 6},
    ],
    ids=lambda options: options["method"],
)
def test_a_fit_changes_nothing(options):
    data = oral_data(10)
    copy, params = data.copy(), [0.3, 3.4, 1, 0.2, 0.06, 0.07, 0.05, 0.1, 0.1]
    with np.errstate(all="raise"):
        state = global_state()
        model = oral_model(data)
        members, loglike = dict(vars(model)), model.loglike(params)
        first, second = model.fit(**options), model.fit(**options)
        assert global_state() == state
    pd.testing.assert_frame_equal(data, copy)
    assert vars(model).keys() == members.keys()
    assert all(value is members[name] for name, value in vars(model).items())
    assert model.loglike(params) == loglike
    assert_array_equal(first.params, second.params)
