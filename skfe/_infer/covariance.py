"""Covariances of the coefficients, and the sums of squared scores that partial effects use too."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np

from skfe._effects.layout import Block
from skfe._effects.linalg import inverse
from skfe._infer.information import Information
from skfe._solve.sample import Sample
from skfe._threads import each, total

Scores = Callable[[Block], np.ndarray]  # shape (variables, rows), computed a block at a time to save memory


@dataclass(frozen=True)
class Sampling:
    """How rows depend on each other: the kind of covariance, and each complete row's clusters."""

    kind: str
    clusters: Sequence[np.ndarray]

    @property
    def repeats_rows(self) -> bool:
        """Whether a weight counts as that many rows. Otherwise it scales one row's score, as a survey weight does."""
        return self.kind in ("hessian", "opg")


def sum_of_squares(scores: Scores, sample: Sample, sampling: Sampling) -> np.ndarray:
    """Σ ss′ for weighted scores, by Cameron, Gelbach and Miller if there are clusters."""

    def square(block: Block) -> tuple[np.ndarray]:
        s = scores(block)
        return ((s / sample.weights[block.rows] if sampling.repeats_rows else s) @ s.T,)

    if not sampling.clusters:
        return total(square, sample.effects.blocks)[0]
    rows = list(np.hstack(each(scores, sample.effects.blocks)))
    clusters, result = [codes.take(sample.rows) for codes in sampling.clusters], np.zeros((len(rows),) * 2)
    for size in range(1, len(clusters) + 1 if rows else 0):
        for cells, *others in combinations(clusters, size):
            for codes in others:
                cells = np.unique(cells * (codes.max() + 1) + codes, return_inverse=True)[1]
            sums = np.array(each(partial(np.bincount, cells), rows))
            result -= (-1) ** size * (sums @ sums.T)
    return result


def coefficient_covariance(information: Information, sampling: Sampling) -> tuple[np.ndarray, bool]:
    """The covariance of the problem's coefficients, without a small-sample factor, and whether it was repaired."""
    sample, V = information.sample, information.bread
    if sampling.kind != "hessian":
        meat = sum_of_squares(lambda b: information.residualised(b) * information.score[b.rows], sample, sampling)
        V = inverse(meat) if sampling.kind == "opg" else V @ meat @ V
    basis = sample.basis.matrix
    V, repaired = basis @ V @ basis.T, False
    if len(sampling.clusters) > 1:
        V, repaired = repair(V, np.sqrt(np.vecdot(basis @ information.bread, basis)))
    return (V + V.T) / 2, repaired


def repair(V: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, bool]:
    """Set negative eigenvalues to zero. They are taken in units of `scale`, so a regressor's units do not matter."""
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(V / scale / scale[:, None])
    if values.min(initial=0) >= -1e-10 * values.max(initial=0):
        return V, False
    root = vectors * np.sqrt(np.maximum(values, 0)) * scale[:, None]
    return root @ root.T, True
