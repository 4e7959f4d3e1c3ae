"""The likelihood of each level of one effect, on a grid around its posterior, with all other parameters held."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from skfe._core.jit import Codes, MatrixOut, Run, kernel, summing_kernel
from skfe._core.shards import Shards
from skfe._core.threads import each
from skfe._families.family import Family, RowFunction
from skfe._families.rows import FACTORS_AT_ONCE
from skfe._numerics.short_panel.grids import Shape, find_modes

N_NODES = 16
_REACH = 5.0  # standard deviations from a posterior's mode to the ends of its grid
_LONGEST_STEP = 2.0  # far on its wrong side, a row has a huge score and no information
_ROWS_AT_ONCE = 50_000
_NO_CONSTANTS = np.empty(0)  # a binary family has none
_LEAST_LOG_CHANCE = -1e6  # a sum of these stays finite


class LevelGrids(NamedTuple):
    """Each level's nodes are first + k·step."""

    first: np.ndarray
    step: np.ndarray
    loglik: np.ndarray  # (levels, nodes)


@dataclass(frozen=True)
class LevelRows:
    """This shard's rows, sorted by the effect's levels."""

    family: Family
    y: np.ndarray
    index: np.ndarray  # without this effect
    weights: np.ndarray
    starts: np.ndarray
    shards: Shards  # those that have other rows of the same levels

    def on_grids(self, centres: np.ndarray, sigma: float, modes: np.ndarray, variances: np.ndarray) -> LevelGrids:
        """For the prior N(centres, σ²). `modes` holds a guess of each posterior's mode, and is updated.

        A skewed posterior is wider than the curvature at its mode shows. So the last grids' `variances` count too.
        """
        sum_scores, sum_logliks = _kernels(self.family.row_terms)

        def shape_at(chosen: np.ndarray) -> Shape:
            score, information = self._sum(sum_scores, 2, modes, chosen.astype(float)).T
            slope = (score - (modes - centres) / sigma**2)[chosen]
            precision = information[chosen] + sigma**-2
            steepest = np.maximum(_LONGEST_STEP * precision, np.sqrt(precision))  # a gentler one might end the search
            height = np.full(len(slope), np.nan)  # which these grids do not need
            return Shape(height, np.clip(slope, -steepest, steepest), precision)

        peak = find_modes(shape_at, modes)
        modes += np.clip(peak.slope / peak.precision, -_LONGEST_STEP, _LONGEST_STEP)  # a last step, which needs no pass
        spread = np.maximum(peak.precision**-0.5, np.sqrt(np.clip(variances, 0, sigma**2)))
        first, step = modes - _REACH * spread, 2 * _REACH / (N_NODES - 1) * spread
        return LevelGrids(first, step, self._sum(sum_logliks, N_NODES, first, step))

    def _sum(self, kernel: Callable[..., None], width: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """What a kernel adds up for each level, given two values of each."""
        sums = np.zeros((len(first), width))

        def fill(levels: slice) -> None:
            starts = self.starts[levels.start : levels.stop + 1]
            kernel(self.y, self.index, self.weights, starts, first[levels], second[levels], sums[levels])

        cuts = np.searchsorted(self.starts, np.arange(0, len(self.y), _ROWS_AT_ONCE))
        each(fill, [slice(*ends) for ends in pairwise(np.unique([0, *cuts, len(first)]).tolist())])
        return self.shards.sum(sums)


@cache
def _kernels(row_terms: RowFunction) -> tuple[Callable[..., None], Callable[..., None]]:
    @summing_kernel
    def sum_scores(
        y: Run, index: Run, weights: Run, starts: Codes, effects: Run, is_open: Run, sums: MatrixOut
    ) -> None:
        """Σ∂l and Σω of the open levels."""
        for i in range(len(effects)):
            if is_open[i]:
                effect, score, information = effects[i], 0.0, 0.0
                for r in range(starts[i], starts[i + 1]):
                    terms = row_terms(y[r], index[r] + effect, _NO_CONSTANTS)
                    score += weights[r] * terms.score
                    information += weights[r] * terms.expected
                sums[i, 0], sums[i, 1] = score, information

    @kernel
    def sum_logliks(y: Run, index: Run, weights: Run, starts: Codes, first: Run, step: Run, sums: MatrixOut) -> None:
        """Rows of one weight share a logarithm."""
        exponents, products = np.empty(N_NODES), np.empty(N_NODES)
        for i in range(len(first)):
            r = starts[i]
            while r < starts[i + 1]:
                weight, stop = weights[r], min(r + FACTORS_AT_ONCE, starts[i + 1])
                for k in range(len(products)):
                    exponents[k], products[k] = 0.0, 1.0
                while r < stop and weights[r] == weight:
                    outcome, lowest, spacing = y[r], index[r] + first[i], step[i]
                    for k in range(len(products)):
                        terms = row_terms(outcome, lowest + np.int32(k) * spacing, _NO_CONSTANTS)
                        exponents[k] += terms.exponent
                        products[k] *= terms.factor
                    r += 1
                for k in range(len(products)):
                    sums[i, k] += weight * max(exponents[k] + math.log(products[k]), _LEAST_LOG_CHANCE)

    return sum_scores, sum_logliks
