"""The logit's likelihood given each spell's total, by a recursion over its rows.

A sequence of outcomes has the weight exp(Σ yₜ ηₜ + γ Σ yₜ₋₁ yₜ), where γ is zero in a static model. Given the total,
the outcomes form a Markov chain whose state is the count so far and, in a dynamic model, the last outcome. A backward
pass finds its transition probabilities, in logs. A forward pass then carries the moments of the sufficient statistics.
The count is that of the spell's rarer outcome, which keeps the states few.
"""

import math
from typing import NamedTuple

import numpy as np

from skfe._core.jit import CodeMatrix, CubeOut, Matrix, MatrixOut, Rows, Run, kernel, scalar
from skfe._core.threads import total
from skfe._numerics.short_panel.spell_data import Derivatives, SpellData


class Conditioned(NamedTuple):
    derivatives: Derivatives
    scores: np.ndarray  # (spells, parameters), weighted


class ConditionalLikelihood:
    """The likelihood as a function of θ. It keeps its last pass, which is often as good as one at the maximum."""

    def __init__(self, data: SpellData, initial: np.ndarray | None = None) -> None:
        self.data = data
        self.initial = initial
        self._last: tuple[np.ndarray, Conditioned] | None = None

    def __call__(self, theta: np.ndarray) -> Derivatives:
        return self.near(theta, tolerance=0.0).derivatives

    def near(self, theta: np.ndarray, tolerance: float = 1e-6) -> Conditioned:
        if self._last is None or not (abs(theta - self._last[0]) <= tolerance).all():
            self._last = theta, condition(self.data, theta, self.initial)
        return self._last[1]


def condition(data: SpellData, theta: np.ndarray, initial: np.ndarray | None = None) -> Conditioned:
    """With each spell's `initial` outcome the model is dynamic, and θ's first entry also serves as γ."""
    scores = np.empty((data.n_spells, data.n_parameters))

    def of_block(spells: slice) -> Derivatives:
        block = condition_block(data.part(spells), theta, None if initial is None else initial[spells])
        scores[spells] = block.scores
        return block.derivatives

    return Conditioned(Derivatives(*total(of_block, data.blocks)), scores)


def condition_block(data: SpellData, theta: np.ndarray, initial: np.ndarray | None) -> Conditioned:
    n_states = 1 if initial is None else 2
    sizes = np.diff(data.starts)
    totals = np.add.reduceat(data.y, data.starts[:-1]).astype(np.intp)
    widths = np.minimum(totals, sizes - totals) + 1
    observed, expected = np.zeros((2, data.n_spells, data.n_parameters))
    half_second_moment = np.zeros((data.n_parameters, data.n_parameters))
    loglik = _recurse(
        data.y,
        data.index(theta),
        data.dense,
        data.codes,
        data.starts,
        data.weights,
        totals,
        np.zeros(data.n_spells, np.intp) if initial is None else initial.astype(np.intp),
        0.0 if initial is None else theta[0],
        np.empty(((sizes * widths).max(), n_states)),
        np.empty((widths.max() + 1, n_states)),
        np.empty((2, (widths.max() + 1) * n_states, data.n_parameters + 1)),
        np.empty((n_states, data.n_parameters + 1)),
        observed,
        expected,
        half_second_moment,
    )
    weights = data.weights[:, None]
    scores = weights * (observed - expected)
    information = half_second_moment + half_second_moment.T - (weights * expected).T @ expected
    return Conditioned(Derivatives(loglik, scores.sum(axis=0), information), scores)


