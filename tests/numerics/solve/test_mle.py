"""Both solvers against a GLM with dummy variables."""

import numpy as np
import pytest

from skfe import BinaryChoiceFE
from skfe.exceptions import ConvergenceWarning
from tests.support import GLM_LINKS, STATIC, dummy_glm, fitted_index, make_panel

pytestmark = pytest.mark.parametrize("solver", ["auto", "pyhdfe"])


def assert_equals_glm(df, effects, solver, link="logit", weights=None, offset=None):
    formula = f"y ~ x + d{' + offset(z)' if offset else ''} | {' + '.join(effects)}"
    model = BinaryChoiceFE(formula, link=link, solver=solver, bias_correction=None)
    used = df[model.fit(df, sample_weight=df[weights] if weights else None).sample_mask_]
    glm = dummy_glm(used, ["x", "d"], effects, link, used[weights] if weights else None, used.z if offset else None)
    assert model.converged_
    np.testing.assert_allclose(model.coef_, glm.params[:2], rtol=1e-6)
    np.testing.assert_allclose(model.std_errors_, glm.bse[:2], rtol=1e-6)
    assert model.loglik_ == pytest.approx(glm.llf, rel=1e-10)
    index = fitted_index(model, used, ["x", "d"]) + (used.z if offset else 0)
    np.testing.assert_allclose(GLM_LINKS[link].inverse(index), glm.mu, atol=1e-6)
    return model


@pytest.mark.parametrize("effects", [["id"], ["id", "t"], ["t", "firm", "id"]], ids="+".join)
@pytest.mark.parametrize("link", GLM_LINKS)
def test_every_link_and_number_of_effects(solver, link, effects):
    assert_equals_glm(make_panel(30, 20).sample(frac=0.9, random_state=0), effects, solver, link)


@pytest.mark.parametrize("link", GLM_LINKS)
def test_weights(solver, link):
    assert_equals_glm(make_panel(30, 20).eval("w = w * z"), ["id", "t"], solver, link, weights="w")


def test_offset(solver, panel):
    assert_equals_glm(
        panel.eval("z = z / 3"), ["id", "t"], solver, "probit", offset=True
    )  # statsmodels clips the tails


@pytest.mark.parametrize("link", GLM_LINKS)
def test_disconnected_panel(solver, link):
    df = make_panel(40, 20)
    df["t"] += 100 * (df.id > 20)
    periods = assert_equals_glm(df, ["id", "t"], solver, link).fixed_effects_["t"]
    np.testing.assert_allclose(periods[np.isfinite(periods)].groupby(lambda t: t > 2050).mean(), 0, atol=1e-9)


@pytest.mark.parametrize("link", GLM_LINKS)
def test_no_effects(solver, link, panel):
    model = BinaryChoiceFE("y ~ x + d", link=link, solver=solver).fit(panel)
    glm = dummy_glm(panel.assign(one=1), ["one", "x", "d"], [], link)
    assert list(model.coef_.index) == ["Intercept", "x", "d"] and model.bias_correction_ is None
    np.testing.assert_allclose(model.coef_, glm.params, rtol=1e-6)
    np.testing.assert_allclose(model.vcov_, glm.cov_params(), rtol=1e-5)


def test_effects_alone_give_each_units_mean(solver, panel):
    model = BinaryChoiceFE("y ~ 1 | id", solver=solver).fit(panel)
    assert model.coef_.empty and model.ape_.empty
    means = panel.groupby("id").y.mean()
    with np.errstate(divide="ignore"):
        np.testing.assert_allclose(model.fixed_effects_["id"], np.log(means) - np.log1p(-means), atol=1e-7)


def test_effects_are_refitted_at_the_corrected_coefficients(solver, panel):
    model = BinaryChoiceFE(STATIC, link="probit", solver=solver, shrink_effects=False).fit(panel)
    used = panel[model.sample_mask_]
    glm = dummy_glm(used, [], ["id", "t"], "probit", offset=used[["x", "d"]] @ model.coef_)
    assert abs(model.coef_ / model.mle_coef_ - 1).min() > 0.05
    np.testing.assert_allclose(model.predict_proba(used)[:, 1], glm.mu, atol=1e-7)
    assert model.loglik_ == pytest.approx(glm.llf, rel=1e-10)


def test_too_few_iterations_are_reported(solver, panel):
    with pytest.warns(ConvergenceWarning, match="did not converge in 2 iterations"):
        model = BinaryChoiceFE(STATIC, solver=solver, max_iter=2).fit(panel)
    assert not model.converged_ and model.bias_correction_ is None
    assert "did not converge" in str(model.summary())
