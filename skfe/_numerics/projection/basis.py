"""Finds the absorbed and the collinear columns, and gives the solver an orthonormal basis for the others.

The solver sees ``Z = basis′(X − D·table)``: what the effects leave of X, whitened. Neither the scale of a column, nor
its level, nor near collinearity then reaches a linear solve.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from skfe._core.problem import ColumnTraits
from skfe._core.shards import Sharing
from skfe._numerics.projection.layout import Block, Effects
from skfe._numerics.projection.projection import Projection
from skfe._numerics.projection.sorting import arrange

# Shares of a column's norm.
ABSORBED = 1e-6  # a column is dropped if the effects leave less of it than this
_COLLINEAR = 1e-7  # or if the effects and the earlier columns leave less than this
_ROUNDING_MARGIN = 4  # times the error that single precision leaves; a sum of several terms is rounded as often
_CLEAR = 3e-2  # if every column keeps this much, a rough projection and the Gram matrix decide the rank
_ROWS_TO_SCREEN = 3000


@dataclass(frozen=True)
class Basis:
    """The map between the solver's variables and the problem's columns."""

    kept: np.ndarray
    matrix: np.ndarray  # (columns, kept), with zeros for dropped columns
    table: np.ndarray  # (columns, levels): the part of each column that the effects took
    spread: np.ndarray  # each column's root mean square after that
    aliases: dict[int, np.ndarray]  # dropped column → the combination of columns that it equals, zero if absorbed

    def to_coef(self, beta: np.ndarray) -> np.ndarray:
        """The coefficients of the problem's columns."""
        return self.matrix @ beta

    def to_beta(self, coef: np.ndarray) -> np.ndarray:
        """The solver's β that gives the same index, up to the effects."""
        merged = coef + sum(coef[j] * alias for j, alias in self.aliases.items())
        scale = self.spread[self.kept]
        return np.linalg.solve(self.matrix[self.kept] * scale[:, None], merged[self.kept] * scale)


def orthonormalise(
    X: np.ndarray, weights: np.ndarray, effects: Effects, traits: ColumnTraits
) -> tuple[np.ndarray, Basis]:
    """Overwrite X, of shape (columns, rows), with Z. Of collinear columns, drop a reference or else the last."""
    intercept = traits.intercept
    centre = effects.shards.first(_typical_values(X, intercept, has_effects=effects.n_largest > 0))
    norms = _centre(X, centre, weights, effects)
    table, triangle = _demean(X, norms, weights, effects)
    root_weight = np.sqrt(effects.shards.sum(weights.sum()))
    rounding = np.zeros((len(X), 1))
    if traits.rounding is not None:
        rounding = traits.rounding * (root_weight / np.sqrt(traits.rounding.shape[1]) / norms[:, None])
    n_leading = len(X) if traits.n_leading is None else traits.n_leading
    order = sorted(range(len(X)), key=lambda j: (j >= n_leading, j in traits.references))
    kept, combinations = _independent_columns(triangle, order, _ROUNDING_MARGIN * rounding)

    matrix = np.zeros((len(X), len(kept)))
    if len(kept):
        matrix[kept] = np.linalg.inv(_triangle(triangle[:, kept])) * (root_weight / norms[kept, None])

    def whiten(block: Block) -> None:
        X[: len(kept), block.rows] = matrix.T @ X[:, block.rows]

    effects.each(whiten)

    # The largest effect or the intercept takes up what the centring removed.
    aliases = {j: combination * norms[j] / norms for j, combination in combinations.items()}
    table[:, : effects.n_largest] += centre[:, None]
    if intercept is not None:
        matrix[intercept] -= centre @ matrix
        for j, alias in aliases.items():
            size = norms[j] / root_weight + abs(centre) @ abs(alias)
            alias[intercept] += centre[j] - centre @ alias
            if abs(alias[intercept]) < 1e-12 * size:  # it has cancelled, up to rounding
                alias[intercept] = 0.0
    spread = np.linalg.norm(triangle, axis=0) * norms / root_weight
    return X[: len(kept)], Basis(kept, matrix, table, spread, aliases)


def are_absorbed(variables: Sequence[np.ndarray], codes: np.ndarray, n_levels: int, sharing: Sharing) -> np.ndarray:
    """For each variable, whether the effects leave nothing of it.

    One that is not absorbed on some rows is not absorbed on all rows, so the first few levels decide most cases.
    """
    absorbed = np.full(len(variables), len(codes) > 0)
    if not len(codes):
        return absorbed
    share = min(_ROWS_TO_SCREEN / codes.shape[1], 1)
    screened = codes[sharing.effect or 0] - codes[sharing.effect or 0].min()
    for keep in (screened <= share * screened.max(), np.ones(codes.shape[1], bool)):
        if absorbed.any():
            rows, effects = arrange(codes, n_levels, keep, sharing)
            X = np.array([variables[k][rows] for k in np.flatnonzero(absorbed).tolist()], float)
            spread = sharing.shards.std(X)
            _, basis = orthonormalise(X, np.ones(len(rows)), effects, ColumnTraits(binary=()))
            absorbed[absorbed] = basis.spread <= 2 * ABSORBED * spread
    return absorbed


