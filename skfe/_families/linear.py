"""Least squares, as the normal likelihood with its variance left out."""

import numpy as np

from skfe._core.jit import scalar
from skfe._families.family import Family, Mixture, RowTerms


@scalar
def _row_terms(y: float, index: float, constants: np.ndarray) -> RowTerms:
    residual = y - index
    return RowTerms(
        exponent=-residual * residual / 2,
        factor=1.0,
        score=residual,
        observed=1.0,
        expected=1.0,
        skew=0.0,
        growth=0.0,
    )


class Linear(Family):
    """F(η) = η. Every row is informative, and the only bias is that of feedback."""

    name = "linear"
    title = "Linear probability model"
    row_terms = staticmethod(_row_terms)
    is_canonical = True
    is_quadratic = True
    has_static_bias = False

    def mean(self, index: np.ndarray) -> np.ndarray:
        return index

    def mean_derivatives(self, index: np.ndarray) -> np.ndarray:
        derivatives = np.zeros((3, len(index)))
        derivatives[0] = 1.0
        return derivatives

    def predict(self, index: np.ndarray, mixture: Mixture) -> np.ndarray:
        return np.atleast_2d(index + mixture.nodes @ mixture.masses)
