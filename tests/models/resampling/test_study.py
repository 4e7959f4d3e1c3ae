import numpy as np
import pandas as pd
import pytest
from scipy import special
from sklearn.exceptions import NotFittedError

from skfe import BinaryChoiceFE, ConditionalLogit, CorrelatedRandomEffects, LinearProbabilityFE, simulation_study
from skfe.exceptions import ParameterError
from tests.support import DYNAMIC, ESTIMATORS, QUICKSTART, STATIC


@pytest.mark.slow
def test_the_figures_are_those_of_refits_by_hand(panel):
    truth, estimator = BinaryChoiceFE(STATIC).fit(panel), BinaryChoiceFE(STATIC, bias_correction=None)
    table = simulation_study(truth, {"MLE": estimator}, panel, n_draws=80, random_state=0).to_frame()
    fits = pd.DataFrame([estimator.fit(panel, truth.simulate(panel, seed)).tidy().loc["x"] for seed in range(80)])
    got, spread = table.loc["coef", "x", "MLE"], fits.estimate.std()
    assert got.truth == pytest.approx(truth.coef_.x) and got.n_draws == 80
    assert got.bias == pytest.approx(fits.estimate.mean() - got.truth, abs=3.5 * spread * np.sqrt(2 / 80))
    assert got.spread == pytest.approx(spread, rel=3.5 / np.sqrt(80))
    assert got.mean_error == pytest.approx(fits.std_error.mean(), rel=0.03)
    index = BinaryChoiceFE(STATIC, shrink_effects=False).fit(panel).decision_function(panel)
    slope = truth.coef_.x * np.mean(special.expit(index) * special.expit(-index))
    assert table.truth["ape", "x", "MLE"] == pytest.approx(slope)


@pytest.mark.slow
def test_it_shows_the_doubt_and_the_remedy_on_wagepan(wagepan):
    truth = CorrelatedRandomEffects(QUICKSTART).fit(wagepan)
    estimators = {"FE": BinaryChoiceFE(QUICKSTART), "CRE": truth, "CL": ConditionalLogit(QUICKSTART)}
    lag = simulation_study(truth, estimators, wagepan, n_draws=15, random_state=0).to_frame().xs(("ape", "lag(union)"))
    assert pytest.approx(truth.ape_["lag(union)"], rel=0.03) == lag.truth.FE
    assert lag.coverage.FE < 0.3 and lag.doubted.FE == 1 and lag.coverage[["CRE", "CL"]].min() >= 0.8


def test_a_seed_settles_it_and_every_form_of_the_report_works(panel, capsys):
    df = panel.assign(y=panel.y.map({0: "no", 1: "yes"}))
    truth = BinaryChoiceFE(DYNAMIC).fit(df)
    estimators = {"probit": BinaryChoiceFE(DYNAMIC, link="probit"), "LPM": LinearProbabilityFE(DYNAMIC)}
    estimators["SPJ"] = ESTIMATORS["jackknife"](DYNAMIC, ape=None)
    one = simulation_study(truth, estimators, df, n_draws=4, random_state=1, verbose=1)
    assert "4/4" in capsys.readouterr().err
    two = simulation_study(truth, estimators, df, n_draws=4, random_state=1, n_jobs=2)
    pd.testing.assert_frame_equal(one.to_frame(), two.to_frame())
    assert set(one.to_frame().xs("coef").index.unique("estimator")) == {"SPJ"}
    assert all("Coverage" in form for form in (str(one), one.to_html(), one.to_latex()))
    assert [ax.get_title() for ax in one.plot()] == ["lag(y)", "x", "d"] and len(one.plot(kind="coef")) == 3


def test_failed_fits_are_counted(panel):
    estimators = {"good": BinaryChoiceFE(STATIC), "hasty": BinaryChoiceFE(STATIC, max_iter=1)}
    assert "hasty failed on 3 draws" in str(
        simulation_study(estimators["good"].fit(panel), estimators, panel, n_draws=3)
    )


def test_bad_arguments(panel):
    model = BinaryChoiceFE(STATIC)
    with pytest.raises(NotFittedError):
        simulation_study(model, {"a": model}, panel)
    with pytest.raises(ParameterError, match="classifier"):
        simulation_study(LinearProbabilityFE(STATIC).fit(panel), {"a": model}, panel)
    for estimators in ([model], {}, {"a": "logit"}):
        with pytest.raises(ParameterError, match="estimators must"):
            simulation_study(model.fit(panel), estimators, panel)
