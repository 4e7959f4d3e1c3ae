"""Rows grouped by the labels of one or more columns: an effect, a unit, a time or a cluster."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from skfe._core.codes import any_of
from skfe._core.nesting import is_nested
from skfe._core.shards import IN_MEMORY, Shards, cached_sum
from skfe._core.threads import each
from skfe._design.data.frames import Frame
from skfe._design.data.labels import (
    encode,
    encode_everywhere,
    encode_integers,
    encode_integers_everywhere,
    match,
    warn_about_labels,
)
from skfe._design.data.values import Values

Columns = tuple[str, ...]


@dataclass(frozen=True)
class Grouping:
    """Each row's level, in sorted order of the labels; −1 where it is missing."""

    columns: Columns
    codes: np.ndarray
    levels: pd.Index
    is_shared: bool = False  # with shards: the levels are those of all, and not only this shard's
    shards: Shards = IN_MEMORY

    @property
    def name(self) -> str:
        return joined(self.columns)

    @cached_sum
    def n_levels(self) -> int:
        """In all shards."""
        return len(self.levels) if self.is_shared else self.shards.sum(len(self.levels))

    def subset(self, rows: np.ndarray | slice) -> "Grouping":
        """These rows, none of them missing, and only the levels that they have. A slice stands for all rows."""
        if isinstance(rows, slice):
            return self
        codes, present = _renumber(self.codes[rows], self.name, self.is_shared, self.shards)
        return replace(self, codes=codes, levels=self.levels[present])

    def implies(self, other: "Grouping") -> bool:
        """Whether each of these levels lies within one level of the other grouping, in all shards."""
        shards = self.shards
        if self.n_levels < other.n_levels or not shards.all(is_nested(self.codes, other.codes)):
            return False
        if not self.is_shared:
            return True
        outer_level = np.full(len(self.levels), -1)
        outer_level[self.codes] = other.codes
        is_seen = outer_level >= 0
        if not other.is_shared:  # whose levels lie in one shard each, so these must too
            return bool(shards.sum(is_seen.astype(int)).max(initial=0) <= 1)
        return shards.all(np.array_equal(shards.max(outer_level)[is_seen], outer_level[is_seen]))

    def positions_in(self, fitted: pd.Index) -> np.ndarray:
        """The position of each level among the levels that the same columns had at the fit, or −1."""
        if not isinstance(self.levels, pd.MultiIndex):
            return match(self.levels, fitted)
        parts = zip(self.levels.levels, fitted.levels, self.levels.codes)
        in_fitted_codes = [match(labels, fitted_labels)[codes] for labels, fitted_labels, codes in parts]
        return pd.MultiIndex.from_arrays(fitted.codes).get_indexer(pd.MultiIndex.from_arrays(in_fitted_codes))


def joined(columns: Columns) -> str:
    """The name of a combination of columns."""
    return "^".join(columns)


def as_columns(name: str, frame: Frame) -> Columns:
    """The columns of a name such as 'id' or 'exporter^importer'."""
    if name in frame.known:
        return (name,)
    return tuple(part.strip().strip("`") for part in name.replace(":", "^").split("^"))


def read_grouping(frame: Frame, columns: Columns) -> Grouping:
    return combine([Grouping((column,), *encode(frame[column], column), shards=frame.shards) for column in columns])


def read_groupings(frame: Frame, combinations: list[Columns], shard_by: Columns) -> dict[Columns, Grouping]:
    """Each column is encoded once, whatever combinations it is part of."""
    if frame.shards.are_several:
        return _read_groupings_of_shard(frame, combinations, shard_by)
    names = list(dict.fromkeys(name for columns in combinations for name in columns))
    single = dict(zip(names, each(lambda name: read_grouping(frame, (name,)), names)))
    for name, grouping in single.items():
        warn_about_labels(grouping.levels, name)
    return {columns: combine([single[name] for name in columns]) for columns in dict.fromkeys(combinations)}


def _read_groupings_of_shard(frame: Frame, combinations: list[Columns], shard_by: Columns) -> dict[Columns, Grouping]:
    """All groupings but the one by which the shards are cut get the levels of all shards."""
    shared = [columns for columns in dict.fromkeys(combinations) if set(columns) != set(shard_by)]
    names = dict.fromkeys(name for columns in shared for name in columns)
    single = {name: shared_grouping(frame[name], name, frame.shards) for name in names}
    groupings = {columns: combine([single[name] for name in columns]) for columns in shared}
    groupings |= {
        columns: read_grouping(frame, columns) for columns in dict.fromkeys(combinations) if columns not in shared
    }
    for grouping in [*single.values(), *(local for local in groupings.values() if not local.is_shared)]:
        warn_about_labels(grouping.levels, grouping.name)
    return groupings


def shared_grouping(values: Values, column: str, shards: Shards) -> Grouping:
    """The grouping by one column, with the levels of all shards."""
    return Grouping((column,), *encode_everywhere(values, column, shards), is_shared=True, shards=shards)


def _renumber(codes: np.ndarray, name: str, is_shared: bool, shards: Shards) -> tuple[np.ndarray, np.ndarray]:
    return encode_integers_everywhere(codes, name, shards) if is_shared else encode_integers(codes)


def combine(parts: Sequence[Grouping]) -> Grouping:
    """The grouping by all of several single columns."""
    if len(parts) == 1:
        return parts[0]
    columns = tuple(part.name for part in parts)
    is_shared, shards = parts[0].is_shared, parts[0].shards
    known = ~any_of([part.codes < 0 for part in parts], len(parts[0].codes))
    joint = np.zeros(np.count_nonzero(known), np.intp)
    level_codes: list[np.ndarray] = []  # for each column so far, its code in each joint level
    for part in parts:
        joint, present = _renumber(joint * len(part.levels) + part.codes[known], joined(columns), is_shared, shards)
        earlier, latest = np.divmod(present, max(len(part.levels), 1))
        level_codes = [*(codes[earlier] for codes in level_codes), latest]
    codes = np.full(len(known), -1)
    codes[known] = joint
    levels = pd.MultiIndex([part.levels for part in parts], level_codes, names=columns)
    return Grouping(columns, codes, levels, is_shared, shards)
