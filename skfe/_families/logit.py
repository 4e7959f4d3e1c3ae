"""The logit."""

import numpy as np
from scipy import special

from skfe._core.jit import scalar
from skfe._families.binary import BinaryFamily, hit_and_miss
from skfe._families.elementary import exp
from skfe._families.family import RowTerms
from skfe._families.rows import terms_of


@scalar
def logit_terms(y: float, index: float, constants: np.ndarray) -> RowTerms:
    """This holds for shares too."""
    odds = exp(-abs(index))
    likelier = 1 / (1 + odds)
    event, other = hit_and_miss(index, odds * likelier)
    weight = event * other
    skew = weight * (other - event)
    return RowTerms(
        exponent=(y * (index - abs(index)) - (1 - y) * (index + abs(index))) / 2,
        factor=likelier,
        score=y * other - (1 - y) * event,
        observed=weight,
        expected=weight,
        skew=skew,
        growth=skew,
    )


class Logit(BinaryFamily):
    """F is the logistic distribution function."""

    name = "logit"
    error_variance = np.pi**2 / 3
    row_terms = staticmethod(logit_terms)
    is_canonical = True

    def mean(self, index: np.ndarray) -> np.ndarray:
        return special.expit(index)

    def mean_derivatives(self, index: np.ndarray) -> np.ndarray:
        terms = terms_of(self, np.zeros(len(index)), index)  # the logit's ω is F′, and its skew F″
        density = terms.curvature
        return np.array([density, terms.skew, density * (1 - 6 * density)])

    def log_probabilities(self, index: np.ndarray) -> np.ndarray:
        return np.array([special.log_expit(-index), special.log_expit(index)])
