"""Finds the rows that an effect or a dummy classifies perfectly, before any fitting."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from skfe._arrays.problem import Problem
from skfe._jit import BytesOut, CodeMatrix, Flags, FlagsOut, kernel

_ONLY_ZEROS, _ONLY_ONES, _BOTH = 1, 2, 3


@dataclass(frozen=True)
class Separation:
    """The rows that are left, and why the others went."""

    keep: np.ndarray
    limits: np.ndarray  # ±inf for a level that went with a constant outcome, else NaN
    dummies: dict[int, int]  # column → its value on the rows that it classifies
    n_by_dummies: int


def remove_classified(problem: Problem, rows: np.ndarray) -> Separation:
    """Remove perfectly classified rows from the mask `rows` until none is left."""
    keep, limits = rows.copy(), np.full(problem.n_levels, np.nan)
    dummies: dict[int, int] = {}
    n_by_dummies = 0
    while True:
        _remove_constant_levels(problem, keep, limits)
        if len(problem.codes) == 2:
            _remove_between_components(problem, keep)
        found = _perfect_dummy(problem, keep)
        if found is None:
            return Separation(keep, limits, dummies, n_by_dummies)
        column, value, classified = found
        dummies[column] = value
        n_by_dummies += int(np.count_nonzero(classified))
        keep &= ~classified


@kernel
def _mark_outcomes(y: Flags, codes: CodeMatrix, keep: Flags, seen: BytesOut) -> None:
    for k in range(len(codes)):
        for r in range(len(y)):
            seen[codes[k, r]] |= keep[r] << y[r]


@kernel
def _keep_varying(codes: CodeMatrix, varying: Flags, keep: FlagsOut) -> None:
    for k in range(len(codes)):
        for r in range(len(keep)):
            keep[r] &= varying[codes[k, r]]


def _remove_constant_levels(problem: Problem, keep: np.ndarray, limits: np.ndarray) -> None:
    while True:
        seen = np.zeros(problem.n_levels, np.uint8)
        _mark_outcomes(problem.y, problem.codes, keep, seen)
        zeros, ones = seen == _ONLY_ZEROS, seen == _ONLY_ONES
        if not (zeros.any() or ones.any()):
            return
        limits[zeros], limits[ones] = -np.inf, np.inf
        _keep_varying(problem.codes, seen == _BOTH, keep)


@kernel
def _reach(y: Flags, codes: CodeMatrix, keep: Flags, reached: BytesOut) -> int:
    """Pass bit 1 along each row's edge and bit 2 against it; count the rows whose ends still lack one."""
    open_rows = 0
    for r in range(len(y)):
        if keep[r]:
            first, second = reached[codes[0, r]], reached[codes[1, r]]
            if first & second != _BOTH:
                outward = 2 - y[r]
                reached[codes[1, r]] = second | (first & outward)
                reached[codes[0, r]] = first | (second & ~outward)
                open_rows += 1
    return open_rows


def _remove_between_components(problem: Problem, keep: np.ndarray) -> None:
    """The exact rule for two effects: with edges unit → period for y = 1 and back for y = 0, a row is perfectly
    classified when its ends lie in different strongly connected components."""
    reached = np.zeros(problem.n_levels, np.uint8)
    reached[problem.codes[1, keep.argmax()]] = _BOTH
    if any(_reach(problem.y, problem.codes, keep, reached) == 0 for _ in range(4)):
        return  # one component, as in most panels
    y, (first, second) = problem.y[keep], problem.codes.compress(keep, axis=1).view(np.int32)
    edges = np.where(y, first, second), np.where(y, second, first)
    graph = sparse.csr_array((np.ones(len(y), bool), edges), shape=(problem.n_levels,) * 2)
    _, component = connected_components(graph, connection="strong")
    keep[keep] = component.take(first) == component.take(second)


def _perfect_dummy(problem: Problem, keep: np.ndarray) -> tuple[int, int, np.ndarray] | None:
    """The first dummy that has one outcome wherever it is 1, or wherever it is 0, and those rows."""
    has_constant = problem.intercept is not None or len(problem.codes) > 0
    n_kept = np.count_nonzero(keep)
    for j in np.flatnonzero(problem.binary).tolist():
        ones = problem.columns[j] == 1
        for value in (1, 0) if has_constant else (1,):
            side = keep & (ones if value else ~ones)
            size = np.count_nonzero(side)
            if 0 < size < n_kept and np.count_nonzero(side & problem.y) in (0, size):
                return j, value, side
    return None
