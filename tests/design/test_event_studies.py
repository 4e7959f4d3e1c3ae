"""i(): its columns against pyfixest, and its partial effects against a GLM with dummies."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from skfe import BinaryChoiceFE, LinearProbabilityFE
from skfe.exceptions import DataError, DroppedTermWarning, FormulaError
from tests.support import DYNAMIC_BINARY, assert_same_fit, dummy_glm, make_panel, recorded

EVENT = "y ~ i(t, treated, ref=2003) + x | id + t"
YEARS = [year for year in range(2000, 2008) if year != 2003]
NAMES = [f"t::{year}:treated" for year in YEARS]


@pytest.fixture(scope="module")
def study():
    """Only units whose outcome changes, so that a GLM with dummies has a maximum."""
    df = make_panel(120, 8, rho=0)
    df = df[df.groupby("id").y.transform("nunique") == 2].reset_index(drop=True)
    return df.assign(
        treated=df.id % 2,
        rel=np.where(df.id % 3 == 0, -1000, df.t - 2002 - df.id % 3),
        wave="w" + df.t.astype(str),
        date=pd.to_datetime(df.t.astype(str)),
    )


def in_todays_form(name):
    """Older releases of pyfixest write C(t, contr.treatment(base=2003))[T.2000] for t::2000."""
    return re.sub(r"C\((\w+)[^\[]*\[(?:T\.)?([^\]]*)\]", r"\1::\2", name)


def from_pyfixest(function, formula, df, **options):
    with recorded():
        import pyfixest

        return getattr(pyfixest, function)(formula, df, **options).coef().rename(in_todays_form)


@pytest.mark.parametrize(
    "terms",
    [
        "i(t, treated, ref=2003) + x | id + t",
        "i(t, ref=2003) + x | id",
        "i(t) + x | id",
        "i(t, z) | id + t",
        "i(wave, ref='w2003') | id",
        "i(rel, ref=-1) + x | t",
        "i(g, ref='b') + x",
    ],
)
def test_names_and_coefficients_are_pyfixests(terms, study):
    got = LinearProbabilityFE(f"y ~ {terms}", vcov="robust").fit(study).coef_
    want = from_pyfixest("feols", f"y ~ {terms}", study)
    assert set(got.index) == set(want.index)
    np.testing.assert_allclose(got, want[got.index], atol=1e-6)


def test_the_logit_is_pyfixests(study):
    formula = "y ~ i(t, treated, ref=2003) + x + C(t) + C(firm)"  # older releases take no effects in a GLM
    got = BinaryChoiceFE("y ~ i(t, treated, ref=2003) + x | t + firm", bias_correction=None).fit(study).coef_
    want = from_pyfixest("feglm", formula, study, family="logit")
    np.testing.assert_allclose(got[NAMES], want[NAMES], atol=1e-6)


def test_a_second_variable_with_categories(study):
    model = BinaryChoiceFE("y ~ i(w, g, ref=1, ref2='a') | id + t").fit(study)
    cells = {f"w::{w}:g::{g}": (study.w == w) & (study.g == g) for w in (2, 3) for g in "bc"}
    want = BinaryChoiceFE(f"y ~ {' + '.join(f'`{name}`' for name in cells)} | id + t").fit(study.assign(**cells))
    pd.testing.assert_series_equal(model.coef_, want.coef_)
    assert list(model.ape_.index) == list(cells)
    every_cell = BinaryChoiceFE("y ~ i(d, g) | id").fit(study)
    assert list(every_cell.coef_.index) == [f"d::{d}:g::{g}" for d in (0, 1) for g in "abc"][1:]


def glm_by_hand(df, columns):
    """The coefficients of the columns, and the index without them."""
    fit = dummy_glm(df.assign(**columns), [*columns, "x"], ["id", "t"])
    coef = fit.params[: len(columns)]
    return coef, fit.predict(which="linear") - np.column_stack(list(columns.values())) @ coef


def test_each_period_is_switched_on_against_the_reference(study):
    model = BinaryChoiceFE(EVENT, bias_correction=None).fit(study)
    coef, off = glm_by_hand(study, {name: (study.t == year) * study.treated for name, year in zip(NAMES, YEARS)})
    changes = expit(off[:, None] + coef) - expit(off[:, None])
    assert list(model.ape_.index) == list(model.coef_.index) == [*NAMES, "x"]
    np.testing.assert_allclose(model.coef_[NAMES], coef, atol=1e-7)
    np.testing.assert_allclose(model.ape_[NAMES], changes.mean(axis=0), atol=1e-7)

    by_cell = model.partial_effects(study, by=["t", "treated"]).estimate
    for k, year in enumerate(YEARS):
        on_the_treated = changes[(study.t == year) & (study.treated == 1), k].mean()
        assert by_cell[year, 1, NAMES[k]] == pytest.approx(on_the_treated, abs=1e-7)


def test_relative_time_with_two_references(study):
    model = BinaryChoiceFE("y ~ i(rel, ref=[-1, -1000]) + x | id + t", bias_correction=None).fit(study)
    columns = {f"rel::{k}": 1.0 * (study.rel == k) for k in range(-4, 5) if k != -1}
    coef, off = glm_by_hand(study, columns)
    assert list(model.ape_.index) == [*columns, "x"]
    np.testing.assert_allclose(model.ape_[:-1], (expit(off[:, None] + coef) - expit(off[:, None])).mean(0), atol=1e-7)


def test_a_dose_gets_each_periods_slope(study):
    model = BinaryChoiceFE("y ~ i(t, z, ref=2003) + x | id + t", bias_correction=None).fit(study)
    columns = {f"t::{year}:z": (study.t == year) * study.z for year in YEARS}
    coef, off = glm_by_hand(study, columns)
    p = expit(off + np.column_stack(list(columns.values())) @ coef)
    np.testing.assert_allclose(model.ape_[list(columns)], coef * np.mean(p * (1 - p)), atol=1e-7)


def test_the_corrected_effects_are_a_categoricals(study):
    cell = np.where((study.treated == 1) & (study.t != 2003), study.t, 0)
    want = BinaryChoiceFE("y ~ C(cell) + x | id + t").fit(study.assign(cell=cell))
    assert_same_fit(BinaryChoiceFE(EVENT).fit(study), want)
    assert_same_fit(BinaryChoiceFE("y ~ 0 + i(g)").fit(study), BinaryChoiceFE("y ~ 0 + g").fit(study))


@pytest.mark.parametrize(
    ("terms", "long", "variable"),
    [("x + i(g, x, ref='a')", "x + x:g", "x"), ("C(w) + i(w, d)", "C(w) + C(w):d", "C(w)[T.2]")],
)
def test_a_variable_that_also_stands_outside_moves_through_i(terms, long, variable, study):
    got, want = (BinaryChoiceFE(f"y ~ {own} | id + t").fit(study) for own in (terms, long))
    assert got.ape_[variable] == pytest.approx(want.ape_[variable])


@pytest.mark.parametrize(
    "term",
    [
        "i(date, treated, ref='2003-01-01')",
        "i(period, treated, ref='2003')",
        "i(factor(wave), flag, ref='w2003')",
        "i(t - 2004, `is treated`, ref=c(-1))",
        "i(t, id % 2, ref=before)",
    ],
)
def test_other_forms_of_the_same_study(term, study):
    df = study.assign(
        **{"period": study.date.dt.to_period("Y"), "flag": study.treated == 1, "is treated": study.treated}
    )
    got = BinaryChoiceFE(f"y ~ {term} + x | id + t", context={"before": 2003}).fit(df)
    want = BinaryChoiceFE(EVENT).fit(df)
    assert_same_fit(got, want)
    new = df[df.t > 2004][::-1]
    np.testing.assert_allclose(pickle.loads(pickle.dumps(got)).predict_proba(new), want.predict_proba(new))


@pytest.mark.parametrize("name", ["linear", "bootstrap", "conditional", "random"])
def test_other_estimators_report_each_period(name, study):
    with recorded():
        model = DYNAMIC_BINARY[name](EVENT, **({} if name in ("linear", "bootstrap") else {"ape": "auto"})).fit(study)
    assert np.isfinite(model.ape_[NAMES]).all()
    assert (np.sign(model.ape_[NAMES]) == np.sign(model.coef_[NAMES]))[abs(model.coef_[NAMES]) > 0.1].all()


def test_without_a_reference_the_last_period_goes_and_no_effect_is_claimed(study):
    with pytest.warns(DroppedTermWarning):
        model = BinaryChoiceFE("y ~ i(t, treated) + x | id + t").fit(study)
    assert list(model.dropped_terms_) == ["t::2007:treated"]
    assert list(model.ape_.index) == ["x"]
    np.testing.assert_allclose(model.coef_, BinaryChoiceFE(EVENT.replace("2003", "2007")).fit(study).coef_, atol=1e-7)


def test_the_paths_for_a_plot(study):
    model = BinaryChoiceFE("y ~ x + i(t, treated, ref=2003) + i(w, g, ref=2, ref2='a') | id + t").fit(study)
    event, *cells = pickle.loads(pickle.dumps(model))._internals.fitted_design.spec.event_terms()
    assert event == ("i(t, treated, ref=2003)", "t", "treated", sorted([*zip(YEARS, NAMES), (2003, None)]))
    assert cells == [
        (f"i(w, g, ref=2, ref2='a')[{g}]", "w", f"C(g)[{g}]", [(1, f"w::1:g::{g}"), (2, None), (3, f"w::3:g::{g}")])
        for g in "bc"
    ]


def test_a_new_period_is_named(study):
    with pytest.raises(DataError, match="2050, which the fit has not seen"):
        BinaryChoiceFE(EVENT).fit(study).predict(study.assign(t=2050))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("i(t, treated, ref=1983)", "no complete row has the reference 1983.*2000, 2001"),
        ("i(t, treated, ref=2000) + lag(y)", "no complete row has the reference 2000"),
        ("i(rel, ref=[-1, -99])", "reference -99"),
        ("i(t, g, ref2='q')", "reference 'q'"),
        ("i(d, ref=[0, 1])", "every value is a reference"),
        ("i(t, 2003)", r"Write i\(year, ref=1983\)"),
        ("i(t, keep=2003)", "not offered"),
        ("i(t):treated", "cannot be part of an interaction"),
        ("lag(i(t))", "a term by itself"),
        ("i(t, i(g))", "cannot stand inside"),
        ("i(t, y)", "own period"),
        ("i(id, C(x))", "2,000 columns"),
    ],
)
def test_refusals(term, message, study):
    with pytest.raises(FormulaError, match=message):
        BinaryChoiceFE(f"y ~ {term} | id + t").fit(study)
