"""The weighted projection on the effects, P = D(D′WD)⁺D′W.

The largest effect is eliminated exactly. What remains is the Schur complement S of the other effects' levels, solved in
one of three ways: directly when it is small; by conjugate gradients on the sparse S when two effects seldom meet
(workers and firms); else by conjugate gradients that apply S in a pass over the rows.
"""

from functools import cached_property

import numpy as np

from skfe._core.shards import cached_sum
from skfe._numerics.projection import sweeps
from skfe._numerics.projection.layout import Block, Effects
from skfe._numerics.projection.linalg import Operator, conjugate_gradients, solve_pivoted, symmetric_products

# The direct solve is used up to this many levels, if forming S takes no more multiplications for each row than a
# few passes of conjugate gradients cost. In a small panel it always does.
_DIRECT_LEVELS = 500
_DIRECT_WORK = 400
_SMALL_PANEL = 250_000


class Projection:
    """Fits the effects to any variable by weighted least squares. `accurate` turns false if a solve falls short."""

    def __init__(self, effects: Effects, weights: np.ndarray) -> None:
        self.effects = effects
        self.weights = np.ascontiguousarray(weights)
        self.totals = effects.totals(weights[None])[0]  # the weight of each level
        self.accurate = True

    def fit(self, X: np.ndarray, tol: float, start: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The table π with PX = Dπ, and the Gram matrix (MX)′W(MX), for X of shape (variables, rows).

        Iterations begin at the table `start`, if one is known for similar weights.
        """
        means = self.effects.table(len(X))

        def eliminate(block: Block) -> tuple[np.ndarray, np.ndarray]:
            weighted = X[:, block.rows] * self.weights[block.rows]
            sums = self.effects.eliminate(block, self.weights[block.rows], weighted, means)
            return sums, symmetric_products(weighted, X, block.rows)

        sums, gram = self.effects.total(eliminate)
        goal = tol**2 * abs(gram.diagonal())
        if start is None or self._is_direct:
            rest = self.solve_rest(sums, goal)
        else:
            guess = start[:, self.effects.n_largest :]
            rest = guess + self.solve_rest(sums - self._schur[0](guess), goal)
        return self.complete(means, rest), gram - sums @ rest.T

    def solve_rest(self, rhs: np.ndarray, goal: np.ndarray, downdate: np.ndarray | None = None) -> np.ndarray:
        """Solve (S − U′U)γ = rhs for the other levels, where U is `downdate`; iterations stop at the `goal`."""
        if not rhs.size:
            return rhs
        effects = self.effects
        totals = self.totals[effects.n_largest :]
        U = np.empty((0, effects.n_rest)) if downdate is None else downdate

        if self._is_direct:
            return solve_pivoted(self.dense_schur - U.T @ U, rhs, totals)

        apply_schur, diagonal = self._schur
        is_free = diagonal > 1e-12 * totals  # else the largest effect already spans this level
        preconditioner = np.divide(1.0, diagonal, out=np.zeros(len(totals)), where=is_free)
        solution, reached = conjugate_gradients(lambda v: apply_schur(v) - (v @ U.T) @ U, rhs, preconditioner, goal)
        if not reached:
            self.accurate = False
        return solution

    def complete(self, means: np.ndarray, rest: np.ndarray) -> np.ndarray:
        """Back-substitute: the whole table, from the largest effect's means and the other levels' values."""
        if not rest.size:
            return means
        table = np.hstack([means[:, : self.effects.n_largest], rest])

        def substitute(block: Block) -> None:
            weights, totals = self.weights[block.rows], self.totals[block.levels]
            sweeps.substitute(rest, weights, totals, block.starts, block.codes, table[:, block.levels])

        self.effects.each(substitute)
        return table

    @cached_sum
    def dense_schur(self) -> np.ndarray:
        """The Schur complement S as a dense matrix."""
        size = self.effects.n_rest

        def schur_of(block: Block) -> np.ndarray:
            scales = 1 / np.sqrt(self.totals[block.levels])
            cross = np.zeros((size, len(scales)))
            between = np.zeros((size, size))
            sweeps.cross_tabulate(self.weights[block.rows], scales, block.level, block.codes, cross, between)
            return between + between.T - symmetric_products(cross, cross)

        return np.diag(self.totals[self.effects.n_largest :]) + self.effects.total(schur_of)

    @property
    def _is_direct(self) -> bool:
        effects = self.effects
        work_per_row = effects.n_largest_in_all * effects.n_rest**2 / max(effects.n_rows_in_all, _SMALL_PANEL)
        return effects.n_rest <= _DIRECT_LEVELS and work_per_row <= _DIRECT_WORK

    @property
    def _schur(self) -> tuple[Operator, np.ndarray]:
        """A function that multiplies by S, and the diagonal of S or a bound on it."""
        return self._sparse_schur or (self._apply_schur, self.totals[self.effects.n_largest :])

    @cached_property
    def _sparse_schur(self) -> tuple[Operator, np.ndarray] | None:
        cells = self.effects.cells
        return None if cells is None else cells.schur(self.weights, *np.split(self.totals, [self.effects.n_largest]))

    def _apply_schur(self, rest: np.ndarray) -> np.ndarray:
        rest = np.ascontiguousarray(rest)

        def apply(block: Block) -> np.ndarray:
            weights, totals = self.weights[block.rows], self.totals[block.levels]
            image = np.zeros(rest.shape)
            sweeps.apply_schur(rest, weights, totals, block.starts, block.level, block.codes, image)
            return image

        return self.effects.total(apply)
