"""Solvers for symmetric systems that are positive semi-definite, but may be singular."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from skfe._core.jit import Matrix, MatrixOut, summing_kernel

_FEW_VARIABLES = 16  # beyond which BLAS multiplies long rows faster than a plain loop does
_ROWS_IN_CACHE = 256

Operator = Callable[[np.ndarray], np.ndarray]  # multiplies each row of its argument by a matrix


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """R with R′R the inverse of the matrix. Eigenvalues lost in rounding are raised, so that R is always finite."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    floor = max(1e-15 * values.max(initial=0), 1e-100)
    return vectors.T / np.sqrt(np.maximum(values, floor))[:, None]


def inverse(matrix: np.ndarray) -> np.ndarray:
    """The inverse of a well-scaled information matrix."""
    root = inverse_root(matrix)
    return root.T @ root


class Spectrum(NamedTuple):
    """A symmetric matrix's eigenvalues and vectors, in units of `scale`, so that the variables' own do not matter."""

    values: np.ndarray
    vectors: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray, scale: np.ndarray) -> "Spectrum":
        values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
        return cls(values, vectors, scale)

    def root(self) -> np.ndarray:
        """The scaled matrix's symmetric root, free of the vectors' signs. Negative eigenvalues count as zero."""
        return (self.vectors * np.sqrt(np.maximum(self.values, 0))) @ self.vectors.T

    def directions(self, floor: float) -> np.ndarray:
        """In its columns, the uncorrelated combinations of unit variance. Eigenvalues within the floor have none."""
        sizes = abs(self.values)
        return self.vectors[:, sizes > floor] / np.sqrt(sizes[sizes > floor]) / self.scale[:, None]


def pivoted_cholesky(scaled: np.ndarray, tol: float) -> tuple[np.ndarray, np.ndarray]:
    """The upper factor among some rows that span the others, and their numbers. The matrix may be overwritten."""
    if scaled.diagonal().max(initial=0) <= tol:  # LAPACK accepts the first pivot untested
        return np.empty((0, 0)), np.empty(0, np.intp)
    factor, order, rank, _ = lapack.dpstrf(scaled, tol=tol, overwrite_a=True)
    return factor[:rank, :rank], order[:rank] - 1


def independent(gram: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """A mask of dummies that span the others, given their Gram matrix and their weights."""
    chosen = np.zeros(len(gram), bool)
    root = np.sqrt(np.where(sizes > 0, sizes, 1.0))
    _, kept = pivoted_cholesky(gram / root / root[:, None], tol=1e-10)
    chosen[kept] = True
    return chosen


def solve_pivoted(matrix: np.ndarray, rhs: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """One solution for each row of `rhs`, by pivoted Cholesky. Pivots that vanish against `scale` are left at zero."""
    root = np.sqrt(scale)
    factor, kept = pivoted_cholesky(matrix / root / root[:, None], tol=1e-12)
    solution = np.zeros_like(rhs)
    if len(kept):
        solved, _ = lapack.dpotrs(factor, (rhs / root)[:, kept].T)
        solution[:, kept] = solved.T
    return solution / root


def conjugate_gradients(
    apply: Operator, rhs: np.ndarray, preconditioner: np.ndarray, goal: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Solve for all rows of `rhs` together, each until its preconditioned squared residual is below its `goal`.

    Returns the solutions, and whether all got there.
    """
    solution = np.zeros_like(rhs)
    residual = rhs.copy()
    direction = residual * preconditioner
    size = np.vecdot(residual, direction)
    active = np.arange(len(rhs))
    reached = True
    for _ in range(200 + 5 * rhs.shape[1]):
        going = size > goal[active]
        if not going.all():
            active, residual, direction, size = active[going], residual[going], direction[going], size[going]
        if not len(active):
            return solution, reached
        image = apply(direction)
        curvature = np.vecdot(direction, image)
        sound = curvature > 1e-14 * size  # else rounding has taken over, and this row stops where it is
        reached = reached and bool(sound.all())
        length = np.divide(size, curvature, out=np.zeros_like(size), where=sound)[:, None]
        solution[active] += length * direction
        residual -= length * image
        scaled = residual * preconditioner
        previous = size
        size = np.where(sound, np.vecdot(residual, scaled), 0.0)
        direction = scaled + (size / previous)[:, None] * direction
    return solution, False


def symmetric_products(first: np.ndarray, second: np.ndarray, rows: slice | None = None) -> np.ndarray:
    """first · second[:, rows]′, where that is known to be symmetric. Both have the shape (variables, rows)."""
    rows = rows or slice(0, second.shape[1])
    if len(first) > _FEW_VARIABLES or not (first.flags.c_contiguous and second.flags.c_contiguous):
        return first @ second[:, rows].T
    products = np.zeros((len(first), len(first)))
    _add_products(first, second, rows.start, products)
    return products


@summing_kernel
def _add_products(first: Matrix, second: Matrix, start: int, products: MatrixOut) -> None:
    for begin in range(0, first.shape[1], _ROWS_IN_CACHE):
        end = min(begin + _ROWS_IN_CACHE, first.shape[1])
        for j in range(len(first)):
            for k in range(j + 1):
                total = 0.0
                for r in range(np.uintp(begin), np.uintp(end)):  # with unsigned positions the loop is vectorised
                    total += first[j, r] * second[k, np.uintp(start) + r]
                products[j, k] += total
                products[k, j] = products[j, k]
