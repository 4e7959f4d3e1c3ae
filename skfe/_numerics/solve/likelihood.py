"""Sums a family's likelihood over rows, and maximises it for one level at a time.

The latter's kernel is compiled around the family's own function for a row.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from skfe._core.jit import Codes, Run, Vector, VectorOut, kernel
from skfe._families.family import Family, RowFunction
from skfe._families.rows import terms_of

_TINY = 1e-290  # a weight that has underflowed stays positive, so that every level can be divided by its total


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


def settle_levels(
    family: Family, y: np.ndarray, index: np.ndarray, weights: np.ndarray, starts: np.ndarray, *, jeffreys: bool
) -> None:
    """Shift the index of each run of rows, in place, to the maximum of that run's likelihood.

    With `jeffreys` the likelihood is penalised by ½ log Σω, which has a maximum even if the outcome never varies.
    """
    _settling_kernel(family.row_terms)(
        y, index, weights, family.constants, starts, jeffreys, family.scale, family.middle
    )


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
        curvature[r] = weights[r] * plain_curvature[r] + _TINY
    return loglik + shared_weight * math.log(product)


@cache
def _settling_kernel(row_terms: RowFunction) -> Callable[..., None]:
    @kernel
    def settle(
        y: Run,
        index: VectorOut,
        weights: Vector,
        constants: Run,
        starts: Codes,
        jeffreys: bool,
        unit: float,
        middle: float,
    ) -> None:
        """Secant steps find the root of the score; widening and bisection take over when they stop contracting.

        Shifts and derivatives are in the index's `unit`.
        """
        for i in range(len(starts) - 1):
            low, high = -math.inf, math.inf  # the root lies between these shifts
            shift = 0.0
            step = math.inf
            last_score = 0.0
            for attempt in range(200):
                score = 0.0
                information = _TINY
                growth = 0.0
                index_sum = 0.0
                for r in range(starts[i], starts[i + 1]):
                    terms = row_terms(y[r], index[r] + unit * shift, constants)
                    score += weights[r] * terms.score * unit
                    information += weights[r] * terms.expected * unit**2
                    growth += weights[r] * terms.growth * unit**3
                    index_sum += (index[r] - middle) / unit + shift
                if jeffreys and information > 1e10 * _TINY:
                    score += 0.5 * growth / information
                elif jeffreys:  # so deep in a tail that the penalty only points back to the middle
                    score -= index_sum
                if score == 0:
                    break
                if score > 0:
                    low = shift
                else:
                    high = shift

                is_first = math.isinf(step)
                proposal = score / information if is_first else step * score / (last_score - score)
                if math.isinf(high - low):  # widen by degrees: a leap could pass the nearest of several maxima
                    limit = 2.0 if is_first else 3 * abs(step)
                    if attempt > 6 or not 0 <= proposal * math.copysign(1, score) < limit:
                        proposal = math.copysign(limit, score)
                elif not (low <= shift + proposal <= high and abs(proposal) < 0.7 * abs(step)):
                    proposal = (low + high) / 2 - shift
                shift += proposal
                step = proposal
                last_score = score
                if abs(step) < 1e-9 and (abs(score) < 1e-6 * information or high - low < 1e-8):
                    break
            for r in range(starts[i], starts[i + 1]):
                index[r] += unit * shift

    return settle
