"""The weighted projection on the effects, P = D(D′WD)⁺D′W.

The lead effect is eliminated exactly. What remains is the Schur complement S of the other effects' levels, solved in
one of three ways: directly when it is small; by conjugate gradients on the sparse S when two effects seldom meet (workers
and firms); else by conjugate gradients that apply S in a pass over the rows.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from skfe._solve import sweeps
from skfe._solve.effects import Block, Effects
from skfe._solve.linalg import conjugate_gradients, solve_pivoted
from skfe._threads import each, total

_DIRECT_LEVELS = 500
_DIRECT_PAIRS = 5e6  # more pairs of rows than this cost more than a few passes of conjugate gradients

Operator = Callable[[np.ndarray], np.ndarray]


class Projection:
    """Fits the effects to any variable by weighted least squares. `accurate` turns false if a solve falls short."""

    def __init__(self, effects: Effects, weights: np.ndarray) -> None:
        self.effects, self.weights = effects, weights
        self.totals = effects.totals(weights[None])[0]
        self.accurate = True

    def fit(self, X: np.ndarray, tol: float) -> tuple[np.ndarray, np.ndarray]:
        """The table π with PX = Dπ, and the Gram matrix (MX)′W(MX), for X of shape (variables, rows)."""
        means = self.effects.table(len(X))

        def reduce(block: Block) -> tuple[np.ndarray, np.ndarray]:
            x, w = X[:, block.rows], self.weights[block.rows]
            weighted = x * w
            return self.effects.eliminate(block, w, weighted, means), weighted @ x.T

        sums, gram = total(reduce, self.effects.blocks)
        rest = self.solve_rest(sums, tol**2 * abs(gram.diagonal()))
        return self.complete(means, rest), gram - sums @ rest.T

    def solve_rest(self, rhs: np.ndarray, goal: np.ndarray, downdate: np.ndarray | None = None) -> np.ndarray:
        """Solve (S − U′U)γ = rhs for the other levels, where U is `downdate`; iterations stop at the `goal`."""
        effects, totals = self.effects, self.totals[self.effects.n_lead :]
        if not rhs.size:
            return rhs
        U = rhs[:0] if downdate is None else downdate
        if effects.n_rest <= _DIRECT_LEVELS and effects.n_row_pairs <= _DIRECT_PAIRS:
            return solve_pivoted(self._dense_schur() - U.T @ U, rhs, totals)
        sparse_pays = effects.n_rest > _DIRECT_LEVELS and effects.cells is not None
        apply, diagonal = self._sparse_schur() if sparse_pays else (self._apply_schur, totals)
        preconditioner = np.where(diagonal > 1e-12 * totals, 1 / np.maximum(diagonal, 1e-12 * totals), 0.0)
        solution, reached = conjugate_gradients(lambda v: apply(v) - (v @ U.T) @ U, rhs, preconditioner, goal)
        self.accurate = self.accurate and reached
        return solution

    def complete(self, means: np.ndarray, rest: np.ndarray) -> np.ndarray:
        """Back-substitute: the whole table, from the lead effect's means and the other levels' values."""
        if not rest.size:
            return means
        table = self.effects.table(len(rest))
        table[:, self.effects.n_lead :] = rest

        def substitute(block: Block) -> None:
            weighted = self.effects.spread(table, block)
            weighted *= self.weights[block.rows]
            lead = table[:, block.levels]
            sweeps.collect(weighted, block.starts, block.codes[:0], lead, np.empty((0, 0)))
            lead[:] = means[:, block.levels] - lead / self.totals[block.levels]

        each(substitute, self.effects.blocks)
        return table

    def _dense_schur(self) -> np.ndarray:
        def accumulate(block: Block) -> tuple[np.ndarray]:
            half = np.zeros((self.effects.n_rest,) * 2)
            sweeps.half_schur(self.weights[block.rows], self.totals[block.levels], block.starts, block.codes, half)
            return (half,)

        (half,) = total(accumulate, self.effects.blocks)
        return half + half.T

    def _sparse_schur(self) -> tuple[Operator, np.ndarray]:
        assert self.effects.cells is not None
        (pattern, cell), n_lead = self.effects.cells, self.effects.n_lead
        shares = np.bincount(cell, self.weights) / np.repeat(np.sqrt(self.totals[:n_lead]), np.diff(pattern.indptr))
        cross = sparse.csr_array((shares, pattern.indices, pattern.indptr))
        overlap, totals = cross.T.tocsr() @ cross, self.totals[n_lead:]
        return lambda v: totals * v - np.array(each(overlap.dot, list(v))), totals - overlap.diagonal()

    def _apply_schur(self, rest: np.ndarray) -> np.ndarray:
        table, means = self.effects.table(len(rest)), self.effects.table(len(rest))
        table[:, self.effects.n_lead :] = rest

        def apply(block: Block) -> tuple[np.ndarray]:
            weighted, w = self.effects.spread(table, block), self.weights[block.rows]
            weighted *= w
            return (self.effects.eliminate(block, w, weighted, means),)

        return total(apply, self.effects.blocks)[0]
