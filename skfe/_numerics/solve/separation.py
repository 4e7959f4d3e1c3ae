"""Finds the rows that an effect or a dummy classifies perfectly, before any fitting.

All that this needs of the family is the sign of each row's score: always positive, always negative, or either.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from skfe._core.jit import Bytes, BytesOut, CodeMatrix, Flags, FlagsOut, kernel
from skfe._core.problem import Problem
from skfe._core.shards import Sharing
from skfe._families.family import EITHER_SIGN, NEGATIVE, POSITIVE
from skfe._numerics.solve.perfect_dummies import Dummy, find_perfect_dummy


@dataclass(frozen=True)
class Separation:
    """The rows that are left, and why the others went."""

    keep: np.ndarray
    limits: np.ndarray  # ±inf for a level that went with a constant outcome, else NaN
    dummies: tuple[Dummy, ...] = ()  # those that predict the outcome perfectly
    n_by_dummies: int = 0
    n_by_regressors: int = 0  # the rows that other terms separate, alone or with the effects

    @classmethod
    def keeping(cls, problem: Problem, rows: np.ndarray | None = None) -> "Separation":
        """Nothing is removed yet from the rows of this mask, by default all."""
        return cls(np.ones(problem.n_rows, bool) if rows is None else rows, np.full(problem.n_levels, np.nan))

    def without_rows(self, rows: np.ndarray, n_by_regressors: int = 0) -> "Separation":
        keep = self.keep.copy()
        keep[rows] = False
        return replace(self, keep=keep, n_by_regressors=self.n_by_regressors + n_by_regressors)

    def without_dummy(self, problem: Problem, dummy: Dummy) -> "Separation":
        classified = self.keep & dummy.marks(problem)
        n_by_dummies = self.n_by_dummies + problem.shards.count(classified)
        return replace(self.without_rows(classified), dummies=(*self.dummies, dummy), n_by_dummies=n_by_dummies)


def remove_classified(problem: Problem, score_signs: np.ndarray, before: Separation) -> Separation:
    """Go on removing perfectly classified rows until none is left."""
    after = replace(before, keep=before.keep.copy(), limits=before.limits.copy())
    if problem.shards.all((score_signs == EITHER_SIGN).all()):
        return after
    while True:
        _remove_constant_levels(problem, score_signs, after.keep, after.limits)
        if len(problem.codes) == 2:
            _remove_between_components(problem, score_signs, after.keep)
        dummy = find_perfect_dummy(problem, score_signs, after.keep)
        if dummy is None:
            return after
        after = after.without_dummy(problem, dummy)


def _remove_constant_levels(problem: Problem, score_signs: np.ndarray, keep: np.ndarray, limits: np.ndarray) -> None:
    while True:
        level_signs = np.zeros(problem.n_levels, np.uint8)
        _gather_signs(score_signs, problem.codes, keep, level_signs)
        problem.sharing.merge(np.bitwise_or, level_signs)
        only_negative, only_positive = level_signs == NEGATIVE, level_signs == POSITIVE
        if not problem.shards.any(only_negative.any() or only_positive.any()):
            return
        limits[only_negative] = -np.inf
        limits[only_positive] = np.inf
        _keep_varying(problem.codes, level_signs == EITHER_SIGN, keep)


def _remove_between_components(problem: Problem, score_signs: np.ndarray, keep: np.ndarray) -> None:
    """The exact rule for two effects.

    Draw an edge unit → period if a row's score can be positive, and one back if it can be negative. A row is perfectly
    classified when its ends lie in different strongly connected components.
    """
    sharing = problem.sharing
    shared_effect = 0 if sharing.effect == 1 else 1
    if not sharing.shards.have_rows(np.count_nonzero(keep)):
        return
    start = sharing.shards.first(sharing.to_common(problem.codes[shared_effect, keep.argmax()].astype(np.intp)))
    reached = np.zeros(problem.n_levels, np.uint8)
    reached[sharing.shared(problem.n_levels)[start]] = EITHER_SIGN
    for _ in range(4):
        if not sharing.shards.any(_reach(score_signs, problem.codes, keep, reached) > 0):
            return  # one component, as in most panels
        sharing.merge(np.bitwise_or, reached)

    units, periods = problem.codes.compress(keep, axis=1).view(np.int32)
    positive, negative = (score_signs[keep] & POSITIVE) > 0, (score_signs[keep] & NEGATIVE) > 0
    sources = np.concatenate([units[positive], periods[negative]])
    targets = np.concatenate([periods[positive], units[negative]])
    graph = sparse.csr_array((np.ones(len(sources), bool), (sources, targets)), shape=(problem.n_levels,) * 2)
    component = _components_across_shards(graph, sharing) if sharing.shards.are_several else _strong_components(graph)
    keep[keep] = component.take(units) == component.take(periods)


def _strong_components(graph: sparse.csr_array) -> np.ndarray:
    return connected_components(graph, connection="strong")[1]


def _components_across_shards(graph: sparse.csr_array, sharing: Sharing) -> np.ndarray:
    """A path through a local level is an edge between two shared ones, and only those edges travel.

    A local level then lies in the component that it has edges from and to, if there is one.
    """
    shared = sharing.shared(graph.shape[0])
    local = slice(sharing.first, sharing.stop)
    into_local, out_of_local = graph[shared][:, local], graph[local][:, shared]
    of_shared = _strong_components(sharing.shards.sum(into_local @ out_of_local))
    membership = sparse.csr_array((np.ones(len(shared), bool), (np.arange(len(shared)), of_shared)))
    levels, components = (into_local.T @ membership).multiply(out_of_local @ membership).nonzero()
    component = np.full(graph.shape[0], -1)
    component[shared] = of_shared
    component[sharing.first + levels] = components
    return component


@kernel
def _gather_signs(score_signs: Bytes, codes: CodeMatrix, keep: Flags, level_signs: BytesOut) -> None:
    for k in range(len(codes)):
        for r in range(len(score_signs)):
            level_signs[codes[k, r]] |= score_signs[r] * keep[r]


@kernel
def _keep_varying(codes: CodeMatrix, varying: Flags, keep: FlagsOut) -> None:
    for k in range(len(codes)):
        for r in range(len(keep)):
            keep[r] &= varying[codes[k, r]]


@kernel
def _reach(score_signs: Bytes, codes: CodeMatrix, keep: Flags, reached: BytesOut) -> int:
    """Pass the mark POSITIVE along each edge and NEGATIVE against it; count the rows whose ends still lack one."""
    open_rows = 0
    for r in range(len(score_signs)):
        if keep[r]:
            unit, period = reached[codes[0, r]], reached[codes[1, r]]
            if unit & period != EITHER_SIGN:
                opposite = EITHER_SIGN if score_signs[r] == EITHER_SIGN else EITHER_SIGN - score_signs[r]
                reached[codes[1, r]] = period | (unit & score_signs[r])
                reached[codes[0, r]] = unit | (period & opposite)
                open_rows += 1
    return open_rows
