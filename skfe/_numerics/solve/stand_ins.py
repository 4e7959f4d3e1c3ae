"""Finite stand-ins for the parameters that ran off to infinity, which prediction needs."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from skfe._core.problem import Problem, take
from skfe._core.shards import Sharing
from skfe._core.threads import each
from skfe._families.family import Family
from skfe._numerics.projection.sorting import count_rows, sort_rows
from skfe._numerics.solve.concentration import concentrate_out
from skfe._numerics.solve.perfect_dummies import Dummy
from skfe._numerics.solve.sample import Parameters
from skfe._numerics.solve.separation import Separation

_LEVELS_AT_ONCE = 1000
_SLIGHT_PENALTY = 1e-6  # of Jeffreys', for a numeric outcome, whose predictions must add up as the outcomes do


class _Runs(NamedTuple):
    """Some of the removed rows, in runs that share a parameter."""

    rows: np.ndarray
    starts: np.ndarray
    is_shared: bool  # whether the runs have rows in several shards


@dataclass(frozen=True)
class RemovedRows:
    """Copies of what is needed of the perfectly classified rows, so that the work can wait until a prediction."""

    y: np.ndarray
    weights: np.ndarray
    codes: np.ndarray
    index: np.ndarray  # with zero for each parameter that has no finite value
    sharing: Sharing
    dummies: tuple[Dummy, ...]
    dummy_rows: list[np.ndarray]  # those that each dummy classifies


def collect_removed(
    problem: Problem,
    family: Family,
    separation: Separation,
    fitted: Parameters,
    without_effects: np.ndarray | None = None,
) -> RemovedRows:
    """The rows that the fit left out. Pass all rows' index `without_effects`, if that is at hand."""
    rows = np.flatnonzero(~separation.keep)
    weights = take(problem.weights, rows)
    if not family.is_binary:
        weights = weights / _SLIGHT_PENALTY
    units = family.likelihood_units(problem.y)
    if units is not None:  # the penalty is measured against the least positive outcome
        weights = weights / problem.shards.min(units.min(initial=np.inf, where=units > 0))
    codes = problem.codes.take(rows, axis=1)
    if without_effects is None:
        without_effects = problem.combine(fitted.coef)
    index = without_effects.take(rows)
    for levels in codes:
        index += np.nan_to_num(fitted.levels).take(levels)
    dummy_rows = [np.flatnonzero(dummy.marks(problem)[rows]) for dummy in separation.dummies]
    return RemovedRows(problem.y.take(rows), weights, codes, index, problem.sharing, separation.dummies, dummy_rows)


def make_finite(removed: RemovedRows, family: Family, fitted: Parameters) -> tuple[Parameters, float]:
    """Values for the removed levels and for the dummies that predict perfectly, and a constant for the index.

    Each maximises the likelihood of its rows with Jeffreys' penalty, with all else fixed.
    """
    coef = fitted.coef.copy()
    levels = np.nan_to_num(fitted.levels)
    constant = 0.0
    sharing, shards = removed.sharing, removed.sharing.shards
    index = removed.index.copy()

    effects = []  # the levels without a value, and their rows
    for k, codes in enumerate(removed.codes):
        lacks_value = np.isnan(fitted.levels)[codes]
        if shards.any(lacks_value.any()):
            counts = count_rows(codes, len(levels), lacks_value)
            rows, _ = sort_rows(codes, counts, lacks_value)
            lacking = np.flatnonzero(sharing.merge(np.logical_or, counts > 0))
            starts = np.append(0, np.cumsum(counts[lacking], dtype=np.intp)).astype(np.uint32)
            effects.append((lacking, _Runs(rows, starts, is_shared=shards.are_several and k != sharing.effect)))

    n_rounds = 20 if len(removed.dummies) + len(effects) > 1 else 1  # they share rows, so each upsets the others
    for _ in range(n_rounds):
        moved = 0.0
        for dummy, rows in zip(removed.dummies, removed.dummy_rows):
            one_run = _Runs(rows, np.array([0, len(rows)], np.uint32), is_shared=True)
            (shift,) = _shift_to_maximum(removed, family, one_run, index)
            constant += shift * dummy.constant
            for j, share in dummy.coef.items():
                coef[j] += shift * share
            moved = max(moved, abs(shift))
        for lacking, runs in effects:
            shifts = _shift_to_maximum(removed, family, runs, index)
            levels[lacking] += shifts
            moved = max(moved, abs(shifts).max(initial=0))
        if shards.max(moved) < 1e-6 * family.scale:
            break
    return Parameters(coef, levels), constant


def _shift_to_maximum(removed: RemovedRows, family: Family, runs: _Runs, index: np.ndarray) -> np.ndarray:
    """Move the index of each run to its maximum, in place, and return the shifts."""
    rows = runs.rows
    search = partial(concentrate_out, family, removed.y[rows], index[rows], take(removed.weights, rows), jeffreys=True)
    if runs.is_shared:
        shifts = search(runs.starts, shards=removed.sharing.shards)
    else:
        firsts = range(0, len(runs.starts), _LEVELS_AT_ONCE)
        shifts = np.concatenate(each(search, [runs.starts[first : first + _LEVELS_AT_ONCE + 1] for first in firsts]))
    index[rows] += np.repeat(shifts, np.diff(runs.starts))
    return shifts
