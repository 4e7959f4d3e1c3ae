"""Finite stand-ins for the parameters that ran off to infinity, which prediction needs."""

from typing import NamedTuple

import numpy as np

from skfe._arrays.problem import Problem, take
from skfe._effects.sorting import count_rows, sort_rows
from skfe._families.family import Family
from skfe._solve.likelihood import settle_levels
from skfe._solve.sample import Parameters
from skfe._solve.separation import Separation
from skfe._threads import each

_LEVELS_AT_ONCE = 1000


class _Runs(NamedTuple):
    """Some of the removed rows, in runs that share a parameter."""

    rows: np.ndarray
    starts: np.ndarray


def make_finite(
    problem: Problem, family: Family, separation: Separation, fitted: Parameters
) -> tuple[Parameters, float]:
    """Values for the removed levels and for the dummies that predict perfectly, and a constant for the index.

    Each maximises its own rows' likelihood with Jeffreys' penalty, all else held.
    """
    coef = fitted.coef.copy()
    levels = np.nan_to_num(fitted.levels)
    constant = 0.0

    rows = np.flatnonzero(~separation.keep)
    if not len(rows):
        return Parameters(coef, levels), constant
    y = problem.y.take(rows)
    weights = take(problem.weights, rows)
    codes = problem.codes.take(rows, axis=1)
    index = take(problem.offset, rows) + levels[codes].sum(axis=0)
    for value, column in zip(coef, problem.columns):
        index += value * column.take(rows)

    def settle(runs: _Runs) -> np.ndarray:
        """Move each run's index to its maximum, and return the shifts."""
        own_y, own_index, own_weights = y[runs.rows], index[runs.rows], take(weights, runs.rows)
        firsts = range(0, len(runs.starts) - 1, _LEVELS_AT_ONCE)
        pieces = [runs.starts[first : first + _LEVELS_AT_ONCE + 1] for first in firsts]
        each(lambda starts: settle_levels(family, own_y, own_index, own_weights, starts, jeffreys=True), pieces)
        shifts = (own_index - index[runs.rows])[runs.starts[:-1]]
        index[runs.rows] = own_index
        return shifts

    dummy_runs = []
    for dummy in separation.dummies:
        classified = np.flatnonzero(dummy.marks(problem)[rows])
        dummy_runs.append(_Runs(classified, np.array([0, len(classified)], np.uint32)))
    effect_runs = {}
    for k, effect in enumerate(codes):
        lacks_value = np.isnan(fitted.levels)[effect]
        if lacks_value.any():
            effect_runs[k] = _Runs(*sort_rows(effect, count_rows(effect, problem.n_levels, lacks_value), lacks_value))

    n_rounds = 20 if len(dummy_runs) + len(effect_runs) > 1 else 1  # they share rows, so each upsets the others
    for _ in range(n_rounds):
        largest = 0.0
        for dummy, runs in zip(separation.dummies, dummy_runs):
            (shift,) = settle(runs)
            constant += shift * dummy.constant
            for j, share in dummy.coef.items():
                coef[j] += shift * share
            largest = max(largest, abs(shift))
        for k, runs in effect_runs.items():
            shifts = settle(runs)
            levels[codes[k, runs.rows[runs.starts[:-1]]]] += shifts
            largest = max(largest, abs(shifts).max())
        if largest < 1e-6:
            break
    return Parameters(coef, levels), constant
