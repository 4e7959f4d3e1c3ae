"""Concentrates effects out: with all else fixed, finds each level's effect as the root of that level's score.

The search goes in rounds. One kernel sums each level's score at its current guess, and another takes a secant step
from those sums. Between the two, the sums of a level that has rows in several shards can be added up.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from skfe._core.jit import Codes, Flags, FlagsOut, Matrix, MatrixOut, Run, Vector, kernel
from skfe._core.shards import IN_MEMORY, Shards
from skfe._families.family import Family, RowFunction
from skfe._numerics.solve.likelihood import TINY

_MOST_ROUNDS = 200
_FIRST_STEP = 2.0  # the longest, in the index's unit
_SECANT_ROUNDS = 6  # after which a root that is not yet bracketed is sought by ever longer steps
_LAST_STEP = 1e-9
_DEEP_TAIL = 1e10 * TINY  # an information so small that Jeffreys' penalty only points back to the middle
_SHIFT, _LOW, _HIGH, _STEP, _LAST_SCORE = range(5)  # the state of a level's search; its root lies between low and high


def concentrate_out(
    family: Family,
    y: np.ndarray,
    index: np.ndarray,
    weights: np.ndarray,
    starts: np.ndarray,
    *,
    jeffreys: bool,
    shards: Shards = IN_MEMORY,
) -> np.ndarray:
    """For each level, whose rows begin at `starts`, the shift of the index that maximises its likelihood.

    With `jeffreys` the likelihood is penalised by ½ log Σω, which has a maximum even if the outcome never varies.
    Pass `shards` if the levels have rows in all of them.
    """
    n_levels = len(starts) - 1
    state = np.tile([0.0, -np.inf, np.inf, np.inf, 0.0], (n_levels, 1))
    is_open = np.ones(n_levels, bool)
    sum_terms = _summing_kernel(family.row_terms)
    for round_number in range(_MOST_ROUNDS):
        sums = np.zeros((n_levels, 4))
        sum_terms(y, index, weights, family.constants, family.scale, family.middle, starts, is_open, state, sums)
        if not _take_steps(shards.sum(sums), jeffreys, round_number, is_open, state):
            break
    return family.scale * state[:, _SHIFT]


@cache
def _summing_kernel(row_terms: RowFunction) -> Callable[..., None]:
    @kernel
    def sum_terms(
        y: Run,
        index: Run,
        weights: Vector,
        constants: Run,
        unit: float,
        middle: float,
        starts: Codes,
        is_open: Flags,
        state: Matrix,
        sums: MatrixOut,
    ) -> None:
        """Σ∂l, Σω, Σ∂ω and the sum of the index, for each level that is still sought, in the index's `unit`."""
        for i in range(len(is_open)):
            if is_open[i]:
                shift = state[i, _SHIFT]
                score = information = growth = index_sum = 0.0
                for r in range(starts[i], starts[i + 1]):
                    terms = row_terms(y[r], index[r] + unit * shift, constants)
                    score += weights[r] * terms.score * unit
                    information += weights[r] * terms.expected * unit**2
                    growth += weights[r] * terms.growth * unit**3
                    index_sum += (index[r] - middle) / unit + shift
                sums[i, 0], sums[i, 1], sums[i, 2], sums[i, 3] = score, information + TINY, growth, index_sum

    return sum_terms


@kernel
def _take_steps(sums: Matrix, jeffreys: bool, round_number: int, is_open: FlagsOut, state: MatrixOut) -> int:
    """Move each open level by a secant step, or widen or bisect where those stop contracting. Count the open ones."""
    n_open = 0
    for i in range(len(is_open)):
        score, information, growth, index_sum = sums[i, 0], sums[i, 1], sums[i, 2], sums[i, 3]
        if jeffreys:
            score += 0.5 * growth / information if information > _DEEP_TAIL else -index_sum
        if not is_open[i] or score == 0:
            is_open[i] = False
            continue
        shift, last_step = state[i, _SHIFT], state[i, _STEP]
        state[i, _LOW if score > 0 else _HIGH] = shift
        low, high = state[i, _LOW], state[i, _HIGH]
        step = score / information if round_number == 0 else last_step * score / (state[i, _LAST_SCORE] - score)
        if math.isinf(high - low):  # widen by degrees: a leap could pass the nearest of several maxima
            longest = _FIRST_STEP if round_number == 0 else 3 * abs(last_step)
            if round_number > _SECANT_ROUNDS or not 0 <= step * math.copysign(1, score) < longest:
                step = math.copysign(longest, score)
        elif not (low <= shift + step <= high and abs(step) < 0.7 * abs(last_step)):
            step = (low + high) / 2 - shift
        state[i, _SHIFT], state[i, _STEP], state[i, _LAST_SCORE] = shift + step, step, score
        is_at_root = abs(score) < 1e-6 * information or high - low < 10 * _LAST_STEP
        is_open[i] = not (is_at_root and abs(step) < _LAST_STEP)
        n_open += is_open[i]
    return n_open
