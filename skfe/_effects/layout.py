"""The dummy matrix D, never formed: rows sorted by the effect with the most levels, and cut into blocks."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from skfe._effects import sweeps
from skfe._jit import Codes, CodesOut, Flags, RowsOut, kernel
from skfe._threads import SERIAL_ROWS, each, total

_BLOCK_ROWS = 32_768  # a block's temporaries stay in cache, and its work dwarfs the interpreter's


@dataclass(frozen=True)
class Block:
    """A run of rows that holds whole levels of the lead effect."""

    rows: slice
    levels: slice
    starts: np.ndarray  # where each lead level begins, counted from the block's first row
    codes: np.ndarray  # (other effects, rows)

    @property
    def size(self) -> int:
        return self.rows.stop - self.rows.start


@dataclass(frozen=True)
class Effects:
    """The effects of a sample. A *table* has one column for each level, the lead effect's first."""

    blocks: tuple[Block, ...]
    levels: np.ndarray  # the problem's number for each column of a table
    n_lead: int

    @property
    def n_rows(self) -> int:
        return self.blocks[-1].rows.stop

    @property
    def n_rest(self) -> int:
        return len(self.levels) - self.n_lead

    def table(self, n_variables: int) -> np.ndarray:
        return np.zeros((n_variables, len(self.levels)))

    def spread(self, table: np.ndarray, block: Block, onto: np.ndarray | None = None) -> np.ndarray:
        """Dπ on the block's rows for each row π of the table, added to `onto` if that is given."""
        out = np.zeros((len(table), block.size)) if onto is None else onto
        sweeps.spread(table[:, block.levels], table[:, self.n_lead :], block.starts, block.codes, out)
        return out

    def totals(self, values: np.ndarray) -> np.ndarray:
        """D′v as a table, for each row v of `values`."""
        table = self.table(len(values))

        def collect(block: Block) -> tuple[np.ndarray]:
            rest = np.zeros((len(values), self.n_rest))
            sweeps.collect(values[:, block.rows], block.starts, block.codes, table[:, block.levels], rest)
            return (rest,)

        (table[:, self.n_lead :],) = total(collect, self.blocks)
        return table

    def eliminate(self, block: Block, weights: np.ndarray, weighted: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Sweep the lead effect out of w·x in place and into the table `means`; return the other levels' sums."""
        rest = np.zeros((len(weighted), self.n_rest))
        sweeps.eliminate(weighted, weights, block.starts, block.codes, means[:, block.levels], rest)
        return rest

    @cached_property
    def cells(self) -> tuple[sparse.csr_array, np.ndarray] | None:
        """Which pairs of levels meet, and each row's pair, if two effects meet so seldom that this pays."""
        if len(self.blocks[0].codes) != 1 or self.n_rows > 100 * self.n_lead or self.n_rest < 100:
            return None

        def find(block: Block) -> tuple[np.ndarray, np.ndarray]:
            lead = np.repeat(np.arange(block.levels.start, block.levels.stop), np.diff(block.starts))
            key = lead * self.n_rest + block.codes[0]
            order = np.argsort(key, kind="stable")
            first = np.diff(key[order], prepend=-1) > 0
            cell = np.empty(block.size, np.intp)
            cell[order] = np.cumsum(first) - 1
            return key[order[first]], cell

        keys, cells = zip(*each(find, self.blocks))
        lead, rest = np.divmod(np.concatenate(keys), self.n_rest)
        counts = np.bincount(lead)
        if counts @ counts > 4 * self.n_rows:
            return None
        pattern = (np.ones(len(rest)), rest.astype(np.int32), np.append(0, np.cumsum(counts)).astype(np.int32))
        offsets = np.cumsum([0, *map(len, keys)])
        return sparse.csr_array(pattern), np.concatenate([cell + offset for cell, offset in zip(cells, offsets)])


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


def arrange(codes: np.ndarray, n_levels: int, keep: np.ndarray) -> tuple[np.ndarray, Effects]:
    """Order the kept rows for the solver. `codes` has shape (effects, rows) and numbers all levels in one sequence."""
    if not len(codes):
        rows = np.flatnonzero(keep)
        cuts, no_levels = _cuts(len(rows), 0).tolist(), np.zeros(1, np.uint32)
        plain = (Block(slice(a, b), slice(0, 0), no_levels, np.empty((0, b - a), np.uint32)) for a, b in pairwise(cuts))
        return rows, Effects(tuple(plain), np.empty(0, np.intp), 0)

    counts = [count_rows(effect, n_levels, keep) for effect in codes]
    levels = [np.flatnonzero(count) for count in counts]
    lead = int(np.argmax([len(found) for found in levels]))
    others = [k for k in range(len(codes)) if k != lead]
    rows, starts = sort_rows(codes[lead], counts[lead], keep)
    rest = np.concatenate([levels[lead][:0], *(levels[k] for k in others)])
    renumbered = np.zeros(n_levels, np.uint32)
    renumbered[rest] = np.arange(len(rest))

    def cut(bounds: tuple[int, int]) -> Block:
        first, last = bounds
        span = slice(int(starts[first]), int(starts[last]))
        block_codes = np.empty((len(others), span.stop - span.start), np.uint32)
        for out, k in zip(block_codes, others):
            out[:] = renumbered.take(codes[k].take(rows[span]))
        return Block(span, slice(first, last), starts[first : last + 1] - starts[first], block_codes)

    bounds = np.unique(np.searchsorted(starts, _cuts(len(rows), len(rest)))).tolist()
    blocks = each(cut, list(pairwise(bounds)))
    return rows, Effects(tuple(blocks), np.concatenate([levels[lead], rest]), len(levels[lead]))


def _cuts(n_rows: int, n_rest: int) -> np.ndarray:
    """Even cuts. Each block keeps its own sums for all other levels, so it must be much longer than they are many."""
    n_blocks = 1 if n_rows < SERIAL_ROWS else 2 * -(-n_rows // (2 * max(_BLOCK_ROWS, 4 * n_rest)))
    return np.linspace(0, n_rows, n_blocks + 1).astype(np.uint32)
