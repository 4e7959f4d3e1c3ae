"""Spellings from R and fixest give what their long forms give; those that skfe does not take say what to write."""

import pickle
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skfe import BinaryChoiceFE, ConditionalLogit, LinearProbabilityFE
from skfe._design.formula.functions import natural_spline
from skfe.exceptions import DataWarning, FormulaError
from tests.support import DYNAMIC_BINARY, assert_same_fit, lagged, make_panel, recorded


@pytest.fixture(scope="module")
def gappy():
    """Shuffled, with gaps and missing values."""
    df = make_panel().sample(frac=0.95, random_state=0).reset_index(drop=True)
    return df.assign(m=df.x.mask(df.index % 17 == 0), wage=df.z.where(df.d == 1), answer=df.y.map({0: "no", 1: "yes"}))


@pytest.mark.parametrize(
    ("short", "long"),
    [
        ("y ~ factor(firm) + as.factor(w)", "y ~ C(firm) + C(w)"),
        ("y ~ factor(w, levels=c(3, 1, 2))", "y ~ C(w, levels=[3, 1, 2])"),
        ("y ~ i(g, ref='b') + i(w)", "y ~ C(g, Treatment('b')) + C(w)"),
        ("y ~ l(y) + l(x, 2) + f(z) + d(x) + d", "y ~ lag(y) + lag(x, 2) + lead(z) + diff(x) + d"),
        ("y ~ l(d(y)) + d(log(z), 2)", "y ~ lag(diff(y)) + diff(log(z), 2)"),
        ("y ~ lag(y, [1, 2]) + l(x, c(0, 1))", "y ~ lag(y) + lag(y, 2) + x + lag(x)"),
        ("y ~ f(x, k=range(1, 3)) + d(z, (1, 2))", "y ~ lead(x) + lead(x, 2) + diff(z) + diff(z, 2)"),
        ("y ~ l(x, [1, 2]) * d", "y ~ (lag(x) + lag(x, 2)) * d"),
        ("y ~ log1p(z) + asinh(x)", "y ~ log(1 + z) + np.arcsinh(x)"),
        ("y ~ ifelse(m > 0, 1, 0)", "y ~ I(m > 0)"),
        ("y ~ ifelse((x > 0) & (g == 'a') | (z > 3), TRUE, FALSE)", "y ~ I((x > 0) & (g == 'a') | (z > 3))"),
        ("y ~ ifelse(d == 1, wage, 0)", "y ~ I(wage.fillna(0))"),
        ("y ~ ifelse(m.isna(), 0, m)", "y ~ I(m.fillna(0))"),
        ("y ~ l(ifelse(d, wage, 0))", "y ~ lag(wage.fillna(0))"),
        ("y ~ ifelse(w == 1, 'a', ifelse(w == 2, 'b', 'c'))", "y ~ C(w)"),
        ("y ~ ifelse(l(y) == 1, x, 0)", "y ~ I(lag(y) * x)"),
        ("y == 1 ~ x", "y ~ x"),
        ("(m > 0) ~ z", "I(m > 0) ~ z"),
        ("ifelse(m > 0, 1, 0) ~ z", "I(m > 0) ~ z"),
        ("(y == 1) & (w > 1) ~ x", "I((y == 1) & (w > 1)) ~ x"),
        ("y == 1 ~ lag(y) + x", "y ~ lag(y) + x"),
        ("answer == 'yes' ~ l(answer) + x", "y ~ lag(y) + x"),
        ("as.factor(y) ~ l(y) + x", "y ~ lag(y) + x"),
        ("z > 2 ~ l(z > 2) + x", "I(z > 2) ~ lag(I(z > 2)) + x"),
    ],
)
def test_a_spelling_is_its_long_form(short, long, gappy):
    got, want = (BinaryChoiceFE(f"{formula} | id + t").fit(gappy) for formula in (short, long))
    assert_same_fit(got, want)
    assert got.bandwidth_ == want.bandwidth_
    new = gappy[gappy.id < 9].assign(x=lambda df: df.x + 1)
    reloaded = pickle.loads(pickle.dumps(got))
    with recorded():  # of the rows that lack a lag
        np.testing.assert_allclose(reloaded.decision_function(new), want.decision_function(new), atol=1e-6)


