"""Shares between 0 and 1, by the binary log-likelihood y log F + (1 − y) log(1 − F) of any link."""

import math

import numpy as np

from skfe._core.jit import scalar
from skfe._families.binary import BinaryFamily
from skfe._families.cauchit import cauchit_terms
from skfe._families.cloglog import cloglog_terms
from skfe._families.family import EITHER_SIGN, NEGATIVE, POSITIVE, Family, Mixture, Range, RowFunction, RowTerms
from skfe._families.logit import logit_terms
from skfe._families.probit import probit_terms
from skfe._families.rows import terms_of


@scalar
def _mix(y: float, event: RowTerms, other: RowTerms) -> RowTerms:
    """A share counts as that part of an event, and the rest as the other outcome."""
    return RowTerms(
        exponent=y * (event.exponent + math.log(event.factor)) + (1 - y) * (other.exponent + math.log(other.factor)),
        factor=1.0,
        score=y * event.score + (1 - y) * other.score,
        observed=y * event.observed + (1 - y) * other.observed,
        expected=event.expected,
        skew=event.skew,
        growth=event.growth,
    )


@scalar
def _probit(y: float, index: float, constants: np.ndarray) -> RowTerms:
    return _mix(y, probit_terms(1.0, index, constants), probit_terms(0.0, index, constants))


@scalar
def _cloglog(y: float, index: float, constants: np.ndarray) -> RowTerms:
    return _mix(y, cloglog_terms(1.0, index, constants), cloglog_terms(0.0, index, constants))


@scalar
def _cauchit(y: float, index: float, constants: np.ndarray) -> RowTerms:
    return _mix(y, cauchit_terms(1.0, index, constants), cauchit_terms(0.0, index, constants))


_FOR_SHARES: dict[RowFunction, RowFunction] = {
    logit_terms: logit_terms,
    probit_terms: _probit,
    cloglog_terms: _cloglog,
    cauchit_terms: _cauchit,
}


class Fraction(Family):
    """F is the link's. Only that mean need be right."""

    outcome_range = Range(0.0, 1.0)
    has_any_variance = True

    def __init__(self, binary: BinaryFamily) -> None:
        self.binary = binary
        self.name = f"fractional {binary.name}"
        self.title = f"Fractional {binary.name} model"
        self.link = binary.name
        self.link_scale = binary.link_scale
        self.row_terms = _FOR_SHARES[binary.row_terms]
        self.is_canonical = binary.is_canonical
        self.is_concave = binary.is_concave

    def score_signs(self, y: np.ndarray) -> np.ndarray:
        return np.select([y == 0, y == 1], [NEGATIVE, POSITIVE], EITHER_SIGN).astype(np.uint8)

    def saturated_loglik(self, y: np.ndarray) -> np.ndarray:
        return self.binary.saturated_loglik(y)

    def score_bend(self, index: np.ndarray) -> np.ndarray:
        """F″/F′, less the two outcomes' scores."""
        event, other = (terms_of(self.binary, np.full(len(index), y), index, expected=True) for y in (1.0, 0.0))
        bend = np.divide(event.skew, event.curvature, out=np.zeros(len(index)), where=event.curvature > 0)
        return bend - event.score - other.score

    def mean(self, index: np.ndarray) -> np.ndarray:
        return self.binary.mean(index)

    def mean_derivatives(self, index: np.ndarray) -> np.ndarray:
        return self.binary.mean_derivatives(index)

    def predict(self, index: np.ndarray, mixture: Mixture) -> np.ndarray:
        return np.atleast_2d(self.binary.predicted_mean(self.binary.predict(index, mixture)))
