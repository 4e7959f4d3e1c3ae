"""Weidner and Zylkin's (2021) clustered errors, which undo what fitting the effects took out of the residuals."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from skfe._core.nesting import is_same_grouping
from skfe._numerics.inference.information import Information
from skfe._numerics.projection.linalg import pivoted_cholesky
from skfe.exceptions import ParameterError

_MOST_LEVELS = 12_000  # whose matrix takes over a gigabyte
_ENTRIES_AT_ONCE = 2_000_000


def leveraged_squares(information: Information, clusters: np.ndarray) -> np.ndarray:
    """G/(G − 1) Σ X̃′(I − R)⁻¹ vv′X̃ over the G clusters, where R is a cluster's block of the hat matrix.

    An effect that is the cluster is taken out by demeaning, and is no part of R.
    """
    sample = information.sample
    _, cluster, sizes = np.unique(clusters.take(sample.rows), return_inverse=True, return_counts=True)
    all_codes = sample.effects.codes()
    codes = [effect for effect in all_codes if not is_same_grouping(effect, cluster)]
    is_demeaned = len(codes) < len(all_codes)
    levels, numbers = np.unique(np.array(codes, np.intp), return_inverse=True)
    if len(levels) > _MOST_LEVELS:
        raise ParameterError(
            f"vcov='leverage' inverts a matrix of all levels beside the clusters' own, and takes {_MOST_LEVELS:,} of "
            f"them at most, but this model has {len(levels):,}. Use vcov='cluster'; with so many, they differ little."
        )
    numbers = numbers.reshape(len(codes), len(cluster))
    inverse = _invert_dummies(numbers, len(levels), information.omega, cluster if is_demeaned else None)
    residualised = np.hstack(sample.effects.each(information.residualised)).T

    def squares_of(rows: np.ndarray) -> np.ndarray:
        """For clusters of one size. `rows` has the shape (clusters, size)."""
        omega, X = information.omega[rows], residualised[rows]
        hat = np.zeros((*rows.shape, rows.shape[1]))
        for first in numbers[:, rows]:
            for second in numbers[:, rows]:
                hat += inverse[first[:, :, None], second[:, None, :]]
        if is_demeaned:
            demean = np.eye(rows.shape[1]) - (omega / omega.sum(axis=1, keepdims=True))[:, None, :]
            hat = demean @ hat @ demean.mT
        hat += X @ information.bread @ X.mT
        # In units of √ω the block is symmetric. Where a row is fitted exactly, its residual stays zero.
        root = np.sqrt(omega)[:, :, None]
        values, vectors = np.linalg.eigh(np.eye(rows.shape[1]) - root * hat * root.mT)
        residuals = information.score[rows][:, :, None]
        divisors = np.where(values > 1e-9, values, np.inf)[..., None]
        restored = root * (vectors @ (vectors.mT @ (residuals / root) / divisors))
        return (X.mT @ restored)[:, :, 0].T @ (X.mT @ residuals)[:, :, 0]

    order = np.argsort(cluster, kind="stable")
    starts = np.cumsum(sizes) - sizes
    total = np.zeros(information.bread.shape)
    for size in np.unique(sizes):
        rows = order[starts[sizes == size, None] + np.arange(size)]
        for part in np.array_split(rows, min(len(rows), rows.size * size // _ENTRIES_AT_ONCE + 1)):
            total += squares_of(part)
    n_clusters = np.count_nonzero(sizes > 1) if is_demeaned else len(sizes)  # a singleton tells nothing
    return total * n_clusters / max(n_clusters - 1, 1)


def _invert_dummies(numbers: np.ndarray, n_levels: int, omega: np.ndarray, cluster: np.ndarray | None) -> np.ndarray:
    """A generalised inverse of D′ΩD, with D demeaned within the clusters if they are given."""
    inverse = np.zeros((n_levels, n_levels))
    if not n_levels:
        return inverse
    rows = np.arange(len(omega))
    D = sparse.csr_array((np.ones(numbers.size), (np.tile(rows, len(numbers)), numbers.ravel())))
    gram = D.T @ D.multiply(omega[:, None])
    root = np.sqrt(gram.diagonal())
    if cluster is not None:
        sums = sparse.csr_array((omega / np.sqrt(np.bincount(cluster, omega))[cluster], (cluster, rows))) @ D
        gram = gram - sums.T @ sums
    factor, kept = pivoted_cholesky(gram.toarray() / root / root[:, None], tol=1e-11)
    if len(kept):
        upper = np.triu(lapack.dpotri(factor)[0])
        inverse[np.ix_(kept, kept)] = (upper + np.triu(upper, 1).T) / root[kept] / root[kept, None]
    return inverse
