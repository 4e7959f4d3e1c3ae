"""What goes wrong in other tools, and bad input."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from skfe import BinaryChoiceFE, ConditionalLogit, CorrelatedRandomEffects
from skfe.exceptions import (
    DataError,
    DroppedTermWarning,
    FormulaError,
    InferenceWarning,
    PanelWarning,
    ParameterError,
    SeparationWarning,
)
from tests.support import DYNAMIC, STATIC, assert_same_fit, dummy_glm, lagged, make_panel

both = pytest.mark.parametrize("estimator", [ConditionalLogit, CorrelatedRandomEffects])


def draw(sizes, mean=0.0, sigma=1.0, rho=0.0, seed=0):
    """A logit panel in which x has the coefficient 1."""
    rng = np.random.default_rng(seed)
    unit = np.repeat(np.arange(len(sizes)), sizes)
    df = pd.DataFrame({"id": unit, "x": rng.normal(size=len(unit))}).assign(t=lambda df: df.groupby("id").cumcount())
    latent = (df.x + rng.normal(mean, sigma, len(sizes))[unit] - rng.logistic(size=len(unit))).to_numpy()
    y = latent > 0
    for r in np.flatnonzero(df.t > 0) if rho else []:
        y[r] = latent[r] + rho * y[r - 1] > 0
    return df.assign(y=y.astype(int))


def assert_finds(model, truth):
    assert model.converged_ and np.isfinite(model.tidy("ape")).all(axis=None)
    assert (abs(model.coef_ - truth) < 3.5 * model.std_errors_).all() and (model.std_errors_ < 0.5).all()


@both
@pytest.mark.parametrize(
    "panel",
    [
        {"sizes": [2000] * 3 + [30] * 20},
        {"sizes": [8] * 6000, "mean": 6.0, "sigma": 1.5},
        {"sizes": [1, 2, 3, 4] * 400},
        {"sizes": [8] * 1000, "sigma": 15.0},
    ],
    ids=["thousands of rows", "nearly all ones", "one to four rows", "a large sigma"],
)
def test_hard_static_panels(estimator, panel):
    df = draw(**panel)
    model = estimator("y ~ x | id", vcov="hessian").fit(df)
    assert_finds(model, 1)
    assert model.predict_proba(df)[:, 1].mean() == pytest.approx(df.y.mean(), abs=1e-3)
    mean, sigma = panel.get("mean", 0), panel.get("sigma", 1)
    if estimator is CorrelatedRandomEffects:
        assert model.sigma_ == pytest.approx(sigma, rel=0.35)
    # The conditional logit shows its σ only through its partial effect. The index x + α is normal.
    true_effect = stats.norm(mean, np.hypot(1, sigma)).expect(stats.logistic.pdf)
    assert abs(model.ape_.x - true_effect) < 3.5 * model.ape_std_errors_.x < true_effect


@both
def test_a_persistent_unit_of_thousands_of_rows(estimator):
    df = draw([2000] * 2 + [40] * 30, mean=-1.5, rho=3)
    model = estimator("y ~ lag(y) + x | id", panel=("id", "t")).fit(df)
    np.testing.assert_allclose(model.coef_, [3, 1], rtol=0.15)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_at_sigma_zero_the_fit_is_the_pooled_one(link):
    df = draw([4] * 100, sigma=0).assign(y=lambda df: np.where(df.t < 2, df.t, df.y))
    with pytest.warns(InferenceWarning, match="boundary"):
        model = CorrelatedRandomEffects("y ~ x | id", link=link, correlate=None).fit(df)
    pooled = dummy_glm(df.assign(one=1), ["x", "one"], [], link)
    assert model.sigma_ == 0 and "boundary" in str(model.summary()) and model.loglik_ == pytest.approx(pooled.llf)
    np.testing.assert_allclose([model.coef_.x, model.effect_coef_.Intercept], pooled.params, rtol=1e-6)
    np.testing.assert_allclose(model.predict_proba(df)[:, 1], pooled.mu, atol=1e-6)


def test_units_of_one_row_cannot_show_their_effects():
    df = draw([1] * 300)
    with pytest.warns(InferenceWarning, match="boundary"):
        assert CorrelatedRandomEffects("y ~ x | id").fit(df).sigma_ == 0
    with pytest.raises(DataError, match="perfectly classified"):
        ConditionalLogit("y ~ x | id").fit(df)


@both
def test_an_outcome_that_never_changes(estimator, panel):
    with pytest.raises(DataError, match="perfectly classified|never changes"):
        estimator(STATIC).fit(panel.assign(y=panel.id % 2))


def test_a_regressor_that_is_constant_within_units(panel):
    df, formula = panel.eval("female = id % 2\nage = t - 1970 + id % 9"), "y ~ x + d + female + age | id + t"
    with pytest.warns(DroppedTermWarning, match="'female' \\(absorbed"):
        conditional = ConditionalLogit(formula).fit(df)
    np.testing.assert_allclose(conditional.coef_, ConditionalLogit(STATIC).fit(df).coef_)
    model = CorrelatedRandomEffects(formula).fit(df)
    assert list(model.ape_.index) == ["x", "d", "female", "age"]
    assert "Only an association, for want of variation within units: female, age" in " ".join(
        str(model.summary()).split()
    )
    assert list(model.effect_coef_.index) == ["Intercept", "mean(x)", "mean(d)"]


@both
@pytest.mark.parametrize("terms", ["v + x", "lag(y) + v + x"])
def test_separation_within_units(estimator, terms, panel):
    df = panel.assign(v=panel.y + panel.z / 100 + panel.id / 7)
    with pytest.warns(SeparationWarning, match="no maximum"):
        model = estimator(f"y ~ {terms} | id + t").fit(df)
    assert not model.converged_ and np.isfinite(model.coef_).all() and np.isfinite(model.predict_proba(df)).all()


@pytest.mark.parametrize("lag", ["", "lag(y) + "])
def test_a_perfect_dummy_or_period_in_the_conditional_logit(lag):
    df = make_panel(200, 8)
    df = df.assign(y=df.y.mask(df.t == 2007, 1), sure=(df.y == 0) & (df.z > 3) & (df.t == 2006))
    with pytest.warns(DroppedTermWarning, match="'sure'.*perfectly"):
        model = ConditionalLogit(f"y ~ {lag}x + sure | id + t").fit(df)
    assert model.converged_ and model.fixed_effects_["t"][2007] == np.inf
    chances = model.predict_proba(df)[:, 1]
    assert chances[df.t == 2007].min() > 0.9 and chances[df.sure].mean() < 0.1
    if not lag:
        want = ConditionalLogit("y ~ x | id + t").fit(df[(df.t < 2007) & ~df.sure])
        np.testing.assert_allclose(model.tidy(), want.tidy(), rtol=1e-5, atol=1e-12)


def test_a_period_with_one_outcome_leaves_the_random_effects_fit_alone():
    df = make_panel(200, 8)
    model = CorrelatedRandomEffects(STATIC, correlate=None).fit(df.assign(y=df.y.mask(df.t == 2007, 1)))
    want = CorrelatedRandomEffects(STATIC, correlate=None).fit(df[df.t < 2007])
    assert model.converged_
    np.testing.assert_allclose(model.tidy().iloc[:, :2], want.tidy().iloc[:, :2], rtol=1e-4)


@both
@pytest.mark.parametrize("formula", [STATIC, DYNAMIC])
def test_whole_weights_are_repeated_units(estimator, formula):
    df = make_panel(100, 7).eval("copies = 1 + id % 3")
    repeated = df.loc[df.index.repeat(df.copies)].assign(original=lambda df: df.id)
    repeated["id"] = 10 * repeated.id + repeated.groupby(["id", "t"]).cumcount()
    got, want = (
        estimator(formula).fit(df, sample_weight=df.copies),
        estimator(formula, cluster="original").fit(repeated),
    )
    for kind in ("coef", "ape"):
        np.testing.assert_allclose(got.tidy(kind).iloc[:, :2], want.tidy(kind).iloc[:, :2], rtol=1e-5)


@both
def test_redundant_dummies_and_the_order_of_the_effects(estimator, panel):
    df = panel.assign(era=panel.t // 4)
    want = estimator(DYNAMIC).fit(df)
    assert_same_fit(estimator("y ~ lag(y) + x + d | era + id + t", panel=("id", "t")).fit(df), want, rtol=1e-5)


@both
def test_a_panel_alone_names_the_unit(estimator, panel):
    want = estimator("y ~ x + d | id").fit(panel)
    assert_same_fit(estimator("y ~ x + d", panel=("id", "t")).fit(panel), want)
    assert_same_fit(estimator(panel=("id", "t")).fit(panel[["id", "t", "x", "d"]], panel.y), want)


@pytest.mark.filterwarnings("ignore:σ is at its boundary")
@both
def test_a_ready_made_lag(estimator, panel):
    with pytest.warns(PanelWarning, match="Write lag"):
        assert "ly" in estimator("y ~ ly + x | id + t").fit(panel.assign(ly=lagged(panel, "y"))).doubtful_terms_


@pytest.mark.parametrize(
    ("model", "weights", "error", "message"),
    [
        (ConditionalLogit(STATIC), "w", DataError, "constant within a unit.*id = 1"),
        (CorrelatedRandomEffects(STATIC), "w", DataError, "constant within a unit"),
        (ConditionalLogit(STATIC, cluster="firm"), None, DataError, "whole units.*'firm'"),
        (ConditionalLogit("y ~ lag(y, 2) | id + t"), None, FormulaError, "CorrelatedRandomEffects"),
        (ConditionalLogit("y ~ lag(y) * x | id + t"), None, FormulaError, "lag\\(y\\):x"),
        (ConditionalLogit("y ~ x + offset(lag(y)) | id + t"), None, FormulaError, "CorrelatedRandomEffects"),
        (ConditionalLogit(DYNAMIC, vcov="hessian"), None, ParameterError, "two steps"),
        (ConditionalLogit(STATIC, vcov="robust"), None, ParameterError, "vcov"),
        (ConditionalLogit("y ~ x"), None, FormulaError, "needs a unit"),
        (ConditionalLogit("y ~ lag(y) | firm", panel=("id", "t")), None, FormulaError, "first effect"),
        (ConditionalLogit("y ~ x | t + id^t"), None, FormulaError, "2,400 dummies"),
        (CorrelatedRandomEffects("y ~ x | t + id^t"), None, FormulaError, "2,400 dummies"),
        (CorrelatedRandomEffects(STATIC, correlate="mean"), None, ParameterError, "correlate"),
        (CorrelatedRandomEffects("y ~ v | id + t", correlate="periods"), None, DataError, "balanced"),
    ],
)
def test_bad_input(model, weights, error, message):
    df = make_panel(200).assign(v=lambda df: df.x.mask(df.index == 5))
    with pytest.raises(error, match=message):
        model.fit(df, sample_weight=df.get(weights))


@both
def test_results_do_not_depend_on_the_thread_count(estimator):
    df = make_panel(5000, 8)
    one, two = (estimator(DYNAMIC, n_threads=n).fit(df) for n in (1, 2))
    pd.testing.assert_frame_equal(one.summary().to_frame(), two.summary().to_frame(), check_exact=True)


@pytest.mark.slow
@both
def test_errors_of_a_subgroups_effects_equal_the_influence_of_each_unit(estimator):
    """The sandwich is the sum of squared derivatives of the estimates in the units' weights."""
    df = make_panel(40, 7).assign(y=lambda df: df.y.mask(df.id % 4 == 0, df.id % 8 // 4))
    model = estimator("y ~ lag(y) + x * d | id + g", panel=("id", "t"), tol=1e-13)

    def estimates(weights):
        model.fit(df, sample_weight=weights)
        effects = model.partial_effects(df, "d", sample_weight=weights)
        return pd.concat([model.tidy(), effects])

    at = estimates(np.ones(len(df)))
    slopes = [(estimates(1 + 1e-4 * (df.id == unit)).estimate - at.estimate) / 1e-4 for unit in df.id.unique()]
    np.testing.assert_allclose(at.std_error, np.linalg.norm(slopes, axis=0), rtol=1e-3)


@pytest.mark.slow
@both
def test_forecasts_are_the_mean_of_simulated_paths(estimator):
    df = draw([9] * 300, mean=-1, sigma=2, rho=1.5)
    model = estimator("y ~ lag(y) + x | id", panel=("id", "t"), ape=None).fit(df[df.t < 6])
    known = df[(df.t >= 6) & (df.id < 10)].drop(columns="y")
    new = df[(df.t < 4) & (df.id < 10)].assign(id=lambda df: -1 - df.id, y=lambda df: df.y.where(df.t == 0))
    rows, rng = pd.concat([known, new]), np.random.default_rng(0)
    paths = np.mean([model.simulate(rows, rng) for _ in range(400)], axis=0)
    errors = (paths - model.predict_proba(rows)[:, 1])[rows.y.isna()]
    assert abs(errors).max() < 4 * 0.5 / np.sqrt(400) and abs(errors.mean()) < 0.01


def test_an_unseen_unit_is_predicted_from_its_values_in_each_period():
    df = make_panel(300, 5)
    model = CorrelatedRandomEffects("y ~ x | id + t", correlate="periods").fit(df)
    own, u = df[:5], np.linspace(-8, 8, 801)
    index = model.coef_.x * own.x + own.t.map(model.fixed_effects_["t"]) + np.append(1, own.x) @ model.effect_coef_
    want = special.expit(np.add.outer(index.to_numpy(), model.sigma_ * u)) @ special.softmax(-u * u / 2)
    np.testing.assert_allclose(model.predict_proba(own.assign(id=0))[:, 1], want, atol=1e-6)


def test_without_partial_effects_the_conditional_logit_predicts_the_same(panel):
    want = ConditionalLogit(DYNAMIC).fit(panel).predict_proba(panel)
    changing = panel.copy()
    model = ConditionalLogit(DYNAMIC, ape=None).fit(changing)
    changing.loc[:, ["x", "y"]] = 0
    np.testing.assert_allclose(model.predict_proba(panel), want, atol=1e-9)


@pytest.mark.parametrize(
    ("terms", "advice"),
    [
        ("lag(union)", r"CorrelatedRandomEffects\(link='probit'\) or ConditionalLogit"),
        ("lag(union, 2)", r"bias_correction='afd'\) instead.*or else CorrelatedRandomEffects\(link='probit'\)\."),
    ],
)
def test_a_doubt_names_the_estimator_to_try(wagepan, terms, advice):
    with pytest.warns(InferenceWarning, match=advice):
        BinaryChoiceFE(f"union ~ lag(union) + {terms} | nr + year", link="probit").fit(wagepan)
