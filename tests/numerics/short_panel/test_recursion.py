"""The conditional likelihood against plain enumeration, and against statsmodels."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special
from statsmodels.discrete.conditional_models import ConditionalLogit as PeerLogit

from skfe import ConditionalLogit
from skfe._numerics.short_panel.recursion import condition
from skfe._numerics.short_panel.spell_data import SpellData
from tests.support import lagged, make_panel


def enumerate_spell(y, columns, initial):
    """The observed statistics, and those of every sequence with the same total. Pairs count in the first."""
    sequences = np.array([own for own in product([0, 1], repeat=len(y)) if sum(own) == y.sum()])

    def statistics(own):
        pairs = 0 if initial is None else own @ np.append(initial, own[:-1])
        return own @ columns + pairs * np.eye(columns.shape[1])[0]

    return statistics(y), np.array([statistics(own) for own in sequences])


@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([0.1, 1.0, 300.0]))
def test_the_recursion_equals_enumeration(seed, dynamic, size):
    rng = np.random.default_rng(seed)
    starts = np.append(0, np.cumsum(rng.integers(1, 9, 6)))
    n = starts[-1]
    y = 1.0 * (rng.random(n) < np.repeat(rng.random(6), np.diff(starts)))
    codes = np.column_stack([rng.integers(0, 3, n), rng.integers(3, 5, n)]).astype(np.uint32)
    data = SpellData(
        starts, rng.uniform(0.5, 2, 6), y, np.zeros(n), rng.normal(size=(n, 2)), codes, 5, np.empty((6, 0))
    )
    theta, initial = size * rng.normal(size=7), rng.integers(0, 2, 6) if dynamic else None

    loglik, scores, information = 0.0, [], 0.0
    for i, weight in enumerate(data.weights):
        rows = slice(starts[i], starts[i + 1])
        observed, possible = enumerate_spell(y[rows], data.with_dummies()[rows], initial[i] if dynamic else None)
        chances = special.softmax(possible @ theta)
        centred = possible - chances @ possible
        loglik += weight * (observed @ theta - special.logsumexp(possible @ theta))
        scores.append(weight * (observed - chances @ possible))
        information += weight * (centred.T * chances) @ centred

    got = condition(data, theta, initial)
    assert got.derivatives.loglik == pytest.approx(loglik, abs=1e-9)
    np.testing.assert_allclose(got.scores, scores, atol=1e-10)
    np.testing.assert_allclose(got.derivatives.information, information, atol=1e-9)


def test_the_static_fit_equals_statsmodels():
    df = make_panel(80, 6).sample(frac=0.85, random_state=0)
    model = ConditionalLogit("y ~ x + d + offset(z / 4) | id + g", vcov="hessian").fit(df)
    X = np.column_stack([df.x, df.d, df.g == "b", df.g == "c"]).astype(float)
    with pytest.warns(UserWarning, match="no within-group variance"):
        peer = PeerLogit(df.y.to_numpy(), X, groups=df.id.to_numpy(), offset=df.z.to_numpy() / 4).fit(method="newton")
    np.testing.assert_allclose(model.coef_, peer.params[:2], rtol=1e-6)
    np.testing.assert_allclose(model.std_errors_, peer.bse[:2], rtol=1e-5)
    np.testing.assert_allclose(np.diff(model.fixed_effects_["g"]).cumsum(), peer.params[2:], rtol=1e-6)


def test_the_two_steps_by_enumeration_with_gaps():
    df = make_panel(70, 8, rho=1).sample(frac=0.92, random_state=0).sort_index()
    model = ConditionalLogit("y ~ x + lag(y) | id", panel=("id", "t")).fit(df)
    df = df.assign(ly=lagged(df, "y")).dropna()
    spells = [own for _, own in df.groupby((df.t.diff() != 1).cumsum()) if 0 < own.y.mean() < 1]

    def maximise(tables):
        def loss(theta):
            return -sum(observed @ theta - np.logaddexp.reduce(possible @ theta) for observed, possible in tables)

        return optimize.minimize(loss, np.zeros(len(tables[0][0])), jac="3-point", options={"gtol": 1e-8})

    (beta,) = maximise([enumerate_spell(own.y.to_numpy(), own[["x"]].to_numpy(), None) for own in spells]).x
    tables = []
    for own in spells:
        y, x = own.y.to_numpy(), own.x.to_numpy()
        effect = optimize.brentq(lambda a, y=y, x=x: (y - special.expit(a + beta * x)).sum(), -30, 30)
        q = special.expit(effect + beta * x)
        tables.append(enumerate_spell(y, np.c_[-np.append(q[1:], 0), x], own.ly.iloc[0]))
    want = maximise(tables)
    np.testing.assert_allclose(model.coef_[["lag(y)", "x"]], want.x, rtol=1e-5)
    assert model.loglik_ == pytest.approx(-want.fun, rel=1e-7)
