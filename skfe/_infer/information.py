"""The paper's ω, MX and W at a solution: what every bias term and covariance is made of."""

from dataclasses import dataclass

import numpy as np

from skfe._effects.layout import Block
from skfe._effects.linalg import inverse
from skfe._effects.projection import Projection
from skfe._solve.likelihood import row_terms
from skfe._solve.sample import Sample, Solution
from skfe._threads import total

TOLERANCE = 1e-8  # of an iterative projection, relative to the variable's norm


@dataclass(frozen=True)
class Information:
    """Everything is in the solver's basis Z, and multiplied by the sample weights."""

    sample: Sample
    solution: Solution
    loglik: float
    score: np.ndarray  # ∂l
    skew: np.ndarray  # H F″
    projection: Projection  # with the weights ω
    table: np.ndarray  # PZ = D·table
    bread: np.ndarray  # W⁻¹

    def residualised(self, block: Block) -> np.ndarray:
        """MZ on a block."""
        return self.sample.Z[:, block.rows] - self.sample.effects.spread(self.table, block)

    def dot(self, values: np.ndarray) -> np.ndarray:
        """Σ values · MZ."""
        return self.sample.Z @ values - self.table @ self.sample.effects.totals(values[None])[0]


def binary_information(sample: Sample, link: int, solution: Solution) -> Information:
    score, omega, skew = (np.empty(len(sample.rows)) for _ in range(3))

    def fill(block: Block) -> tuple[float]:
        r = block.rows
        return (row_terms(link, sample.y[r], solution.index[r], sample.weights[r], True, score[r], omega[r], skew[r]),)

    (loglik,) = total(fill, sample.effects.blocks)
    return _project(sample, solution, loglik, score, skew, omega)


def linear_information(sample: Sample, solution: Solution) -> Information:
    """Least squares is the case ω = 1 and F″ = 0, with the residual for the score and −SSR/2 for the likelihood."""
    residual = sample.y - solution.index
    score = sample.weights * residual
    return _project(sample, solution, -score @ residual / 2, score, np.zeros(len(score)), sample.weights)


def _project(
    sample: Sample, solution: Solution, loglik: float, score: np.ndarray, skew: np.ndarray, omega: np.ndarray
) -> Information:
    projection = Projection(sample.effects, omega)
    table, W = projection.fit(sample.Z, TOLERANCE)
    return Information(sample, solution, loglik, score, skew, projection, table, inverse(W))
