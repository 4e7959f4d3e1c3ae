"""The sequences of outcomes that a spell could have had: all of them, or for a long spell a sample.

Arrays of sequences have the shape (spells, periods + 1, sequences). The first period is the initial outcome, which is
zero in a static model. If all spells share their sequences, the first axis has the length one.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from skfe._core.jit import Cube, CubeOut, MatrixOut, kernel
from skfe._families.elementary import exp

LONGEST_LISTED = 10  # periods
_N_DRAWS = 1023  # they add about an eighth of a standard error at 15 periods
_LEAST_LOG_SHARE = -100.0  # of a node in a posterior. Products of smaller ones would underflow, which is slow.


def count_sequences(n_periods: int) -> int:
    """At most so many stand for a spell."""
    return 2**n_periods if n_periods <= LONGEST_LISTED else _N_DRAWS + 1


@dataclass(frozen=True)
class OutcomeSequences:
    """Those of some spells that have the same length and initial outcome."""

    bits: np.ndarray  # the outcomes, packed along the sequences
    observed: np.ndarray  # the position of each spell's own
    log_weights: np.ndarray  # log u − log m: zero in a full list, and in a sample the log of its count over m_pilot

    @property
    def outcomes(self) -> np.ndarray:
        return np.unpackbits(self.bits, axis=2, count=self.log_weights.shape[1]).astype(float)


def list_sequences(y: np.ndarray, initial: int) -> OutcomeSequences:
    """`y` has the shape (spells, periods)."""
    n_periods = y.shape[1]
    observed = y.astype(np.intp) @ (1 << np.arange(n_periods))
    return OutcomeSequences(_all_sequences(n_periods, initial), observed, np.zeros((1, 2**n_periods)))


@cache
def _all_sequences(n_periods: int, initial: int) -> np.ndarray:
    numbers = 2 * np.arange(2**n_periods) + initial
    return np.packbits(numbers >> np.arange(n_periods + 1)[:, None] & 1, axis=1)[None]


def draw_sequences(
    y: np.ndarray, initial: int, log_chances: np.ndarray, log_prior: np.ndarray, rng: np.random.Generator
) -> OutcomeSequences:
    """Each spell's own sequence and independent draws from the pilot. One that repeats stands once, with its count."""
    n_spells, n_periods = y.shape
    nodes = rng.choice(len(log_prior), (n_spells, _N_DRAWS), p=np.exp(log_prior))
    drawn = np.full((n_spells, 1 + _N_DRAWS, 1 + n_periods), bool(initial))
    drawn[:, 0, 1:] = y
    chances = np.exp(log_chances[..., 1])
    spells = np.arange(n_spells)[:, None]
    for t in range(n_periods):
        lags = np.minimum(drawn[:, 1:, t], chances.shape[3] - 1)  # a static model has one value of the lag
        drawn[:, 1:, t + 1] = rng.random(nodes.shape) < chances[spells, nodes, t, lags]

    keys = np.packbits(drawn, axis=2)
    distinct = [
        np.unique(of_spell, return_index=True, return_counts=True)[1:]
        for of_spell in keys.view(f"V{keys.shape[2]}")[..., 0]
    ]
    width = max(len(counts) for _, counts in distinct)
    outcomes = np.zeros((n_spells, 1 + n_periods, width), bool)
    log_counts = np.full((n_spells, width), -np.inf)
    for i, (firsts, counts) in enumerate(distinct):
        outcomes[i, :, : len(firsts)] = drawn[i, firsts].T
        log_counts[i, : len(firsts)] = np.log(counts)
    observed = np.array([firsts.argmin() for firsts, _ in distinct])
    _, log_pilot = find_posteriors(log_chances, log_prior, outcomes.astype(float))
    return OutcomeSequences(np.packbits(outcomes, axis=2), observed, (log_counts - log_pilot).astype(np.float32))


def as_polynomial(table: np.ndarray) -> np.ndarray:
    """From values by (…, lag, outcome) to their coefficients of 1, the outcome, the lag, and the product of the two.

    A static model has one value of the lag.
    """
    after_zero, after_event = table[..., 0, :], table[..., -1, :]
    polynomial = np.concatenate([after_zero, after_event - after_zero], axis=-1)
    polynomial[..., 1::2] -= polynomial[..., ::2]
    return polynomial


def find_posteriors(
    log_chances: np.ndarray, log_prior: np.ndarray, outcomes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """W, of shape (spells, nodes, sequences), and log m. `log_chances` is by (spells, nodes, periods, lag, outcome).

    A sequence's log-likelihood is linear in its outcomes and in the products of neighbours, so one product of matrices
    gives it for all sequences at all nodes.
    """
    constant, of_outcome, of_lag, of_both = np.moveaxis(as_polynomial(log_chances), -1, 0)
    slopes, statistics = of_outcome, outcomes[:, 1:]
    constant = log_prior + constant.sum(axis=2) + of_lag[..., 0] * outcomes[:, :1, 0]
    if log_chances.shape[3] > 1:
        slopes[..., :-1] += of_lag[..., 1:]
        slopes = np.concatenate([slopes, of_both], axis=2)
        statistics = np.concatenate([statistics, outcomes[:, :-1] * outcomes[:, 1:]], axis=1)
    posteriors = np.ascontiguousarray(slopes) @ statistics
    peaks, sums = np.empty((2, len(posteriors), outcomes.shape[2]))
    _normalise(constant[..., None], posteriors, peaks, sums)
    return posteriors, peaks + np.log(sums)


@kernel
def _normalise(constant: Cube, logs: CubeOut, peaks: MatrixOut, sums: MatrixOut) -> None:
    """Turn the logs, with each node's constant added, into shares of their sum over the nodes."""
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
                logs[i, k, s] = exp(max(logs[i, k, s] - peaks[i, s], _LEAST_LOG_SHARE))
                sums[i, s] += logs[i, k, s]
        for k in range(n_nodes):
            for s in range(n_sequences):
                logs[i, k, s] /= sums[i, s]
