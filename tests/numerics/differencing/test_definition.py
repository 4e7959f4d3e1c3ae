"""Functional differencing against its definition, written out spell by spell with numerical derivatives."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from skfe import BinaryChoiceFE, ConditionalLogit, CorrelatedRandomEffects
from tests.support import DYNAMIC, STATIC, assert_same_fit, lagged, make_panel

LAWS = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l, "cauchit": stats.cauchy}
FORMULA = "y ~ lag(y) + x + lag(y):x | id"


def afd(formula, **params):
    return BinaryChoiceFE(formula, bias_correction="afd", **params)


class PlainSpell:
    def __init__(self, rows, pilot, link, ridge):
        self.law, self.ridge, self.rows = LAWS[link], ridge, rows
        self.x, self.initial = rows.x.to_numpy(), rows.lag.iloc[0]
        scale = 1.7 if link == "logit" else 1.0
        sigma = max(pilot.sigma_, scale / 2)
        u = np.linspace(-4, 4, int(np.ceil(8 * sigma / min(1.3 * scale / np.sqrt(len(rows)), sigma / 2) - 1e-9)) + 1)
        centre = pilot.effect_coef_ @ [1, self.initial, self.x.mean()] + pilot.coef_["x"] * self.x.mean()
        self.nodes, self.prior = centre + sigma * u, stats.norm.pdf(u) / stats.norm.pdf(u).sum()
        self.sequences = np.array(list(product([0, 1], repeat=len(rows))))
        self.observed = (self.sequences == rows.y.to_numpy()).all(axis=1)

    def index(self, beta, lag):
        """By node and period."""
        return self.nodes[:, None] + beta[0] * lag + beta[1] * (self.x - self.x.mean()) + beta[2] * lag * self.x

    def equations(self, beta, in_group):
        """The moment, and the sums of the lag's and of x's partial effects over the rows of a group."""
        y = self.sequences[:, None]
        lag = np.column_stack([np.full(len(y), self.initial), self.sequences[:, :-1]])[:, None]
        index = self.index(beta, lag)
        chance = np.where(y, self.law.cdf(index), self.law.sf(index)).clip(1e-25)
        joint = self.prior * chance.prod(axis=2)
        m = joint.sum(axis=1)
        W = joint / m[:, None]
        columns = np.stack(np.broadcast_arrays(lag, self.x - self.x.mean(), lag * self.x), axis=-1)[:, 0]
        S = np.einsum("sk,skt,stp->sp", W, (2 * y - 1) * self.law.pdf(index) / chance, columns)
        A = (W.T * m) @ W
        a = np.linalg.solve((1 - self.ridge) * A + self.ridge * np.diag(A.sum(axis=1)), W[self.observed][0])
        of_lag = np.broadcast_to(self.law.cdf(self.index(beta, 1)) - self.law.cdf(self.index(beta, 0)), index.shape)
        of_x = self.law.pdf(index) * (beta[1] + beta[2] * lag)
        effects = np.einsum("sk,k,eskt,t->e", joint, a, np.array([of_lag, of_x]), in_group)
        return np.append((self.observed - m * (W @ a)) @ S, effects)


@pytest.mark.parametrize("link", LAWS)
def test_estimates_and_errors_with_gaps_weights_and_clusters(link):
    df = make_panel(70, 6, seed=1).assign(w=lambda d: 1 + d.id % 3, town=lambda d: d.id // 2).drop([20, 21, 69, 130])
    params = {"link": link, "panel": ("id", "t"), "cluster": "town"}
    model = afd(FORMULA, tol=1e-14, **params).fit(df, sample_weight="w")
    pilot = CorrelatedRandomEffects(FORMULA, tol=1e-14, **params).fit(df, sample_weight="w")
    rows = df.assign(lag=lagged(df, "y")).dropna()
    by_spell = rows.groupby([rows.id, rows.t - rows.groupby("id").cumcount()])
    spells = [PlainSpell(of_spell, pilot, link, 1 / by_spell.ngroups) for _, of_spell in by_spell]

    def stacked(beta):
        return np.array([spell.rows.w.iloc[0] * spell.equations(beta, spell.rows.d.to_numpy()) for spell in spells])

    beta = model.coef_.to_numpy()
    at = stacked(beta)
    jacobian = np.column_stack([(stacked(beta + h) - stacked(beta - h)).sum(axis=0) / 2e-5 for h in 1e-5 * np.eye(3)])
    on_coef = -at[:, :3] @ np.linalg.inv(jacobian[:3]).T
    sizes = np.array([spell.rows.w @ spell.rows.d for spell in spells])
    effects = at[:, 3:].sum(axis=0) / sizes.sum()
    on_effects = (at[:, 3:] - np.outer(sizes, effects) + on_coef @ jacobian[3:].T) / sizes.sum()
    by_town = (
        pd.DataFrame(np.hstack([on_coef, on_effects])).groupby([spell.rows.town.iloc[0] for spell in spells]).sum()
    )

    table = model.partial_effects(df, by="d", sample_weight="w").loc[1]
    np.testing.assert_allclose(on_coef.sum(axis=0), 0, atol=1e-6)
    np.testing.assert_allclose(table.estimate, effects, rtol=1e-5)
    np.testing.assert_allclose([*model.std_errors_, *table.std_error], np.linalg.norm(by_town, axis=0), rtol=1e-4)


def test_the_static_logit_is_the_conditional_logit(wagepan):
    formula = "union ~ married + lwage | nr + year"
    model, conditional = afd(formula).fit(wagepan), ConditionalLogit(formula).fit(wagepan)
    np.testing.assert_allclose(model.coef_, conditional.coef_, rtol=5e-4)
    np.testing.assert_allclose(model.std_errors_, conditional.std_errors_, rtol=1e-3)
    np.testing.assert_allclose(model.fixed_effects_["year"], conditional.fixed_effects_["year"], atol=1e-3)


def test_sampled_sequences_add_little_noise_to_that():
    df = make_panel(80, 16, rho=0)
    model, conditional = afd(STATIC).fit(df), ConditionalLogit(STATIC).fit(df)
    assert (abs(model.coef_ - conditional.coef_) < 0.3 * conditional.std_errors_).all()
    np.testing.assert_allclose(model.std_errors_, conditional.std_errors_, rtol=0.05)


def test_the_draws_depend_on_neither_the_order_nor_the_labels_nor_the_threads():
    df = make_panel(40, 14)
    other = df.assign(id=(7 * df.id) % 41).sample(frac=1, random_state=0)
    assert_same_fit(afd(DYNAMIC, n_threads=3).fit(other), afd(DYNAMIC, n_threads=1).fit(df))


def test_a_further_effect_is_its_dummies():
    df = make_panel(80, 5).drop([3, 14, 58])
    with_effect = afd(DYNAMIC, link="probit", tol=1e-12).fit(df)
    with_dummies = afd("y ~ lag(y) + x + d + C(t) | id", link="probit", panel=("id", "t"), tol=1e-12).fit(df)
    for kind in ("coef", "ape"):
        np.testing.assert_allclose(with_effect.tidy(kind), with_dummies.tidy(kind)[:3], rtol=1e-3)
