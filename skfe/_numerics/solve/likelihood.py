"""Sums a family's likelihood over rows."""

import math

import numpy as np

from skfe._core.jit import Run, Vector, VectorOut, kernel
from skfe._families.family import Family
from skfe._families.rows import terms_of

TINY = 1e-290  # a weight that has underflowed stays positive, so that every level can be divided by its total


def evaluate_rows(
    family: Family,
    y: np.ndarray,
    index: np.ndarray,
    weights: np.ndarray,
    *,
    expected: bool,
    score: np.ndarray,
    curvature: np.ndarray,
    skew: np.ndarray | None = None,
) -> float:
    """Return the log-likelihood, and fill the last three arrays with each row's weighted terms.

    The curvature is ω if `expected`, else −∂²l.
    """
    terms = terms_of(family, y, index, expected=expected)
    if skew is not None:
        np.multiply(terms.skew, weights, out=skew)
    return _weigh(terms.exponent, terms.factor, terms.score, terms.curvature, weights, score, curvature)


@kernel
def _weigh(
    exponent: Run,
    factor: Run,
    plain_score: Run,
    plain_curvature: Run,
    weights: Vector,
    score: VectorOut,
    curvature: VectorOut,
) -> float:
    """Weight the terms, and return Σ weight · (exponent + log factor). Rows of one weight share a logarithm."""
    loglik = 0.0
    product = 1.0
    shared_weight = 1.0
    for r in range(len(exponent)):
        if weights[r] != shared_weight or product < 1e-200:
            loglik += shared_weight * math.log(product)
            product = 1.0
            shared_weight = weights[r]
        loglik += weights[r] * exponent[r]
        product *= factor[r]
        score[r] = weights[r] * plain_score[r]
        curvature[r] = weights[r] * plain_curvature[r] + TINY
    return loglik + shared_weight * math.log(product)
