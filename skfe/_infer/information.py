"""The paper's ω, MX and W at a solution: what every bias term and covariance is made of."""

from dataclasses import dataclass

import numpy as np

from skfe._effects.layout import Block
from skfe._effects.linalg import inverse
from skfe._effects.projection import Projection
from skfe._solve.likelihood import evaluate_rows
from skfe._solve.sample import Sample, Solution

TOLERANCE = 1e-8  # of an iterative projection, relative to the variable's norm


@dataclass(frozen=True)
class Information:
    """Everything is in the solver's basis Z, and multiplied by the sample weights."""

    sample: Sample
    solution: Solution
    loglik: float
    score: np.ndarray  # ∂l
    skew: np.ndarray  # z, which is H F″ in a binary model
    projection: Projection  # with the weights ω
    table: np.ndarray  # PZ = D·table
    bread: np.ndarray  # W⁻¹

    @property
    def omega(self) -> np.ndarray:
        return self.projection.weights

    @property
    def coef(self) -> np.ndarray:
        return self.sample.basis.to_coef(self.solution.beta)

    def residualised(self, block: Block) -> np.ndarray:
        """MZ on a block."""
        return self.sample.Z[:, block.rows] - self.sample.effects.spread(self.table, block)

    def dot(self, values: np.ndarray) -> np.ndarray:
        """Σ values · MZ."""
        effects = self.sample.effects
        with_z = effects.total(lambda block: self.sample.Z[:, block.rows] @ values[block.rows])
        return with_z - self.table @ effects.totals(values[None])[0]


def information_at(sample: Sample, solution: Solution) -> Information:
    score = np.empty(len(sample.rows))
    omega = np.empty(len(sample.rows))
    skew = np.empty(len(sample.rows))

    def evaluate(block: Block) -> float:
        rows = block.rows
        return evaluate_rows(
            sample.family,
            sample.y[rows],
            solution.index[rows],
            sample.weights[rows],
            expected=True,
            score=score[rows],
            curvature=omega[rows],
            skew=skew[rows],
        )

    loglik = sample.effects.total(evaluate)
    projection = Projection(sample.effects, omega)
    table, W = projection.fit(sample.Z, TOLERANCE)
    return Information(sample, solution, loglik, score, skew, projection, table, bread=inverse(W))
