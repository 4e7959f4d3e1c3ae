"""The cauchit."""

import math

import numpy as np

from skfe._core.jit import scalar
from skfe._families.binary import BinaryFamily, hit_and_miss, weight_growth
from skfe._families.family import RowTerms


@scalar
def cauchit_terms(y: float, index: float, constants: np.ndarray) -> RowTerms:
    sign = 2 * y - 1
    hit, miss = hit_and_miss(sign * index, math.atan2(1.0, abs(index)) / math.pi)
    density = 1 / (math.pi * (1 + index * index))
    score = sign * density / hit
    bend = -2 * math.pi * index * density  # F″/F′
    expected = density * density / (hit * miss)
    return RowTerms(
        exponent=0.0,
        factor=hit,
        score=score,
        observed=score * (score - bend),
        expected=expected,
        skew=expected * bend,
        growth=weight_growth(score, expected, bend),
    )


class Cauchit(BinaryFamily):
    """F is Cauchy's distribution function. Its heavy tails hide separation, and give the likelihood local maxima."""

    name = "cauchit"
    row_terms = staticmethod(cauchit_terms)
    is_concave = False

    def mean(self, index: np.ndarray) -> np.ndarray:
        return np.arctan2(1.0, -index) / np.pi

    def mean_derivatives(self, index: np.ndarray) -> np.ndarray:
        spread = 1 + index * index
        density = 1 / (np.pi * spread)
        return np.array([density, -2 * density * index / spread, density * (6 * index * index - 2) / spread**2])

    def log_probabilities(self, index: np.ndarray) -> np.ndarray:
        return np.log([self.mean(-index), self.mean(index)])
