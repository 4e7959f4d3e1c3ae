"""Whether the clusters can show a variance: how many are behind an estimate, and whether they hold whole levels."""

from collections.abc import Sequence

import numpy as np

from skfe._core.problem import Problem
from skfe._core.shards import IN_MEMORY
from skfe._numerics.inference.covariance import FEW_CLUSTERS, RunSums, Sampling, intersect, squares_by, sum_runs
from skfe._numerics.inference.information import Information
from skfe._numerics.projection.layout import Block
from skfe._numerics.projection.sweeps import level_sums

_MUCH_OF_A_LEVEL = 0.2  # clustered sums of the scores lose about this share of their variance, if a cluster holds it


def count_equal_clusters(sizes: np.ndarray, rows: np.ndarray, sampling: Sampling) -> float:
    """As how many equal ones the clusters count, by their shares of these rows' sizes, in the poorest dimension."""
    counts = []
    for k, codes in enumerate(sampling.clusters):
        squares = squares_by(codes.take(rows), sizes[None], sampling.shards, is_local=k in sampling.local_clusters)
        counts.append(sampling.shards.sum(sizes.sum()) ** 2 / squares.item())
    return min(counts, default=np.inf)


def count_clusters_behind(combinations: np.ndarray, information: Information, sampling: Sampling) -> np.ndarray:
    """The effective number of clusters for each combination of the coefficients."""
    sample = information.sample
    slopes = combinations @ information.to_coef @ information.bread
    totals = np.vecdot(slopes, combinations @ information.to_coef)  # Σγ is about the variance itself
    slopes /= np.sqrt(np.where(totals > 0, totals, 1.0))[:, None]

    def shares_of(block: Block) -> RunSums:
        gamma = slopes @ information.residualised(block)
        gamma *= gamma
        gamma *= information.omega[block.rows]
        return sum_runs(gamma, sample.rows[block.rows], sampling)

    return effective_number(sample.effects.each(shares_of), sampling)


def effective_number(runs: Sequence[RunSums], sampling: Sampling) -> np.ndarray:
    """For each of some estimates, as how many equal clusters or rows those that identify it count.

    That is Carter, Schnepel and Steigerwald's (2017) (Σγ)²/Σγ², where γ is what a cluster adds to the estimate's
    variance under the model. It is the least of all dimensions that have many clusters.
    """
    shards = sampling.shards
    gamma, rows = np.hstack([run.sums for run in runs]), np.concatenate([run.first_rows for run in runs])
    squares = [] if sampling.clusters else [shards.sum(np.sum([run.squares for run in runs], axis=0))]
    for k, codes in enumerate(sampling.clusters):
        if sampling.count_clusters(k, rows) >= FEW_CLUSTERS:
            is_local = k in sampling.local_clusters
            squares.append(squares_by(codes.take(rows), gamma, shards, is_local=is_local).diagonal())
    sums = shards.sum(gamma.sum(axis=1))
    return np.where(sums > 0, sums**2, 1.0) / np.max([np.full(len(gamma), 1e-100), *squares], axis=0)


def clusters_hold_levels(problem: Problem) -> bool:
    """Whether a row's cluster holds much of the rest of its level, in some effect."""
    if not problem.clusters:
        return False
    sharing = problem.sharing
    sizes = sharing.merge(np.add, level_sums(np.ones(problem.n_rows), problem.codes, problem.n_levels))
    for k, levels in enumerate(problem.codes.astype(np.intp)):
        roots = sizes[levels][None] ** -0.5  # the square of their sum in a cell counts its pairs of rows, by level size
        for dimension, clusters in enumerate(problem.clusters):
            is_local = k == sharing.effect or dimension in problem.local_clusters
            cells = intersect(levels - problem.bounds[k], clusters, IN_MEMORY if is_local else problem.shards)
            pairs = squares_by(cells, roots, problem.shards, is_local=is_local).item() - problem.level_counts[k]
            if pairs > _MUCH_OF_A_LEVEL * problem.n_rows_in_all:
                return True
    return False