@pytest.mark.parametrize("name", DYNAMIC_BINARY)
def test_l_of_the_outcome_is_its_lag_for_every_estimator(name):
    df = make_panel(100, 6) if name in ("conditional", "random") else make_panel(40, 14)
    formulas = ["y == 1 ~ l(y) | id", "y ~ lag(y) | id"]
    with recorded():
        got, want = (DYNAMIC_BINARY[name](formula, panel=("id", "t")).fit(df) for formula in formulas)
    np.testing.assert_allclose(got.coef_, want.coef_)
    np.testing.assert_allclose(got.std_errors_, want.std_errors_)


def test_forecasts_follow_l(panel):
    past, future = panel[panel.t < 2009], panel[panel.t >= 2009].drop(columns="y")
    formulas = ["y == 1 ~ l(y, [1, 2]) + d(x) | id", "y ~ lag(y) + lag(y, 2) + diff(x) | id"]
    got, want = (BinaryChoiceFE(formula, panel=("id", "t")).fit(past).predict_proba(future) for formula in formulas)
    np.testing.assert_allclose(got, want)


def test_factors_right_of_the_bar(panel):
    got = BinaryChoiceFE("y ~ x | factor(id) + as.factor(t)^C(d)").fit(panel)
    assert list(got.fixed_effects_) == ["id", "t^d"]
    assert_same_fit(got, BinaryChoiceFE("y ~ x | id + t^d").fit(panel))


def test_names_in_the_data_or_the_context_keep_their_meaning(panel):
    df = panel.assign(**{"L.y": panel.z, "i.t": panel.w, "TRUE": panel.firm, "a##b": panel.x**2, "f": panel.z**2})
    context = {"l": np.square, "i": np.sin, "ifelse": np.cos, "ns": np.exp, "d": 3, "lags": np.array([1, 2])}
    got = "y ~ L.y + log(i.t) + I(TRUE) + `a##b` + f + l(w) + i(x) + ifelse(x) + ns(x) + d(z, lags) | id + t"
    want = "y ~ z + log(w) + firm + I(x * x) + I(z * z) + I(w * w) + np.sin(x) + np.cos(x) + exp(x) + diff(z, [1, 2])"
    fits = [
        LinearProbabilityFE(formula, vcov="robust", context=context).fit(df) for formula in (got, f"{want} | id + t")
    ]
    np.testing.assert_allclose(fits[0].coef_, fits[1].coef_)


def test_a_function_on_the_left_side_is_saved(panel):
    model = BinaryChoiceFE("f(x) ~ lag(f(x)) + z | id + t", context={"f": np.signbit}).fit(panel)
    want = BinaryChoiceFE("x < 0 ~ lag(x < 0) + z | id + t").fit(panel)
    new = panel[panel.t > 2000].assign(x=lambda df: -df.x)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(model)).decision_function(new), want.decision_function(new))


def test_a_missing_value_in_the_branch_taken_stays_missing(gappy):
    with pytest.warns(DataWarning, match="undefined"):
        got = BinaryChoiceFE("y ~ ifelse(d, ifelse(m > 0, 2, 1), 0) | id + t").fit(gappy)
    by_hand = np.where(gappy.d, 1 + np.heaviside(gappy.m, 0), 0)
    assert_same_fit(got, BinaryChoiceFE("y ~ v | id + t").fit(gappy.assign(v=by_hand)))


