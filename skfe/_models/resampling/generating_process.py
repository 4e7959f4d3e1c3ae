"""A fit taken as the truth, from which designs with new outcomes are drawn."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skfe._core.problem import constant
from skfe._design.design import Design
from skfe._families.family import Family
from skfe._results.predict.dynamics import Index, Process

MOST_COPIES = 20_000_000  # rows that the weights of a model with lags may stand for


def _uses_time(design: Design) -> bool:
    return design.problem.timeline is not None


def are_counts(design: Design) -> bool:
    """Whether the weights can be drawn as that many repeated rows."""
    weights = design.problem.weights
    are_whole = bool((weights == np.round(weights)).all())
    return are_whole and weights.sum() <= (MOST_COPIES if _uses_time(design) else 2**53)


@dataclass(frozen=True)
class GeneratingProcess:
    """Rows without a fitted index are perfectly classified. They and the initial values keep their outcomes.

    Whole-number weights are repeated rows, each with its own outcome. Where time does not matter a row becomes two,
    with the counts of its zeros and ones as their weights. With lags or a bandwidth, every copy needs a row.
    """

    design: Design
    family: Family
    coef: np.ndarray
    index: np.ndarray

    def draw(self, rng: np.random.Generator) -> Design:
        """A design whose rows come from those in `source`. A row may have the weight zero."""
        if self._has_counts and not _uses_time(self.design):
            return self._draw_counts(rng)
        problem = self._copies.problem
        y = self._process.draw(problem.y, rng.random(problem.n_rows)[self._ranks])
        return self._copies.with_outcome(y, self._process.lags(y))

    @cached_property
    def source(self) -> np.ndarray:
        """The original row of each drawn one."""
        rows = np.arange(self.design.problem.n_rows)
        if not self._has_counts:
            return rows
        return np.repeat(rows, self.design.problem.weights.astype(np.intp) if _uses_time(self.design) else 2)

    @cached_property
    def _has_counts(self) -> bool:
        return bool((self.design.problem.weights != 1).any()) and are_counts(self.design)

    @cached_property
    def _copies(self) -> Design:
        """The design of the `source` rows. On its timeline, a unit's first, second, … copies are units of their own."""
        if not self._has_counts:
            return self.design
        design = self.design.with_rows(self.source)
        problem = replace(design.problem, weights=constant(1.0, len(self.source)))
        if problem.timeline is not None:
            copy = np.arange(len(self.source)) - np.searchsorted(self.source, self.source)
            _, unit = np.unique(problem.timeline.unit * (copy.max() + 1) + copy, return_inverse=True)
            problem = replace(problem, timeline=replace(problem.timeline, unit=unit))
        return replace(design, problem=problem)

    def _draw_counts(self, rng: np.random.Generator) -> Design:
        original = self.design.problem
        chance = np.where(np.isnan(self.index), original.y, self.family.mean(self.index))
        order = _canonical_order(self.design)
        ones = np.empty(original.n_rows)
        ones[order] = rng.binomial(original.weights[order].astype(np.int64), chance[order])
        problem = replace(
            self._copies.problem,
            y=np.tile([0.0, 1.0], original.n_rows),
            weights=np.column_stack([original.weights - ones, ones]).ravel(),
        )
        return replace(self._copies, problem=problem)

    @cached_property
    def _process(self) -> Process:
        design = self._copies
        index = Index(design.spec, self.coef, design.inputs)
        static = self.index[self.source]
        rows = np.flatnonzero(~np.isnan(static))
        static[rows] -= index.dynamic(rows, lags={})
        timeline = design.problem.timeline
        if timeline is None or not design.is_dynamic:
            return Process(self.family, index, static, earlier={}, periods=[rows])
        earlier = {key: self._earlier_copy(key.lag) for key in design.spec.outcome_lags}
        return Process(self.family, index, static, earlier, timeline.by_period(rows))

    def _earlier_copy(self, lag: int) -> np.ndarray:
        """The drawn row that each one follows, or −1. If the earlier row has fewer copies, they are used in turn."""
        assert self.design.problem.timeline is not None
        earlier = self.design.problem.timeline.find(lag)[self.source]
        counts = np.bincount(self.source)
        first = np.cumsum(counts) - counts
        copy = np.arange(len(self.source)) - first[self.source]
        return np.where(earlier < 0, -1, first[earlier] + copy % counts[earlier])

    @cached_property
    def _ranks(self) -> np.ndarray:
        return np.argsort(_canonical_order(self._copies))


def _canonical_order(design: Design) -> np.ndarray:
    """Random numbers are dealt to the rows in an order of their own, so that the input's does not matter."""
    problem = design.problem
    if problem.timeline is not None:
        return np.argsort(problem.timeline.keys, kind="stable")
    return np.lexsort([problem.y, problem.weights, *problem.columns, *problem.offsets, *problem.codes[::-1]])
