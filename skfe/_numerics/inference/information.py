"""The paper's ω, MX and W at a solution: what every bias term and covariance is made of."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skfe._numerics.projection.layout import Block
from skfe._numerics.projection.linalg import inverse
from skfe._numerics.projection.projection import Projection
from skfe._numerics.solve.likelihood import evaluate_rows
from skfe._numerics.solve.sample import Sample, Solution

TOLERANCE = 1e-8  # of an iterative projection, relative to the variable's norm


class BeyondIndex(NamedTuple):
    """A change of the scale σ acts on a row as one of the index by c/ω would. This is what it does beyond that."""

    score: np.ndarray  # ∂l/∂σ − ∂l c/ω
    information: np.ndarray  # d − c²/ω


@dataclass(frozen=True)
class Information:
    """Everything is in the solver's basis, and multiplied by the sample weights.

    The parameters θ are β and, if the family has one, the scale. That is then the last one, with the column c/ω.
    """

    sample: Sample
    solution: Solution
    loglik: float
    Z: np.ndarray  # (parameters, rows)
    score: np.ndarray  # ∂l
    skew: np.ndarray  # z, which is H F″ in a binary model
    projection: Projection  # with the weights ω
    table: np.ndarray  # PZ = D·table
    bread: np.ndarray  # W⁻¹
    of_scale: BeyondIndex | None

    @property
    def omega(self) -> np.ndarray:
        return self.projection.weights

    @property
    def theta(self) -> np.ndarray:
        beta = self.solution.beta
        return beta if self.of_scale is None else np.append(beta, self.sample.family.scale)

    @property
    def to_coef(self) -> np.ndarray:
        """The matrix that takes θ to the coefficients of the problem's columns."""
        matrix = self.sample.basis.matrix
        return matrix if self.of_scale is None else np.pad(matrix, [(0, 0), (0, 1)])

    @property
    def coef(self) -> np.ndarray:
        return self.sample.basis.to_coef(self.solution.beta)

    @property
    def dispersion(self) -> float:
        """The scores' variance over the one that the likelihood implies, in the typical row."""
        return float(self.sample.shards.sum(self.score @ (self.score / self.omega)) / self.sample.total_weight)

    def residualised(self, block: Block) -> np.ndarray:
        """MZ on a block."""
        return self.Z[:, block.rows] - self.sample.effects.spread(self.table, block)

    def scores(self, block: Block) -> np.ndarray:
        """Each row's score in θ as the effects follow, shape (parameters, rows)."""
        scores = self.residualised(block) * self.score[block.rows]
        if self.of_scale is not None:
            scores[-1] += self.of_scale.score[block.rows]
        return scores

    def total_score(self) -> np.ndarray:
        total = self.dot(self.score)
        if self.of_scale is not None:
            total[-1] += self.of_scale.score.sum()
        return total

    def dot(self, values: np.ndarray) -> np.ndarray:
        """Σ values · MZ."""
        effects = self.sample.effects
        with_z = effects.total(lambda block: self.Z[:, block.rows] @ values[block.rows])
        return with_z - effects.inner(self.table, effects.totals(values[None])[0])


def information_at(
    sample: Sample, solution: Solution, *, expected: bool = True, nearby: np.ndarray | None = None
) -> Information:
    """With `expected` false, the observed second derivatives take the place of ω, c and d.

    The projection starts from the table of a `nearby` solution, if that is given.
    """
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
            expected=expected,
            score=score[rows],
            curvature=omega[rows],
            skew=skew[rows],
        )

    loglik = sample.effects.total(evaluate)
    Z = sample.Z
    of_scale = None
    if sample.family.has_scale:
        terms = sample.family.scale_terms(sample.y, solution.index, expected=expected)
        column = sample.weights * terms.cross / omega
        Z = np.vstack([Z, column])
        of_scale = BeyondIndex(
            score=sample.weights * terms.score - column * score,
            information=sample.weights * (terms.curvature - column * terms.cross),
        )

    projection = Projection(sample.effects, omega)
    table, W = projection.fit(Z, TOLERANCE, nearby)
    if of_scale is not None:
        W[-1, -1] += of_scale.information.sum()
    return Information(sample, solution, loglik, Z, score, skew, projection, table, inverse(W), of_scale)
