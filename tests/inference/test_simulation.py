"""Simulated responses have the model's distribution, for each feature of a model."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from simulated import linear_model
from statsmodels.tools.sm_exceptions import ValueWarning

from nlmeppz import NonlinearMixedPPZ

N = 20_000
TIMES = np.array([1.0, 2.0, 4.0, 7.0])
NEW = pd.DataFrame({"t": [3.0, 0.5, 3.5]})


def frame(groups=4):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"id": np.repeat(range(groups), 4), "t": np.tile(TIMES, groups)})
    return rows.assign(
        y=10 + rows.t + rng.standard_normal(len(rows)), v=rng.normal(10, 1, len(rows))
    )


def at(values, formula="y ~ m + t", rows=None, **options):
    """Return results with every parameter held: m is N(10, 1e-8), unless `values` say otherwise."""
    options = {"groups": "id", "fixed": "m ~ 1", **options}
    model = NonlinearMixedPPZ.from_formula(formula, frame() if rows is None else rows, **options)
    values = {"m": 10, "var(m)": 1e-8, **values}
    return model.fit_constrained({name: values[name] for name in model.param_names})


def draws(res, design=None, column="y", **options):
    return res.simulate(design, N, seed=1, **options)[column].to_numpy().reshape(N, -1)


def check_moments(values, mean, cov):
    sd = np.sqrt(np.diagonal(cov))
    np.testing.assert_allclose((values.mean(axis=0) - mean) / sd, 0, atol=4 / np.sqrt(N))
    np.testing.assert_allclose((np.cov(values.T) - cov) / np.outer(sd, sd), 0, atol=5 / np.sqrt(N))


pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


def test_effects_are_shared_within_a_group_only(res, data):
    rows = data[data.id < 2].sample(frac=1, random_state=0)
    design = np.column_stack([np.ones(len(rows)), rows.x, rows.z])
    cov = design @ res.cov_re.to_numpy() @ design.T * np.equal.outer(*[rows.id.to_numpy()] * 2)
    cov += res.params["sigma"] ** 2 * np.eye(len(rows))
    check_moments(draws(res, rows), design @ res.fe_params, cov)


@pytest.mark.parametrize("design", [None, NEW])
@pytest.mark.parametrize(
    "error, values, sd",
    [
        ("additive", {"sigma": 2}, lambda mu, t: 2 + 0 * mu),
        ("proportional", {"sigma": 0.1}, lambda mu, t: 0.1 * mu),
        ("combined", {"sigma_add": 1, "sigma_prop": 0.1}, lambda mu, t: np.hypot(1, 0.1 * mu)),
        ("power", {"sigma": 0.2, "power": 0.7}, lambda mu, t: 0.2 * mu**0.7),
        ("sd ~ s * mu / t", {"s": 0.3}, lambda mu, t: 0.3 * mu / t),
    ],
)
def test_error_models(error, values, sd, design):
    res = at(values, error=error, start={"s": 1} if "s" in values else None)
    t = (frame() if design is None else design).t.to_numpy()
    check_moments(draws(res, design), 10 + t, np.diag(sd(10 + t, t) ** 2))


def test_exponential_error():
    values = np.log(draws(at({"sigma": 0.3}, error="exponential"), NEW))
    check_moments(values, np.log(10 + NEW.t), 0.09 * np.eye(3))


@pytest.mark.parametrize("dist, law", [("t", stats.t(3, 13, 2)), ("laplace", stats.laplace(13, 2))])
def test_distributions_are_those_of_the_likelihood(dist, law):
    res = at({"sigma": 2, "df": 3}, dist=dist)
    rows = frame()
    assert res.llf == pytest.approx(law.logpdf(rows.y - rows.t + 3).sum(), abs=1e-3)
    assert stats.kstest(draws(res, NEW)[:, 0], law.cdf).pvalue > 0.01


@pytest.mark.parametrize("design", [None, NEW])
def test_autocorrelation(design):
    rows = frame().sample(frac=1, random_state=0).assign(t=lambda d: 2 * d.t)
    res = at({"var(m)": 0.5, "sigma": 2, "rho": 0.8}, rows=rows, corr="ar1(t)")
    t = (rows if design is None else design).t.to_numpy()
    same = np.equal.outer(*[rows.id.to_numpy()] * 2) if design is None else 1
    cov = same * (0.5 + 4 * 0.8 ** np.abs(np.subtract.outer(t, t)))
    check_moments(draws(res, design), 10 + t, cov)


def test_negative_autocorrelation_needs_whole_steps():
    res = at({"sigma": 1, "rho": -0.5}, corr="ar1(t)")
    lags = np.abs(np.subtract.outer(TIMES, TIMES))
    check_moments(draws(res)[:, :4], 10 + TIMES, (-0.5) ** lags)
    with pytest.raises(ValueError, match="whole steps"):
        res.simulate(NEW)


def test_correlated_responses():
    rows = frame()
    rows.loc[1, "y"] = rows.loc[2, "v"] = np.nan
    values = {"var(m)": 0.5, "sigma[y]": 1, "sigma[v]": 2, "resid_corr(y, v)": -0.6}
    res = at(values, "y ~ m + t; v ~ m", rows, resid_zeros=None)
    cov = 0.5 + np.kron([[1, -1.2], [-1.2, 4]], np.eye(3))
    both = np.hstack([draws(res, NEW, name) for name in "yv"])
    check_moments(both, [*(10 + NEW.t), 10, 10, 10], cov)
    pd.testing.assert_frame_equal(res.simulate()[["y", "v"]].isna(), rows[["y", "v"]].isna())
    check_moments(draws(res, column="v")[:, :2], 10, 0.5 + 4 * np.eye(2))


@pytest.mark.parametrize("design", [None, NEW])
def test_censoring_at_both_ends(design):
    rows = frame(8)
    rows = rows.assign(flag=(rows.y < 12) * 1 - (rows.y > 16), y=rows.y.clip(12, 16))
    res = at({"sigma": 2}, rows=rows, censored="flag")
    mean = 10 + (rows if design is None else design).t.to_numpy()
    latent, flags = draws(res, design, censor=False), draws(res, design, "flag")
    check_moments(latent, mean, 4 * np.eye(len(mean)))
    np.testing.assert_array_equal(draws(res, design), latent.clip(12, 16))
    np.testing.assert_array_equal(flags, (latent < 12) * 1 - (latent > 16))
    assert not res.simulate(design, censor=False).flag.any()


def test_dosing():
    def records(times, amounts):
        return pd.DataFrame({"time": times, "amt": amounts, "evid": np.sign(amounts)})

    one = records([0, 1, 4, 6, 8], [100, 0, 0, 50, 0]).assign(y=[np.nan, 9, 7, np.nan, 8])
    res = NonlinearMixedPPZ.from_formula(
        "y ~ pk1(CL, V)",
        pd.concat([one.assign(id=k) for k in range(2)], ignore_index=True),
        groups="id",
        fixed="log(CL) + log(V) ~ 1",
        random=["CL"],
        events="nonmem",
    ).fit_constrained({"log(CL)": 0, "log(V)": np.log(10), "var(CL)": 1e-8, "sigma": 0.5})
    values = draws(res)[:, :5]
    assert np.isnan(values[:, [0, 3]]).all()
    mean = 10 * np.exp([-0.1, -0.4, -0.8]) + [0, 0, 5 * np.exp(-0.2)]
    check_moments(values[:, [1, 2, 4]], mean, 0.25 * np.eye(3))
    other = records([0, 2, 5], [300, 0, 0])
    check_moments(draws(res, other)[:, 1:], 30 * np.exp([-0.2, -0.5]), 0.25 * np.eye(2))
    np.testing.assert_allclose(res.predict(other).iloc[1:], 30 * np.exp([-0.2, -0.5]))


def test_effects_outside_the_domain_are_drawn_again():
    res = at(
        {"m": 1, "var(m)": 1, "sigma": 1e-3},
        "y ~ sqrt(m) + 0 * t",
        frame().assign(y=lambda d: 1 + d.id / 9),
    )
    with pytest.warns(ValueWarning, match="drawn again"):
        values = draws(res, NEW)[:, 0] ** 2
    assert stats.kstest(values, stats.truncnorm(-1, np.inf, 1).cdf).pvalue > 0.01


def test_a_transformed_response_leaves_no_observed_values_behind():
    found = at({"sigma": 5}, "log(y) ~ m + t").simulate(seed=0)
    np.testing.assert_allclose(np.log(found.y), found["log(y)"])
    assert found["log(y)"].mean() > 8
    for design in (None, frame()):
        found = at({"sigma": 5}, "sqrt(y) / t ~ m + t").simulate(design)
        assert "y" not in found and {"sqrt(y) / t", "t"} <= set(found)


def test_the_frame_is_ready_for_a_refit(res, data):
    before = data.copy()
    found = res.simulate(nsim=2, seed=3)
    assert found.sim.tolist() == [0] * len(data) + [1] * len(data)
    pd.testing.assert_frame_equal(found, res.simulate(nsim=2, seed=3))
    assert not res.simulate().y.equals(res.simulate().y)
    assert linear_model(found[found.sim == 1]).nobs == res.nobs
    labelled = res.simulate(data[["x", "z"]], groups=data.arm.to_numpy())
    assert labelled.id.tolist() == data.arm.tolist()
    assert res.simulate(data.iloc[:2].assign(x=[np.nan, 0])).y.isna().tolist() == [True, False]
    res.simulate(data)
    pd.testing.assert_frame_equal(data, before)


def test_a_column_called_sim_is_kept():
    rows = frame().rename(columns={"t": "sim"})
    found = at({"sigma": 1}, "y ~ m + sim", rows).simulate(rows)
    assert found.sim.equals(rows.sim) and not found.sim_.any()


@pytest.mark.parametrize(
    "options, message",
    [
        ({"nsim": 0}, "nsim must"),
        ({"nsim": 1.5}, "nsim must"),
        ({"seed": -1}, "seed must"),
        ({"data": 100}, "data must be a DataFrame"),
        ({"groups": "id"}, "give data too"),
        ({"data": {"x": [np.nan], "z": [0]}}, "No row"),
    ],
)
def test_bad_input(res, options, message):
    with pytest.raises(ValueError, match=message):
        res.simulate(**options)
