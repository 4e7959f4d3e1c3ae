"""What a user meets with bias_correction="afd", and with the two checks of random effects."""

import dask.dataframe as dd
import numpy as np
import pytest
from scipy import special

from skfe import (
    BinaryChoiceFE,
    ConditionalLogit,
    CorrelatedRandomEffects,
    DeleteOneJackknife,
    DistributionRegression,
    ParametricBootstrap,
    PoissonFE,
    SplitPanelJackknife,
    compare,
    simulation_study,
)
from skfe.exceptions import (
    DataError,
    DroppedTermWarning,
    FormulaError,
    InferenceWarning,
    ParameterError,
    SeparationWarning,
)
from tests.numerics.differencing.test_definition import afd
from tests.support import DYNAMIC, QUICKSTART, STATIC, assert_same_fit, make_panel, recorded


@pytest.fixture
def short():
    return make_panel(150, 6)


def test_the_quickstart(wagepan, capsys):
    with recorded() as caught:
        model = afd(QUICKSTART, link="probit", verbose=1).fit(wagepan)
    assert not caught and "step 2" in capsys.readouterr().out
    assert (model.ape_["lag(union)"], model.ape_std_errors_["lag(union)"]) == pytest.approx((0.1733, 0.0305), abs=2e-4)
    plain = BinaryChoiceFE(QUICKSTART, link="probit", bias_correction=None).fit(wagepan)
    np.testing.assert_allclose(model.mle_coef_, plain.coef_, atol=1e-6)
    assert model.bias_correction_ == "afd" and "AFD" in str(compare({"A": model, "B": plain}))
    assert np.isinf(model.fixed_effects_["nr"]).equals(np.isinf(plain.fixed_effects_["nr"]))


def test_a_doubt_names_it_first(wagepan):
    with pytest.warns(InferenceWarning, match=r"\. Fit BinaryChoiceFE\(link='probit', bias_correction='afd'\)"):
        model = BinaryChoiceFE(QUICKSTART, link="probit").fit(wagepan)
    assert "bias_correction='afd'" in str(model.summary())


@pytest.mark.slow
def test_long_run_effects_and_a_simulation_study(wagepan):
    model, random = afd(QUICKSTART).fit(wagepan), CorrelatedRandomEffects(QUICKSTART).fit(wagepan)
    ours, theirs = model.long_run_effects(wagepan), random.long_run_effects(wagepan)
    assert (abs(ours.estimate - theirs.estimate) < theirs.std_error).all()
    np.testing.assert_allclose(ours.std_error, theirs.std_error, rtol=0.25)
    study = simulation_study(model, {"AFD": model}, wagepan, n_draws=6, random_state=0).to_frame()
    assert (abs(study.bias) < 2 * study.mean_error).all()


@pytest.mark.parametrize(("n_periods", "doubted"), [(3, ["lag(y)"]), (4, [])])
def test_two_rows_after_the_initial_one_are_too_few_for_the_lag(n_periods, doubted):
    model = afd(DYNAMIC).fit(make_panel(600, n_periods))
    assert model.converged_ and list(model.doubtful_terms_) == doubted


def test_absorbed_and_collinear_terms_change_nothing(short):
    with pytest.warns(DroppedTermWarning):
        model = afd("y ~ lag(y) + x + d + I(id + t) + I(2 * lag(y)) | id + t").fit(short)
    assert list(model.dropped_terms_) == ["I(id + t)", "I(2 * lag(y))"]
    np.testing.assert_allclose(model.tidy(), afd(DYNAMIC).fit(short).tidy(), rtol=1e-5)


def test_a_dummy_and_a_period_that_predict_perfectly_go_with_their_rows(short):
    df = short.assign(sure=(short.y == 1) & (short.z > 3), y=short.y.mask(short.t == 2002, 0))
    df.loc[df.t == 2002, "sure"] = False
    with pytest.warns(DroppedTermWarning, match="sure"):
        model = afd("y ~ x + d + sure | id + t").fit(df)
    np.testing.assert_array_equal(model.sample_mask_, ~df.sure & (df.t != 2002))
    want = ConditionalLogit(STATIC).fit(df[model.sample_mask_])
    np.testing.assert_allclose(model.coef_, want.coef_, rtol=0.01)
    assert model.fixed_effects_["t"][2002] == -np.inf and np.isfinite(model.predict_proba(df)).all()


