"""Kernels that sum the likelihood over rows, and maximise it for one level at a time."""

import math

import numpy as np

from skfe._jit import Codes, Flags, Vector, VectorOut, kernel
from skfe._solve.links import terms

NO_SKEW = np.empty(0)
_TINY = 1e-290  # a weight that has underflowed stays positive, so that every level can be divided by its total


@kernel
def row_terms(
    link: int,
    y: Flags,
    index: Vector,
    weights: Vector,
    expected: bool,
    score: VectorOut,
    curvature: VectorOut,
    skew: VectorOut,
) -> float:
    """Return the log-likelihood, and write each row's weighted ∂l and its −∂²l, or its ω if `expected`.

    `skew` gets H F″ unless it is NO_SKEW.
    """
    total, product, power = 0.0, 1.0, 1.0  # rows of equal weight share one logarithm, the dearest step here
    for r in range(len(index)):
        exponent, factor, slope, observed, omega, bend = terms(link, y[r], index[r])
        if weights[r] != power or product < 1e-200:
            total, product, power = total + power * math.log(product), 1.0, weights[r]
        total += weights[r] * exponent
        product *= factor
        score[r] = weights[r] * slope
        curvature[r] = weights[r] * (omega if expected else observed) + _TINY
        if len(skew):
            skew[r] = weights[r] * omega * bend
    return total + power * math.log(product)


@kernel
def settle_levels(link: int, y: Flags, index: VectorOut, weights: Vector, starts: Codes, jeffreys: bool) -> None:
    """Shift the index of each run of rows to the maximum of that run's likelihood.

    With `jeffreys` the likelihood is penalised by ½ log Σω, which has a maximum even if the outcome never varies.
    Secant steps find the root of the score; widening and bisection take over when they stop contracting.
    """
    for i in range(len(starts) - 1):
        low, high = -math.inf, math.inf
        shift, step, last_score = 0.0, math.inf, 0.0
        for attempt in range(200):
            score, information, growth, side = 0.0, _TINY, 0.0, 0.0
            for r in range(starts[i], starts[i + 1]):
                eta = index[r] + shift
                _, _, slope, _, omega, bend = terms(link, y[r], eta)
                score += weights[r] * slope
                information += weights[r] * omega
                side += eta
                if jeffreys and slope != 0:  # ∂ω/ω = 2F″/F′ − ∂l(y) − ∂l(1 − y), where ω = −∂l(y) ∂l(1 − y)
                    growth += weights[r] * omega * (2 * bend - slope + omega / slope)
            if jeffreys:
                score += 0.5 * growth / information if information > 1e10 * _TINY else -side
            if score == 0:
                break
            low, high = (shift, high) if score > 0 else (low, shift)
            proposal = score / information if math.isinf(step) else step * score / (last_score - score)
            if math.isinf(high - low):  # widen by degrees: a leap could pass the cauchit's nearest maximum
                limit = 2.0 if math.isinf(step) else 3 * abs(step)
                if attempt > 6 or not 0 <= proposal * math.copysign(1, score) < limit:
                    proposal = math.copysign(limit, score)
            elif not (low <= shift + proposal <= high and abs(proposal) < 0.7 * abs(step)):
                proposal = (low + high) / 2 - shift
            shift, step, last_score = shift + proposal, proposal, score
            if abs(step) < 1e-9 and (abs(score) < 1e-6 * information or high - low < 1e-8):
                break
        for r in range(starts[i], starts[i + 1]):
            index[r] += shift
