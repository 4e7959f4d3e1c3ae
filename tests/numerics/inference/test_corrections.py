"""Each correction satisfies its defining equation, evaluated with the paper's formulas."""

import numpy as np
import pytest

from skfe import BinaryChoiceFE
from skfe.datasets import make_dynamic_panel
from skfe.exceptions import ConvergenceWarning, InferenceWarning, PanelWarning
from tests.numerics.inference.plain import Plain
from tests.support import DYNAMIC, GLM_LINKS, STATIC, assert_same_fit, lagged, make_panel

COLUMNS = ["ly", "x", "d"]


def with_gaps():
    df = make_panel(24, 26, seed=2).sample(frac=0.9, random_state=0)
    return df.assign(ly=lagged(df, "y"))


@pytest.mark.parametrize("method", ["abc1", "abc2", "abc3", "abc4"])
@pytest.mark.parametrize(
    ("link", "effects"),
    [*((link, ["id", "t"]) for link in GLM_LINKS), ("probit", ["id"]), ("logit", ["firm", "id", "t"])],
)
def test_defining_equations_on_a_panel_with_gaps(method, link, effects):
    df = with_gaps()
    formula = f"y ~ lag(y) + x + d | {' + '.join(effects)}"
    model = BinaryChoiceFE(formula, link=link, bias_correction=method, bandwidth=2, panel=("id", "t"), tol=1e-10).fit(
        df
    )
    mle, at = (
        Plain(df[model.sample_mask_], COLUMNS, effects, link, beta, 2) for beta in (model.mle_coef_, model.coef_)
    )
    source = at if method in ("abc2", "abc4") else mle
    if method in ("abc1", "abc2"):
        np.testing.assert_allclose(model.coef_, mle.beta - np.linalg.solve(source.W, source.bias()), atol=1e-6)
    else:
        np.testing.assert_allclose(at.score, source.bias(), atol=1e-5)
    np.testing.assert_allclose(model.vcov_, np.linalg.inv(at.W), atol=1e-7)
    assert model.converged_ and model.bias_correction_ == method


def test_the_correction_removes_most_of_the_bias():
    fits = [
        BinaryChoiceFE("y ~ lag(y) + x | id + time", link="probit").fit(make_dynamic_panel(random_state=seed))
        for seed in range(40)
    ]
    assert np.mean([fit.mle_coef_["lag(y)"] for fit in fits]) == pytest.approx(0.5 * (1 - 0.419), abs=0.035)
    assert np.mean([fit.coef_["lag(y)"] for fit in fits]) == pytest.approx(0.5 * (1 - 0.039), abs=0.035)


@pytest.mark.parametrize(("formula", "n_periods", "bandwidth"), [(STATIC, 20, 0), (DYNAMIC, 12, 1), (DYNAMIC, 13, 2)])
def test_automatic_bandwidth(formula, n_periods, bandwidth):
    model = BinaryChoiceFE(formula).fit(make_panel(n_periods=n_periods))
    assert (model.bias_correction_, model.bandwidth_) == ("abc1", bandwidth)
    assert ("strict exogeneity" in str(model.summary())) == (bandwidth == 0)


def test_a_bandwidth_beyond_the_panel_adds_nothing(panel):
    assert_same_fit(*(BinaryChoiceFE(STATIC, bandwidth=bandwidth).fit(panel) for bandwidth in (11, 10**9)))


def test_four_effects_are_not_corrected_by_default(panel):
    with pytest.warns(InferenceWarning, match="up to 3 effects"):
        model = BinaryChoiceFE("y ~ x | id + t + firm + g").fit(panel)
    assert model.bias_correction_ is None and model.coef_.equals(model.mle_coef_)


def test_a_bandwidth_with_no_unit_effect_is_pointed_out(panel):
    with pytest.warns(PanelWarning, match="bandwidth corrects nothing"):
        BinaryChoiceFE("y ~ x | t", panel=("id", "t"), bandwidth=1).fit(panel)


def test_a_failed_iteration_is_reported():
    with (
        pytest.warns(InferenceWarning, match="large-T"),
        pytest.warns(ConvergenceWarning, match="abc4 did not converge"),
    ):
        model = BinaryChoiceFE("y ~ x + lag(y) | id + t", bias_correction="abc4").fit(make_panel(30, 4, seed=10))
    assert not model.converged_ and np.isfinite(model.coef_).all()


def test_weights_on_a_survey_scale_are_pointed_out(panel):
    with pytest.warns(InferenceWarning, match="divide them by their mean"):
        BinaryChoiceFE(STATIC).fit(panel, sample_weight=1000 * panel.z)


def test_whole_weights_are_repeated_rows(panel):
    formula = "y ~ x * d + g | id + t"
    weighted = BinaryChoiceFE(formula, link="probit").fit(panel, sample_weight=panel.w)
    repeated = BinaryChoiceFE(formula, link="probit").fit(panel.loc[panel.index.repeat(panel.w)])
    for name in ("coef_", "vcov_", "ape_", "ape_vcov_", "loglik_"):
        np.testing.assert_allclose(getattr(weighted, name), getattr(repeated, name), rtol=1e-6, atol=1e-12)
