"""Covariances of the coefficients, and the sums of squared scores that partial effects use too."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from skfe._effects.alternating import degrees_of_freedom
from skfe._effects.layout import Block
from skfe._effects.linalg import inverse
from skfe._infer.information import Information
from skfe._solve.sample import Sample
from skfe._threads import each
from skfe.exceptions import DataError

Scores = Callable[[Block], np.ndarray]  # shape (variables, rows), computed a block at a time to save memory


@dataclass(frozen=True)
class Sampling:
    """How rows depend on each other: the kind of covariance, and each complete row's clusters."""

    kind: str
    clusters: Sequence[np.ndarray] = ()

    @property
    def repeats_rows(self) -> bool:
        """Whether a weight counts as that many rows. Otherwise it scales one row's score, as a survey weight does."""
        return self.kind in ("hessian", "opg")


class Covariance(NamedTuple):
    matrix: np.ndarray
    repaired: bool = False  # whether it had negative eigenvalues


def coefficient_covariance(information: Information, sampling: Sampling) -> Covariance:
    """The covariance of the problem's coefficients, without a small-sample factor."""
    sample = information.sample
    bread = information.bread

    def scores(block: Block) -> np.ndarray:
        return information.residualised(block) * information.score[block.rows]

    if sampling.kind == "hessian":
        V = bread * _residual_variance(information) if sample.family.has_free_scale else bread
    elif sampling.kind == "opg":
        V = inverse(sum_of_squares(scores, sample, sampling))
    else:
        V = bread @ sum_of_squares(scores, sample, sampling) @ bread

    basis = sample.basis.matrix
    V = basis @ V @ basis.T
    V = (V + V.T) / 2
    if len(sampling.clusters) > 1:
        return repair(V, scale=np.sqrt(np.vecdot(basis @ bread, basis)))
    return Covariance(V)


def sum_of_squares(scores: Scores, sample: Sample, sampling: Sampling) -> np.ndarray:
    """Σ ss′ for weighted scores, over the clusters if there are any."""
    if sampling.clusters:
        clusters = [codes.take(sample.rows) for codes in sampling.clusters]
        return clustered_squares(np.hstack(sample.effects.each(scores)), clusters)

    def square(block: Block) -> np.ndarray:
        s = scores(block)
        if sampling.repeats_rows:
            return (s / sample.weights[block.rows]) @ s.T
        return s @ s.T

    return sample.effects.total(square)


def clustered_squares(scores: np.ndarray, clusters: Sequence[np.ndarray]) -> np.ndarray:
    """Cameron, Gelbach and Miller's sum: add each dimension, take away each intersection of two, and so on."""
    result = np.zeros((len(scores), len(scores)))
    if not len(scores):
        return result
    for size in range(1, len(clusters) + 1):
        sign = 1 if size % 2 else -1
        for cells, *others in combinations(clusters, size):
            for codes in others:
                _, cells = np.unique(cells * (codes.max() + 1) + codes, return_inverse=True)
            sums = np.array(each(partial(np.bincount, cells), list(scores)))
            result += sign * (sums @ sums.T)
    return result


def repair(V: np.ndarray, scale: np.ndarray) -> Covariance:
    """Set negative eigenvalues to zero. They are taken in units of `scale`, so a regressor's units do not matter."""
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(V / scale / scale[:, None])
    if values.min(initial=0) >= -1e-10 * values.max(initial=0):
        return Covariance(V)
    root = vectors * np.sqrt(np.maximum(values, 0)) * scale[:, None]
    return Covariance(root @ root.T, repaired=True)


def _residual_variance(information: Information) -> float:
    """Pearson's estimate: the weighted squared residuals over their degrees of freedom."""
    sample = information.sample
    free = sample.weights.sum() - len(sample.Z) - degrees_of_freedom(sample.effects)
    if free <= 0:
        raise DataError("vcov='hessian' needs more rows (or total weight) than parameters. Use vcov='robust'.")
    return (information.score / information.omega) @ information.score / free
