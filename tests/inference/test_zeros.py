"""Likelihood-ratio and Wald tests of zeros, comparisons of fits, and the search for zeros."""

import numpy as np
import pytest
from scipy import optimize, stats
from simulated import linear_data, linear_model

from nlmeppz import BoundaryWarning, ConvergenceWarning, NonlinearMixedPPZ, ReplicateWarning
from nlmeppz.inference import zeros
from nlmeppz.inference.hypothesis import HypothesisTest
from nlmeppz.inference.replicates import Failure


def line(data, formula="y ~ a + b * x", **options):
    options = {"groups": "id", "fixed": "a + b ~ 1", **options}
    return NonlinearMixedPPZ.from_formula(formula, data, **options).fit()


def test_lr_test_has_the_closed_form(res, exact):
    free = optimize.minimize(lambda p: -exact.by_group(p).sum(), [*res.params, 0.0], tol=1e-3)
    expected = 2 * (-free.fun - exact.by_group(res.params).sum())
    statistic, pvalue, df = test = res.lr_test()
    assert statistic == pytest.approx(expected, abs=1e-3) and df == 1
    assert pvalue == stats.chi2.sf(statistic, 1) and "H0: cov(a, c) = 0" in str(test)
    assert res.unconstrained is res.unconstrained
    assert res.unconstrained.params["cov(a, c)"] == pytest.approx(free.x[-1], abs=2e-3)
    assert res.unconstrained.compare_lr_test(res).statistic == statistic


def test_wald_test_zeros_uses_the_unconstrained_fit(data):
    found = linear_model(data, cov_zeros=[("c", "a"), ("b", "a")]).fit()
    names, free = ["cov(a, b)", "cov(a, c)"], found.unconstrained
    expected = free.params[names] @ np.linalg.solve(
        free.cov_params(column=names), free.params[names]
    )
    test = found.wald_test_zeros()
    assert (test.statistic, test.df) == (pytest.approx(expected), 2)


@pytest.mark.filterwarnings("ignore::nlmeppz.BoundaryWarning")
def test_the_statistic_is_never_negative_and_a_boundary_is_noted():
    singular = np.outer([1, 1, 0], [1, 1, 0]) + np.diag([0, 0, 1e-9])
    noted = 0
    for seed in range(4):
        found = linear_model(linear_data(10, seed, singular)).fit()
        test = found.lr_test()
        assert test.statistic >= 0 and found.unconstrained.llf > found.llf - 1e-3
        on_boundary = bool(found.boundary or found.unconstrained.boundary)
        assert any("boundary" in note and "bootstrap" in note for note in test.notes) == on_boundary
        noted += on_boundary
    assert noted


def test_without_zeros_there_is_advice(res):
    free = res.unconstrained
    assert free.unconstrained is free
    for method in (free.lr_test, free.wald_test_zeros):
        with pytest.raises(ValueError, match="no prescribed zeros.*select_zeros"):
            method()


def test_an_unfinished_fit_is_noted(res):
    with pytest.warns(ConvergenceWarning):
        short = res.model.fit(maxiter=0)
    assert "The constrained fit did not converge." in short.lr_test().notes


def test_the_bootstrap_counts_exceedances_under_the_null(data):
    found = line(data, cov_zeros="diagonal")
    test = found.lr_test(bootstrap=40, seed=1)
    assert len(test.replicates) == 40 and test.n_failed == 0 and test.replicates.min() >= 0
    assert test.pvalue == (1 + (test.replicates >= test.statistic).sum()) / 41
    assert test.mc_error == pytest.approx(np.sqrt(test.pvalue * (1 - test.pvalue) / 40))
    assert stats.kstest(test.replicates, stats.chi2(1).cdf).pvalue > 0.01
    assert test.pvalue_chi2 == found.lr_test().pvalue and "bootstrap p" in str(test)


def test_failed_replicates_are_counted_and_bound_the_pvalue(res, monkeypatch):
    outcomes = iter([0.0, Failure("stalled"), 1e9, Failure("stalled")])
    monkeypatch.setattr(zeros, "replicate_statistic", lambda *_: next(outcomes))
    with pytest.warns(ReplicateWarning, match="2 of 4 .* between 0.4 and 0.8"):
        test = res.lr_test(bootstrap=4, n_jobs=1)
    assert (test.n_failed, test.pvalue) == (2, 2 / 3)


def test_no_statistic_gives_no_pvalue():
    assert np.isnan(HypothesisTest("", "", np.nan, 1, replicates=np.ones(99)).pvalue)
    assert np.isnan(HypothesisTest("", "", 1.0, 1, n_failed=5).pvalue)


@pytest.fixture(scope="module")
def full(data):
    return line(data, fixed=["a ~ w + arm", "b ~ 1"])


def test_nested_fits_are_compared(full, data):
    shuffled = data.sample(frac=1, random_state=0).assign(id=lambda d: "s" + d.id.astype(str))
    smaller = line(shuffled, "slope = x * b; y ~ slope + a", fixed=["b ~ 1", "a ~ arm"])
    test = full.compare_lr_test(smaller)
    assert (test.statistic, test.df) == (pytest.approx(2 * (full.llf - smaller.llf)), 1)
    assert test.null == "a:w = 0" and not test.notes
    assert full.compare_lr_test(full.model.fit_constrained({"a:w": 0.1})).null == "a:w = 0.1"
    assert full.compare_lr_test(line(data, fixed=["a ~ I(arm == 'low')", "b ~ 1"])).df == 2
    test = full.compare_lr_test(line(data, fixed=["a ~ w + arm", "b ~ 1"], random=["a"]))
    assert test.df == 2 and "'var(b)' on the edge" in test.notes[0]


