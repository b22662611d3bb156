"""Predictions and their intervals, against the closed forms of a linear model."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from simulated import linear_data, linear_model
from statsmodels.tools.sm_exceptions import ValueWarning

from nlmeppz import NonlinearMixedPPZ

NEW = pd.DataFrame({"z": [0.0, 1.5, -1.0], "x": [2.0, 0.0, -0.5]}, index=["p", "q", "p"])
DESIGN = np.column_stack([np.ones(3), NEW.x, NEW.z])
Z = stats.norm.ppf(0.975)


def check(prediction, mean, of_curve, of_observation):
    frame = prediction.summary_frame()
    assert frame.index.equals(NEW.index)
    np.testing.assert_allclose(frame["mean"], mean, atol=1e-3)
    np.testing.assert_allclose(frame["mean_se"] ** 2, of_curve, rtol=3e-3)
    np.testing.assert_allclose(frame["mean_ci_upper"] - mean, Z * np.sqrt(of_curve), rtol=3e-3)
    for column, sign in (("obs_ci_lower", -1), ("obs_ci_upper", 1)):
        reach = (frame[column] - mean) / np.sqrt(of_observation)
        np.testing.assert_allclose(reach, sign * Z, atol=0.025)
    np.testing.assert_array_equal(prediction.conf_int(), frame.iloc[:, 2:4])
    np.testing.assert_array_equal(prediction.conf_int(obs=True), frame.iloc[:, 4:])


def variances(matrix, cov):
    return np.einsum("ij,jk,ik->i", matrix, cov, matrix)


def test_a_new_group_gets_the_population_curve(res, exact):
    curve = variances(DESIGN, res.cov_params().iloc[:3, :3])
    total = curve + variances(DESIGN, res.cov_re) + res.params["sigma"] ** 2
    for rows, level in [(NEW, "individual"), (NEW.assign(id=99), "individual")] + [
        (NEW.assign(id=3), "population")
    ]:
        check(res.get_prediction(rows, level, nsim=200_000), DESIGN @ res.fe_params, curve, total)


@pytest.mark.parametrize("label, seen", [(3, False), (99, True), (3, True), (None, True)])
def test_a_known_or_newly_observed_group_has_hendersons_errors(res, exact, label, seen):
    design, y, observed = *exact.groups[3], None
    rows = NEW if label is None else NEW.assign(id=label)
    if seen:
        observed = linear_data(1, seed=5).drop(columns="id").iloc[:2]
        observed = observed if label is None else observed.assign(id=label)
        design, y = np.column_stack([np.ones(2), observed.x, observed.z]), observed.y.to_numpy()
    gain, mean, cov = exact.posterior(res.params, design, y)
    effects = res.predict_random_effects(observed) if seen else res.random_effects.loc[[3]]
    np.testing.assert_allclose(effects, [mean], atol=1e-3)
    through = DESIGN @ (np.eye(3) - gain @ design)
    curve = variances(through, res.cov_params().iloc[:3, :3]) + variances(DESIGN, cov)
    prediction = res.get_prediction(rows, observed=observed, nsim=200_000)
    check(prediction, DESIGN @ (res.fe_params + mean), curve, curve + res.params["sigma"] ** 2)
    pd.testing.assert_series_equal(res.predict(rows, observed=observed), prediction.predicted_mean)


def test_covariates_enter_a_known_groups_error(data):
    res = linear_model(data, fixed=["a ~ w + z", "b + c ~ 1"], random=["a"], cov_zeros=None)
    res = res.fit_constrained({"c": 0})
    own, (variance, sigma) = data[data.id == 0], res.params.iloc[-2:]
    design = np.column_stack([np.ones(len(own)), own.w, own.z, own.x])
    weight = variance / (variance + sigma**2 / len(own))
    expected = variances(design - weight * design.mean(axis=0), res.cov_params().iloc[:4, :4])
    expected += (1 - weight) * variance
    np.testing.assert_allclose(res.get_prediction().se_mean[own.index] ** 2, expected, rtol=3e-3)
    for rows in (own, own.iloc[:1]):
        found = res.get_prediction(rows).se_mean ** 2
        np.testing.assert_allclose(found, expected[: len(rows)], rtol=3e-3)


def test_predictions_follow_the_rows_and_keep_the_contrasts(data):
    frame = data.sample(frac=1, random_state=1).set_axis([f"r{k // 2}" for k in range(len(data))])
    frame.iloc[0, frame.columns.get_loc("y")] = np.nan
    res = linear_model(frame, fixed=["a ~ arm + center(w)", "b + c ~ 1"]).fit()
    used, everywhere = frame.iloc[1:], res.predict(frame[frame.columns[::-1]])
    pd.testing.assert_series_equal(everywhere.iloc[1:], res.fittedvalues)
    pd.testing.assert_series_equal(res.resid, used.y - res.fittedvalues)
    np.testing.assert_allclose(res.model.predict(res.params), res.fittedvalues, atol=1e-3)
    top = (frame.arm == "top").to_numpy()
    pd.testing.assert_series_equal(res.predict(exog=frame[top]), everywhere[top])
    gaps = res.get_prediction(frame.iloc[:3].assign(w=[0, np.nan, 0]), nsim=10).summary_frame()
    assert gaps.isna().sum(axis=1).tolist() == [0, 6, 0]
    assert res.predict(frame.iloc[:0]).empty and res.predict(frame.assign(x=np.nan)).isna().all()
    with pytest.raises(ValueError, match="other"):
        res.predict(frame.assign(arm="other"))


def test_the_array_constructor_predicts_from_arrays(res, data):
    other = NonlinearMixedPPZ(
        data.y.to_numpy(),
        data[["x", "z"]].to_numpy(),
        data.id.to_numpy(),
        mean="a + b * x1 + c * x2",
        fixed="a + b + c ~ 1",
        cov_zeros=[("a", "c")],
    ).fit()
    np.testing.assert_allclose(other.predict(other.model.exog), res.fittedvalues, atol=1e-3)
    np.testing.assert_allclose(
        other.predict(DESIGN[:, 1:], groups=[3, 3, 99]),
        res.predict(NEW.assign(id=[3, 3, 99])),
        atol=1e-3,
    )


def test_several_responses(data):
    frame = data.assign(v=(data.y + data.z**2).where(data.x > -1))
    res = NonlinearMixedPPZ.from_formula(
        "y ~ a + b * x; v ~ a + c", frame, groups="id", fixed="a + b + c ~ 1", random=["a"]
    ).fit()
    own = res.individual_params.loc[frame.id]
    np.testing.assert_allclose(
        res.fittedvalues, np.c_[own.a + own.b * frame.x.values, own.a + own.c]
    )
    pd.testing.assert_frame_equal(res.resid, frame[["y", "v"]] - res.fittedvalues)
    prediction = res.get_prediction(NEW, nsim=50_000)
    table = prediction.summary_frame()["v"]
    total = table.mean_se**2 + res.params["var(a)"] + res.params["sigma[v]"] ** 2
    np.testing.assert_allclose(table.obs_ci_upper - table["mean"], Z * np.sqrt(total), rtol=0.02)
    np.testing.assert_array_equal(prediction.conf_int()[:, 2:], table.iloc[:, 2:4])


def test_draws_outside_the_domain_are_reported(res, data):
    res = NonlinearMixedPPZ.from_formula(
        "y ~ a + b * x + 0.01 * sqrt(a + 20 - w)", data, groups="id", fixed="a + b ~ 1", random="a"
    ).fit()
    with pytest.warns(ValueWarning, match="left the model's domain"):
        assert res.get_prediction(NEW.assign(w=20)).summary_frame().notna().all(axis=None)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda r: r.predict(NEW.drop(columns="x")), "lack the column 'x'"),
        (lambda r: r.predict(NEW, level="group"), "level must be"),
        (lambda r: r.predict(NEW.assign(id="3")), "group 3 is of type str"),
        (lambda r: r.predict(groups="id"), "give data too"),
        (lambda r: r.predict(NEW, exog=NEW), "one of them"),
        (lambda r: r.predict(NEW.assign(id=99), observed=NEW.assign(y=1)), "No group of observed"),
        (lambda r: r.predict_random_effects(NEW), "lack the column 'y'"),
        (lambda r: r.get_prediction(NEW, nsim=0), "nsim must"),
        (lambda r: r.get_prediction(NEW).summary_frame(95), "alpha must"),
    ],
)
def test_bad_input(res, call, message):
    with pytest.raises(ValueError, match=message):
        call(res)
