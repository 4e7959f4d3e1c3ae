"""Places the nodes at which a spell's normal effect σu is integrated out.

Each spell gets an even grid of its own, around the mode of its posterior and as far as the integrand matters. On such a
grid the plain sum converges exponentially, as Gauss-Hermite rules do. But a unit that never changes has a posterior
with one long tail and one sharp edge. For that they need nodes in proportion to σ², and the even grid only to σ.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skfe._core.jit import MatrixOut, Rows, Run, kernel
from skfe._families.family import Family
from skfe._families.rows import FACTORS_AT_ONCE, terms_of
from skfe._numerics.short_panel.spell_data import SpellData

_MOST_NODES = 4000


@dataclass(frozen=True)
class Grid:
    """How closely to integrate. Each level is finer than the one before."""

    level: int

    @property
    def spacing(self) -> float:
        """In units of the integrand's narrowest feature."""
        return 1.5 * 0.8**self.level

    @property
    def depth(self) -> float:
        """How far the log of the integrand falls before the grid ends."""
        return min(10.0 + 3 * self.level, 30.0)


class EvenGrids(NamedTuple):
    """For each spell, an even grid of u."""

    first: np.ndarray
    step: np.ndarray
    counts: np.ndarray


class Shape(NamedTuple):
    """The log of each effect's posterior at some value, up to a constant."""

    height: np.ndarray
    slope: np.ndarray
    precision: np.ndarray  # minus its second derivative, and at least the prior's


def sharpness(family: Family) -> float:
    """Roughly the inverse of the distance in the index over which a row's likelihood turns."""
    return math.sqrt(2 * terms_of(family, np.ones(1), np.zeros(1), expected=True).curvature[0])


def place_nodes(
    family: Family, data: SpellData, index: np.ndarray, sigma: float, grid: Grid, modes: np.ndarray
) -> EvenGrids:
    """`index` is at u = 0. `modes` holds a guess for each spell, and is updated."""
    integrand = _Integrand(family, data.y, index, data.starts, sigma)
    peak = find_modes(lambda chosen: integrand.of(chosen).at(modes[chosen]), modes)
    left = _find_ends(integrand, modes, peak, grid.depth, direction=-1)
    right = _find_ends(integrand, modes, peak, grid.depth, direction=1)
    step = grid.spacing / np.sqrt(peak.precision + (sharpness(family) * sigma) ** 2)
    step = np.maximum(step, (right - left) / _MOST_NODES)
    n_left = np.nan_to_num((modes - left) / step).astype(np.intp)
    n_right = np.nan_to_num((right - modes) / step).astype(np.intp)
    return EvenGrids(modes - n_left * step, step, n_left + 1 + n_right)


@dataclass(frozen=True)
class _Integrand:
    family: Family
    y: np.ndarray
    index: np.ndarray
    starts: np.ndarray
    sigma: float

    def at(self, u: np.ndarray) -> Shape:
        terms = terms_of(self.family, self.y, self.index + np.repeat(self.sigma * u, np.diff(self.starts)))
        sums = np.empty((3, len(u)))
        _sum_by_spell(terms.exponent, terms.factor, terms.score, terms.curvature, self.starts, sums)
        loglik, score, curvature = sums
        return Shape(loglik - u * u / 2, self.sigma * score - u, 1 + self.sigma**2 * curvature)

    def of(self, chosen: np.ndarray) -> "_Integrand":
        """The integrand of the spells of a mask."""
        if chosen.all():
            return self
        sizes = np.diff(self.starts)
        rows = np.repeat(chosen, sizes)
        return _Integrand(
            self.family, self.y[rows], self.index[rows], np.append(0, np.cumsum(sizes[chosen])), self.sigma
        )


def find_modes(shape_at: Callable[[np.ndarray], Shape], modes: np.ndarray) -> Shape:
    """Move the modes to within half a standard deviation of the true ones, by Newton's steps within a bracket.

    `shape_at` takes a mask of the effects, and gives the shape of those at their present `modes`.
    """
    shape = shape_at(np.ones(len(modes), bool))
    low = np.full(len(modes), -np.inf)
    high = np.full(len(modes), np.inf)
    for _ in range(100):
        is_far = shape.slope**2 > shape.precision / 4
        if not is_far.any():
            break
        far = np.flatnonzero(is_far)
        u, slope = modes[far], shape.slope[far]
        low[far] = np.where(slope > 0, u, low[far])
        high[far] = np.where(slope > 0, high[far], u)
        u = u + slope / shape.precision[far]
        middle = (low[far] + high[far]) / 2
        modes[far] = np.where(abs(u - middle) > 0.4 * (high[far] - low[far]), middle, u)
        for of_all, of_moved in zip(shape, shape_at(is_far)):
            of_all[far] = of_moved
    return shape


def _find_ends(integrand: _Integrand, modes: np.ndarray, peak: Shape, depth: float, direction: int) -> np.ndarray:
    """Where the integrand has fallen by `depth`, or a little further out.

    The log of the integrand bends down at least as fast as the prior's. So from any point, the parabola of the prior's
    curvature reaches the floor no sooner than the integrand does. Two such steps come close.
    """
    u = modes + direction * np.sqrt(2 * depth / peak.precision)
    for _ in range(2 if integrand.family.is_concave else 8):
        shape = integrand.at(u)
        outward = direction * shape.slope
        above_floor = shape.height - (peak.height - depth)
        reach = outward + np.sqrt(np.maximum(outward**2 + 2 * above_floor, 0))
        if not integrand.family.is_concave:  # no such bound holds, so only ever move out
            reach = np.maximum(reach, 0)
        u = modes + direction * np.maximum(direction * (u - modes) + reach, 0)
    return u


@kernel
def _sum_by_spell(exponent: Run, factor: Run, score: Run, curvature: Run, starts: Rows, sums: MatrixOut) -> None:
    for i in range(len(starts) - 1):
        loglik = 0.0
        score_sum = 0.0
        curvature_sum = 0.0
        for first in range(starts[i], starts[i + 1], FACTORS_AT_ONCE):
            product = 1.0
            for r in range(np.uintp(first), np.uintp(min(first + FACTORS_AT_ONCE, starts[i + 1]))):
                loglik += exponent[r]
                product *= factor[r]
                score_sum += score[r]
                curvature_sum += abs(curvature[r])
            loglik += math.log(product)
        sums[0, i] = loglik
        sums[1, i] = score_sum
        sums[2, i] = curvature_sum