@kernel
def _recurse(
    y: Run,
    index: Run,
    dense: Matrix,
    codes: CodeMatrix,
    starts: Rows,
    weights: Run,
    totals: Rows,
    initial: Rows,
    gamma: float,
    chance: MatrixOut,  # this and the next three are working space
    log_sums: MatrixOut,
    moments: CubeOut,
    at_events: MatrixOut,
    observed: MatrixOut,
    expected: MatrixOut,
    half_second_moment: MatrixOut,
) -> float:
    n_dense = dense.shape[1]
    mass = observed.shape[1]  # a state's moments are the sums of the statistics so far, and then its probability
    n_states = chance.shape[1]
    after_event = n_states - 1
    loglik = 0.0
    for i in range(len(weights)):
        first = starts[i]
        size = starts[i + 1] - first
        rare = 1 if 2 * totals[i] <= size else 0  # what an event adds to the count
        goal = totals[i] if rare else size - totals[i]

        _go_back(index, first, size, rare, goal, gamma, chance, log_sums)
        loglik -= weights[i] * log_sums[0, initial[i]]
        last = initial[i]
        for r in range(first, first + size):
            if y[r]:
                loglik += weights[i] * (index[r] + gamma * last)
                _add_row(observed, i, 1.0, dense, codes, r, last)
            last = after_event if y[r] else 0

        _clear(moments[0], 0, n_states)
        moments[0, initial[i], mass] = 1.0
        for t in range(size):
            r = first + t
            now, following = moments[t % 2], moments[1 - t % 2]
            least, most = max(0, goal - (size - t)), min(t, goal)
            _clear(following, least * n_states, (most + 2) * n_states)
            _clear(at_events, 0, n_states)
            for count in range(least, most + 1):
                if_event = (count + rare) * n_states + after_event
                if_not = (count + 1 - rare) * n_states
                for last in range(n_states):
                    state = count * n_states + last
                    p = chance[t * (goal + 1) + count, last]
                    for k in range(mass + 1):
                        at_events[last, k] += p * now[state, k]
                    for k in range(mass + 1):
                        following[if_event, k] += p * now[state, k]
                    for k in range(mass + 1):
                        following[if_not, k] += (1 - p) * now[state, k]
                    _add_row(following, if_event, p * now[state, mass], dense, codes, r, last)

            # E[SS′] grows by v (earlier sums + v/2)′ and its transpose, where v is what an event adds to S.
            for last in range(n_states):
                _add_row(at_events, last, at_events[last, mass] / 2, dense, codes, r, last)
                for k in range(n_dense):
                    _add_multiple(half_second_moment, k, weights[i] * dense[r, k], at_events, last)
                for e in range(codes.shape[1]):
                    _add_multiple(half_second_moment, n_dense + codes[r, e], weights[i], at_events, last)
                if last:
                    _add_multiple(half_second_moment, 0, weights[i], at_events, last)
        for last in range(n_states):
            _add_multiple(expected, i, 1.0, moments[size % 2], goal * n_states + last)
    return loglik


@scalar
def _go_back(
    index: np.ndarray,
    first: int,
    size: int,
    rare: int,
    goal: int,
    gamma: float,
    chance: np.ndarray,
    log_sums: np.ndarray,
) -> None:
    """Fill in the chance of an event in each state, and the log of the total weight of all ways on from the first."""
    n_states = chance.shape[1]
    for last in range(n_states):
        log_sums[goal, last] = 0.0
    for t in range(size - 1, -1, -1):
        for count in range(max(0, goal - (size - t)), min(t, goal) + 1):
            if_event = if_not = -math.inf  # unless the goal can still be met
            if goal - (size - t) < count + rare <= goal:
                if_event = index[first + t] + log_sums[count + rare, n_states - 1]
            if goal - (size - t) < count + 1 - rare <= goal:
                if_not = log_sums[count + 1 - rare, 0]
            for last in range(n_states):
                log_odds = if_event + gamma * last - if_not
                odds = math.exp(-abs(log_odds))
                chance[t * (goal + 1) + count, last] = (1.0 if log_odds > 0 else odds) / (1 + odds)
                log_sums[count, last] = max(if_event + gamma * last, if_not) + math.log(1 + odds)


@scalar
def _add_row(
    sums: np.ndarray, target: int, share: float, dense: np.ndarray, codes: np.ndarray, r: int, last: int
) -> None:
    """Add a share of what an event in row r brings to the statistics: its columns, and a pair if `last` was one too."""
    for k in range(dense.shape[1]):
        sums[target, k] += share * dense[r, k]
    for e in range(codes.shape[1]):
        sums[target, dense.shape[1] + codes[r, e]] += share
    if last:
        sums[target, 0] += share


@scalar
def _add_multiple(sums: np.ndarray, target: int, factor: float, source: np.ndarray, row: int) -> None:
    for k in range(sums.shape[1]):
        sums[target, k] += factor * source[row, k]


@scalar
def _clear(matrix: np.ndarray, first: int, end: int) -> None:
    for row in range(first, end):
        for k in range(matrix.shape[1]):
            matrix[row, k] = 0.0
