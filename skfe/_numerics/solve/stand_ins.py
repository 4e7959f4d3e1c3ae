"""Finite stand-ins for the parameters that ran off to infinity, which prediction needs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skfe._core.problem import Problem, take
from skfe._core.shards import Shards, Sharing
from skfe._core.threads import each
from skfe._families.family import Family
from skfe._families.rows import terms_of
from skfe._numerics.projection.sorting import count_rows, sort_rows
from skfe._numerics.solve.likelihood import settle_levels
from skfe._numerics.solve.perfect_dummies import Dummy
from skfe._numerics.solve.sample import Parameters
from skfe._numerics.solve.separation import Separation

_LEVELS_AT_ONCE = 1000
_STEP = 1e-4  # of the difference that gives the penalty's slope
_DEEP = 1e-280  # an information so far in a tail that the penalty only points back to the middle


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
    sharing: Sharing
    dummies: tuple[Dummy, ...]
    dummy_rows: list[np.ndarray]  # those that each dummy classifies


def collect_removed(problem: Problem, family: Family, separation: Separation, fitted: Parameters) -> Removed:
    """The rows that the fit left out."""
    rows = np.flatnonzero(~separation.keep)
    weights = take(problem.weights, rows)
    units = family.likelihood_units(problem.y)
    if units is not None:  # the penalty counts as half of the least positive outcome
        weights = weights / problem.shards.min(units.min(initial=np.inf, where=units > 0))
    codes = problem.codes.take(rows, axis=1)
    index = take(problem.offset, rows) + np.nan_to_num(fitted.levels).take(codes).sum(axis=0)
    for value, column in zip(fitted.coef, problem.columns):
        index += value * column.take(rows)
    dummy_rows = [np.flatnonzero(dummy.marks(problem)[rows]) for dummy in separation.dummies]
    return Removed(problem.y.take(rows), weights, codes, index, problem.sharing, separation.dummies, dummy_rows)


def make_finite(removed: Removed, family: Family, fitted: Parameters) -> tuple[Parameters, float]:
    """Values for the removed levels and for the dummies that predict perfectly, and a constant for the index.

    Each maximises its own rows' likelihood with Jeffreys' penalty, all else held.
    """
    coef = fitted.coef.copy()
    levels = np.nan_to_num(fitted.levels)
    constant = 0.0
    shards = removed.sharing.shards
    y, weights, codes, index = removed.y, removed.weights, removed.codes, removed.index.copy()
    if not shards.any(len(y) > 0):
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

    def settle_shared(rows: np.ndarray, run: np.ndarray, n_runs: int) -> np.ndarray:
        """The same for runs that have rows in several shards."""
        shifts = _shifts_to_root(family, y[rows], index[rows], take(weights, rows), run, n_runs, shards)
        index[rows] += shifts[run]
        return shifts

    def settle_dummy(rows: np.ndarray) -> float:
        if shards.are_several:
            return settle_shared(rows, np.zeros(len(rows), np.intp), n_runs=1)[0]
        return settle(_Runs(rows, np.array([0, len(rows)], np.uint32)))[0]

    def settle_effect(k: int) -> np.ndarray:
        if not shards.are_several or k == removed.sharing.effect:
            return settle(effect_runs[k])
        rows = effect_runs[k].rows
        return settle_shared(rows, np.searchsorted(lacking[k], codes[k, rows]), len(lacking[k]))

    effect_runs = {}
    lacking = {}  # the levels without a value
    for k, effect in enumerate(codes):
        lacks_value = np.isnan(fitted.levels)[effect]
        if shards.any(lacks_value.any()):
            counts = count_rows(effect, len(levels), lacks_value)
            effect_runs[k] = _Runs(*sort_rows(effect, counts, lacks_value))
            lacking[k] = np.flatnonzero(removed.sharing.merge(np.add, counts))

    n_rounds = 20 if len(removed.dummies) + len(effect_runs) > 1 else 1  # they share rows, so each upsets the others
    for _ in range(n_rounds):
        moved = 0.0
        for dummy, rows in zip(removed.dummies, removed.dummy_rows):
            shift = settle_dummy(rows)
            constant += shift * dummy.constant
            for j, share in dummy.coef.items():
                coef[j] += shift * share
            moved = max(moved, abs(shift))
        for k in effect_runs:
            shifts = settle_effect(k)
            levels[lacking[k]] += shifts
            moved = max(moved, abs(shifts).max(initial=0))
        if shards.max(moved) < 1e-6 * family.scale:
            break
    return Parameters(coef, levels), constant


def _shifts_to_root(
    family: Family, y: np.ndarray, index: np.ndarray, weights: np.ndarray, run: np.ndarray, n_runs: int, shards: Shards
) -> np.ndarray:
    """What `settle_levels` does, from sums over all shards: secant steps, kept within what is known of each root."""

    def score_and_information(shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sums = []
        for side in (-_STEP, _STEP):
            terms = terms_of(family, y, index + shifts[run] + side, expected=True)
            sums += [np.bincount(run, weights * own, n_runs) for own in (terms.score, terms.curvature)]
        sums.append(np.bincount(run, index + shifts[run], n_runs))
        score_below, below, score_above, above, index_sum = shards.sum(np.array(sums))
        below, above = np.maximum(below, _DEEP), np.maximum(above, _DEEP)
        penalty = np.where(np.minimum(below, above) > _DEEP, np.log(above / below) / (4 * _STEP), -index_sum)
        return (score_below + score_above) / 2 + penalty, above

    shifts = np.zeros(n_runs)
    low, high = np.full(n_runs, -np.inf), np.full(n_runs, np.inf)
    step = np.full(n_runs, 2 / 3)
    last_score = None
    for _ in range(200):
        score, information = score_and_information(shifts)
        low, high = np.where(score > 0, shifts, low), np.where(score > 0, high, shifts)
        with np.errstate(all="ignore"):  # what is not finite fails the tests below
            secant = score / information if last_score is None else step * score / (last_score - score)
            is_inside = (low <= shifts + secant) & (shifts + secant <= high)
            widening = np.where(is_inside & (abs(secant) < 3 * abs(step)), secant, np.copysign(3 * step, score))
            narrowing = np.where(is_inside & (abs(secant) < 0.7 * abs(step)), secant, (low + high) / 2 - shifts)
        step = np.where(abs(step) < 1e-8, 0, np.where(np.isinf(high - low), widening, narrowing))
        shifts += step
        last_score = score
        if (abs(step) < 1e-8).all():
            break
    return shifts
