"""The sequences of outcomes that a spell could have had: all of them, or for a long spell a sample.

A *state* holds the outcomes of the last periods, as far back as the longest lag. It is the number with those binary
digits, of which the latest is the highest. With one lag the state is the lagged outcome, and a static model has only 0.

Arrays of sequences have the shape (spells, initial periods + periods, sequences). A static model has one initial
period, with a zero. If all spells share their sequences, the first axis has the length one. Sequences are in the order
of their totals, so that those which are likely under one effect lie together.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from skfe._core.jit import Codes, Cube, CubeOut, MatrixOut, Run, kernel
from skfe._families.elementary import exp

LONGEST_LISTED = 10  # periods
_N_DRAWS = 1023  # they add about an eighth of a standard error at 15 periods
_LEAST_SHARE = 1e-40  # of a node in a posterior. Products of smaller ones would underflow, which is slow.


def count_sequences(n_periods: int) -> int:
    """At most so many stand for a spell."""
    return 2**n_periods if n_periods <= LONGEST_LISTED else _N_DRAWS + 1


@dataclass(frozen=True)
class OutcomeSequences:
    """Those of some spells that have the same length and initial state."""

    bits: np.ndarray  # the outcomes, packed along the sequences
    observed: np.ndarray  # the position of each spell's own
    log_weights: np.ndarray  # log u − log m: zero in a full list, and in a sample the log of its count over m_pilot

    @property
    def outcomes(self) -> np.ndarray:
        return np.unpackbits(self.bits, axis=2, count=self.log_weights.shape[1]).astype(float)


def count_lags(n_states: int) -> int:
    return n_states.bit_length() - 1


def find_cells(outcomes: np.ndarray, n_periods: int) -> np.ndarray:
    """By (spells, periods, sequences): twice the state plus the outcome, which is a place in a table by those two."""
    n_lags = outcomes.shape[1] - n_periods
    cells = outcomes[:, n_lags:].copy()
    for digit in range(n_lags):
        cells += (2 << digit) * outcomes[:, digit : digit + n_periods]
    return cells


def list_sequences(y: np.ndarray, initial: int, n_states: int) -> OutcomeSequences:
    """`y` has the shape (spells, periods), and `initial` is the state in the first period."""
    n_periods, n_initial = y.shape[1], max(count_lags(n_states), 1)
    numbers = _by_total(n_periods)
    observed = np.argsort(numbers)[y.astype(np.intp) @ (1 << np.arange(n_periods))]
    outcomes = ((numbers << n_initial) + initial) >> np.arange(n_initial + n_periods)[:, None] & 1
    return OutcomeSequences(np.packbits(outcomes, axis=1)[None], observed, np.zeros((1, 2**n_periods)))


@cache
def _by_total(n_periods: int) -> np.ndarray:
    """All sequences, each as the number whose t-th binary digit is its outcome in the period t."""
    return np.argsort(np.bitwise_count(np.arange(2**n_periods)), kind="stable").astype(np.uint32)


def draw_sequences(
    y: np.ndarray, initial: int, log_chances: np.ndarray, log_prior: np.ndarray, rng: np.random.Generator
) -> OutcomeSequences:
    """Each spell's own sequence and independent draws from the pilot. One that repeats stands once, with its count."""
    n_spells, n_periods = y.shape
    n_states = log_chances.shape[3]
    n_initial = max(count_lags(n_states), 1)
    nodes = rng.choice(len(log_prior), (n_spells, _N_DRAWS), p=np.exp(log_prior))
    drawn = np.empty((n_spells, 1 + _N_DRAWS, n_initial + n_periods), bool)
    drawn[..., :n_initial] = initial >> np.arange(n_initial) & 1
    drawn[:, 0, n_initial:] = y
    chances = np.exp(log_chances[..., 1])
    spells = np.arange(n_spells)[:, None]
    states = np.full(nodes.shape, initial)
    for t in range(n_periods):
        events = rng.random(nodes.shape) < chances[spells, nodes, t, states]
        drawn[:, 1:, n_initial + t] = events
        states = (states + n_states * events) >> 1

    keys = np.packbits(drawn, axis=2)
    distinct = [
        np.unique(of_spell, return_index=True, return_counts=True)[1:]
        for of_spell in keys.view(f"V{keys.shape[2]}")[..., 0]
    ]
    width = max(len(counts) for _, counts in distinct)
    outcomes = np.zeros((n_spells, n_initial + n_periods, width), bool)
    log_counts = np.full((n_spells, width), -np.inf)
    observed = np.empty(n_spells, np.intp)
    for i, (firsts, counts) in enumerate(distinct):
        order = np.argsort(drawn[i, firsts].sum(axis=1), kind="stable")
        filled = np.pad(firsts[order], (0, width - len(order)), mode="edge")  # with a count of zero
        outcomes[i] = drawn[i, filled].T
        log_counts[i, : len(order)] = np.log(counts[order])
        observed[i] = filled.argmin()
    _, log_pilot = find_posteriors(log_chances, log_prior, outcomes.astype(float))
    return OutcomeSequences(np.packbits(outcomes, axis=2), observed, (log_counts - log_pilot).astype(np.float32))