@given(
    function=st.sampled_from(["l", "f", "d", "lag", "lead", "diff"]),
    periods=st.lists(st.sampled_from([-2, -1, 1, 2, 3]), min_size=1, max_size=3, unique=True),
    form=st.sampled_from(["[{}]", "c({})", "({},)", "k=[{}]"]),
    seed=st.integers(0, 99),
)
def test_shifts_go_by_period(function, periods, form, seed):
    df = make_panel(20, 14).sample(frac=0.9, random_state=seed)
    by_hand = {}
    for k in periods:
        shifted = lagged(df, "x", -k if function in ("f", "lead") else k)
        by_hand[f"{function}(x, {k})"] = df.x - shifted if function in ("d", "diff") else shifted
    formula = f"y ~ {function}(x, {form.format(', '.join(map(str, periods)))}) | id + t"
    long = f"y ~ {' + '.join(f'`{name}`' for name in by_hand)} | id + t"
    got, want = (LinearProbabilityFE(own, vcov="robust").fit(df.assign(**by_hand)) for own in (formula, long))
    pd.testing.assert_series_equal(got.coef_, want.coef_)


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_ns_is_rs():
    x, new = np.array([0.3, 1, 1.4, 2, 2.2, 3.5, 5, 8, 13]), np.array([-2, 0.3, 1.2, 4, 20])
    cases = {"1": {"df": 1}, "3": {"df": 3}, "5": {"df": 5}, "knots=c(2, 6)": {"knots": [2, 6]}}
    calls = [f"predict(splines::ns(c{tuple(x.tolist())}, {case}), c{tuple(new.tolist())})" for case in cases]
    script = f"cat(sprintf('%.15g', c({', '.join(calls)})))"
    want = np.array(subprocess.check_output(["Rscript", "-e", script], text=True).split(), float)
    got = []
    for arguments in cases.values():
        state = {}
        natural_spline(x, **arguments, _state=state)
        got += natural_spline(new, **arguments, _state=state).values()
    np.testing.assert_allclose(np.concatenate(got), want, atol=1e-12)


def test_ns_spans_the_natural_cubic_splines(gappy):
    """Against the truncated power basis, with knots from the complete rows, and on new rows beyond them."""
    knots = gappy.m.quantile([0, 1 / 3, 2 / 3, 1]).to_numpy()

    def cube(m, k):
        return (np.maximum(m - knots[k], 0) ** 3 - np.maximum(m - knots[3], 0) ** 3) / (knots[3] - knots[k])

    got = BinaryChoiceFE("y ~ ns(m, 3) | id + t").fit(gappy)
    long = "y ~ m + I(cube(m, 0) - cube(m, 2)) + I(cube(m, 1) - cube(m, 2)) | id + t"
    want = BinaryChoiceFE(long, context={"cube": cube}).fit(gappy)
    assert list(got.coef_.index) == ["ns(m, 3)[1]", "ns(m, 3)[2]", "ns(m, 3)[3]"]
    pd.testing.assert_series_equal(got.ape_, want.ape_, rtol=1e-5)
    new = gappy.assign(m=3 * gappy.x)
    reloaded = pickle.loads(pickle.dumps(got))
    np.testing.assert_allclose(reloaded.decision_function(new), want.decision_function(new), atol=1e-6)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x | id[t]", "Varying slopes"),
        ("y ~ x | t + id[[x, z]]", "Varying slopes"),
        ("y ~ x + id[t]", "Varying slopes"),
        ("y ~ sw(x, z) | id", r"not offered.*compare\(\)"),
        ("y ~ csw0(x, z) | id", r"not offered.*compare\(\)"),
        ("y ~ x | sw0(id, t)", r"not offered.*compare\(\)"),
        ("cbind(y, d) ~ x | id", "one outcome at a time"),
        ("c(y, d) ~ x | id", "one outcome at a time"),
        ("y ~ x + (1 | id)", "CorrelatedRandomEffects"),
        ("y ~ x + (1 + x || id)", "random slopes are not offered"),
        ("y ~ L.y | id + t", r"Write lag\(y\)"),
        ("y ~ log(L2.z) | id + t", r"Write lag\(z, 2\)"),
        ("y ~ LD.x | id + t", r"Write lag\(diff\(x\)\)"),
        ("y ~ D2.x | id + t", r"Write diff\(diff\(x\)\)"),
        ("y ~ L(1/2).x | id + t", r"lag\(x, \[1, 2\]\)"),
        ("y ~ x + i.t | id", r"Write C\(t\)"),
        ("y ~ i(t, i.g) | id", r"Write C\(g\)"),
        ("y ~ x + ib2003.t | id", r"Write i\(t, ref=2003\)"),
        ("y ~ x | id + i.t", r"Write t\."),
        ("y ~ x##d | id", r"a \* b"),
        ("y ~ c.x#c.x | id", r"I\(x\*\*2\)"),
        ("y ~ x | id + firm#t", r"a\^b"),
        ("y ~ l(x, 1:2) | id + t", r"\[1, 2, 3\]"),
        ("y ~ log(l(z, [1, 2])) | id + t", "inside another call"),
        ("y ~ l(x, [1, 2.5]) | id + t", "whole number"),
        ("y ~ l(x, range(1, 1000000000)) | id + t", "too many periods"),
        ("y ~ ifelse(is.na(x), 0, x) | id", r"x\.isna\(\)"),
        ("y ~ ifelse(g %in% c('a'), 0, x) | id", r"g\.isin"),
        ("y ~ ifelse(!d, 0, x) | id", "~ for 'not'"),
        ("y ~ ifelse(x > 0 & d, 1, 0) | id", "in brackets"),
        ("y ~ I(x > 0 | z > 1) | id", "in brackets"),
        ("y == 1 & d ~ x | id", "in brackets"),
        ("y ~ ifelse(x > 0, 1) | id", "value if false"),
        ("y ~ f(y) | id + t", "own period or a later one"),
        ("y ~ d(y) | id + t", "own period or a later one"),
        ("y ~ l(y, [0, 1]) | id + t", "own period or a later one"),
        ("y == 1 ~ f(y) | id + t", "own period or a later one"),
        ("d(y) ~ x | id + t", "row's own columns"),
        ("y == 0 ~ lag(y) | id + t", r"write lag\(y == 0\)"),
        ("w > 1 ~ l(w) | id + t", r"write lag\(w > 1\)"),
        ("y ~ ns(d, 3) | id", "lower df"),
        ("y ~ log(f) | id", "no column 'f'"),
    ],
)
def test_what_to_write_instead(formula, message, panel):
    with pytest.raises(FormulaError, match=message):
        BinaryChoiceFE(formula).fit(panel)


