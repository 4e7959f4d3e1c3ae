"""Sums over the shards of a panel.

A panel that outgrows a machine is cut into shards of whole units, and the same code runs on each. Wherever it needs a
sum over all rows, it passes its part to the `Shards` that came with its data, and gets back the whole. A panel in
memory is a single shard, which gets back what it passed.

Every shard must make the same calls in the same order. So a branch around one may depend only on what all shards know,
and none may stand inside a function of a block.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

Value = TypeVar("Value")


class EmptyShard(Exception):
    """Some shard has no rows left, though others have. The panel needs fewer shards."""


class Shards:
    """All shards, as one of them sees them. For a panel that has several, a subclass overrides `combine`."""

    are_several = False
    number = 0  # of this shard

    def combine(self, how: np.ufunc | None, value: Any) -> Any:
        """All shards' values reduced by `how`, part by part if they are tuples; or with None, a list of them."""
        return [value] if how is None else value

    def sum(self, value: Value) -> Value:
        return self.combine(np.add, value)

    def max(self, value: Value) -> Value:
        return self.combine(np.maximum, value)

    def min(self, value: Value) -> Value:
        return self.combine(np.minimum, value)

    def any(self, holds: bool | np.bool_) -> bool:
        return bool(self.combine(np.logical_or, holds))

    def all(self, holds: bool | np.bool_) -> bool:
        return bool(self.combine(np.logical_and, holds))

    def gather(self, value: Value) -> list[Value]:
        """Each shard's, in their order. This is for values whose size does not grow with the rows."""
        return self.combine(None, value)

    def first(self, value: Value) -> Value:
        """For a choice that any shard's rows can make, but that must be the same in all."""
        return self.gather(value)[0]

    def union(self, values: np.ndarray) -> np.ndarray:
        """The distinct values of all shards, sorted."""
        return np.unique(np.concatenate(self.gather(values)))

    def count(self, mask: np.ndarray) -> int:
        return int(self.sum(np.count_nonzero(mask)))

    def std(self, values: np.ndarray) -> np.ndarray:
        """The standard deviation over all rows, which are the last axis."""
        count, sums = self.sum((values.shape[-1], values.sum(axis=-1, keepdims=True)))
        return np.sqrt(self.sum(((values - sums / count) ** 2).sum(axis=-1)) / count)

    def have_rows(self, count: int | np.integer) -> bool:
        """Whether any shard has rows. If so, all must."""
        fewest, most = self.min(count), self.max(count)
        if most and not fewest:
            raise EmptyShard
        return bool(most)


IN_MEMORY = Shards()


@dataclass(frozen=True)
class Sharing:
    """The shards are cut by one effect, whose levels are *local* to one shard each. All have the other effects' levels.

    Those have the same order in every shard. Their *common* numbers leave out the local levels.
    """

    shards: Shards = IN_MEMORY
    effect: int | None = None  # None in memory, or without effects
    first: int = 0  # the local levels are first:stop
    stop: int = 0

    def shared(self, n_levels: int) -> np.ndarray:
        return np.r_[: self.first, self.stop : n_levels]

    def merge(self, how: np.ufunc, by_level: np.ndarray) -> np.ndarray:
        """Combine all shards' values of the shared levels, which are on the last axis, in place."""
        if self.shards.are_several:
            shared = self.shared(by_level.shape[-1])
            by_level[..., shared] = self.shards.combine(how, by_level[..., shared])
        return by_level

    def to_common(self, levels: np.ndarray) -> np.ndarray:
        return np.where(levels < self.first, levels, levels - (self.stop - self.first))


NOT_SHARDED = Sharing()


class cached_sum(cached_property[Value]):
    """A cached property that needs the other shards.

    Python 3.11's own holds one lock for all instances, on which two shards in one process would wait for each other.
    """

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:
            return self
        value = vars(instance)[self.attrname] = self.func(instance)
        return value
