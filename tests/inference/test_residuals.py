"""Residuals against closed forms, and their distribution under true and wrong models."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from simulated import linear_data, linear_model, oral_data, oral_model

from nlmeppz import NonlinearMixedPPZ

pytestmark = pytest.mark.filterwarnings("ignore::nlmeppz.BoundaryWarning")
RESIDUAL = {
    "normal": ({}, {}),
    "t": ({"dist": "t"}, {"df": 3.0}),
    "laplace": ({"dist": "laplace"}, {}),
    "ar1": ({"corr": "ar1(t)"}, {"rho": 0.7}),
    "exponential": ({"error": "exponential"}, {"sigma": 0.2}),
}


def decay(data, **options):
    return NonlinearMixedPPZ.from_formula(
        "y ~ a * exp(-0.2 * t)", data, groups="id", fixed="log(a) ~ 1", start={"a": 9}, **options
    )


def at_truth(options, values, groups=250):
    """Return data simulated from known parameters, and results that are held at those."""
    values = {"log(a)": 2.3, "var(a)": 0.09, "sigma": 0.5, **values}
    design = pd.DataFrame({"id": np.repeat(range(groups), 6), "t": np.tile(range(6), groups)})
    design["y"] = 10 * np.exp(-0.2 * design["t"])
    data = decay(design, **options).fit_constrained(values).simulate(seed=1)
    return data, decay(data, **options).fit_constrained(values)


def assert_standard_normal(values):
    assert stats.kstest(values, "norm").pvalue > 0.01
    assert abs(values.mean()) < 3 / np.sqrt(len(values))
    assert abs(values.std() - 1) < 3 / np.sqrt(2 * len(values))


@pytest.fixture(scope="module")
def linear():
    data = linear_data(25).sample(frac=1, random_state=0)
    data.index = [f"row {k}" for k in data.index]
    return data, linear_model(data).fit()


def test_iwres_is_the_residual_over_sigma_in_the_order_of_the_data(linear):
    data, res = linear
    pd.testing.assert_series_equal(res.residuals(), res.resid / res.params["sigma"])
    assert res.residuals("npde").index.equals(data.index)


def test_pwres_and_npde_of_a_linear_model_match_the_closed_form(linear):
    data, res = linear
    expected = pd.Series(np.nan, data.index)
    for _, rows in data.groupby("id"):
        z = np.column_stack([np.ones(len(rows)), rows["x"], rows["z"]])
        cov = z @ res.cov_re.to_numpy() @ z.T + res.params["sigma"] ** 2 * np.eye(len(rows))
        sd = np.sqrt(cov.diagonal())
        deviation = (rows["y"] - z @ res.fe_params.to_numpy()) / sd
        expected[rows.index] = np.linalg.solve(linalg.sqrtm(cov / np.outer(sd, sd)), deviation)
    np.testing.assert_allclose(res.residuals("pwres", nsim=20_000), expected, atol=0.04)
    ranks = stats.norm.cdf(res.residuals("npde", nsim=20_000))
    np.testing.assert_allclose(ranks, stats.norm.cdf(expected), atol=0.015)


def test_the_same_call_gives_the_same_numbers(linear):
    res = linear[1]
    assert res.residuals("npde").equals(res.residuals("npde"))
    assert not res.residuals("npde").equals(res.residuals("npde", seed=1))


def test_npde_pass_on_data_simulated_from_a_fit_and_fail_under_a_wrong_model():
    data = oral_model(oral_data(80)).fit().simulate(seed=2)
    assert_standard_normal(oral_model(data).fit().residuals("npde"))
    wrong = oral_model(data, error="additive", random=["V"], cov_zeros=None).fit()
    assert stats.kstest(wrong.residuals("npde"), "norm").pvalue < 1e-3


@pytest.mark.parametrize("case", RESIDUAL)
def test_npde_are_standard_normal_and_uncorrelated_under_each_error_model(case):
    npde = at_truth(*RESIDUAL[case])[1].residuals("npde")
    by_group = npde.to_numpy().reshape(-1, 6)
    # Only values from different groups are independent, so each time has its own test.
    assert min(stats.kstest(values, "norm").pvalue for values in by_group.T) > 0.01 / 6
    assert npde.std() == pytest.approx(1, abs=0.05)
    assert abs(np.corrcoef(by_group[:, 1:].ravel(), by_group[:, :-1].ravel())[0, 1]) < 0.08


def test_iwres_under_ar1_are_the_innovations():
    res = at_truth(*RESIDUAL["ar1"], groups=10)[1]
    root = np.linalg.cholesky(0.5**2 * linalg.toeplitz(0.7 ** np.arange(6)))
    expected = np.linalg.solve(root, res.resid.to_numpy().reshape(-1, 6).T).T
    np.testing.assert_allclose(res.residuals(), expected.ravel(), atol=1e-9)


@pytest.mark.parametrize(("case", "law"), [("t", stats.t(3)), ("laplace", stats.laplace())])
def test_iwres_under_heavy_tails_are_normal_scores(case, law):
    res = at_truth(*RESIDUAL[case], groups=10)[1]
    np.testing.assert_allclose(res.residuals(), stats.norm.ppf(law.cdf(res.resid / 0.5)), atol=1e-8)


def test_pwres_count_the_variance_of_the_errors_and_need_one():
    assert at_truth(*RESIDUAL["laplace"])[1].residuals("pwres").std() == pytest.approx(1, abs=0.07)
    with pytest.raises(ValueError, match="no variance"):
        at_truth({"dist": "t"}, {"df": 1.5}, groups=5)[1].residuals("pwres")


@pytest.mark.parametrize("case", ["normal", "t", "laplace"])
def test_censored_values_are_drawn_beyond_their_limits(case):
    options, values = RESIDUAL[case]
    data, complete = at_truth(options, values)
    data["flag"] = (data["y"] < 5).astype(int) - (data["y"] > 11)
    data["y"] = data["y"].clip(5, 11)
    assert (data["flag"] != 0).mean() > 0.4
    truth = complete.params.to_dict()
    res = decay(data, censored="flag", **options).fit_constrained(truth)
    assert_standard_normal(res.residuals("npde"))
    naive = decay(data, **options).fit_constrained(truth)
    assert stats.kstest(naive.residuals("npde"), "norm").pvalue < 1e-4

    law = {"normal": stats.norm(), "t": stats.t(3), "laplace": stats.laplace()}[case]
    side = data["flag"][data["flag"] != 0]
    limit, drawn = res.resid[side.index] / 0.5, res.residuals()[side.index]
    shares = stats.norm.cdf(side * drawn) / law.cdf(side * limit)
    assert shares.max() <= 1
    assert stats.kstest(shares, "uniform").pvalue > 0.005


def test_each_response_has_its_own_residuals():
    rng, group = np.random.default_rng(3), np.repeat(range(120), 5)
    noise = rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], len(group))
    a, x = rng.normal(5, 1, 120)[group], rng.uniform(1, 2, len(group))
    data = pd.DataFrame({"id": group, "x": x, "u": a + 0.3 * noise[:, 0]})
    data["v"] = np.where(rng.random(len(group)) < 0.2, np.nan, 100 * a * x + 20 * noise[:, 1])
    options = {"groups": "id", "start": {"a": 4, "b": 90}, "random": ["a"], "resid_zeros": None}
    res = NonlinearMixedPPZ.from_formula("u ~ a; v ~ b * a * x", data, **options).fit()
    for kind in ("iwres", "pwres", "npde"):
        found = res.residuals(kind)
        assert found.isna().equals(data[["u", "v"]].isna())
        assert abs(found["u"].corr(found["v"])) < 0.15
    assert_standard_normal(found["u"])
    assert_standard_normal(found["v"].dropna())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"kind": "npd"}, "Did you mean 'npde'"), ({"nsim": 2}, "nsim"), ({"seed": -1}, "seed")],
)
def test_bad_arguments_are_named(linear, arguments, message):
    with pytest.raises(ValueError, match=message):
        linear[1].residuals(**arguments)
