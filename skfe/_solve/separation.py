"""Finds the rows that an effect or a dummy classifies perfectly, before any fitting.

All that this needs of the family is each row's pull: whether its likelihood wants the index up, down, or in between.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from skfe._arrays.problem import Problem
from skfe._families.family import BOTH_WAYS, DOWN, UP
from skfe._jit import Bytes, BytesOut, CodeMatrix, Flags, FlagsOut, kernel
from skfe._solve.dummies import Dummy, find_perfect_dummy


@dataclass(frozen=True)
class Separation:
    """The rows that are left, and why the others went."""

    keep: np.ndarray
    limits: np.ndarray  # ±inf for a level that went with a constant outcome, else NaN
    dummies: tuple[Dummy, ...]  # those that predict the outcome perfectly
    n_by_dummies: int
    n_by_regressors: int = 0  # the rows that other terms separate, alone or with the effects


def remove_classified(problem: Problem, pulls: np.ndarray, rows: np.ndarray) -> Separation:
    """Remove perfectly classified rows from the mask `rows` until none is left."""
    keep = rows.copy()
    limits = np.full(problem.n_levels, np.nan)
    dummies: tuple[Dummy, ...] = ()
    n_by_dummies = 0
    if (pulls == BOTH_WAYS).all():
        return Separation(keep, limits, dummies, n_by_dummies)
    while True:
        _remove_constant_levels(problem, pulls, keep, limits)
        if len(problem.codes) == 2:
            _remove_between_components(problem, pulls, keep)
        dummy = find_perfect_dummy(problem, pulls, keep)
        if dummy is None:
            return Separation(keep, limits, dummies, n_by_dummies)
        classified = keep & dummy.marks(problem)
        dummies += (dummy,)
        n_by_dummies += int(np.count_nonzero(classified))
        keep &= ~classified


def remove_further(problem: Problem, pulls: np.ndarray, before: Separation, rows: np.ndarray) -> Separation:
    """Remove these rows too, and whatever is perfectly classified without them."""
    keep = before.keep.copy()
    keep[rows] = False
    after = remove_classified(problem, pulls, keep)
    return Separation(
        keep=after.keep,
        limits=np.where(np.isnan(before.limits), after.limits, before.limits),
        dummies=before.dummies + after.dummies,
        n_by_dummies=before.n_by_dummies + after.n_by_dummies,
        n_by_regressors=before.n_by_regressors,
    )


def remove_dummy(problem: Problem, pulls: np.ndarray, before: Separation, dummy: Dummy) -> Separation:
    """The same for the rows of a dummy that predicts the outcome perfectly."""
    rows = np.flatnonzero(before.keep & dummy.marks(problem))
    counted = replace(before, dummies=(*before.dummies, dummy), n_by_dummies=before.n_by_dummies + len(rows))
    return remove_further(problem, pulls, counted, rows)


def _remove_constant_levels(problem: Problem, pulls: np.ndarray, keep: np.ndarray, limits: np.ndarray) -> None:
    while True:
        level_pulls = np.zeros(problem.n_levels, np.uint8)
        _gather_pulls(pulls, problem.codes, keep, level_pulls)
        only_down, only_up = level_pulls == DOWN, level_pulls == UP
        if not (only_down.any() or only_up.any()):
            return
        limits[only_down] = -np.inf
        limits[only_up] = np.inf
        _keep_varying(problem.codes, level_pulls == BOTH_WAYS, keep)


def _remove_between_components(problem: Problem, pulls: np.ndarray, keep: np.ndarray) -> None:
    """The exact rule for two effects.

    Draw an edge unit → period for a row that pulls up, and one back for a row that pulls down. A row is perfectly
    classified when its ends lie in different strongly connected components.
    """
    reached = np.zeros(problem.n_levels, np.uint8)
    reached[problem.codes[1, keep.argmax()]] = BOTH_WAYS
    for _ in range(4):
        if _reach(pulls, problem.codes, keep, reached) == 0:
            return  # one component, as in most panels

    units, periods = problem.codes.compress(keep, axis=1).view(np.int32)
    up, down = (pulls[keep] & UP) > 0, (pulls[keep] & DOWN) > 0
    sources = np.concatenate([units[up], periods[down]])
    targets = np.concatenate([periods[up], units[down]])
    graph = sparse.csr_array((np.ones(len(sources), bool), (sources, targets)), shape=(problem.n_levels,) * 2)
    _, component = connected_components(graph, connection="strong")
    keep[keep] = component.take(units) == component.take(periods)


@kernel
def _gather_pulls(pulls: Bytes, codes: CodeMatrix, keep: Flags, level_pulls: BytesOut) -> None:
    for k in range(len(codes)):
        for r in range(len(pulls)):
            level_pulls[codes[k, r]] |= pulls[r] * keep[r]


@kernel
def _keep_varying(codes: CodeMatrix, varying: Flags, keep: FlagsOut) -> None:
    for k in range(len(codes)):
        for r in range(len(keep)):
            keep[r] &= varying[codes[k, r]]


@kernel
def _reach(pulls: Bytes, codes: CodeMatrix, keep: Flags, reached: BytesOut) -> int:
    """Pass the mark UP along each edge and the mark DOWN against it; count the rows whose ends still lack one."""
    open_rows = 0
    for r in range(len(pulls)):
        if keep[r]:
            unit, period = reached[codes[0, r]], reached[codes[1, r]]
            if unit & period != BOTH_WAYS:
                opposite = BOTH_WAYS if pulls[r] == BOTH_WAYS else BOTH_WAYS - pulls[r]
                reached[codes[1, r]] = period | (unit & pulls[r])
                reached[codes[0, r]] = unit | (period & opposite)
                open_rows += 1
    return open_rows
