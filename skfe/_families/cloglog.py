"""The complementary log-log model."""

import math

import numpy as np

from skfe._core.jit import scalar
from skfe._families.binary import BinaryFamily, weight_growth
from skfe._families.family import RowTerms

_LARGEST_EXPONENT = 700.0  # exp overflows a little further out
_SMALL_HAZARD = 1e-5  # below this the closed forms cancel, and their series take over


@scalar
def cloglog_terms(y: float, index: float, constants: np.ndarray) -> RowTerms:
    hazard = math.exp(min(index, _LARGEST_EXPONENT))
    if hazard < _SMALL_HAZARD:
        exponent = index - hazard / 2 + hazard**2 / 24
        factor = 1.0
        score = 1 - hazard / 2 + hazard**2 / 12
        observed = hazard / 2 - hazard**2 / 6
    else:
        exponent = 0.0
        factor = -math.expm1(-hazard)
        score = hazard * math.exp(-hazard) / factor
        observed = score * (score + hazard - 1)
    expected = score * hazard
    if y == 0:  # the above is for an event; the expected weight is the same for both outcomes
        exponent = -hazard
        factor = 1.0
        score = -hazard
        observed = hazard
    return RowTerms(
        exponent=exponent,
        factor=factor,
        score=score,
        observed=observed,
        expected=expected,
        skew=expected * (1 - hazard),
        growth=weight_growth(score, expected, 1 - hazard),
    )


class Cloglog(BinaryFamily):
    """F(η) = 1 − exp(−exp η)."""

    name = "cloglog"
    error_variance = np.pi**2 / 6
    row_terms = staticmethod(cloglog_terms)

    def mean(self, index: np.ndarray) -> np.ndarray:
        return -np.expm1(-np.exp(np.minimum(index, _LARGEST_EXPONENT)))

    def mean_derivatives(self, index: np.ndarray) -> np.ndarray:
        hazard = np.exp(np.minimum(index, _LARGEST_EXPONENT / 2))  # it is squared below
        density = hazard * np.exp(-hazard)
        return np.array([density, density * (1 - hazard), density * ((1 - hazard) ** 2 - hazard)])

    def log_probabilities(self, index: np.ndarray) -> np.ndarray:
        hazard = np.exp(np.minimum(index, _LARGEST_EXPONENT))
        series = index - hazard / 2 + np.minimum(hazard, _SMALL_HAZARD) ** 2 / 24
        closed_form = np.log(-np.expm1(-np.maximum(hazard, _SMALL_HAZARD)))
        return np.array([-hazard, np.where(hazard < _SMALL_HAZARD, series, closed_form)])
