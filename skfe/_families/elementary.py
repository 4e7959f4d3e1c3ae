"""exp and erfcx in plain arithmetic.

A loop that calls the C library takes its rows one at a time. With these, the compiler takes four or eight at once,
which makes a pass over the rows three times as fast. Both are accurate to the last digit or two.
"""

import math

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from skfe._core.jit import scalar

_LEAST_EXPONENT = -708.0  # below this, exp is taken to be zero
_LOG_2 = math.log(2)
_LOG_2_HEAD, _LOG_2_TAIL = 0.6931471803691238, 1.9082149292705877e-10  # whole multiples of the head are exact
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(13, -1, -1))

_ERFCX_CENTRE = 3.75  # x = 0, this and ∞ are mapped to −1, 0 and 1


def _fit_erfcx() -> tuple[float, ...]:
    """On that scale (1 + 2x) erfcx(x) is nearly a polynomial. These are its coefficients, the highest first."""

    def smooth(mapped: np.ndarray) -> np.ndarray:
        x = _ERFCX_CENTRE * (1 + mapped) / (1 - mapped)
        return (1 + 2 * x) * special.erfcx(x)

    points = chebyshev.chebpts1(400)
    return tuple(chebyshev.cheb2poly(chebyshev.chebfit(points, smooth(points), deg=22))[::-1].tolist())


# In two halves, because the compiler unrolls only short loops, and takes rows together only if it has unrolled them.
_ERFCX_SERIES = _fit_erfcx()
_ERFCX_EVEN, _ERFCX_ODD = _ERFCX_SERIES[0::2], _ERFCX_SERIES[1::2]


@scalar
def exp(x: float) -> float:
    """For x up to 709: 2ᵏ times a series in what is left of x."""
    bounded = _LEAST_EXPONENT if x < _LEAST_EXPONENT else x
    k = np.floor(bounded / _LOG_2 + 0.5)
    rest = bounded - k * _LOG_2_HEAD - k * _LOG_2_TAIL
    power_of_two = np.int64((np.int64(np.int32(k)) + 1023) << 52).view(np.float64)  # k as a float's exponent bits
    return 0.0 if x < _LEAST_EXPONENT else _polynomial(_EXP_SERIES, rest) * power_of_two


@scalar
def erfcx(x: float) -> float:
    """exp(x²) erfc(x), for x ≥ 0."""
    mapped = (x - _ERFCX_CENTRE) / (x + _ERFCX_CENTRE)
    square = mapped * mapped
    return (_polynomial(_ERFCX_EVEN, square) + mapped * _polynomial(_ERFCX_ODD, square)) / (1 + 2 * x)


@scalar
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    value = 0.0
    for k in range(len(coefficients)):
        value = value * x + coefficients[k]
    return value
