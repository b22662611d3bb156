"""Standard errors and Wald tests, against closed forms and statsmodels' traps."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from simulated import linear_model
from statsmodels.iolib.summary2 import summary_col
from statsmodels.tools.numdiff import approx_fprime, approx_hess3
from statsmodels.tools.sm_exceptions import ValueWarning

from nlmeppz import BoundaryWarning


@pytest.fixture(scope="module")
def arms(data):
    return linear_model(data, fixed=["a ~ arm + w", "b ~ w", "c ~ 1"]).fit()


def quadratic_form(res, names):
    values = res.params[names].to_numpy()
    return values @ np.linalg.solve(res.cov_params().loc[names, names], values)


def test_each_cov_type_has_its_closed_form(res, exact):
    params = res.params.to_numpy()
    bread = np.linalg.inv(-approx_hess3(params, lambda p: exact.by_group(p).sum()))
    scores = approx_fprime(params, exact.by_group, centered=True)
    meat = scores.T @ scores
    expected = {"oim": bread, "opg": np.linalg.inv(meat), "robust": bread @ meat @ bread}
    for cov_type, cov in expected.items():
        found = res.model.fit(cov_type=cov_type, start_params=res.params)
        size = np.sqrt(np.outer(cov.diagonal(), cov.diagonal()))
        np.testing.assert_allclose(found.cov_params() / size, cov / size, atol=2e-3)
        assert found.cov_type == cov_type


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
def test_text_hypotheses_under_either_formula_engine(arms, engine, monkeypatch):
    options = getattr(pytest.importorskip("statsmodels.formula"), "options", None)
    if engine == "formulaic":
        pytest.importorskip("formulaic")
        if options is None:
            pytest.skip("this statsmodels has one engine")
    if options is not None:
        monkeypatch.setattr(options, "formula_engine", engine)
    for name, value in [("b", "-1"), ("a:w", "1e-3"), ("a:arm[T.mid]", "0"), ("cov(a, b)", "0")]:
        z = (arms.params[name] - float(value)) / arms.bse[name]
        assert arms.t_test(f"{name} = {value}").tvalue == pytest.approx(z)
        assert arms.wald_test(f"{name} = {value}").statistic == pytest.approx(z**2)
        assert arms.f_test(f"{name} = {value}").pvalue == pytest.approx(
            stats.f.sf(z**2, 1, arms.df_resid)
        )
    assert len(arms.t_test_pairwise("arm").result_frame) == 3
    assert "a:arm" in str(arms.wald_test_terms())


def test_every_form_of_a_hypothesis_agrees(res):
    matrix = np.eye(9)[:2]
    forms = ["a = 2, b = -1", ["a = 2", "b = -1"], (matrix, [2, -1]), {"a": 2, "b": -1}]
    miss = res.params.iloc[:2].to_numpy() - [2, -1]
    expected = miss @ np.linalg.solve(res.cov_params().iloc[:2, :2], miss)
    for form in forms:
        test = res.wald_test(form)
        assert isinstance(test.statistic, float) and test.statistic == pytest.approx(expected)
        assert test.df == 2 and test.pvalue == pytest.approx(stats.chi2.sf(expected, 2))
        assert repr(test).startswith("H0: a = 2, b = -1\n")
    contrast = res.t_test("a - 2 * b = 0")
    assert contrast.summary_frame()["coef"].iloc[0] == pytest.approx(
        res.params @ np.r_[1, -2, [0] * 7]
    )
    np.testing.assert_allclose(res.t_test("a").conf_int(), res.conf_int(cols="a"))
    assert res.t_test("c", use_t=True).pvalue == pytest.approx(
        2 * stats.t.sf(res.tvalues["c"], res.df_resid)
    )


def test_a_joint_test_does_not_depend_on_units(res, data):
    scaled = linear_model(data.assign(x=data.x * 1e-6, z=data.z * 1e6)).fit()
    assert scaled.bse["b"] / scaled.bse["c"] > 1e11
    for hypothesis in ("b = 0, c = 0", "cov(a, b) = 0, cov(b, c) = 0, c = 0"):
        found, expected = scaled.wald_test(hypothesis), res.wald_test(hypothesis)
        assert found.statistic == pytest.approx(expected.statistic, rel=2e-3)
        assert found.df == expected.df


def test_repeated_constraints_count_once_and_contradictory_ones_are_refused(res):
    with pytest.warns(ValueWarning, match="Only 1 of the 2"):
        test = res.wald_test("a = 1, 2 * a = 2")
    assert (test.statistic, test.df) == (pytest.approx(res.wald_test("a = 1").statistic), 1)
    with pytest.raises(ValueError, match="contradict"):
        res.wald_test("a = 1, a = 2")


def test_a_held_parameter_is_not_tested_and_spoils_no_other(res):
    held = res.model.fit_constrained({"b": -1.0})
    assert (held.params["b"], held.bse["b"], held.df_model) == (-1, 0, 8)
    assert np.isnan(held.pvalues["b"]) and held.conf_int().loc["b"].tolist() == [-1, -1]
    assert held.wald_test("a = 0, c = 0").statistic == pytest.approx(
        quadratic_form(held, ["a", "c"])
    )
    assert list(held.wald_test_terms().table.index) == ["a", "c"]
    with pytest.raises(ValueError, match="no standard error for 'b'"):
        held.t_test("b = 5")


def test_a_vanished_variance_is_not_tested_and_spoils_no_other(one_way):
    y, model = one_way(noise=lambda rng, e: e - 0.8 * e.mean(axis=1, keepdims=True), sd=0)
    with pytest.warns(BoundaryWarning):
        found = model.fit()
    assert np.isnan(found.bse["var(m)"]) and np.isnan(found.conf_int().loc["var(m)"]).all()
    assert found.wald_test("m = 3").statistic == pytest.approx(
        y.size * (y.mean() - 3) ** 2 / y.var(), rel=5e-3
    )
    assert np.isfinite(found.cov_params(r_matrix=[1, 0, 1]))
    with pytest.raises(ValueError, match=r"no standard error for 'var\(m\)'"):
        found.wald_test("var(m) = 1")


def test_variances_get_no_z_test_and_intervals_above_zero(res):
    positive = ["var(a)", "var(b)", "var(c)", "sigma"]
    assert list(res.pvalues.index[res.pvalues.isna()]) == positive
    limits = res.conf_int(1e-12).loc[positive]
    np.testing.assert_allclose(np.sqrt(limits[0] * limits[1]), res.params[positive])
    with pytest.warns(ValueWarning, match="edge of the range"):
        res.t_test("var(a) = 0")


def test_terms_carry_their_own_labels(arms):
    table = arms.wald_test_terms(combine_terms=["w"], extra_constraints=[("mine", "c = 0")]).table
    assert list(table.index) == ["a", "a:arm", "a:w", "b", "b:w", "c", "w", "mine"]
    assert list(table["df_constraint"]) == [1, 2, 1, 1, 1, 1, 2, 1]
    levels = ["a:arm[T.mid]", "a:arm[T.top]"]
    assert table.loc["a:arm", "statistic"] == pytest.approx(quadratic_form(arms, levels))
    assert table.loc["w", "statistic"] == pytest.approx(quadratic_form(arms, ["a:w", "b:w"]))
    assert list(arms.wald_test_terms(skip_single=True).table.index) == ["a:arm"]
    with pytest.raises(ValueError, match="No term contains 'r'"):
        arms.wald_test_terms(combine_terms=["r"])


@pytest.mark.parametrize("term", ["C(arm, Sum)", "0 + arm"])
def test_pairwise_comparisons_do_not_depend_on_the_coding(arms, data, term):
    frame = arms.t_test_pairwise("a:arm", method="bonferroni").result_frame
    direct = arms.t_test("a:arm[T.top] - a:arm[T.mid]")
    assert list(frame.index) == ["mid-low", "top-low", "top-mid"]
    assert frame.loc["top-mid", "std err"] == pytest.approx(direct.sd)
    assert frame.loc["top-mid", "pvalue-bonferroni"] == pytest.approx(min(3 * direct.pvalue, 1))
    other = linear_model(data, fixed=[f"a ~ {term} + w", "b ~ w", "c ~ 1"]).fit()
    recoded = other.t_test_pairwise(term.removeprefix("0 + ")).result_frame
    np.testing.assert_allclose(recoded[["coef", "std err"]], frame[["coef", "std err"]], atol=1e-3)


def test_parts_of_the_covariance_and_of_the_intervals(res):
    cov, matrix = res.cov_params(), np.arange(18.0).reshape(2, 9)
    assert res.cov_params(column="b") == res.cov_params(column=1) == cov.loc["b", "b"]
    for chosen in (["a", "b"], [0, 1], slice(2), [True, True] + [False] * 7, res.params.index[:2]):
        pd.testing.assert_frame_equal(res.cov_params(column=chosen), cov.iloc[:2, :2])
        pd.testing.assert_frame_equal(res.conf_int(cols=chosen), res.conf_int().iloc[:2])
    np.testing.assert_allclose(res.cov_params(matrix, scale=2), 2 * matrix @ cov.values @ matrix.T)


def test_summary_col_joins_different_parameters(res, arms):
    table = summary_col([res, arms], stars=True, info_dict={"AIC": lambda r: f"{r.aic:.1f}"})
    frame = table.tables[0]
    assert frame.loc["a:w"].tolist() == ["", f"{arms.params['a:w']:.4f}"]
    assert frame.loc["AIC"].iloc[0] == f"{res.aic:.1f}"


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda r: r.t_test("cov(a,b) = 0"), r"Did you mean 'cov\(a, b\)'"),
        (lambda r: r.wald_test("cov(a, c) = 0"), "spelt as in params"),
        (lambda r: r.wald_test(np.eye(3)), "shape"),
        (lambda r: r.wald_test((np.eye(9)[0], np.nan)), "not finite"),
        (lambda r: r.t_test("a", cov_p=np.eye(2)), "cov_p must have"),
        (lambda r: r.conf_int(95), "alpha must"),
        (lambda r: r.conf_int("profile"), "alpha must"),
        (lambda r: r.conf_int(method="profil"), "Did you mean 'profile'"),
        (lambda r: r.conf_int(cols=[9]), "9 is not in params"),
        (lambda r: r.conf_int(cols=[True, False]), "mask must"),
        (lambda r: r.t_test_pairwise("arm"), "has none"),
        (lambda r: setattr(r, "use_t", True), "use_t cannot be set"),
        (lambda r: r.initialize(r.model, r.params), "other estimates"),
    ],
)
def test_bad_input(res, call, message):
    with pytest.raises(ValueError, match=message):
        call(res)
