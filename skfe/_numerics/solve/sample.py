"""The rows that are fitted, laid out for the solver, and a point in their parameter space."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skfe._core.problem import Problem, take
from skfe._core.shards import Shards, cached_sum
from skfe._core.threads import each
from skfe._families.family import Family
from skfe._numerics.projection.basis import Basis, orthonormalise
from skfe._numerics.projection.layout import Block, Effects
from skfe._numerics.projection.sorting import arrange


class Parameters(NamedTuple):
    """Coefficients and the values of the levels, numbered as in the problem."""

    coef: np.ndarray
    levels: np.ndarray


@dataclass(frozen=True)
class Solution:
    """Parameters in the solver's basis, with the index η = Zβ + Dπ + offset that they give."""

    beta: np.ndarray
    effects: np.ndarray
    index: np.ndarray


@dataclass(frozen=True)
class Sample:
    """Some rows of a problem, sorted by the largest effect, and the family of their likelihood."""

    family: Family
    rows: np.ndarray
    y: np.ndarray
    Z: np.ndarray  # (kept columns, rows)
    offset: np.ndarray
    weights: np.ndarray
    effects: Effects
    basis: Basis

    @property
    def shards(self) -> Shards:
        return self.effects.shards

    @cached_sum
    def total_weight(self) -> float:
        return float(self.shards.sum(self.weights.sum()))

    @cached_sum
    def likelihood_size(self) -> float:
        """What a gain in the log-likelihood is measured against: the total weight, in the family's units."""
        units = self.family.likelihood_units(self.y)
        return self.total_weight if units is None else float(self.shards.sum(self.weights @ units))

    def with_scale(self, scale: float) -> "Sample":
        return replace(self, family=self.family.with_scale(scale))

    def combine(self, beta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """Zβ + Dπ. An empty β stands for zeros."""
        out = np.empty(len(self.rows))

        def fill(block: Block) -> None:
            np.matmul(beta, self.Z[: len(beta), block.rows], out=out[block.rows])
            self.effects.spread(effects[None], block, onto=out[None, block.rows])

        self.effects.each(fill)
        return out

    def spread(self, effects: np.ndarray) -> np.ndarray:
        """Dπ: for each row, the sum of its levels' values."""
        return self.combine(np.empty(0), effects)

    def at(self, beta: np.ndarray, effects: np.ndarray) -> Solution:
        index = self.combine(beta, effects)
        index += self.offset
        return Solution(beta, effects, index)

    def origin(self) -> Solution:
        return Solution(np.zeros(len(self.Z)), np.zeros(len(self.effects.levels)), self.offset)

    def to_solution(self, parameters: Parameters) -> Solution:
        """The point with these parameters. A level that has no finite value starts at zero."""
        effects = parameters.levels[self.effects.levels] + parameters.coef @ self.basis.table
        return self.at(self.basis.to_beta(parameters.coef), np.where(np.isfinite(effects), effects, 0.0))

    def to_parameters(self, solution: Solution, n_levels: int) -> Parameters:
        """The inverse of `to_solution`. A level that is not in the sample is NaN."""
        coef = self.basis.to_coef(solution.beta)
        levels = np.full(n_levels, np.nan)
        levels[self.effects.levels] = solution.effects - coef @ self.basis.table
        return Parameters(coef, levels)


def draw_sample(problem: Problem, family: Family, keep: np.ndarray) -> Sample:
    """Lay out the rows of the mask `keep`."""
    rows, effects = arrange(problem.codes, problem.n_levels, keep, problem.sharing)
    X = np.empty((len(problem.columns), len(rows)))

    def gather(j: int) -> None:
        np.take(problem.columns[j], rows, out=X[j], mode="clip")  # clipping spares NumPy a buffer

    each(gather, range(len(X)))
    weights = take(problem.weights, rows)
    Z, basis = orthonormalise(X, weights, effects, problem.traits)
    return Sample(
        family=family,
        rows=rows,
        y=problem.y.take(rows),
        Z=Z,
        offset=take(problem.offset, rows),
        weights=weights,
        effects=effects,
        basis=basis,
    )
