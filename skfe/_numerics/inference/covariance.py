"""Covariances of the coefficients, and the sums of squared scores that partial effects use too."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from skfe._core.problem import Problem, is_constant
from skfe._core.shards import IN_MEMORY, Shards
from skfe._core.threads import each
from skfe._numerics.inference.information import Information, information_at
from skfe._numerics.inference.leverage import leveraged_squares
from skfe._numerics.projection.layout import Block
from skfe._numerics.projection.linalg import Spectrum, inverse, symmetric_products
from skfe._numerics.projection.normalisation import count_identified, link_effects
from skfe._numerics.solve.sample import Sample
from skfe.exceptions import DataError

FEW_CLUSTERS = 10  # with fewer, the sum of their squares is no estimate of a variance
_LEAST_RESIDUAL = 1e-2  # in the index. Against it, the solver's error in an exact fit counts as a variance of zero.
_ZERO_VARIANCE = 1e-10  # of the usual one. Scores that cancel within every cluster leave this much rounding.
_ROUNDING = 1e-10  # of the largest eigenvalue. A negative one within this needs no repair.

Scores = Callable[[Block], np.ndarray]  # shape (variables, rows), computed a block at a time to save memory


@dataclass(frozen=True)
class Sampling:
    """How rows depend on each other: the kind of covariance, and each complete row's clusters."""

    kind: str
    clusters: Sequence[np.ndarray] = ()
    local_clusters: Sequence[int] = ()  # as in a problem
    shards: Shards = IN_MEMORY

    @classmethod
    def of(cls, problem: Problem, kind: str) -> "Sampling":
        return cls(kind, problem.clusters, problem.local_clusters, problem.shards)

    @property
    def repeats_rows(self) -> bool:
        """Whether a weight counts as that many rows. Otherwise it scales one row's score, as a survey weight does."""
        return self.kind in ("hessian", "opg")

    def count_clusters(self, k: int, rows: np.ndarray) -> int:
        """The clusters of the k-th dimension that these rows have, in all shards."""
        codes = self.clusters[k]
        if k in self.local_clusters:
            return self.shards.count(np.bincount(codes[rows]))
        n_codes = self.shards.max(codes.max()) + 1
        return int(np.count_nonzero(self.shards.sum(np.bincount(codes[rows], minlength=n_codes))))


class Squares(NamedTuple):
    """Σ ss′ for some scores."""

    matrix: np.ndarray
    of_rows: np.ndarray  # about what its diagonal would be if the rows were independent


def kind_of_covariance(vcov: str, has_clusters: bool) -> str:
    """What a `vcov` comes to. Naming clusters implies clustering, and with none each row is its own."""
    if has_clusters:
        return vcov if vcov in ("dyadic", "leverage") else "cluster"
    return "robust" if vcov in ("cluster", "leverage") else vcov


class Covariance(NamedTuple):
    matrix: np.ndarray
    repaired: bool = False  # whether it had negative eigenvalues
    unknown: np.ndarray | None = None  # a mask of the variances that came out as zero or less
    of_scale: float = np.nan  # beside the coefficients' covariance, the variance of a family's scale

    def of_combinations(self, combinations: np.ndarray) -> "Covariance":
        """The covariance of linear combinations. One is unknown if any of its parts is."""
        unknown = None if self.unknown is None else (combinations != 0) @ self.unknown
        return Covariance(combinations @ self.matrix @ combinations.T, self.repaired, unknown)

    def with_entries_of(self, other: "Covariance", chosen: np.ndarray) -> "Covariance":
        """The other's rows and columns for the estimates of a mask."""
        ours, theirs = (np.zeros(len(chosen), bool) if part.unknown is None else part.unknown for part in (self, other))
        matrix = np.where(chosen | chosen[:, None], other.matrix, self.matrix)
        return Covariance(matrix, self.repaired or other.repaired, np.where(chosen, theirs, ours))


