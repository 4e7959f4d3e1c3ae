"""The Poisson model, for any outcome that is not negative."""

import numpy as np
from scipy import special

from skfe._core.jit import scalar
from skfe._families.elementary import exp
from skfe._families.family import EITHER_SIGN, NEGATIVE, Family, Mixture, Range, RowTerms

_LARGEST_INDEX = 700.0  # exp overflows a little further out


@scalar
def _row_terms(y: float, index: float, constants: np.ndarray) -> RowTerms:
    mean = exp(index if index < _LARGEST_INDEX else _LARGEST_INDEX)
    return RowTerms(
        exponent=y * index - mean,
        factor=1.0,
        score=y - mean,
        observed=mean,
        expected=mean,
        skew=mean,
        growth=mean,
    )


class Poisson(Family):
    """F(η) = exp η. Only that mean need be right, so the outcome may have any variance and any unit."""

    name = "poisson"
    title = "Poisson model"
    link = "log"
    outcome_range = Range(low=0.0)
    row_terms = staticmethod(_row_terms)
    is_canonical = True
    has_any_variance = True
    has_static_bias = False
    drops_separated_rows = True

    def score_signs(self, y: np.ndarray) -> np.ndarray:
        return np.where(y > 0, np.uint8(EITHER_SIGN), np.uint8(NEGATIVE))

    def likelihood_units(self, y: np.ndarray) -> np.ndarray:
        return y

    def rough_index(self, y: np.ndarray, mean: float) -> np.ndarray:
        return np.log(y + mean / 10)

    def loglik_constants(self, y: np.ndarray) -> np.ndarray:
        return -special.gammaln(y + 1)

    def saturated_loglik(self, y: np.ndarray) -> np.ndarray:
        return -special.entr(y) - y

    def mean(self, index: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(index, _LARGEST_INDEX))

    def mean_derivatives(self, index: np.ndarray) -> np.ndarray:
        return np.broadcast_to(self.mean(index), (3, len(index)))

    def predict(self, index: np.ndarray, mixture: Mixture) -> np.ndarray:
        return np.atleast_2d(self.mean(index + special.logsumexp(mixture.nodes, b=mixture.masses)))