def as_polynomial(table: np.ndarray) -> np.ndarray:
    """From values by (…, lag, outcome) to their coefficients of 1, the outcome, the lag, and the product of the two.

    This is for one lag, or for a static model with its one state.
    """
    after_zero, after_event = table[..., 0, :], table[..., -1, :]
    polynomial = np.empty((*table.shape[:-2], 4))
    polynomial[..., 0] = after_zero[..., 0]
    polynomial[..., 1] = after_zero[..., 1] - after_zero[..., 0]
    polynomial[..., 2] = after_event[..., 0] - after_zero[..., 0]
    polynomial[..., 3] = after_event[..., 1] - after_event[..., 0] - polynomial[..., 1]
    return polynomial


def find_posteriors(
    log_chances: np.ndarray, log_prior: np.ndarray, outcomes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """W, of shape (spells, nodes, sequences), and log m. `log_chances` is laid out as in `RowLikelihoods`."""
    n_spells, n_nodes, n_periods, n_states = log_chances.shape[:4]
    if n_periods > LONGEST_LISTED:
        return _posteriors_of_sample(log_chances, log_prior, outcomes)
    posteriors = np.empty((n_spells, n_nodes, 2**n_periods))
    sums = np.zeros((n_spells, 2**n_periods))
    chances = np.exp(log_chances).reshape(n_spells, n_nodes, -1)
    initial = int(outcomes[0, :-n_periods, 0] @ (1 << np.arange(outcomes.shape[1] - n_periods)))
    order = _by_total(n_periods)
    scratch = np.empty((2, len(order)))
    _multiply_out(
        chances, np.exp(log_prior), n_periods, count_lags(n_states), initial, order, scratch, posteriors, sums
    )
    return posteriors, np.log(sums)


@kernel
def _multiply_out(
    chances: Cube,
    prior: Run,
    n_periods: int,
    n_lags: int,
    initial: int,
    order: Codes,
    scratch: MatrixOut,
    posteriors: CubeOut,
    sums: MatrixOut,
) -> None:
    """Sequences share their beginnings. So each period doubles the list, with one product for each new entry.

    The list falls into equal runs that end in the same outcomes, and so are in the same state.
    """
    per_period = chances.shape[2] // n_periods
    for i in range(len(sums)):
        for k in range(len(prior)):
            scratch[0, 0] = prior[k]
            for t in range(n_periods):
                shorter, longer, size = scratch[t % 2], scratch[1 - t % 2], np.uintp(1 << t)
                n_own = min(t, n_lags)  # the state's digits that are no initial outcomes
                length = np.uintp(1 << (t - n_own))
                for run in range(1 << n_own):
                    at = per_period * t + 2 * ((run << (n_lags - n_own)) + (initial >> n_own))
                    of_zero, of_event = chances[i, k, at], chances[i, k, at + 1]
                    for s in range(np.uintp(run) * length, np.uintp(run + 1) * length):
                        longer[s] = shorter[s] * of_zero
                        longer[size + s] = shorter[s] * of_event
            for s in range(len(order)):
                posteriors[i, k, s] = scratch[n_periods % 2, order[s]]
            for s in range(len(order)):
                sums[i, s] += posteriors[i, k, s]
        for s in range(len(order)):
            scratch[0, s] = 1 / sums[i, s]
        for k in range(len(prior)):
            for s in range(len(order)):
                posteriors[i, k, s] = max(posteriors[i, k, s] * scratch[0, s], _LEAST_SHARE)


def _posteriors_of_sample(
    log_chances: np.ndarray, log_prior: np.ndarray, outcomes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    find_logs = _logs_by_cells if log_chances.shape[3] > 2 else _logs_by_polynomials
    constant, posteriors = find_logs(log_chances, log_prior, outcomes)
    peaks, sums = np.empty((2, len(posteriors), outcomes.shape[2]))
    _normalise(constant[..., None], posteriors, peaks, sums)
    return posteriors, peaks


def _logs_by_polynomials(
    log_chances: np.ndarray, log_prior: np.ndarray, outcomes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The log of each node's and sequence's joint chance: the part that all sequences share, and the rest.

    With one lag it is linear in the outcomes and in the products of neighbours, so matrices give all of them.
    """
    constant, of_outcome, of_lag, of_both = np.moveaxis(as_polynomial(log_chances), -1, 0)
    slopes, statistics = of_outcome, outcomes[:, 1:]
    constant = log_prior + constant.sum(axis=2) + of_lag[..., 0] * outcomes[:, :1, 0]
    if log_chances.shape[3] > 1:
        slopes[..., :-1] += of_lag[..., 1:]
        slopes = np.concatenate([slopes, of_both], axis=2)
        statistics = np.concatenate([statistics, outcomes[:, :-1] * outcomes[:, 1:]], axis=1)
    return constant, np.ascontiguousarray(slopes) @ statistics


def _logs_by_cells(
    log_chances: np.ndarray, log_prior: np.ndarray, outcomes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The same with more lags, where it is linear in the dummies of each period's cell."""
    n_spells, n_nodes, n_periods = log_chances.shape[:3]
    cells = find_cells(outcomes, n_periods)
    by_cell = np.moveaxis(log_chances.reshape(n_spells, n_nodes, n_periods, -1), -1, 0).copy()
    logs = np.zeros((n_spells, n_nodes, outcomes.shape[2]))
    for cell, of_cell in enumerate(by_cell):
        logs += of_cell @ (cells == cell).astype(float)
    return np.tile(log_prior, (n_spells, 1)), logs


@kernel
def _normalise(constant: Cube, logs: CubeOut, peaks: MatrixOut, sums: MatrixOut) -> None:
    """Turn the logs, with each node's constant added, into shares of their sum, whose log ends in `peaks`."""
    n_spells, n_nodes, n_sequences = logs.shape
    for i in range(n_spells):
        for s in range(n_sequences):
            peaks[i, s], sums[i, s] = -1e300, 0.0
        for k in range(n_nodes):
            of_node = constant[i, k, 0]
            for s in range(n_sequences):
                logs[i, k, s] += of_node
                peaks[i, s] = logs[i, k, s] if logs[i, k, s] > peaks[i, s] else peaks[i, s]
        for k in range(n_nodes):
            for s in range(n_sequences):
                logs[i, k, s] = max(exp(logs[i, k, s] - peaks[i, s]), _LEAST_SHARE)
                sums[i, s] += logs[i, k, s]
        for s in range(n_sequences):
            peaks[i, s] += math.log(sums[i, s])
            sums[i, s] = 1 / sums[i, s]
        for k in range(n_nodes):
            for s in range(n_sequences):
                logs[i, k, s] *= sums[i, s]
