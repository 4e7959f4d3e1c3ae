"""The Schur complement as a sparse matrix, for two effects that seldom meet, as workers and firms do.

A *cell* is a worker and a firm that share rows. Two firms *meet* in each worker who has a cell with both. The cells and
the meetings are found once, and each set of weights then only fills them in.
"""

import numpy as np

from skfe._core.jit import Codes, CodesOut, Run, VectorOut, kernel, summing_kernel
from skfe._core.threads import each
from skfe._numerics.projection.linalg import Operator


class Cells:
    """The rows of the largest effect's level i are ``starts[i]:starts[i + 1]``, and `codes` has their other level."""

    def __init__(self, starts: np.ndarray, codes: np.ndarray, n_rest: int) -> None:
        self._of_row = np.empty(len(codes), np.uint32)
        cell_starts = np.zeros(len(starts), np.uint32)
        rest = np.empty(len(codes), np.uint32)
        _number_cells(starts, codes, n_rest, self._of_row, cell_starts, rest)
        self._sizes = np.diff(cell_starts)
        self._rest = rest[: cell_starts[-1]].astype(np.intp)

        # Each pair of a worker's cells, and its entry in the lower triangle.
        cells = np.arange(len(self._rest))
        n_earlier = cells - np.repeat(cell_starts[:-1], self._sizes)
        self._later = np.repeat(cells, n_earlier)
        self._earlier = self._later - (np.repeat(np.cumsum(n_earlier), n_earlier) - np.arange(len(self._later)))
        first, second = self._rest[self._later], self._rest[self._earlier]
        keys = np.maximum(first, second) * n_rest + np.minimum(first, second)
        keys, self._entry = np.unique(keys, return_inverse=True)
        self._row_starts = np.searchsorted(keys, n_rest * np.arange(n_rest + 1)).astype(np.uint32)
        self._columns = (keys % n_rest).astype(np.uint32)

    def schur(self, weights: np.ndarray, largest_totals: np.ndarray, totals: np.ndarray) -> tuple[Operator, np.ndarray]:
        """A function that multiplies by S, and the diagonal of S."""
        shares = np.zeros(len(self._rest))
        _sum_by_cell(weights, self._of_row, shares)
        shares /= np.repeat(np.sqrt(largest_totals), self._sizes)
        diagonal = totals - np.bincount(self._rest, shares**2, len(totals))
        overlaps = np.bincount(self._entry, shares.take(self._later) * shares.take(self._earlier))

        def apply_to(vector: np.ndarray) -> np.ndarray:
            image = diagonal * vector
            _subtract_product(overlaps.astype(float, copy=False), self._row_starts, self._columns, vector, image)
            return image

        return lambda vectors: np.array(each(apply_to, list(np.ascontiguousarray(vectors)))), diagonal


@kernel
def count_meetings(starts: Codes, codes: Codes, n_rest: int) -> int:
    """The sum of the squared number of cells of each of the largest effect's levels."""
    last_seen_in = np.full(n_rest, -1)
    n_meetings = 0
    for i in range(len(starts) - 1):
        n_cells = 0
        for r in range(starts[i], starts[i + 1]):
            n_cells += last_seen_in[codes[r]] != i
            last_seen_in[codes[r]] = i
        n_meetings += n_cells**2
    return n_meetings


@kernel
def _number_cells(
    starts: Codes, codes: Codes, n_rest: int, of_row: CodesOut, cell_starts: CodesOut, rest: CodesOut
) -> None:
    """Fill in each row's cell, where each worker's cells begin, and each cell's firm."""
    latest_cell = np.full(n_rest, -1)
    n_cells = 0
    for i in range(len(starts) - 1):
        for r in range(starts[i], starts[i + 1]):
            if latest_cell[codes[r]] < cell_starts[i]:
                latest_cell[codes[r]] = n_cells
                rest[n_cells] = codes[r]
                n_cells += 1
            of_row[r] = latest_cell[codes[r]]
        cell_starts[i + 1] = n_cells


@kernel
def _sum_by_cell(weights: Run, of_row: Codes, sums: VectorOut) -> None:
    for r in range(len(weights)):
        sums[of_row[r]] += weights[r]


@summing_kernel
def _subtract_product(values: Run, row_starts: Codes, columns: Codes, vector: Run, image: VectorOut) -> None:
    """Of a vector and a symmetric matrix with a zero diagonal, whose lower triangle is given."""
    for i in range(len(vector)):
        row_sum = 0.0
        value = vector[i]
        for e in range(row_starts[i], row_starts[i + 1]):
            row_sum += values[e] * vector[columns[e]]
            image[columns[e]] -= values[e] * value
        image[i] -= row_sum
