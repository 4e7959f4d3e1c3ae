"""Functional differencing with several lags of the outcome, against a list of all sequences."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from skfe import CorrelatedRandomEffects
from skfe._numerics.differencing.outcome_sequences import draw_sequences, find_posteriors
from skfe.exceptions import InferenceWarning
from tests.numerics.differencing.test_definition import afd
from tests.support import make_panel

TWO_LAGS = "y ~ lag(y) + lag(y, 2) + x | id + t"

# Each formula's columns from x and the lags 1 to 3, with x last.
FORMULAS = {
    "lag(y) + lag(y, 2) + lag(y):lag(y, 2) + x": lambda x, a, b, c: [a, b, a * b, x],
    "lag(y, 2) + lag(y, 2):x + x": lambda x, a, b, c: [b, b * x, x],
    "lag(y) + lag(y, 3) + x": lambda x, a, b, c: [a, c, x],
}


def with_history(df, n_lags):
    """The rows of a balanced panel after the initial ones, with each unit's initial outcomes from the oldest on."""
    y = df.pivot(index="id", columns="t", values="y").to_numpy()
    x = df.pivot(index="id", columns="t", values="x").to_numpy()
    return y[:, :n_lags], y[:, n_lags:], x[:, n_lags:]


def plain_equations(columns_of, beta, initial, y, x, centre, sigma):
    """By unit: the moments of a probit, and the sum of x's partial effects."""
    n_units, n_periods = y.shape
    u = np.linspace(-4, 4, int(np.ceil(8 * sigma / min(1.3 / np.sqrt(n_periods), sigma / 2) - 1e-9)) + 1)
    sequences = np.array(list(product([0, 1], repeat=n_periods)))
    before = np.pad(initial, [(0, 0), (3 - initial.shape[1], 0)])
    paths = np.array([[[*start, *sequence] for sequence in sequences] for start in before])
    lags = [paths[..., 3 - lag : -lag] for lag in (1, 2, 3)]

    def columns(x):
        found = np.stack(np.broadcast_arrays(*columns_of(x[:, None], *lags)), axis=-1)
        found[..., -1] -= mean
        return found

    mean = x.mean(axis=1)[:, None, None]
    X = columns(x)
    index = (X @ beta)[:, :, None] + (centre[:, None] + sigma * u)[:, None, :, None]  # (units, sequences, nodes, t)
    sign = 2 * sequences[:, None] - 1
    chance, density = special.ndtr(sign * index), np.exp(-(index**2) / 2) / np.sqrt(2 * np.pi)
    joint = special.softmax(-u * u / 2) * chance.prod(axis=3)
    m = joint.sum(axis=2)
    W = joint / m[..., None]
    S = np.einsum("ist,istp->isp", np.einsum("isk,iskt->ist", W, sign * density / chance), X)
    A = joint.mT @ W
    M = (1 - 1 / n_units) * A + A.sum(axis=2)[..., None] * np.eye(len(u)) / n_units
    observed = (sequences == y[:, None]).all(axis=2)
    a = np.linalg.solve(M, W[observed][..., None])
    moments = np.einsum("is,isp->ip", observed - (joint @ a)[..., 0], S)
    of_x = np.einsum("iskt,ist->isk", density, (columns(x + 1) - X) @ beta)
    return np.column_stack([moments, ((joint * of_x) @ a).sum(axis=(1, 2))])


@pytest.mark.filterwarnings("ignore::skfe.exceptions.InferenceWarning")
@pytest.mark.parametrize("terms", FORMULAS)
def test_estimates_and_errors(terms):
    n_lags = 3 if "3" in terms else 2
    df = make_panel(120, 4 + n_lags, seed=2)
    initial, y, x = with_history(df, n_lags)
    params = {"link": "probit", "panel": ("id", "t"), "tol": 1e-14}
    model = afd(f"y ~ {terms} | id", **params).fit(df)

    starts = [f"start_{k}" for k in range(n_lags)]  # the pilot's effects depend on every initial outcome
    df[starts] = initial[pd.factorize(df.id, sort=True)[0]]
    pilot = CorrelatedRandomEffects(f"y ~ {terms} + {' + '.join(starts)} | id", **params).fit(df)
    constant, of_mean = pilot.effect_coef_
    centre = constant + initial @ pilot.coef_[starts].to_numpy() + (of_mean + pilot.coef_["x"]) * x.mean(axis=1)

    def stacked(beta):
        return plain_equations(FORMULAS[terms], beta, initial, y, x, centre, max(pilot.sigma_, 0.5))

    names = terms.split(" + ")
    beta = model.coef_[names].to_numpy()
    at = stacked(beta)
    steps = 1e-5 * np.eye(len(beta))
    jacobian = np.column_stack([(stacked(beta + h) - stacked(beta - h)).sum(axis=0) / 2e-5 for h in steps])
    on_coef = -at[:, :-1] @ np.linalg.inv(jacobian[:-1]).T
    on_effect = (at[:, -1] - at[:, -1].mean() + on_coef @ jacobian[-1]) / y.size

    np.testing.assert_allclose(on_coef.sum(axis=0), 0, atol=1e-5)
    np.testing.assert_allclose(model.std_errors_[names], np.linalg.norm(on_coef, axis=0), rtol=1e-4)
    assert model.ape_["x"] == pytest.approx(at[:, -1].sum() / y.size, rel=1e-5)
    assert model.ape_std_errors_["x"] == pytest.approx(np.linalg.norm(on_effect), rel=1e-4)


@pytest.mark.parametrize("n_lags", [2, 3])
def test_drawn_sequences_follow_the_chain(n_lags):
    rng, n_periods = np.random.default_rng(0), 12
    of_event = rng.uniform(0.1, 0.9, (1, 2, n_periods, 2**n_lags))
    chances, prior = np.stack([1 - of_event, of_event], axis=-1), np.array([0.3, 0.7])
    drawn = draw_sequences(np.ones((1, n_periods)), 1, np.log(chances), np.log(prior), rng)
    paths = drawn.outcomes[0].T.astype(int)
    assert (paths[:, :n_lags] == np.eye(n_lags)[0]).all()

    states = np.column_stack([paths[:, t : t + n_lags] @ 2 ** np.arange(n_lags) for t in range(n_periods)])
    joint = prior[:, None] * chances[0][:, np.arange(n_periods), states, paths[:, n_lags:]].prod(axis=2)
    W, log_m = find_posteriors(np.log(chances), np.log(prior), drawn.outcomes)
    np.testing.assert_allclose(W[0] * np.exp(log_m), joint)

    counts = np.exp(drawn.log_weights + log_m)[0]
    before = prior[:, None] * chances[0][:, np.arange(n_periods - 1), states[:, :-1], paths[:, n_lags:-1]].prod(axis=2)
    expected = (before * of_event[0][:, -1, states[:, -1]]).sum(axis=0) / before.sum(axis=0)
    for state in range(2**n_lags):  # the last outcome is drawn with its chance given the earlier ones
        rows = states[:, -1] == state
        z = (
            counts[rows]
            @ (paths[rows, -1] - expected[rows])
            / np.sqrt(counts[rows] @ (expected * (1 - expected))[rows])
        )
        assert abs(z) < stats.norm.isf(1e-4)


def test_two_lags_need_three_rows():
    with pytest.warns(InferenceWarning, match="leans on normal effects"):
        short = afd(TWO_LAGS).fit(make_panel(600, 4))
    assert {"lag(y)", "lag(y, 2)"} <= set(short.doubtful_terms_)
    assert not afd(TWO_LAGS).fit(make_panel(600, 5)).doubtful_terms_
