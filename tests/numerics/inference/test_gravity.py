"""Weidner and Zylkin's correction and errors, against their formulas with dense matrices."""

import numpy as np
import pytest

from skfe import PoissonFE, SplitPanelJackknife
from skfe.exceptions import InferenceWarning, PanelWarning, ParameterError
from tests.panels import make_trade
from tests.support import assert_same_fit, dummies, recorded

THREE_WAY = "y ~ x + z | i^t + j^t + i^j"
TWO_WAY = "y ~ x + z | i^t + j^t"


def with_ids(df):
    return df.eval("it = 100 * t + i\njt = 100 * t + j\nij = 100 * i + j")


def at_the_mle(formula, effects):
    """The rows used with their mean and residual, X̃ and W."""
    df = with_ids(make_trade())
    model = PoissonFE(formula, bias_correction=None).fit(df)
    df = df.assign(mu=model.predict(df))[model.sample_mask_].reset_index(drop=True).eval("v = y - mu")
    X, D, mu = df[["x", "z"]].to_numpy(), dummies(df, effects), df.mu.to_numpy()
    MX = X - D @ np.linalg.solve(D.T * mu @ D, D.T * mu @ X)
    return df, MX, MX.T * mu @ MX


def test_the_correction():
    df, MX, W = at_the_mle(THREE_WAY, ["it", "jt", "ij"])
    B = np.zeros(2)
    for k in range(2):
        for role in "ij":
            for _, own in df.assign(a=df.mu * MX[:, k]).groupby(role):
                mu, v, a = (own.pivot(index="ij", columns="t", values=c).fillna(0).to_numpy() for c in ("mu", "v", "a"))
                theta = mu / mu.sum(axis=1, keepdims=True)
                Q = np.linalg.pinv(np.diag(mu.sum(axis=0)) - mu.T @ theta, rcond=1e-10)
                B[k] += 12 / 11 * (np.trace(a.T @ theta @ Q @ v.T @ v @ Q) - np.trace(a @ Q @ v.T))
    model = PoissonFE(THREE_WAY, bias_correction="abc1").fit(make_trade())
    np.testing.assert_allclose(model.coef_ - model.mle_coef_, -np.linalg.solve(W, B), rtol=1e-5)
    assert "unit i^j, time t" in str(model.summary()) and "clustered by i^j" in str(model.summary())


@pytest.mark.parametrize(("formula", "effects"), [(THREE_WAY, ["it", "jt", "ij"]), (TWO_WAY, ["it", "jt"])])
def test_the_leverage_errors(formula, effects):
    df, MX, W = at_the_mle(formula, effects)
    Z, mu = np.hstack([df[["x", "z"]], dummies(df, ["it", "jt"])]), df.mu.to_numpy()
    pairs = list(df.groupby("ij").indices.values())
    for rows in pairs if "ij" in effects else []:
        Z[rows] -= np.average(Z[rows], axis=0, weights=mu[rows])
    hat = mu[:, None] * Z @ np.linalg.pinv(Z.T * mu @ Z, rcond=1e-11) @ Z.T
    meat = np.zeros((2, 2))
    for rows in pairs:
        v = df.v.to_numpy()[rows]
        meat += np.outer(MX[rows].T @ np.linalg.solve(np.eye(len(rows)) - hat[np.ix_(rows, rows)], v), v @ MX[rows])
    V = len(pairs) / (len(pairs) - 1) * np.linalg.solve(W, meat) @ np.linalg.inv(W)
    np.testing.assert_allclose(PoissonFE(formula, vcov="leverage").fit(make_trade()).vcov_, (V + V.T) / 2, rtol=1e-5)


def test_however_the_effects_are_written():
    df = with_ids(make_trade())
    want = PoissonFE(THREE_WAY, panel=("i^j", "t")).fit(df)
    assert_same_fit(PoissonFE("y ~ x + z | j^i + t^j + t^i").fit(df.sample(frac=1, random_state=0)), want)
    assert_same_fit(PoissonFE("y ~ x + z | it + jt + ij", panel=("ij", "t")).fit(df), want)
    with pytest.warns(PanelWarning, match="takes 'ij' for the pair"):
        assert_same_fit(PoissonFE("y ~ x + z | ij + it + jt").fit(df), want)
    np.testing.assert_allclose(PoissonFE(THREE_WAY).fit(df.eval("y = 1e9 * y")).coef_, want.coef_, rtol=1e-6)


def test_the_jackknife_keeps_the_leverage_errors_at_the_mle():
    df = make_trade(12, 6)
    model = PoissonFE(THREE_WAY, vcov="leverage")
    np.testing.assert_allclose(SplitPanelJackknife(model).fit(df).vcov_, model.fit(df).vcov_)


def test_what_is_not_covered():
    with pytest.raises(ParameterError, match="strictly exogenous"):
        PoissonFE("y ~ lag(y) + x | i^t + j^t + i^j").fit(make_trade())
    with pytest.raises(ParameterError, match="one dimension"):
        PoissonFE(TWO_WAY, vcov="leverage", cluster=["i", "j"]).fit(make_trade())


@pytest.mark.parametrize("panel", [None, ("i^j", "t"), ("pair", "t")])
def test_a_ready_made_pair_is_the_pair(panel):
    df = make_trade().assign(pair=lambda d: 100 * d.i + d.j)
    want = PoissonFE("y ~ x | i^t + j^t + i^j").fit(df)
    assert_same_fit(PoissonFE("y ~ x | i^t + j^t + pair", panel=panel).fit(df), want)
    assert want.coef_["x"] != want.mle_coef_["x"]


def test_one_effect_for_both_directions_is_the_cluster():
    df = make_trade().assign(dyad=lambda d: 100 * np.minimum(d.i, d.j) + np.maximum(d.i, d.j))
    formula = "y ~ x | dyad + j^t + i^t"
    want = PoissonFE(formula, bias_correction=None, cluster="dyad").fit(df)
    assert_same_fit(PoissonFE(formula, bias_correction=None).fit(df), want)
    with pytest.warns(InferenceWarning, match="each direction"):
        PoissonFE(formula).fit(df)


def test_four_effects_need_no_correction_unless_they_share_their_periods():
    df = make_trade().assign(kind=lambda d: d.index % 3)
    with recorded() as caught:
        PoissonFE("y ~ x | i + j + t + kind").fit(df)
    assert not caught
    with pytest.warns(InferenceWarning, match="uncorrected"):
        PoissonFE("y ~ x | i^j + i^t + j^t + kind").fit(df)


def test_leverage_is_named_and_without_a_unit_is_robust():
    df = make_trade()
    assert "corrected for leverage" in str(PoissonFE("y ~ x | i + t", vcov="leverage").fit(df).summary())
    assert_same_fit(PoissonFE("y ~ x", vcov="leverage").fit(df), PoissonFE("y ~ x", vcov="robust").fit(df))