def _typical_values(X: np.ndarray, intercept: int | None, has_effects: bool) -> np.ndarray:
    """A value to subtract from each column. It occurs in the column, so that a constant becomes exactly zero."""
    if intercept is None and not has_effects:
        return np.zeros(len(X))
    some = np.sort(X[:, :: max(1, X.shape[1] // 101)], axis=1)
    medians = some[:, some.shape[1] // 2]
    if intercept is not None:
        medians[intercept] = 0.0
    return medians


def _centre(X: np.ndarray, centre: np.ndarray, weights: np.ndarray, effects: Effects) -> np.ndarray:
    """Subtract the centre in place, and return the columns' norms, with 1 for a column of zeros."""

    def centre_and_square(block: Block) -> np.ndarray:
        x = X[:, block.rows]
        x -= centre[:, None]
        return np.vecdot(x * weights[block.rows], x)

    norms = np.sqrt(effects.total(centre_and_square))
    norms[norms == 0] = 1.0
    return norms


def _demean(X: np.ndarray, norms: np.ndarray, weights: np.ndarray, effects: Effects) -> tuple[np.ndarray, np.ndarray]:
    """Take the effects out of X in place. Returns their table, and R with R′R the Gram matrix in units of `norms`."""
    projection = Projection(effects, weights)
    table, gram = projection.fit(X, tol=1e-4)
    _subtract(X, table, effects)
    if not len(X):
        return table, gram
    triangle, failed = lapack.dpotrf(gram / norms / norms[:, None])
    if not failed and triangle.diagonal().min() >= _CLEAR:
        return table, triangle

    for _ in range(2):
        refinement, _ = projection.fit(X, tol=1e-7)
        _subtract(X, refinement, effects)
        table += refinement

    def triangle_of(block: Block) -> np.ndarray:
        return _triangle((X[:, block.rows] * np.sqrt(weights[block.rows])).T)

    # A QR decomposition resolves twice the digits that the Gram matrix does.
    of_shard = _triangle(np.vstack(effects.each(triangle_of)))
    return table, _triangle(np.vstack(effects.shards.gather(of_shard))) / norms


def _subtract(X: np.ndarray, table: np.ndarray, effects: Effects) -> None:
    def subtract(block: Block) -> None:
        X[:, block.rows] -= effects.spread(table, block)

    effects.each(subtract)


def _triangle(matrix: np.ndarray) -> np.ndarray:
    """R of the QR decomposition."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _independent_columns(
    triangle: np.ndarray, order: list[int], rounding: np.ndarray
) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """Gram-Schmidt in this order: the columns kept, and each other one as a combination of them.

    A column also goes if no more is left of it than the same combination of the columns' `rounding` errors.
    """
    n_columns = triangle.shape[1]
    sizes = np.linalg.norm(triangle, axis=0)
    directions = np.zeros((n_columns, len(triangle)))
    kept: list[int] = []
    collinear = {}  # column → what is left of it

    def is_rounding(j: int, left: float) -> bool:
        if left > _CLEAR or not rounding.any():
            return False
        combination = np.linalg.lstsq(triangle[:, kept], triangle[:, j])[0]
        return bool(left < np.linalg.norm(rounding[j] - combination @ rounding[kept]))

    for j in order:
        if sizes[j] <= max(ABSORBED, min(float(np.linalg.norm(rounding[j])), _CLEAR)):
            continue
        column = triangle[:, j]
        found = directions[: len(kept)]
        for _ in range(2):  # the second pass removes what the first one's own rounding left
            column = column - (found @ column) @ found
        left = float(np.linalg.norm(column))
        if left <= _COLLINEAR or is_rounding(j, left):
            collinear[j] = left
        else:
            directions[len(kept)] = column / left
            kept.append(j)

    kept.sort()
    combinations = np.zeros((n_columns, n_columns))
    if collinear:
        found = np.linalg.lstsq(triangle[:, kept], triangle[:, list(collinear)])[0]
        combinations[np.ix_(kept, list(collinear))] = found
        for j, left in collinear.items():
            combinations[abs(combinations[:, j]) * sizes < max(1e-6 * sizes[j], left), j] = 0.0
    dropped = sorted(set(range(n_columns)) - set(kept))
    return np.array(kept, np.intp), {j: combinations[:, j] for j in dropped}