def test_separation_skips_it(short):
    with recorded() as caught:
        model = afd(STATIC).fit(short.assign(x=short.y + short.z / 100))
    (warning,) = (warning for warning in caught if warning.category is SeparationWarning)
    assert "'x'" in str(warning.message) and "skipped" in str(warning.message)
    assert not model.converged_ and model.bias_correction_ is None


def test_without_effects_there_is_nothing_to_correct(short):
    assert_same_fit(afd("y ~ x + d").fit(short), BinaryChoiceFE("y ~ x + d").fit(short))


@pytest.mark.parametrize(
    ("estimator", "error", "advice"),
    [
        (afd("y ~ lag(y, 4) + x | id + t"), FormulaError, "CorrelatedRandomEffects"),
        (afd("y ~ x | id + z"), FormulaError, "coarser"),
        (afd(STATIC, bandwidth=1), ParameterError, "'auto'"),
        (afd(STATIC, ape_variance="conditional"), ParameterError, "'population'"),
        (PoissonFE(STATIC, bias_correction="afd"), ParameterError, "BinaryChoiceFE"),
        (SplitPanelJackknife(afd(STATIC)), ParameterError, "alone"),
        (DeleteOneJackknife(afd(STATIC)), ParameterError, "alone"),
        (ParametricBootstrap(afd(STATIC)), ParameterError, "alone"),
        (DistributionRegression(afd("z ~ x | id")), ParameterError, "alone"),
    ],
)
def test_what_it_cannot_take(estimator, error, advice):
    with pytest.raises(error, match=advice):
        estimator.fit(make_panel(400, 6))


def test_neither_a_dask_frame_nor_weights_by_row(short):
    with pytest.raises(ParameterError, match="compute"):
        afd(STATIC).fit(dd.from_pandas(short, npartitions=2))
    with pytest.raises(DataError, match="constant within a unit"):
        afd(STATIC).fit(short, sample_weight="w")


def with_effects_in(feature):
    """A static logit in which the unit's effect goes with the level, the trend or the spread of x."""
    rng, df = np.random.default_rng(3), make_panel(900, 6)
    effect, noise = rng.normal(size=901)[df.id], rng.normal(size=len(df))
    x = {"level": noise + effect, "trend": noise + effect * (df.t - 2002.5) / 2, "spread": noise * np.exp(effect / 2)}
    return df.assign(x=x[feature], y=rng.random(len(df)) < special.expit(x[feature] + 2 * effect))


@pytest.mark.parametrize("feature", ["level", "trend", "spread"])
def test_both_checks_find_effects_that_go_with_more_than_the_mean(feature):
    df = with_effects_in(feature)
    model = CorrelatedRandomEffects("y ~ x | id + t").fit(df)
    table = model.specification_test(df[::-1]).to_frame()
    assert ("x" in model.doubtful_terms_) == (table.p_value["coef", "all terms"] < 0.01) == (feature != "level")
    assert table.afd["coef", "x"] == pytest.approx(afd("y ~ x | id + t").fit(df).coef_["x"])
    assert "specification_test" in str(model.summary())


def test_the_doubt_has_the_size_of_a_full_refit():
    df = with_effects_in("spread")
    model = CorrelatedRandomEffects("y ~ x | id").fit(df)
    refit = CorrelatedRandomEffects("y ~ x + spread | id").fit(df.assign(spread=df.groupby("id").x.transform("std")))
    assert (
        f"{abs(refit.coef_['x'] - model.coef_['x']) / model.std_errors_['x']:.1f} standard"
        in model.doubtful_terms_["x"]
    )


def test_a_conditional_logit_tests_its_partial_effects_alone(short):
    model = ConditionalLogit(DYNAMIC, ape=None).fit(short)
    report = model.specification_test(short)
    assert list(report.to_frame().index) == [("ape", term) for term in ["lag(y)", "x", "d", "all terms"]]
    assert "Partial effect" in report.to_latex() and "Partial effect" in report.to_html()
    with pytest.raises(DataError, match="estimation data"):
        model.specification_test(short[6:])
    choices = short.assign(y=short.z == short.groupby("id").z.transform("max"))
    with pytest.raises(ParameterError, match="choice sets"):
        ConditionalLogit("y ~ x | id").fit(choices).specification_test(choices)
