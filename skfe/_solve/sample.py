"""The rows that are fitted, laid out for the solver, and a point in their parameter space."""

from dataclasses import dataclass

import numpy as np

from skfe._arrays.problem import Problem, take
from skfe._effects.layout import Block, Effects, arrange
from skfe._solve.basis import Basis, orthonormalise
from skfe._threads import each


@dataclass(frozen=True)
class Solution:
    """Parameters in the solver's basis, with the index η = Zβ + Dπ + offset that they give."""

    beta: np.ndarray
    effects: np.ndarray
    index: np.ndarray


@dataclass(frozen=True)
class Sample:
    """Some rows of a problem, sorted by the lead effect."""

    rows: np.ndarray
    y: np.ndarray
    Z: np.ndarray  # (kept columns, rows)
    offset: np.ndarray
    weights: np.ndarray
    effects: Effects
    basis: Basis

    def combine(self, beta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """Zβ + Dπ. An empty β stands for zeros."""
        out = np.empty(len(self.rows))

        def fill(block: Block) -> None:
            np.matmul(beta, self.Z[: len(beta), block.rows], out=out[block.rows])
            self.effects.spread(effects[None], block, onto=out[None, block.rows])

        each(fill, self.effects.blocks)
        return out

    def at(self, beta: np.ndarray, effects: np.ndarray) -> Solution:
        index = self.combine(beta, effects)
        index += self.offset
        return Solution(beta, effects, index)

    def origin(self) -> Solution:
        return Solution(np.zeros(len(self.Z)), self.effects.table(1)[0], self.offset)

    def to_solution(self, coef: np.ndarray, levels: np.ndarray) -> Solution:
        """The point with these coefficients and level values, both numbered as in the problem."""
        effects = levels[self.effects.levels] + coef @ self.basis.table
        return self.at(self.basis.beta(coef), np.where(np.isfinite(effects), effects, 0.0))

    def to_problem(self, solution: Solution, n_levels: int) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `to_solution`. A level that is not in the sample is NaN."""
        coef, levels = self.basis.matrix @ solution.beta, np.full(n_levels, np.nan)
        levels[self.effects.levels] = solution.effects - coef @ self.basis.table
        return coef, levels


def draw_sample(problem: Problem, keep: np.ndarray) -> Sample:
    """Lay out the rows of the mask `keep`."""
    rows, effects = arrange(problem.codes, problem.n_levels, keep)
    X = np.empty((len(problem.columns), len(rows)))

    def gather(j: int) -> None:
        np.take(problem.columns[j], rows, out=X[j], mode="clip")  # clipping spares NumPy a buffer

    each(gather, range(len(X)))
    weights = take(problem.weights, rows)
    Z, basis = orthonormalise(X, weights, effects, problem.intercept)
    return Sample(rows, problem.y.take(rows), Z, take(problem.offset, rows), weights, effects, basis)
