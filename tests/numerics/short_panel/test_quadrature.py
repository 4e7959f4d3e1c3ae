"""The integrated likelihood against scipy.integrate, and its derivatives against differences."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from skfe import CorrelatedRandomEffects
from skfe._families import LINKS
from skfe._numerics.short_panel import integrated_likelihood
from skfe._numerics.short_panel.grids import Grid
from skfe._numerics.short_panel.spell_data import SpellData
from skfe._numerics.solve.steps import Control
from tests.numerics.solve.test_hard_likelihoods import ERRORS
from tests.support import lagged, make_panel


def marginal(link, y, index, sigma, function=lambda u: 1.0):
    """∫ function(u) Π P(y | index + σu) φ(u) du."""

    def integrand(u):
        with np.errstate(over="ignore"):
            chances = np.where(y, ERRORS[link].cdf(index + sigma * u), ERRORS[link].sf(index + sigma * u))
        return function(u) * chances.prod() * stats.norm.pdf(u)

    points = np.clip([0, -index.mean() / sigma], -8, 8)
    return integrate.quad(integrand, -10, 10, points=points, epsabs=0, epsrel=1e-10, limit=200)[0]


def some_spells():
    rng = np.random.default_rng(0)
    starts = np.array([0, 1, 4, 12, 20, 50])
    y = np.concatenate([[1], [0, 1, 0], np.zeros(8), np.ones(8), rng.integers(0, 2, 30)]).astype(float)
    codes = rng.integers(0, 2, (50, 1)).astype(np.uint32)
    return SpellData(
        starts, rng.uniform(0.5, 2, 5), y, np.zeros(50), rng.normal(size=(50, 1)), codes, 2, rng.normal(size=(5, 1))
    )


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.01, 1.0, 15.0])
@pytest.mark.parametrize("link", LINKS)
def test_the_likelihood_equals_scipys_integral(link, sigma):
    data, theta = some_spells(), np.array([0.5, -0.3, 0.2, -0.4, sigma])
    index = data.index(theta[:-1])
    parts = [marginal(link, data.y[rows], index[rows], sigma) for rows in map(slice, data.starts, data.starts[1:])]
    got = integrated_likelihood.integrate(LINKS[link], data, Grid(8), np.zeros(5), theta)
    assert got.loglik == pytest.approx(data.weights @ np.log(parts), abs=1e-8)


@pytest.mark.parametrize("link", LINKS)
def test_derivatives_equal_differences(link):
    data, theta = some_spells(), np.array([0.5, -0.3, 0.2, -0.4, 2.0])

    def at(point):
        return integrated_likelihood.integrate(LINKS[link], data, Grid(10), np.zeros(5), point)

    pairs = [(at(theta + step), at(theta - step)) for step in 1e-4 * np.eye(5)]
    np.testing.assert_allclose(at(theta).gradient, [(a.loglik - b.loglik) / 2e-4 for a, b in pairs], atol=1e-6)
    np.testing.assert_allclose(at(theta).information, [(b.gradient - a.gradient) / 2e-4 for a, b in pairs], atol=1e-5)


@pytest.mark.parametrize("link", LINKS)
def test_likelihood_effects_and_predictions_from_the_public_attributes(link):
    raw = make_panel(150, 6, rho=1).assign(y=lambda df: df.y.mask(df.id % 5 == 0, df.id % 2))
    model = CorrelatedRandomEffects("y ~ lag(y) + x | id + t", link=link).fit(raw)
    df, (rho, beta), sigma = raw.assign(ly=lagged(raw, "y")).dropna(), model.coef_, model.sigma_
    z = np.column_stack(
        [np.ones(len(df)), df.groupby("id").ly.transform("first"), df.groupby("id").x.transform("mean")]
    )
    df["eta"] = rho * df.ly + beta * df.x + df.t.map(model.fixed_effects_["t"]) + z @ model.effect_coef_

    u = np.linspace(-9, 9, 3001)
    index = df.eta.to_numpy().reshape(150, 5, 1) + sigma * u
    with np.errstate(over="ignore"):
        chances, slopes = ERRORS[link].cdf(index), ERRORS[link].pdf(index)
    joint = np.where(df.y.to_numpy().reshape(150, 5, 1), chances, 1 - chances).prod(axis=1) * stats.norm.pdf(u)
    likelihoods = integrate.simpson(joint, x=u)
    posterior = (joint / likelihoods[:, None])[:, None]
    assert model.loglik_ == pytest.approx(np.log(likelihoods).sum(), abs=2e-3)
    assert model.ape_.x == pytest.approx(beta * integrate.simpson(posterior * slopes, x=u).mean(), rel=1e-4)
    seen = integrate.simpson(posterior * chances, x=u).ravel()
    np.testing.assert_allclose(model.predict_proba(raw)[raw.t > 2000, 1], seen, atol=2e-4)
    unseen = integrate.simpson(stats.norm.pdf(u) * chances, x=u).ravel()
    np.testing.assert_allclose(model.predict_proba(raw.eval("id = -id"))[raw.t > 2000, 1], unseen, atol=2e-4)


def test_a_pilot_on_some_spells_does_not_change_the_maximum(monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 1))
    y = 1.0 * (x[:, 0] + np.repeat(rng.normal(0, 2, 500), 4) > rng.logistic(size=2000))
    data = SpellData(
        np.arange(0, 2001, 4), np.ones(500), y, np.zeros(2000), x, np.zeros((2000, 1), np.uint32), 1, np.empty((500, 0))
    )
    direct = integrated_likelihood.fit_integrated(LINKS["logit"], data, np.zeros(2), np.ones(2, bool), Control())
    monkeypatch.setattr(integrated_likelihood, "_PILOT_SPELLS", 100)
    piloted = integrated_likelihood.fit_integrated(LINKS["logit"], data, np.zeros(2), np.ones(2, bool), Control())
    assert piloted.maximum.n_iter < direct.maximum.n_iter
    np.testing.assert_allclose(piloted.maximum.theta, direct.maximum.theta, atol=3e-4)  # its grid's stated accuracy


@given(st.integers(0, 10**6), st.sampled_from(["logit", "probit"]))
def test_a_small_sigma_is_not_mistaken_for_zero(seed, link):
    """At σ = 0 the slope in σ is zero, whether or not that is the maximum."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(600, 1))
    y = 1.0 * (x[:, 0] + np.repeat(rng.normal(0, 0.4, 60), 10) > rng.logistic(size=600))
    data = SpellData(
        np.arange(0, 601, 10), np.ones(60), y, np.zeros(600), x, np.zeros((600, 1), np.uint32), 1, np.empty((60, 0))
    )
    found = integrated_likelihood.fit_integrated(LINKS[link], data, np.zeros(2), np.ones(2, bool), Control())
    at = integrated_likelihood.integrate(LINKS[link], data, Grid(6), np.zeros(60), found.maximum.theta)
    assert found.maximum.converged and abs(at.gradient).max() < 1e-3 and np.linalg.eigvalsh(at.information).min() > -0.1