def coefficient_covariance(problem: Problem, information: Information, sampling: Sampling) -> Covariance:
    """The covariance of the problem's coefficients, without a small-sample factor."""
    sample = information.sample
    if sample.family.has_scale:  # by the convention for the tobit
        information = information_at(sample, information.solution, expected=False)
    bread = information.bread
    if sampling.kind == "hessian":
        V = bread * _residual_variance(problem, information) if sample.family.is_quadratic else bread
    elif sampling.kind == "opg":
        V = inverse(sum_of_squares(information.scores, sample, sampling).matrix)
    elif sampling.kind == "leverage":
        V = bread @ leveraged_squares(information, *sampling.clusters) @ bread
    else:
        V = bread @ sum_of_squares(information.scores, sample, sampling).matrix @ bread

    of_scale = float(V[-1, -1]) if sample.family.has_scale else np.nan
    to_coef = information.to_coef
    V = to_coef @ V @ to_coef.T
    V = (V + V.T) / 2
    if sampling.repeats_rows:
        return Covariance(V, of_scale=of_scale)
    score, omega = information.score, information.omega
    squares, omega_squares, omega_sum = sample.shards.sum((score @ score, omega @ omega, omega.sum()))
    dispersion = max(squares, omega_squares * (_LEAST_RESIDUAL * sample.family.scale) ** 2) / omega_sum
    return repair(V, scale=np.sqrt(dispersion * np.vecdot(to_coef @ bread, to_coef)))._replace(of_scale=of_scale)


def sum_of_squares(scores: Scores, sample: Sample, sampling: Sampling) -> Squares:
    """Σ ss′ for weighted scores, over the clusters if there are any."""
    if sampling.clusters:
        runs = sample.effects.each(lambda block: sum_runs(scores(block), sample.rows[block.rows], sampling))
        return squares_of_runs(runs, sampling)

    counts_rows = sampling.repeats_rows and not is_constant(sample.weights, 1.0)

    def square(block: Block) -> np.ndarray:
        s = scores(block)
        return symmetric_products(s / sample.weights[block.rows] if counts_rows else s, s)

    matrix = sample.effects.total(square)
    return Squares(matrix, matrix.diagonal())


def on_all_rows(scores: Scores, sample: Sample, n_rows: int) -> np.ndarray:
    """The scores of all complete rows. One that was removed from the sample has zeros."""
    of_sample = np.hstack(sample.effects.each(scores))
    values = np.zeros((len(of_sample), n_rows))
    values[:, sample.rows] = of_sample
    return values


class RunSums(NamedTuple):
    """Scores, summed over each run of neighbouring rows that share all their clusters. That saves time and memory."""

    sums: np.ndarray  # (variables, runs)
    first_rows: np.ndarray
    squares: np.ndarray  # of the rows' own scores, summed for each variable


def sum_runs(scores: np.ndarray, rows: np.ndarray, sampling: Sampling) -> RunSums:
    is_first = np.zeros(len(rows), bool)
    is_first[:1] = True
    for codes in sampling.clusters:
        of_rows = codes.take(rows)
        is_first[1:] |= of_rows[1:] != of_rows[:-1]
    sums = scores if is_first.all() else np.add.reduceat(scores, np.flatnonzero(is_first), axis=1)
    return RunSums(sums, rows[is_first], np.vecdot(scores, scores))


def squares_of_runs(runs: Sequence[RunSums], sampling: Sampling) -> Squares:
    first_rows = np.concatenate([run.first_rows for run in runs])
    clusters = [codes.take(first_rows) for codes in sampling.clusters]
    matrix = clustered_squares(np.hstack([run.sums for run in runs]), replace(sampling, clusters=clusters))
    return Squares(matrix, sampling.shards.sum(np.sum([run.squares for run in runs], axis=0)))


def squares_of_rows(scores: np.ndarray, weights: np.ndarray, sampling: Sampling) -> Squares:
    """The same sum, for the weighted scores of all complete rows."""
    of_rows = sampling.shards.sum(np.vecdot(scores, scores))
    if sampling.clusters:
        return Squares(clustered_squares(scores, sampling), of_rows)
    return Squares(sampling.shards.sum((scores / weights if sampling.repeats_rows else scores) @ scores.T), of_rows)


def clustered_squares(scores: np.ndarray, sampling: Sampling) -> np.ndarray:
    """Σ ss′ over all pairs of rows that may correlate, for scores of shape (variables, rows)."""
    if not len(scores):
        return np.zeros((0, 0))
    if sampling.kind == "dyadic":
        return _dyadic_squares(scores, sampling)
    return _multiway_squares(scores, sampling)


