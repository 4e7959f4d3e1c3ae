"""The dummy matrix D, as rows that are sorted by the effect with the most levels and cut into blocks.

That is the *largest* effect; the levels of all others are the *rest*. A function of a block reads and writes only the
block's rows and its levels of the largest effect. Whatever else it finds, it returns, and those results are added up.
If the panel has shards, they are cut by the largest effect, and the sums run over the blocks of all of them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from skfe._core import threads
from skfe._core.shards import Shards
from skfe._numerics.projection import sweeps
from skfe._numerics.projection.sparse_schur import Cells, count_meetings

Value = TypeVar("Value")

_MEETINGS_A_ROW = 4


@dataclass(frozen=True)
class Block:
    """A run of rows that holds whole levels of the largest effect."""

    rows: slice
    levels: slice
    starts: np.ndarray  # where each of those levels begins, counted from the block's first row
    level: np.ndarray  # each row's, counted from the block's first level; empty if there are no effects
    codes: np.ndarray  # (other effects, rows)

    @property
    def size(self) -> int:
        return self.rows.stop - self.rows.start


@dataclass(frozen=True)
class Effects:
    """The effects of a sample. A *table* has one column for each level, the largest effect's first."""

    blocks: tuple[Block, ...]
    levels: np.ndarray  # the problem's number for each column of a table
    n_largest: int
    n_largest_in_all: int  # this and the next count all shards
    n_rows_in_all: int
    shards: Shards

    @property
    def n_rows(self) -> int:
        return self.blocks[-1].rows.stop

    @property
    def n_rest(self) -> int:
        return len(self.levels) - self.n_largest

    def each(self, function: Callable[[Block], Value]) -> list[Value]:
        """Apply a function to every block of this shard. This and `total` alone decide where that work is done."""
        return threads.each(function, self.blocks)

    def total(self, function: Callable[[Block], Any]) -> Any:
        """Add up what a function gives for the blocks, in their order: a number, an array, or a tuple of these."""
        return self.shards.sum(threads.total(function, self.blocks))

    def inner(self, first: np.ndarray, second: np.ndarray) -> Any:
        """Σ over all levels of the product of two tables, or of rows of tables: first · second′."""
        if not self.shards.are_several:
            return first @ second.T
        largest, rest = slice(self.n_largest), slice(self.n_largest, None)
        return self.shards.sum(first[..., largest] @ second[..., largest].T) + first[..., rest] @ second[..., rest].T

    def codes(self) -> list[np.ndarray]:
        """For each effect, the largest first, each row's column of a table."""
        if not self.n_largest:
            return []
        sizes = np.concatenate([np.diff(block.starts) for block in self.blocks])
        others = np.hstack([block.codes for block in self.blocks]).astype(np.intp)
        return [np.repeat(np.arange(self.n_largest), sizes), *(self.n_largest + others)]

    def table(self, n_variables: int) -> np.ndarray:
        return np.zeros((n_variables, len(self.levels)))

    def spread(self, table: np.ndarray, block: Block, onto: np.ndarray | None = None) -> np.ndarray:
        """Dπ on the block's rows for each row π of the table, added to `onto` if that is given."""
        out = np.zeros((len(table), block.size)) if onto is None else onto
        sweeps.spread(table[:, block.levels], table[:, self.n_largest :], block.level, block.codes, out)
        return out

    def totals(self, values: np.ndarray) -> np.ndarray:
        """D′v as a table, for each row v of `values`."""
        table = self.table(len(values))
        table[:, self.n_largest :] = self.total(lambda block: self.collect(block, values[:, block.rows], table))
        return table

    def collect(self, block: Block, values: np.ndarray, table: np.ndarray) -> np.ndarray:
        """Write the largest effect's sums of the block's values into the table; return the other levels' sums."""
        rest = np.zeros((len(values), self.n_rest))
        sweeps.collect(values, block.starts, block.codes, table[:, block.levels], rest)
        return rest

    def eliminate(self, block: Block, weights: np.ndarray, weighted: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Sweep the largest effect out of w·x in place and into the table `means`; return the other levels' sums."""
        rest = np.zeros((len(weighted), self.n_rest))
        sweeps.eliminate(weighted, weights, block.starts, block.level, block.codes, means[:, block.levels], rest)
        return rest

    @cached_property
    def cells(self) -> Cells | None:
        """The cells, if there are two effects that meet so seldom that a sparse matrix of them pays."""
        has_two_effects = len(self.blocks[0].codes) == 1
        if self.shards.are_several or not has_two_effects or self.n_rows > 100 * self.n_largest or self.n_rest < 100:
            return None
        n_meetings = self.total(lambda block: count_meetings(block.starts, block.codes[0], self.n_rest))
        if n_meetings > _MEETINGS_A_ROW * self.n_rows:
            return None
        starts = np.concatenate([*(block.rows.start + block.starts[:-1] for block in self.blocks), [self.n_rows]])
        return Cells(starts.astype(np.uint32), np.concatenate([block.codes[0] for block in self.blocks]), self.n_rest)
