"""The probit."""

import math

import numpy as np
from scipy import special

from skfe._core.jit import MatrixOut, Run, kernel, scalar
from skfe._families.binary import CompiledLink, hit_and_miss, weight_growth
from skfe._families.elementary import erfcx, exp
from skfe._families.family import RowTerms

_SQRT_HALF = math.sqrt(0.5)
NORMAL_PEAK = 1 / math.sqrt(2 * math.pi)  # φ(0)


@scalar
def probit_terms(y: float, index: float, constants: np.ndarray) -> RowTerms:
    sign = 2 * y - 1
    z = sign * index
    bell = exp(-0.5 * z * z)
    scaled_tail = 0.5 * erfcx(abs(z) * _SQRT_HALF)
    tail = scaled_tail * bell  # Φ(−|z|)
    tail_mills = NORMAL_PEAK / scaled_tail  # φ/Φ(−|z|), which does not underflow
    body_mills = NORMAL_PEAK * bell / (1 - tail)
    mills = tail_mills if z < 0 else body_mills
    excess = -1 / z + 2 / (z * z * z) if z < -1000 else mills + z  # far out the sum cancels, and its series takes over
    expected = tail_mills * body_mills
    return RowTerms(
        exponent=-0.5 * z * z if z < 0 else 0.0,
        factor=scaled_tail if z < 0 else 1 - tail,
        score=sign * mills,
        observed=mills * excess,
        expected=expected,
        skew=-expected * index,
        growth=weight_growth(sign * mills, expected, -index),
    )


@kernel
def _fill_curve(index: Run, out: MatrixOut) -> None:
    for r in range(len(index)):
        z = index[r]
        bell = exp(-0.5 * z * z)
        density = NORMAL_PEAK * bell
        out[0, r], _ = hit_and_miss(z, 0.5 * erfcx(abs(z) * _SQRT_HALF) * bell)
        out[1, r] = density
        out[2, r] = -density * z
        out[3, r] = density * (z * z - 1)


class Probit(CompiledLink):
    """F is the standard normal distribution function."""

    name = "probit"
    error_variance = 1.0
    row_terms = staticmethod(probit_terms)
    fill_curve = staticmethod(_fill_curve)

    def mean(self, index: np.ndarray) -> np.ndarray:
        return special.ndtr(index)

    def log_probabilities(self, index: np.ndarray) -> np.ndarray:
        return np.array([special.log_ndtr(-index), special.log_ndtr(index)])
