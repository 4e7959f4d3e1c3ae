"""The probit."""

import math

import numpy as np
from scipy import special

from skfe._families.binary import BinaryFamily, hit_and_miss, weight_growth
from skfe._families.family import Family, RowTerms
from skfe._families.logit import Logit
from skfe._jit import scalar

_SQRT_HALF = math.sqrt(0.5)
_PEAK = 1 / math.sqrt(2 * math.pi)


@scalar
def _row_terms(y: float, index: float, constants: np.ndarray) -> RowTerms:
    sign = 2 * y - 1
    z = sign * index
    density = _PEAK * math.exp(-0.5 * z * z)
    if z < -20:  # Laplace's continued fraction for the inverse Mills ratio, less its leading term −z
        excess = 0.0
        for k in range(12, 0, -1):
            excess = k / (excess - z)
        mills = excess - z
        exponent = -0.5 * z * z
        factor = _PEAK / mills
        expected = mills * density
    else:
        hit, miss = hit_and_miss(z, 0.5 * math.erfc(abs(z) * _SQRT_HALF))
        mills = density / hit
        excess = mills + z
        exponent = 0.0
        factor = hit
        expected = mills * density / (miss + 1e-307)
    return RowTerms(
        exponent=exponent,
        factor=factor,
        score=sign * mills,
        observed=mills * excess,
        expected=expected,
        skew=-expected * index,
        growth=weight_growth(sign * mills, expected, -index),
    )


class Probit(BinaryFamily):
    """F is the standard normal distribution function."""

    name = "probit"
    row_terms = staticmethod(_row_terms)

    def pilot(self) -> Family:
        return Logit()

    def mean(self, index: np.ndarray) -> np.ndarray:
        return special.ndtr(index)

    def mean_derivatives(self, index: np.ndarray) -> np.ndarray:
        square = index * index
        density = _PEAK * np.exp(-0.5 * square)
        return np.array([density, -density * index, density * (square - 1)])

    def log_probabilities(self, index: np.ndarray) -> np.ndarray:
        return np.array([special.log_ndtr(-index), special.log_ndtr(index)])
