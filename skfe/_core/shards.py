"""Sums over the shards of a panel.

A panel that outgrows a machine is cut into shards of whole units, and the same code runs on each. Wherever it needs a
sum over all rows, it passes its own part through a function here, and gets back the whole. Without shards, each of
these gives back what it was given.

Every shard must make the same calls in the same order. So a branch around one may depend only on what all shards know,
and none may stand inside a function of a block.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np

Value = TypeVar("Value")


class Exchange(Protocol):
    """One shard's line to the others."""

    number: int

    def combine(self, how: np.ufunc | None, value: Any) -> Any:
        """All shards' values reduced by `how`, part by part if they are tuples; or with None, a list of them."""


class EmptyShard(Exception):
    """Some shard has no rows left, though others have. The panel needs fewer shards."""


_exchange: ContextVar[Exchange | None] = ContextVar("skfe_exchange", default=None)


@contextmanager
def as_shard(exchange: Exchange) -> Iterator[None]:
    token = _exchange.set(exchange)
    try:
        yield
    finally:
        _exchange.reset(token)


def is_sharded() -> bool:
    return _exchange.get() is not None


def shard_number() -> int:
    exchange = _exchange.get()
    return 0 if exchange is None else exchange.number


def combined(how: np.ufunc, value: Value) -> Value:
    exchange = _exchange.get()
    return value if exchange is None else exchange.combine(how, value)


def added(value: Value) -> Value:
    """A number, an array, or a tuple of these."""
    return combined(np.add, value)


def largest(value: Value) -> Value:
    return combined(np.maximum, value)


def least(value: Value) -> Value:
    return combined(np.minimum, value)


def anywhere(holds: bool | np.bool_) -> bool:
    return bool(combined(np.logical_or, holds))


def everywhere(holds: bool | np.bool_) -> bool:
    return bool(combined(np.logical_and, holds))


def gathered(value: Value) -> list[Value]:
    """Each shard's, in their order. This is for values whose size does not grow with the rows."""
    exchange = _exchange.get()
    return [value] if exchange is None else exchange.combine(None, value)


def of_first_shard(value: Value) -> Value:
    """For a choice that any shard's rows can make, but that must be the same in all."""
    return gathered(value)[0]


def count_true(mask: np.ndarray) -> int:
    return int(added(np.count_nonzero(mask)))


def spread_of(values: np.ndarray) -> np.ndarray:
    """The standard deviation over all rows, which are the last axis."""
    if not is_sharded():
        return values.std(axis=-1)
    count, sums = added((values.shape[-1], values.sum(axis=-1, keepdims=True)))
    return np.sqrt(added(((values - sums / count) ** 2).sum(axis=-1)) / count)


def has_rows(count: int | np.integer) -> bool:
    """Whether any shard has rows. If so, all must."""
    fewest, most = least(count), largest(count)
    if most and not fewest:
        raise EmptyShard
    return bool(most)


class cached_sum(cached_property[Value]):
    """A cached property that needs the other shards.

    Python 3.11's own holds one lock for all instances, on which two shards in one process would wait for each other.
    """

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:
            return self
        value = vars(instance)[self.attrname] = self.func(instance)
        return value
