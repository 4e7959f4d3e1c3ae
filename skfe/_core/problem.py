"""What the numerical stages are given."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skfe._core.changes import Change, LongRun
from skfe._core.shards import NOT_SHARDED, Shards, Sharing, cached_sum
from skfe._core.threads import each
from skfe._core.timeline import Timeline

_ROWS_AT_ONCE = 32_768


@dataclass(frozen=True)
class ColumnTraits:
    """What the formula says of the regressors, by their numbers."""

    binary: tuple[bool, ...]  # which hold only 0 and 1
    intercept: int | None = None
    against_base: tuple[tuple[int, ...], ...] = ()  # the sets that code categories against a base that has no column
    references: tuple[int, ...] = ()  # those to drop first, if some are collinear
    n_leading: int | None = None  # if given, the columns after these go before even a reference does
    rounding: np.ndarray | None = None  # (regressors, some rows): errors of the size that single precision left in them


@dataclass(frozen=True)
class Problem:
    """The arrays of all complete rows, in input order."""

    y: np.ndarray
    columns: tuple[np.ndarray, ...]  # the regressors
    offsets: tuple[np.ndarray, ...]  # further columns, whose coefficients are 1
    weights: np.ndarray
    traits: ColumnTraits

    codes: np.ndarray  # (effects, rows), numbering the levels of all effects in one sequence
    bounds: tuple[int, ...]  # effect k has the levels bounds[k]:bounds[k + 1]

    clusters: tuple[np.ndarray, ...] = ()  # each row's cluster, in each dimension
    timeline: Timeline | None = None  # given if a lag, a bandwidth or a split needs it
    unit_effect: int | None = None  # the effect that is the unit, or else one that splits or pools the units
    changes: tuple[Change, ...] = ()  # one for each variable that gets partial effects
    long_run: LongRun | None = None  # given if those are effects on the long-run probability
    sharing: Sharing = NOT_SHARDED
    local_clusters: tuple[int, ...] = ()  # the dimensions whose clusters each lie in one shard, and are numbered there

    @property
    def n_rows(self) -> int:
        return len(self.y)

    @property
    def shards(self) -> Shards:
        return self.sharing.shards

    @cached_sum
    def n_rows_in_all(self) -> int:
        """The number of rows in all shards."""
        return int(self.shards.sum(self.n_rows))

    @cached_sum
    def total_weight(self) -> float:
        return float(self.shards.sum(self.weights.sum()))

    @cached_sum
    def level_counts(self) -> list[int]:
        """Each effect's levels in all shards."""
        counts = np.diff(self.bounds).tolist()
        return [int(self.shards.sum(count)) if k == self.sharing.effect else count for k, count in enumerate(counts)]

    @property
    def n_levels(self) -> int:
        return self.bounds[-1]

    @property
    def n_partial_effects(self) -> int:
        return sum(len(change.counterfactuals) for change in self.changes)

    @cached_property
    def are_levels(self) -> np.ndarray:
        """A mask of the partial effects that are the outcome's mean itself, and not a change of it."""
        return np.array([change.is_level for change in self.changes for _ in change.counterfactuals], bool)

    @cached_property
    def are_margins(self) -> np.ndarray:
        return np.array([change.is_margin for change in self.changes for _ in change.counterfactuals], bool)

    @cached_property
    def offset(self) -> np.ndarray:
        """The sum of the offsets."""
        return sum(self.offsets, start=constant(0.0, self.n_rows))

    def combine(self, coef: np.ndarray, chosen: Iterable[int] | None = None) -> np.ndarray:
        """The index without the effects, or the part of it that some columns make. Offsets follow the regressors."""
        columns, coef = (*self.columns, *self.offsets), np.append(coef, np.ones(len(self.offsets)))
        chosen = range(len(columns)) if chosen is None else list(chosen)
        index = np.zeros(self.n_rows)

        def fill(first: int) -> None:
            rows = slice(first, first + _ROWS_AT_ONCE)
            for j in chosen:
                index[rows] += coef[j] * columns[j][rows]

        each(fill, range(0, self.n_rows, _ROWS_AT_ONCE))
        return index

    def with_rows(self, rows: np.ndarray) -> "Problem":
        """The problem of these rows, which may repeat."""
        return replace(
            self,
            y=self.y[rows],
            columns=tuple(column[rows] for column in self.columns),
            offsets=tuple(column[rows] for column in self.offsets),
            weights=take(self.weights, rows),
            codes=self.codes.take(rows, axis=1),
            clusters=tuple(codes[rows] for codes in self.clusters),
            timeline=None if self.timeline is None else self.timeline.subset(rows),
            changes=tuple(change.on(rows) for change in self.changes),
            long_run=None if self.long_run is None else self.long_run.on(rows),
        )

    def weights_within(self, *masks: np.ndarray | None) -> np.ndarray:
        """The weights, with zero for a row that is outside any of the masks. None stands for all rows."""
        weights = self.weights
        for mask in masks:
            if mask is not None:
                weights = weights * mask
        return weights


def constant(value: float, n_rows: int) -> np.ndarray:
    """A column with one value, which takes no memory."""
    return np.broadcast_to(value, n_rows)


def take(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """values[rows], except that a `constant` stays one."""
    if values.strides == (0,):
        return np.broadcast_to(values[:1], len(rows))
    return values.take(rows)


def is_constant(values: np.ndarray, value: float) -> bool:
    """Whether the column is a `constant` of this value."""
    return values.strides == (0,) and bool((values[:1] == value).all())
