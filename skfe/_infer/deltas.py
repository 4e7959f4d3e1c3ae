"""Each row's partial effects Δ and their derivatives, for any contrast of the columns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skfe._design.contrasts import Contrast, Moves
from skfe._solve.links import cdf_derivatives, density_derivatives
from skfe._solve.sample import Sample


@dataclass(frozen=True)
class Deltas:
    """The partial effects of a model. `columns` and `coef` include the offsets."""

    link: int
    contrasts: Sequence[Contrast]
    columns: Sequence[np.ndarray]
    coef: np.ndarray

    def __len__(self) -> int:
        return sum(len(contrast.names) for contrast in self.contrasts)

    def on(self, rows: np.ndarray, index: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weighted Δ, ∂Δ/∂η and ∂²Δ/∂η², shape (3, effects, rows), and the weighted sum of ∂Δ/∂β at fixed η."""
        out, gradient = np.empty((3, len(self), len(rows))), np.zeros((len(self), len(self.coef)))
        if any(contrast.base is None for contrast in self.contrasts):
            densities = density_derivatives(self.link, index) * weights
        p = 0
        for contrast in self.contrasts:
            if contrast.base is None:  # Δ = F′(η) ∂η/∂x
                slopes = select(contrast.moves[0], rows)
                np.multiply(densities, self._shift(slopes), out=out[:, p])
                _add_sums(gradient[p], densities[0], slopes)
                p += 1
                continue
            to_base = {j: value - self.columns[j].take(rows) for j, value in select(contrast.base, rows).items()}
            base_index = index + self._shift(to_base)
            base, first = cdf_derivatives(self.link, base_index) * weights, p
            for move in contrast.moves:  # Δ = F(η at the level) − F(η at the base)
                step = select(move, rows)
                level = cdf_derivatives(self.link, base_index + self._shift(step)) * weights
                np.subtract(level, base, out=out[:, p])
                _add_sums(gradient[p], level[1], step)
                p += 1
            gradient[first:p, list(to_base)] += out[1, first:p] @ np.array(list(to_base.values())).T
        return out, gradient

    def _shift(self, moves: Moves) -> np.ndarray:
        return sum((self.coef[j] * values for j, values in moves.items()), start=np.zeros(1))


def select(moves: Moves, rows: np.ndarray) -> Moves:
    return {j: values if len(values) == 1 else values.take(rows) for j, values in moves.items()}


def _add_sums(gradient: np.ndarray, weights: np.ndarray, moves: Moves) -> None:
    for j, values in moves.items():
        gradient[j] += weights.sum() * values[0] if len(values) == 1 else weights @ values


def identified(contrasts: Sequence[Contrast], sample: Sample, unknown: np.ndarray) -> np.ndarray:
    """Which partial effects can do without the `unknown` coefficients.

    One can if it does not move their columns, or if such a column is a duplicate that moves with its originals.
    """

    def can(moves: Moves) -> bool:
        for j in moves.keys() & set(np.flatnonzero(unknown).tolist()):
            own, alias = select(moves, sample.rows), sample.basis.aliases.get(j, np.zeros(len(unknown)))
            implied = sum((alias[k] * values for k, values in own.items() if k < len(alias)), start=np.zeros(1))
            if abs(own[j] - implied).max() > 1e-5 * abs(own[j]).max():
                return False
        return True

    return np.array([can(moves) for contrast in contrasts for moves in contrast.moves], bool)
