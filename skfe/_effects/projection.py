"""The weighted projection on the effects, P = D(D′WD)⁺D′W.

The lead effect is eliminated exactly. What remains is the Schur complement S of the other effects' levels, solved in
one of three ways: directly when it is small; by conjugate gradients on the sparse S when two effects seldom meet
(workers and firms); else by conjugate gradients that apply S in a pass over the rows.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from skfe._effects import sweeps
from skfe._effects.layout import Block, Effects
from skfe._effects.linalg import conjugate_gradients, solve_pivoted
from skfe._threads import each, total

# The direct solve is used up to this many levels, if forming S takes no more multiplications for each row than a
# few passes of conjugate gradients cost. In a small panel it always does.
_DIRECT_LEVELS, _DIRECT_WORK, _SMALL_PANEL = 500, 400, 250_000

Operator = Callable[[np.ndarray], np.ndarray]


class Projection:
    """Fits the effects to any variable by weighted least squares. `accurate` turns false if a solve falls short."""

    def __init__(self, effects: Effects, weights: np.ndarray) -> None:
        self.effects, self.weights = effects, np.ascontiguousarray(weights)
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
        work = effects.n_lead * effects.n_rest**2 / max(effects.n_rows, _SMALL_PANEL)
        if effects.n_rest <= _DIRECT_LEVELS and work <= _DIRECT_WORK:
            return solve_pivoted(self._dense_schur() - U.T @ U, rhs, totals)
        apply, diagonal = (self._apply_schur, totals) if effects.cells is None else self._sparse_schur()
        preconditioner = np.where(diagonal > 1e-12 * totals, 1 / np.maximum(diagonal, 1e-12 * totals), 0.0)
        solution, reached = conjugate_gradients(lambda v: apply(v) - (v @ U.T) @ U, rhs, preconditioner, goal)
        self.accurate = self.accurate and reached
        return solution

    def complete(self, means: np.ndarray, rest: np.ndarray) -> np.ndarray:
        """Back-substitute: the whole table, from the lead effect's means and the other levels' values."""
        if not rest.size:
            return means
        table = np.hstack([means[:, : self.effects.n_lead], rest])

        def substitute(b: Block) -> None:
            sweeps.substitute(rest, self.weights[b.rows], self.totals[b.levels], b.starts, b.codes, table[:, b.levels])

        each(substitute, self.effects.blocks)
        return table

    def _dense_schur(self) -> np.ndarray:
        size = self.effects.n_rest

        def accumulate(block: Block) -> tuple[np.ndarray]:
            cross, within = np.zeros((len(block.starts) - 1, size)), np.zeros((size, size))
            sweeps.cross_tabulate(self.weights[block.rows], block.starts, block.codes, cross, within)
            cross /= np.sqrt(self.totals[block.levels, None])
            return (within - cross.T @ cross,)

        return total(accumulate, self.effects.blocks)[0]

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
