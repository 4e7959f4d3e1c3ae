"""Shares and grouped binomial data."""

import numpy as np
import pytest

from skfe import BinaryChoiceFE, FractionalResponseFE
from skfe.exceptions import DataError
from tests.numerics.inference.plain import Plain, derivative
from tests.panels import make_outcomes
from tests.support import DYNAMIC, GLM_LINKS, STATIC, assert_same_fit, dummy_glm


@pytest.mark.parametrize("link", GLM_LINKS)
def test_trials_as_weights_give_the_binomial_glm(link):
    df = make_outcomes("fraction").eval("trials = w + 2")
    model = FractionalResponseFE(STATIC, link=link, bias_correction=None, vcov="hessian")
    used = df[model.fit(df, sample_weight="trials").sample_mask_]
    glm = dummy_glm(used, ["x", "d"], ["id", "t"], link, weights=used.trials)
    np.testing.assert_allclose(model.coef_, glm.params[:2], rtol=1e-6)
    np.testing.assert_allclose(model.std_errors_, glm.bse[:2], rtol=1e-5)
    np.testing.assert_allclose(model.predict(used), glm.mu, rtol=1e-5)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_the_correction_measures_the_variance(link):
    df = make_outcomes("fraction")
    model = FractionalResponseFE(STATIC, link=link, bias_correction="abc1").fit(df)
    plain = Plain(df[model.sample_mask_], ["x", "d"], ["id", "t"], link, model.mle_coef_, bandwidth=0)
    F, f = plain.link.inverse, plain.link.inverse_deriv
    kappa = derivative(lambda index: np.log(f(index) / (F(index) * (1 - F(index)))), plain.eta)
    B = np.zeros(2)
    for effect in ("id", "t"):
        for rows in plain.df.groupby(effect).indices.values():
            omega = plain.omega[rows]
            r = plain.dl[rows] ** 2 * len(rows) / (len(rows) - 1)
            z = r.sum() / omega.sum() * omega * (2 * kappa + plain.d2F / f(plain.eta))[rows] - 2 * kappa[rows] * r
            B -= z @ plain.MX[rows] / omega.sum() / 2
    np.testing.assert_allclose(model.coef_ - model.mle_coef_, -np.linalg.solve(plain.W, B), rtol=1e-4)


def test_the_scale_of_the_trials_does_not_matter():
    df = make_outcomes("fraction")
    got, want = (FractionalResponseFE(STATIC, link="probit").fit(df, sample_weight=unit * df.w) for unit in (500, 1))
    assert_same_fit(got, want)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_zeros_and_ones_give_the_binary_model(panel, link):
    model = FractionalResponseFE(DYNAMIC, link=link).fit(panel)
    binary = BinaryChoiceFE(DYNAMIC, link=link, vcov="cluster", shrink_effects=False).fit(panel)
    assert_same_fit(model, binary)
    rows = panel[model.sample_mask_]
    np.testing.assert_allclose(model.predict(rows), binary.predict_proba(rows)[:, 1], rtol=1e-6)


def test_a_share_above_one():
    with pytest.raises(DataError, match="'y' is above 1 in .* divide per cent by 100"):
        FractionalResponseFE(STATIC).fit(make_outcomes("fraction").eval("y = 100 * y"))
