"""Drops absorbed and collinear columns, and gives the solver an orthonormal basis for the others.

The solver sees ``Z = basis′(X − D·table)``: what the effects leave of X, whitened. Neither the scale of a column, nor
its level, nor near collinearity then reaches a linear solve.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from skfe._effects.layout import Block, Effects
from skfe._effects.projection import Projection
from skfe._threads import each, total

# Shares of a column's norm. The first lies above float32's rounding, so that an age stored that way is still absorbed.
_ABSORBED, _COLLINEAR = 1e-6, 1e-7
_CLEAR = 3e-2  # if every column keeps this share, a rough projection and the Gram matrix settle the rank


@dataclass(frozen=True)
class Basis:
    """The map between the solver's variables and the problem's columns."""

    kept: np.ndarray
    matrix: np.ndarray  # (columns, kept): coefficients = matrix @ β, with zeros for dropped columns
    table: np.ndarray  # (columns, levels): the part of each column that the effects took
    spread: np.ndarray  # each column's root mean square after that
    aliases: dict[int, np.ndarray]  # dropped column → the combination of columns that it equals, zero if absorbed

    def beta(self, coef: np.ndarray) -> np.ndarray:
        """The solver's β that gives the same index, up to the effects."""
        merged = coef + sum(coef[j] * alias for j, alias in self.aliases.items())
        scale = self.spread[self.kept]
        return np.linalg.solve(self.matrix[self.kept] * scale[:, None], merged[self.kept] * scale)


def orthonormalise(
    X: np.ndarray, weights: np.ndarray, effects: Effects, intercept: int | None
) -> tuple[np.ndarray, Basis]:
    """Overwrite X, of shape (columns, rows), with Z. Of collinear columns the later one goes."""
    centre = _centre(X, intercept, has_effects=effects.n_lead > 0)

    def recentre(block: Block) -> tuple[np.ndarray]:
        x = X[:, block.rows]
        x -= centre[:, None]
        return (np.vecdot(x * weights[block.rows], x),)

    norms = np.sqrt(total(recentre, effects.blocks)[0])
    norms[norms == 0] = 1.0
    projection = Projection(effects, weights)
    table, gram = projection.fit(X, tol=1e-4)
    triangle, failed = lapack.dpotrf(gram / norms / norms[:, None]) if len(X) else (gram, 0)
    _subtract(X, table, effects)
    if failed or triangle.diagonal().min(initial=1) < _CLEAR:
        for _ in range(2):
            refinement = projection.fit(X, tol=1e-7)[0]
            _subtract(X, refinement, effects)
            table += refinement
        triangle = _triangle(X, weights, effects) / norms

    kept, combinations = _independent_columns(triangle)
    root_total = np.sqrt(weights.sum())
    matrix = np.zeros((len(X), len(kept)))
    if len(kept):
        matrix[kept] = np.linalg.inv(np.linalg.qr(triangle[:, kept], mode="r")) * (root_total / norms[kept, None])

    def whiten(block: Block) -> None:
        X[: len(kept), block.rows] = matrix.T @ X[:, block.rows]

    each(whiten, effects.blocks)
    aliases = {j: combination * norms[j] / norms for j, combination in combinations.items()}
    table[:, : effects.n_lead] += centre[:, None]
    if intercept is not None:
        matrix[intercept] -= centre @ matrix
        for j, alias in aliases.items():
            alias[intercept] += centre[j] - centre @ alias
    spread = np.linalg.norm(triangle, axis=0) * norms / root_total
    return X[: len(kept)], Basis(kept, matrix, table, spread, aliases)


def _centre(X: np.ndarray, intercept: int | None, has_effects: bool) -> np.ndarray:
    """A typical value of each column. It is one of the column's own, so that a constant becomes exactly zero."""
    if intercept is None and not has_effects:
        return np.zeros(len(X))
    some = np.sort(X[:, :: max(1, X.shape[1] // 101)], axis=1)
    return np.where(np.arange(len(X)) == intercept, 0.0, some[:, some.shape[1] // 2])


def _subtract(X: np.ndarray, table: np.ndarray, effects: Effects) -> None:
    def subtract(block: Block) -> None:
        X[:, block.rows] -= effects.spread(table, block)

    each(subtract, effects.blocks)


def _triangle(X: np.ndarray, weights: np.ndarray, effects: Effects) -> np.ndarray:
    """R of the weighted QR decomposition, which resolves twice the digits that the Gram matrix does."""
    parts = each(lambda b: np.linalg.qr((X[:, b.rows] * np.sqrt(weights[b.rows])).T, mode="r"), effects.blocks)
    return np.asarray(np.linalg.qr(np.vstack(parts), mode="r"))


def _independent_columns(triangle: np.ndarray) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """Gram-Schmidt from left to right: the columns kept, and each other one as a combination of them."""
    n_columns = triangle.shape[1]
    directions = np.zeros((n_columns, len(triangle)))
    kept: list[int] = []
    collinear = []
    for j, column in enumerate(triangle.T):
        size, found = np.linalg.norm(column), directions[: len(kept)]
        for _ in range(2):
            column = column - (found @ column) @ found
        left = np.linalg.norm(column)
        if size > _ABSORBED and left > _COLLINEAR:
            directions[len(kept)] = column / left
            kept.append(j)
        elif size > _ABSORBED:
            collinear.append(j)
    combinations = np.zeros((n_columns, n_columns))
    if collinear:
        combinations[np.ix_(kept, collinear)] = np.linalg.lstsq(triangle[:, kept], triangle[:, collinear])[0]
        sizes = np.linalg.norm(triangle, axis=0)
        combinations[abs(combinations) * sizes[:, None] < 1e-6 * sizes] = 0.0
    return np.array(kept, np.intp), {j: combinations[:, j] for j in sorted(set(range(n_columns)) - set(kept))}