@pytest.mark.filterwarnings("ignore::nlmeppz.BoundaryWarning")
def test_additive_error_is_nested_in_combined(data):
    test = line(data, error="combined").compare_lr_test(line(data))
    assert test.null == "sigma_prop = 0" and "puts 'sigma_prop' on the edge" in test.notes[-1]


@pytest.mark.parametrize(
    "change, options, message",
    [
        (lambda d: d.iloc[1:], {}, "not of the same data"),
        (lambda d: d.assign(y=d.y + 1e-6), {}, "not of the same data"),
        (lambda d: d.assign(id=d.id // 2), {}, "not of the same data"),
        (lambda d: d.assign(x=d.z), {}, "values of a column"),
        (lambda d: d.assign(w=d.w**2), {"fixed": ["a ~ w", "b ~ 1"]}, "other values"),
        (lambda d: d, {"formula": "y ~ a + b * z"}, "formulas"),
        (lambda d: d, {"fixed": ["a ~ 1", "b ~ w"]}, "only it has 'b:w'"),
        (lambda d: d, {"fixed": ["a ~ w * arm", "b ~ 1"]}, "larger model"),
        (lambda d: d.assign(k=d.groupby("id").cumcount()), {"corr": "ar1(k)"}, "only it has corr"),
    ],
)
@pytest.mark.filterwarnings("ignore::nlmeppz.BoundaryWarning")
def test_other_fits_are_refused(full, data, change, options, message):
    with pytest.raises(ValueError, match=message):
        full.compare_lr_test(line(change(data), **options))


def test_a_zero_must_hold_in_the_restricted_fit(res, data):
    other = linear_model(data, cov_zeros=[("a", "b"), ("b", "c")]).fit()
    with pytest.raises(ValueError, match=r"cov\(a, c\) is 0 here"):
        res.compare_lr_test(other)
    assert res.compare_lr_test(other, assume_nested=True).df == 1
    with pytest.raises(ValueError, match="must be a fit"):
        res.compare_lr_test(res.model)


def test_own_functions_are_told_apart(data):
    own = {"f": lambda x: x, "g": lambda x: x**3}
    larger = line(data, "y ~ a + b * f(x)", eval_env=own)
    assert larger.compare_lr_test(line(data, "y ~ a+b*f(x)", random="a", eval_env=own)).df == 2
    with pytest.raises(ValueError, match="formulas"):
        larger.compare_lr_test(line(data, "y ~ a + b * g(x)", random="a", eval_env=own))
    with pytest.raises(ValueError, match="'f' is another function"):
        larger.compare_lr_test(line(data, "y ~ a + b * f(x)", random="a", eval_env={"f": own["g"]}))


@pytest.fixture(scope="module")
def large():
    return linear_data(150, seed=2)


def test_simultaneous_tests_find_the_pattern(large):
    found = linear_model(large, cov_zeros="diagonal").select_zeros()
    assert found.zeros == [("a", "c")] and "cov_zeros=[('a', 'c')]" in str(found)
    assert linear_model(large, cov_zeros=found.mask).param_names == linear_model(large).param_names
    free = linear_model(large, cov_zeros=None).fit()
    for a, b in found.table.index:
        fisher = free.derived(f"arctanh(cov({a}, {b}) / sqrt(var({a}) * var({b})))")
        assert found.table.loc[(a, b), "z"] == pytest.approx(fisher.estimate / fisher.std_err)
    table = found.table.sort_values("pvalue")
    holm = np.maximum.accumulate(-np.expm1([3, 2, 1] * np.log1p(-table.pvalue)))
    np.testing.assert_allclose(table.pvalue_adjusted, holm, rtol=1e-6)


def test_the_bic_search_ends_at_the_best_of_its_neighbours(large):
    found = linear_model(large).select_zeros("bic")
    assert found.zeros == [("a", "c")]
    best, gaps = linear_model(large).fit(), found.table["bic_zero_minus_free"]
    assert gaps["a", "c"] == pytest.approx(best.bic - best.unconstrained.bic, abs=0.01)
    sparser = linear_model(large, cov_zeros=[("a", "c"), ("a", "b")]).fit()
    assert gaps["a", "b"] == pytest.approx(sparser.bic - best.bic, abs=0.01)


def test_selection_on_a_singular_fit_uses_likelihood_ratios():
    frame = linear_data(12, 1, np.outer([1, 1, 0], [1, 1, 0]) + np.diag([0, 0, 1]))
    found = linear_model(frame).select_zeros()
    with pytest.warns(BoundaryWarning):
        free = linear_model(frame, cov_zeros=None).fit()
    ratio = 2 * (free.llf - linear_model(frame, cov_zeros=[("a", "b")]).fit().llf)
    assert found.table.loc[("a", "b"), "z"] ** 2 == pytest.approx(ratio, abs=0.01)
    assert ("a", "b") not in found.zeros and "singular" in str(found)


def test_selection_refuses_bad_input(res, one_way):
    with pytest.raises(ValueError, match="method must be"):
        res.model.select_zeros("aic")
    with pytest.raises(ValueError, match="alpha must"):
        res.model.select_zeros(alpha=5)
    with pytest.raises(ValueError, match="one random effect"):
        one_way()[1].select_zeros()
