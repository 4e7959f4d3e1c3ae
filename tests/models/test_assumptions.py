"""The checks of feedback, serial correlation, a further lag and attrition: at the fit, and as a table."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

from skfe import BinaryChoiceFE, ConditionalLogit, CorrelatedRandomEffects, PoissonFE
from skfe._models import exogeneity
from skfe.exceptions import InferenceWarning, PanelWarning
from tests.panels import make_outcomes
from tests.support import dummies, recorded

DYNAMIC, STATIC = "y ~ lag(y) + x | id + t", "y ~ x | id + t"
SHORT = {
    "afd": lambda formula, **options: BinaryChoiceFE(formula, bias_correction="afd", **options),
    "conditional": ConditionalLogit,
    "random": CorrelatedRandomEffects,
}
short_panel_estimators = pytest.mark.parametrize("make", SHORT.values(), ids=SHORT)


@cache
def simulate(feedback=0.0, serial=0.0, lag=1.0, slope=1.5, n_units=500, n_periods=6, seed=0):
    """The regressor w is strictly exogenous in every design."""
    rng = np.random.default_rng(seed)
    effect, x, y, shock, periods = rng.normal(size=n_units), 0.0, 0.0, 0.0, []
    for t in range(-10, n_periods):
        x = 0.4 * x + feedback * (y - 0.5) + 0.3 * effect + rng.normal(size=n_units)
        shock = serial * shock + np.sqrt(1 - serial**2) * rng.normal(size=n_units)
        y = 1.0 * (effect + lag * (y - 0.5) + slope * x > 1.7 * shock)
        periods.append(pd.DataFrame({"id": range(n_units), "t": t, "y": y, "x": x, "w": rng.normal(size=n_units)}))
    return pd.concat(periods[10:]).sort_values(["id", "t"], ignore_index=True)


def text_of(report):
    return " ".join(str(report).split())


@pytest.fixture
def score_tests(monkeypatch):
    """Those of the latest fit."""
    found, run = [], exogeneity.run_score_tests

    def spy(*arguments):
        found[:] = run(*arguments)
        return found

    monkeypatch.setattr(exogeneity, "run_score_tests", spy)
    return found


@short_panel_estimators
def test_feedback_is_doubted_and_the_advice_names_its_regressor(make):
    with pytest.warns(InferenceWarning, match=r"lead\(x\).*CorrelatedRandomEffects\(predetermined=\['x'\]\)") as caught:
        model = make("y ~ lag(y) + x + w | id + t").fit(simulate(feedback=1.0))
    assert {"x", "lag(y)"} <= set(model.doubtful_terms_)
    assert not any("serial" in str(warning.message) or "afd" in str(warning.message) for warning in caught)


@short_panel_estimators
def test_persistent_shocks_doubt_every_term(make):
    with pytest.warns(InferenceWarning, match="serial correlation"):
        model = make(DYNAMIC).fit(simulate(serial=0.7, lag=0.0, n_units=800))
    assert set(model.doubtful_terms_) == {"x", "lag(y)"}


@short_panel_estimators
def test_sound_data_are_not_doubted(make):
    model = make(DYNAMIC).fit(simulate())
    assert not model.doubtful_terms_ and "cannot be checked" not in text_of(model.summary())


def test_effects_that_go_with_a_trend_are_no_serial_correlation():
    """One step from the pilot would find it, and so doubt functional differencing where that is right."""
    rng, n, periods = np.random.default_rng(0), 600, []
    effect, y = rng.normal(size=n), 0.0
    for t in range(9):
        x = 1.5 * effect * (t / 8 - 0.5) + 0.7 * rng.normal(size=n)
        y = 1.0 * (2 * effect + y + x > rng.logistic(size=n))
        periods.append(pd.DataFrame({"id": range(n), "t": t, "y": y, "x": x}))
    assert not SHORT["afd"](DYNAMIC).fit(pd.concat(periods)).doubtful_terms_


def test_a_spline_is_checked_by_its_variable_and_has_no_extreme_values():
    model = ConditionalLogit("y ~ lag(y) + bs(x, df=4) | id + t").fit(simulate(feedback=1.0, n_units=250))
    assert model.doubtful_terms_ and all("'lead(x)'" in reason for reason in model.doubtful_terms_.values())


def test_a_weak_regressor_is_no_pass():
    df = simulate(slope=0.1)
    model = CorrelatedRandomEffects(DYNAMIC).fit(df)
    assert "Serial correlation cannot be checked" in text_of(model.summary())
    assert "This is no pass" in text_of(model.check_assumptions(df))
    assert "cannot be checked" in text_of(CorrelatedRandomEffects("y ~ lag(y) | id + t").fit(df).summary())


def test_the_advice_suits_the_link_the_variable_and_the_length():
    df = simulate(feedback=1.0).assign(e=lambda d: np.exp(d.x))
    with pytest.warns(InferenceWarning, match=r"\(link='probit', predetermined=\['e'\]\)"):
        CorrelatedRandomEffects("y ~ log(e) | id", link="probit", panel=("id", "t")).fit(df)
    with pytest.warns(InferenceWarning, match=r"BinaryChoiceFE\(bandwidth=2\)"):
        ConditionalLogit(STATIC).fit(simulate(feedback=1.5, lag=0.0, n_units=200, n_periods=21))


@pytest.mark.parametrize("make", [ConditionalLogit, CorrelatedRandomEffects])
def test_one_step_is_near_the_fit_with_the_lead(make, score_tests):
    """Without feedback the step is short, and so the likelihood is nearly quadratic along it."""
    df = simulate(lag=0.0, n_units=1500)
    lead = df.groupby("id").x.shift(-1).fillna(df.x)
    larger = make("y ~ x + later | id + t").fit(df.assign(later=lead))
    model = make(STATIC).fit(df)
    assert score_tests[0].z[0] == pytest.approx(larger.tidy().statistic["later"], rel=0.1)
    assert score_tests[0].move[0] == pytest.approx(larger.coef_["x"] - model.coef_["x"], rel=0.2)


@settings(max_examples=4)
@given(st.integers(0, 100), st.floats(1e-3, 1e3), st.floats(-50, 50))
def test_the_check_ignores_the_order_of_rows_and_the_unit_of_x(seed, scale, shift):
    df = simulate(feedback=1.0, n_units=150)
    other = df.sample(frac=1, random_state=seed).assign(x=lambda d: scale * (d.x + shift), t=lambda d: 2 * d.t + 1990)
    first, second = (ConditionalLogit(STATIC).fit(d) for d in (df, other))
    assert first.doubtful_terms_ == second.doubtful_terms_ != {}


def test_a_lead_that_the_model_spans_is_left_out(score_tests):
    df = simulate().assign(age=lambda d: d.t + d.id % 30)
    df = df[df.t <= 2 + df.id % 4].assign(square=lambda d: d.age**2)
    ConditionalLogit("y ~ x + age + square | id", panel=("id", "t")).fit(df)
    assert score_tests[0].df == 1


def test_the_table_against_a_dummy_variable_glm():
    df = make_outcomes("poisson").sort_values(["id", "t"])
    df = df[df.t <= df.t.max() - df.id % 3]
    df = df[df.groupby("id").y.transform("sum") > 0]
    change = df.groupby("id").x.shift(-1) - df.x
    added = {
        "feedback": df.x + change.fillna(change.mean()),
        "attrition": 1.0 * (change.notna() | (df.t == df.t.max())),
    }
    table = PoissonFE(STATIC, cluster="id").fit(df).check_assumptions(df).to_frame()
    assert list(table.index) == list(added) and list(table.columns) == ["statistic", "df", "p_value"]
    for name, column in added.items():
        X = np.column_stack([column, df.x, dummies(df, ["id", "t"])])
        clustered = {"groups": df.id, "use_correction": False}
        glm = sm.GLM(df.y.to_numpy(), X, sm.families.Poisson()).fit(cov_type="cluster", cov_kwds=clustered, tol=1e-12)
        assert table.statistic[name] == pytest.approx(glm.tvalues[0] ** 2, rel=1e-4)


def test_the_table_of_a_dynamic_model_against_formulas():
    df = simulate()
    table = CorrelatedRandomEffects(DYNAMIC).fit(df).check_assumptions(df).to_frame()
    assert list(table.index) == ["feedback", "serial correlation", "further lag", "effects"]
    for name, term in {"serial correlation": "lag(x)", "further lag": "lag(y, 2)"}.items():
        larger = CorrelatedRandomEffects(f"y ~ lag(y) + x + {term} | id + t").fit(df)
        assert table.statistic[name] == pytest.approx(larger.wald_test(term).statistic, rel=1e-4)


def test_units_that_leave_after_a_bad_shock_are_found():
    df = simulate(lag=0.0)
    leaves = np.random.default_rng(0).random(len(df)) < 0.3 - 0.25 * df.y
    df = df[leaves.groupby(df.id).cumsum() - leaves == 0]
    report = ConditionalLogit(STATIC).fit(df).check_assumptions(df)
    assert report.to_frame().p_value["attrition"] < 0.001 and "Who leaves the panel" in text_of(report)


def test_without_an_order_the_table_says_so():
    df = simulate()
    report = BinaryChoiceFE("y ~ x | id").fit(df).check_assumptions(df)
    assert report.to_frame().empty and "panel=(unit, time)" in text_of(report)


@pytest.mark.parametrize("formula", ["y ~ lag(y) + older + x | id + t", "y ~ older + x | id + t"])
def test_a_ready_made_second_lag(formula):
    df = simulate().assign(older=lambda d: d.groupby("id").y.shift(2))
    with recorded() as caught:
        model = ConditionalLogit(formula).fit(df)
    told = [str(warning.message) for warning in caught if warning.category is PanelWarning]
    assert "'older' looks like the lagged outcome" in told[0] and "Write lag(y, 2)" in told[0]
    assert "older" in model.doubtful_terms_