@pytest.mark.parametrize(
    ("short", "long"),
    [
        ("x - offset(z) | id", "x + offset(-z) | id"),
        ("-offset(z) + x | id", "x + offset(-z) | id"),
        ("x - (offset(z) - offset(d)) | id", "x + offset(d - z) | id"),
        ("x + offset(z) - offset(z) | id", "x | id"),
        ("x + exposure(z) | id", "x + offset(log(z)) | id"),
        ("x - exposure(z * w) | id", "x + offset(-log(z * w)) | id"),
        ("exposure + exposure(exposure) | id", "z + offset(log(z)) | id"),
        ("x + strata(id)", "x | id"),
        ("strata(id) + strata | t", "x | id + t"),
        ("x + strata(firm, g) + strata(`d`)", "x | firm^g^d"),
    ],
)
def test_offsets_exposures_and_strata(panel, short, long):
    df = panel.assign(exposure=panel.z, strata=panel.x)
    got, want = (BinaryChoiceFE(f"y ~ {right}").fit(df) for right in (short, long))
    assert_same_fit(got, want)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(got)).predict_proba(df), want.predict_proba(df), atol=1e-7)


def test_strata_are_the_groups_of_a_conditional_logit(panel):
    assert_same_fit(ConditionalLogit("y ~ x + strata(id)").fit(panel), ConditionalLogit("y ~ x | id").fit(panel))
    with pytest.raises(FormulaError, match="right of the bar"):
        ConditionalLogit("y ~ x:strata(firm) | id").fit(panel)


def test_own_functions_called_exposure_and_strata_keep_their_meaning(panel):
    context = {"exposure": np.sqrt, "strata": np.square}
    model = BinaryChoiceFE("y ~ exposure(z) + strata(x) - exposure(w) | id", context=context).fit(panel)
    assert_same_fit(model, BinaryChoiceFE("y ~ sqrt(z) + I(x**2) | id").fit(panel))