def _multiway_squares(scores: np.ndarray, sampling: Sampling) -> np.ndarray:
    """Cameron, Gelbach and Miller's sum: add each dimension, take away each intersection of two, and so on."""
    clusters = sampling.clusters
    result = np.zeros((len(scores), len(scores)))
    for size in range(1, len(clusters) + 1):
        sign = 1 if size % 2 else -1
        for dimensions in combinations(range(len(clusters)), size):
            cells, *others = (clusters[k] for k in dimensions)
            is_local = not set(dimensions).isdisjoint(sampling.local_clusters)
            for codes in others:
                cells = intersect(cells, codes, IN_MEMORY if is_local else sampling.shards)
            result += sign * squares_by(cells, scores, sampling.shards, is_local=is_local)
    return result


def _dyadic_squares(scores: np.ndarray, sampling: Sampling) -> np.ndarray:
    """Fafchamps and Gubert's sum: add each node, and take away each pair of nodes, whose rows that counted twice."""
    sender, receiver = sampling.clusters
    shards = sampling.shards
    has_two_nodes = sender != receiver
    if not shards.any(has_two_nodes.any()):
        return squares_by(sender, scores, shards)
    of_pairs = scores[:, has_two_nodes]
    by_node = squares_by(np.append(sender, receiver[has_two_nodes]), np.hstack([scores, of_pairs]), shards)
    pair = intersect(np.minimum(sender, receiver)[has_two_nodes], np.maximum(sender, receiver)[has_two_nodes], shards)
    return by_node - squares_by(pair, of_pairs, shards)


def intersect(first: np.ndarray, second: np.ndarray, shards: Shards) -> np.ndarray:
    """Number the cells of two groupings, alike in all of these shards."""
    keys, cells = np.unique(first * (shards.max(second.max(initial=0)) + 1) + second, return_inverse=True)
    return np.searchsorted(shards.union(keys), keys)[cells] if shards.are_several else cells


def squares_by(cells: np.ndarray, scores: np.ndarray, shards: Shards, *, is_local: bool = False) -> np.ndarray:
    """Σ ss′ for the sums of the scores within cells. Those that are local lie in one shard each."""
    if (is_local or not shards.are_several) and (cells[1:] > cells[:-1]).all():  # they have been summed already
        return shards.sum(scores @ scores.T)
    n_cells = 0 if is_local else shards.max(cells.max(initial=0)) + 1
    sums = np.array(each(partial(np.bincount, cells, minlength=n_cells), list(scores)))
    if is_local:
        return shards.sum(sums @ sums.T)
    sums = shards.sum(sums)
    return sums @ sums.T


def repair(V: np.ndarray, scale: np.ndarray) -> Covariance:
    """Set negative eigenvalues to zero, and mark the variances that were not positive.

    `scale` holds rough standard errors. All is taken in their units, so that a regressor's own do not matter.
    """
    if not np.isfinite(V).all():
        return Covariance(V, unknown=~np.isfinite(V.diagonal()))
    scale = np.where((scale > 0) & np.isfinite(scale), scale, 1.0)
    unknown = V.diagonal() / scale / scale < _ZERO_VARIANCE
    spectrum = Spectrum.of(V, scale)
    if spectrum.values.min(initial=0) >= -_ROUNDING * max(spectrum.values.max(initial=0), _ZERO_VARIANCE):
        return Covariance(V, unknown=unknown)
    root = spectrum.root() * scale[:, None]
    return Covariance(root @ root.T, repaired=True, unknown=unknown)


def _residual_variance(problem: Problem, information: Information) -> float:
    """Pearson's estimate: the weighted squared residuals over their degrees of freedom."""
    sample = information.sample
    keep, present = np.zeros(problem.n_rows, bool), np.zeros(problem.n_levels, bool)
    keep[sample.rows] = present[sample.effects.levels] = True
    free = sample.weights.sum() - len(sample.Z) - count_identified(sample.effects, link_effects(problem, keep, present))
    if free <= 0:
        raise DataError("vcov='hessian' needs more rows (or total weight) than parameters. Use vcov='robust'.")
    return (information.score / information.omega) @ information.score / free
