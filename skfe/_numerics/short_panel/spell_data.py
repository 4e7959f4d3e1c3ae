"""The rows of some spells, laid out for the kernels."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from skfe._core.jit import CodeMatrix, Matrix, MatrixOut, Run, kernel
from skfe._core.problem import Problem
from skfe._core.spells import Spells
from skfe._core.threads import each
from skfe._numerics.projection.basis import Basis
from skfe._numerics.solve.sample import Parameters, Sample

_BLOCK_ROWS = 25_000
_ROWS_TO_SHARE = 3_000  # fewer make one block


@dataclass(frozen=True)
class SpellData:
    """The parameters θ are the coefficients of the constants and of the dense columns, and then the dummies' levels."""

    starts: np.ndarray
    weights: np.ndarray  # one for each spell
    y: np.ndarray
    offset: np.ndarray
    dense: np.ndarray  # (rows, columns)
    codes: np.ndarray  # (rows, effects): each row's levels, counted from the first one in θ
    n_levels: int
    constants: np.ndarray  # (spells, columns): the columns that are the same in all rows of a spell

    @property
    def n_spells(self) -> int:
        return len(self.weights)

    @property
    def n_varying(self) -> int:
        """The parameters of the dense columns and the dummies."""
        return self.dense.shape[1] + self.n_levels

    @property
    def n_parameters(self) -> int:
        return self.constants.shape[1] + self.n_varying

    @property
    def row_weights(self) -> np.ndarray:
        return np.repeat(self.weights, np.diff(self.starts))

    def index(self, theta: np.ndarray) -> np.ndarray:
        n_constants = self.constants.shape[1]
        of_constants, coef, levels = np.split(theta, [n_constants, n_constants + self.dense.shape[1]])
        index = self.offset + self.dense @ coef
        if n_constants:
            index += np.repeat(self.constants @ of_constants, np.diff(self.starts))
        for codes in self.codes.T:
            index += levels.take(codes)
        return index

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Σ values · ∂index/∂θ, for the varying parameters."""
        by_level = np.zeros(self.n_levels)
        for codes in self.codes.T:
            by_level += np.bincount(codes, values, self.n_levels)
        return np.append(values @ self.dense, by_level)

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """Σ weights · (∂index/∂θ)(∂index/∂θ)′, for the varying parameters."""
        n_dense = self.dense.shape[1]
        weighted = self.dense * weights[:, None]
        of_levels = np.zeros((self.n_levels, self.n_varying))
        _sum_by_level(weighted, weights, self.codes, of_levels)
        return np.block([[weighted.T @ self.dense, of_levels[:, :n_dense].T], [of_levels]])

    def with_dummies(self) -> np.ndarray:
        """∂index/∂θ in full, shape (rows, varying parameters)."""
        dummies = np.zeros((len(self.y), self.n_levels))
        np.put_along_axis(dummies, self.codes.astype(np.intp), 1.0, axis=1)
        return np.hstack([self.dense, dummies])

    def with_constants(self, added: np.ndarray) -> "SpellData":
        """The `added` columns come first."""
        return replace(self, constants=np.hstack([added, self.constants]))

    def rows_of(self, spells: slice) -> slice:
        return slice(int(self.starts[spells.start]), int(self.starts[spells.stop]))

    def part(self, spells: slice) -> "SpellData":
        """Some consecutive spells."""
        starts = self.starts[spells.start : spells.stop + 1]
        return self._of(self.rows_of(spells), spells, starts - starts[0])

    def every(self, nth: int) -> "SpellData":
        """Every nth spell."""
        sizes = np.diff(self.starts)
        chosen = np.arange(self.n_spells) % nth == 0
        rows = np.flatnonzero(np.repeat(chosen, sizes))
        return self._of(rows, chosen, np.append(0, np.cumsum(sizes[chosen])))

    @cached_property
    def blocks(self) -> list[slice]:
        """Runs of whole spells. Each has its own Hessian to add, so it must be long where that is large."""
        n_blocks = int(np.ceil(len(self.y) / max(_BLOCK_ROWS, self.n_parameters**2 / 16)))
        if len(self.y) >= _ROWS_TO_SHARE:
            n_blocks += n_blocks % 2  # so that two threads end together
        cuts = np.unique(np.searchsorted(self.starts, np.linspace(0, len(self.y), n_blocks + 1)))
        return [slice(first, last) for first, last in pairwise(cuts.tolist())]

    def _of(self, rows: slice | np.ndarray, spells: slice | np.ndarray, starts: np.ndarray) -> "SpellData":
        return SpellData(
            starts,
            self.weights[spells],
            self.y[rows],
            self.offset[rows],
            self.dense[rows],
            self.codes[rows],
            self.n_levels,
            self.constants[spells],
        )


class Derivatives(NamedTuple):
    """A log-likelihood with its first two derivatives in θ."""

    loglik: float
    gradient: np.ndarray
    information: np.ndarray  # minus the Hessian


Likelihood = Callable[[np.ndarray], Derivatives]


@dataclass(frozen=True)
class Coordinates:
    """The map between θ and a problem's parameters, for the effects that become dummies.

    It borrows the fixed-effects solver's basis, so the dense columns are orthonormal to each other and to the dummies.
    """

    problem: Problem
    basis: Basis
    first_effect: int  # the earlier ones are not dummies
    table: np.ndarray  # (columns, levels of the dummies): the part of each column that the dummies took
    n_constants: int = 0  # so many of the basis' variables, the first ones, are constant in a spell

    @classmethod
    def of(cls, problem: Problem, sample: Sample, first_effect: int) -> "Coordinates":
        table = np.zeros((len(problem.columns), problem.n_levels))
        table[:, sample.effects.levels] = sample.basis.table
        return cls(problem, sample.basis, first_effect, table[:, problem.bounds[first_effect] :])

    def with_constants_apart(self, first_constant: int) -> "Coordinates":
        """Turn the basis so that its first variables combine only the columns from this one on, and no dummies.

        Those columns must be constant in a spell. The other variables stay orthogonal to them and to the dummies.
        """
        kept, matrix = self.basis.kept, self.basis.matrix
        varying, constant = kept[kept < first_constant], kept[kept >= first_constant]
        if not len(constant):
            return self
        rotation, _ = np.linalg.qr(matrix[varying].T, mode="complete")
        matrix = matrix @ np.roll(rotation, len(constant), axis=1)
        matrix[varying, : len(constant)] = 0.0

        # The constants are only centred. What the dummies took from them, they now take from the other columns.
        table = self.table.copy()
        table[constant] = 0.0
        table[constant, : self.problem.bounds[1]] = [[self.problem.columns[j].mean()] for j in constant]
        of_others = matrix[:, len(constant) :]
        returned = of_others[constant].T @ (self.table[constant] - table[constant])
        table[varying] += np.linalg.solve(of_others[varying].T, returned)
        return replace(self, basis=replace(self.basis, matrix=matrix), table=table, n_constants=len(constant))

    @property
    def n_levels(self) -> int:
        return self.table.shape[1]

    def codes(self, rows: np.ndarray) -> np.ndarray:
        codes = self.problem.codes[self.first_effect :].take(rows, axis=1)
        return np.ascontiguousarray(codes.T) - np.uint32(self.problem.bounds[self.first_effect])

    def dense(self, rows: np.ndarray, codes: np.ndarray) -> np.ndarray:
        return self._variables(rows, codes, slice(self.n_constants, None))

    def constants(self, spells: Spells) -> np.ndarray:
        if not self.n_constants:
            return np.empty((len(spells), 0))
        return self._variables(spells.first_rows, self.codes(spells.first_rows), slice(self.n_constants))

    def _variables(self, rows: np.ndarray, codes: np.ndarray, chosen: slice) -> np.ndarray:
        kept = self.basis.kept
        matrix = self.basis.matrix[kept, chosen]
        variables = np.empty((len(rows), matrix.shape[1]))

        def fill(first: int) -> None:
            chunk = slice(first, first + _BLOCK_ROWS)
            X = np.empty((len(kept), len(rows[chunk])))
            for position, j in enumerate(kept):
                X[position] = self.problem.columns[j].take(rows[chunk])
                for effect in codes[chunk].T:
                    X[position] -= self.table[j].take(effect)
            np.matmul(X.T, matrix, out=variables[chunk])

        each(fill, range(0, len(rows), _BLOCK_ROWS))
        return variables

    def to_theta(self, parameters: Parameters) -> np.ndarray:
        levels = np.nan_to_num(parameters.levels) + parameters.coef @ self.table
        return np.append(self.basis.to_beta(parameters.coef), levels)

    def to_parameters(self, theta: np.ndarray) -> Parameters:
        beta, levels = np.split(theta, [len(self.basis.kept)])
        coef = self.basis.to_coef(beta)
        return Parameters(coef, levels - coef @ self.table)


def lay_out(coordinates: Coordinates, spells: Spells, weights: np.ndarray) -> SpellData:
    problem = coordinates.problem
    codes = coordinates.codes(spells.rows)
    return SpellData(
        starts=spells.starts,
        weights=weights,
        y=problem.y[spells.rows],
        offset=problem.offset[spells.rows],
        dense=coordinates.dense(spells.rows, codes),
        codes=codes,
        n_levels=coordinates.n_levels,
        constants=coordinates.constants(spells),
    )


@kernel
def _sum_by_level(weighted: Matrix, weights: Run, codes: CodeMatrix, out: MatrixOut) -> None:
    n_dense = weighted.shape[1]
    for r in range(len(weights)):
        for e in range(codes.shape[1]):
            for k in range(n_dense):
                out[codes[r, e], k] += weighted[r, k]
            for other in range(codes.shape[1]):
                out[codes[r, e], n_dense + codes[r, other]] += weights[r]
