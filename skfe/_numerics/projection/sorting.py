"""Sorts rows by their level, and cuts them into blocks."""

from itertools import pairwise

import numpy as np

from skfe._core.jit import Codes, CodesOut, Flags, RowsOut, kernel
from skfe._core.shards import NOT_SHARDED, Shards, Sharing
from skfe._core.threads import SERIAL_ROWS, each
from skfe._numerics.projection.layout import Block, Effects

_BLOCK_ROWS = 32_768  # a block's temporaries stay in cache, and its work dwarfs the interpreter's


def arrange(
    codes: np.ndarray, n_levels: int, keep: np.ndarray, sharing: Sharing = NOT_SHARDED
) -> tuple[np.ndarray, Effects]:
    """Order the kept rows for the solver. `codes` has shape (effects, rows) and numbers all levels in one sequence."""
    shards = sharing.shards
    if not len(codes):
        return _arrange_without_effects(keep, shards)
    counts = [count_rows(effect, n_levels, keep) for effect in codes]
    levels = [np.flatnonzero(sharing.merge(np.logical_or, count > 0)) for count in counts]
    largest = int(np.argmax([len(found) for found in levels])) if sharing.effect is None else sharing.effect
    others = [k for k in range(len(codes)) if k != largest]
    rows, starts = sort_rows(codes[largest], counts[largest], keep)

    all_levels = np.concatenate([levels[k] for k in [largest, *others]])
    rest = all_levels[len(levels[largest]) :]
    renumbered = np.zeros(n_levels, np.uint32)
    renumbered[rest] = np.arange(len(rest))

    def make_block(block_levels: slice) -> Block:
        block_starts = starts[block_levels.start : block_levels.stop + 1]
        block_rows = slice(int(block_starts[0]), int(block_starts[-1]))
        block_codes = np.empty((len(others), block_rows.stop - block_rows.start), np.uint32)
        for position, k in enumerate(others):
            block_codes[position] = renumbered.take(codes[k].take(rows[block_rows]))
        level = np.repeat(np.arange(len(block_starts) - 1, dtype=np.uint32), np.diff(block_starts))
        return Block(block_rows, block_levels, block_starts - block_starts[0], level, block_codes)

    blocks = each(make_block, _runs(np.unique(np.searchsorted(starts, _even_cuts(len(rows), len(rest))))))
    n_largest = len(levels[largest])
    return rows, Effects(tuple(blocks), all_levels, n_largest, shards.sum(n_largest), shards.sum(len(rows)), shards)


def count_rows(codes: np.ndarray, n_levels: int, keep: np.ndarray) -> np.ndarray:
    """The number of kept rows in each level."""
    counts = np.zeros(n_levels, np.uint32)
    _count(codes, keep, counts)
    return counts


def sort_rows(codes: np.ndarray, counts: np.ndarray, keep: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The kept rows in the order of their codes (a counting sort), and where each level that has any begins."""
    ends = np.cumsum(counts, dtype=np.uint32)
    rows = np.empty(ends[-1], np.intp)
    _place(codes, keep, ends - counts, rows)
    return rows, np.append(np.uint32(0), ends[counts > 0])


def _arrange_without_effects(keep: np.ndarray, shards: Shards) -> tuple[np.ndarray, Effects]:
    rows = np.flatnonzero(keep)
    blocks = []
    for run in _runs(_even_cuts(len(rows), n_rest=0)):
        no_codes = np.empty((0, run.stop - run.start), np.uint32)
        blocks.append(
            Block(run, levels=slice(0, 0), starts=np.zeros(1, np.uint32), level=np.empty(0, np.uint32), codes=no_codes)
        )
    no_levels = np.empty(0, np.intp)
    return rows, Effects(
        tuple(blocks), no_levels, n_largest=0, n_largest_in_all=0, n_rows_in_all=shards.sum(len(rows)), shards=shards
    )


def _even_cuts(n_rows: int, n_rest: int) -> np.ndarray:
    """Each block keeps its own sums for all other levels, so it must be much longer than they are many."""
    n_blocks = 1
    if n_rows >= SERIAL_ROWS:
        size = max(_BLOCK_ROWS, 4 * n_rest)
        n_blocks = 2 * int(np.ceil(n_rows / (2 * size)))  # an even number keeps two cores busy to the end
    return np.linspace(0, n_rows, n_blocks + 1).astype(np.uint32)


def _runs(cuts: np.ndarray) -> list[slice]:
    return [slice(first, last) for first, last in pairwise(cuts.tolist())]


@kernel
def _count(codes: Codes, keep: Flags, counts: CodesOut) -> None:
    for r in range(len(codes)):
        counts[codes[r]] += keep[r]


@kernel
def _place(codes: Codes, keep: Flags, cursor: CodesOut, rows: RowsOut) -> None:
    for r in range(len(codes)):
        if keep[r]:
            rows[cursor[codes[r]]] = r
            cursor[codes[r]] += 1
