"""The weighted projection on the effects, P = D(D′WD)⁺D′W.

The largest effect is eliminated exactly. What remains is the Schur complement S of the other effects' levels, solved in
one of three ways: directly when it is small; by conjugate gradients on the sparse S when two effects seldom meet
(workers and firms); else by conjugate gradients that apply S in a pass over the rows.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from skfe._core.shards import cached_sum
from skfe._core.threads import each
from skfe._numerics.projection import sweeps
from skfe._numerics.projection.layout import Block, Effects
from skfe._numerics.projection.linalg import Operator, conjugate_gradients, solve_pivoted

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

    def fit(self, X: np.ndarray, tol: float) -> tuple[np.ndarray, np.ndarray]:
        """The table π with PX = Dπ, and the Gram matrix (MX)′W(MX), for X of shape (variables, rows)."""
        means = self.effects.table(len(X))

        def eliminate(block: Block) -> tuple[np.ndarray, np.ndarray]:
            x = X[:, block.rows]
            weighted = x * self.weights[block.rows]
            sums = self.effects.eliminate(block, self.weights[block.rows], weighted, means)
            return sums, weighted @ x.T

        sums, gram = self.effects.total(eliminate)
        rest = self.solve_rest(sums, goal=tol**2 * abs(gram.diagonal()))
        return self.complete(means, rest), gram - sums @ rest.T

    def solve_rest(self, rhs: np.ndarray, goal: np.ndarray, downdate: np.ndarray | None = None) -> np.ndarray:
        """Solve (S − U′U)γ = rhs for the other levels, where U is `downdate`; iterations stop at the `goal`."""
        if not rhs.size:
            return rhs
        effects = self.effects
        totals = self.totals[effects.n_largest :]
        U = np.empty((0, effects.n_rest)) if downdate is None else downdate

        work_per_row = effects.n_largest_in_all * effects.n_rest**2 / max(effects.n_rows_in_all, _SMALL_PANEL)
        if effects.n_rest <= _DIRECT_LEVELS and work_per_row <= _DIRECT_WORK:
            return solve_pivoted(self.dense_schur - U.T @ U, rhs, totals)

        apply_schur: Operator
        if effects.cells is None:
            apply_schur, diagonal = self._apply_schur, totals
        else:
            apply_schur, diagonal = self._sparse_schur
        is_free = diagonal > 1e-12 * totals  # else the largest effect already spans this level
        preconditioner = np.divide(1.0, diagonal, out=np.zeros(len(totals)), where=is_free)
        solution, reached = conjugate_gradients(lambda v: apply_schur(v) - (v @ U.T) @ U, rhs, preconditioner, goal)
        if not reached:
            self.accurate = False
        return solution

    def solve_alike(self, rhs: np.ndarray, goal: np.ndarray) -> np.ndarray:
        """`solve_rest` for rows that may be multiples of each other. Rotated, all but one of those are zero."""
        scale = np.sqrt(np.where(goal > 0, goal, 1.0))[:, None]
        scaled = rhs / scale
        _, rotation = np.linalg.eigh(np.nan_to_num(scaled @ scaled.T, posinf=0, neginf=0))
        return scale * (rotation @ self.solve_rest(rotation.T @ scaled, goal=np.ones(len(rhs))))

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
            cross = np.zeros((len(block.starts) - 1, size))
            within = np.zeros((size, size))
            sweeps.cross_tabulate(self.weights[block.rows], block.starts, block.codes, cross, within)
            cross /= np.sqrt(self.totals[block.levels, None])
            return within - cross.T @ cross

        return self.effects.total(schur_of)

    @cached_property
    def _sparse_schur(self) -> tuple[Operator, np.ndarray]:
        """A function that multiplies by S, and the diagonal of S."""
        cells = self.effects.cells
        assert cells is not None
        largest_totals, totals = np.split(self.totals, [self.effects.n_largest])
        pattern = cells.pattern
        shares = np.bincount(cells.of_row, self.weights) / np.repeat(np.sqrt(largest_totals), np.diff(pattern.indptr))
        cross = sparse.csr_array((shares, pattern.indices, pattern.indptr))
        overlap = cross.T.tocsr() @ cross

        def apply(vectors: np.ndarray) -> np.ndarray:
            return totals * vectors - np.array(each(overlap.dot, list(vectors)))

        return apply, totals - overlap.diagonal()

    def _apply_schur(self, rest: np.ndarray) -> np.ndarray:
        rest = np.ascontiguousarray(rest)

        def apply(block: Block) -> np.ndarray:
            weights, totals = self.weights[block.rows], self.totals[block.levels]
            image = np.zeros(rest.shape)
            sweeps.apply_schur(rest, weights, totals, block.starts, block.codes, np.empty(block.size), image)
            return image

        return self.effects.total(apply)
