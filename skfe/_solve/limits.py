"""Finite stand-ins for the parameters that ran off to infinity, which prediction needs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skfe._arrays.problem import Problem, take
from skfe._effects.sorting import count_rows, sort_rows
from skfe._families.family import Family
from skfe._solve.dummies import Dummy
from skfe._solve.likelihood import settle_levels
from skfe._solve.sample import Parameters
from skfe._solve.separation import Separation
from skfe._threads import each

_LEVELS_AT_ONCE = 1000


class _Runs(NamedTuple):
    """Some of the removed rows, in runs that share a parameter."""

    rows: np.ndarray
    starts: np.ndarray


@dataclass(frozen=True)
class Removed:
    """Copies of what is needed of the perfectly classified rows, so that the work can wait until a prediction."""

    y: np.ndarray
    weights: np.ndarray
    codes: np.ndarray
    index: np.ndarray  # with zero for each parameter that has no finite value
    dummies: tuple[Dummy, ...]
    dummy_rows: list[np.ndarray]  # those that each dummy classifies


def collect_removed(problem: Problem, family: Family, separation: Separation, fitted: Parameters) -> Removed:
    """The rows that the fit left out."""
    rows = np.flatnonzero(~separation.keep)
    weights = take(problem.weights, rows)
    units = family.likelihood_units(problem.y)
    if units is not None and len(rows):  # the penalty counts as half of the least positive outcome
        weights = weights / units[units > 0].min()
    codes = problem.codes.take(rows, axis=1)
    index = take(problem.offset, rows) + np.nan_to_num(fitted.levels).take(codes).sum(axis=0)
    for value, column in zip(fitted.coef, problem.columns):
        index += value * column.take(rows)
    dummy_rows = [np.flatnonzero(dummy.marks(problem)[rows]) for dummy in separation.dummies]
    return Removed(problem.y.take(rows), weights, codes, index, separation.dummies, dummy_rows)


def make_finite(removed: Removed, family: Family, fitted: Parameters) -> tuple[Parameters, float]:
    """Values for the removed levels and for the dummies that predict perfectly, and a constant for the index.

    Each maximises its own rows' likelihood with Jeffreys' penalty, all else held.
    """
    coef = fitted.coef.copy()
    levels = np.nan_to_num(fitted.levels)
    constant = 0.0
    y, weights, codes, index = removed.y, removed.weights, removed.codes, removed.index.copy()
    if not len(y):
        return Parameters(coef, levels), constant

    def settle(runs: _Runs) -> np.ndarray:
        """Move each run's index to its maximum, and return the shifts."""
        own_y, own_index, own_weights = y[runs.rows], index[runs.rows], take(weights, runs.rows)
        firsts = range(0, len(runs.starts) - 1, _LEVELS_AT_ONCE)
        pieces = [runs.starts[first : first + _LEVELS_AT_ONCE + 1] for first in firsts]
        each(lambda starts: settle_levels(family, own_y, own_index, own_weights, starts, jeffreys=True), pieces)
        shifts = (own_index - index[runs.rows])[runs.starts[:-1]]
        index[runs.rows] = own_index
        return shifts

    dummy_runs = [_Runs(rows, np.array([0, len(rows)], np.uint32)) for rows in removed.dummy_rows]
    effect_runs = {}
    for k, effect in enumerate(codes):
        lacks_value = np.isnan(fitted.levels)[effect]
        if lacks_value.any():
            effect_runs[k] = _Runs(*sort_rows(effect, count_rows(effect, len(levels), lacks_value), lacks_value))

    n_rounds = 20 if len(dummy_runs) + len(effect_runs) > 1 else 1  # they share rows, so each upsets the others
    for _ in range(n_rounds):
        largest = 0.0
        for dummy, runs in zip(removed.dummies, dummy_runs):
            (shift,) = settle(runs)
            constant += shift * dummy.constant
            for j, share in dummy.coef.items():
                coef[j] += shift * share
            largest = max(largest, abs(shift))
        for k, runs in effect_runs.items():
            shifts = settle(runs)
            levels[codes[k, runs.rows[runs.starts[:-1]]]] += shifts
            largest = max(largest, abs(shifts).max())
        if largest < 1e-6 * family.scale:
            break
    return Parameters(coef, levels), constant
