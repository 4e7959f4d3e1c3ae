"""The tobit: a normal outcome that is censored at one limit or two.

For a limit, let s be 1 if it is the lower one and −1 if not, and a = s(limit − η)/σ. A row is censored there with the
probability Φ(a), so the probit's terms of an event at the index a serve throughout.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from skfe._core.jit import scalar
from skfe._families.elementary import exp
from skfe._families.family import EITHER_SIGN, NEGATIVE, POSITIVE, Family, Range, RowTerms, ScaleTerms
from skfe._families.probit import NORMAL_PEAK, Probit, probit_terms
from skfe._families.rows import terms_of

_FAR = 40.0  # standard deviations from which a limit is as good as none


@scalar
def _row_terms(y: float, index: float, constants: np.ndarray) -> RowTerms:
    left, right, sigma = constants[0], constants[1], constants[2]
    residual = (y - index) / sigma
    exponent = -0.5 * residual * residual - math.log(sigma / NORMAL_PEAK)
    factor = 1.0
    score = residual
    observed = 1.0
    uncensored = 1.0  # its probability
    expected = 0.0
    cross = 0.0
    growth = 0.0
    for s, limit in ((1.0, left), (-1.0, right)):
        if math.isinf(limit):
            continue
        a = s * (limit - index) / sigma
        event = probit_terms(1.0, a, constants)
        if s * y <= s * limit:
            exponent = event.exponent
            factor = event.factor
            score = -s * event.score
            observed = event.observed
        chance = exp(event.exponent) * event.factor
        density = chance * event.score
        k = chance * event.observed
        uncensored -= chance
        expected += k
        cross += s * (density + a * k)
        growth += s * (density * event.observed + a * k)
    return RowTerms(
        exponent=exponent,
        factor=factor,
        score=score / sigma,
        observed=observed / sigma**2,
        expected=(max(uncensored, 0.0) + expected) / sigma**2,
        skew=cross / sigma**3,
        growth=growth / sigma**3,
    )


class _Limit(NamedTuple):
    value: float
    s: int
    a: np.ndarray


class Tobit(Family):
    """F(η) is the mean of the censored outcome. A limit that is not there is infinite."""

    name = "tobit"
    title = "Tobit model"
    row_terms = staticmethod(_row_terms)
    has_scale = True
    drops_separated_rows = True

    def __init__(self, left: float, right: float, sigma: float = 1.0) -> None:
        self.left = left
        self.right = right
        self.outcome_range = Range(left, right, censors=True)
        self.scale = sigma
        self.constants = np.array([left, right, sigma], float)
        limits = [limit for limit in (left, right) if math.isfinite(limit)]
        self.middle = sum(limits) / max(len(limits), 1)

    def with_constants(self, constants: np.ndarray) -> "Tobit":
        return Tobit(*constants.tolist())

    def with_scale(self, scale: float) -> "Tobit":
        return Tobit(self.left, self.right, scale)

    def facts(self, y: np.ndarray) -> dict[str, str]:
        limits = [
            f"{np.count_nonzero(s * y <= s * value):,} rows at the {'lower' if s > 0 else 'upper'} limit {value:.10g}"
            for value, s, _ in self._limits(y[:0])
        ]
        return {"Censored": ", ".join(limits) or "no limits", "σ": f"{self.scale:.5g}"}

    def score_signs(self, y: np.ndarray) -> np.ndarray:
        return np.select([y <= self.left, y >= self.right], [NEGATIVE, POSITIVE], EITHER_SIGN).astype(np.uint8)

    def rough_index(self, y: np.ndarray, mean: float) -> np.ndarray:
        return y

    def scale_terms(self, y: np.ndarray, index: np.ndarray, *, expected: bool) -> ScaleTerms:
        residual = (y - index) / self.scale
        score = residual**2 - 1
        cross = np.zeros(len(y)) if expected else 2 * residual
        curvature = np.full(len(y), 2.0) if expected else 3 * residual**2 - 1
        for value, s, a in self._limits(index):
            event = terms_of(Probit(), np.ones(len(y)), a)
            mills, bend = event.score, event.curvature
            is_here = s * y <= s * value
            score = np.where(is_here, -a * mills, score)
            if expected:
                chance = special.ndtr(a)
                cross += s * chance * (mills + a * bend)
                curvature += chance * (a * (mills + a * bend) - 2)
            else:
                cross = np.where(is_here, s * (a * bend - mills), cross)
                curvature = np.where(is_here, a * (a * bend - 2 * mills), curvature)
        return ScaleTerms(score / self.scale, cross / self.scale**2, curvature / self.scale**2)

    def mean(self, index: np.ndarray) -> np.ndarray:
        """The index within the limits, plus what each adds near it. In this form nothing cancels."""
        mean = np.clip(index, self.left, self.right)
        for _, s, a in self._limits(index):
            distance = np.minimum(abs(a), _FAR)
            mean += s * self.scale * (_density(distance) - distance * special.ndtr(-distance))
        return mean

    def mean_derivatives(self, index: np.ndarray) -> np.ndarray:
        derivatives = np.zeros((3, len(index)))
        derivatives[0] = 1.0
        for _, s, a in self._limits(index):
            density = _density(a)
            derivatives += [-special.ndtr(a), s * density / self.scale, a * density / self.scale**2]
        return derivatives

    def _limits(self, index: np.ndarray) -> Iterator[_Limit]:
        for value, s in ((self.left, 1), (self.right, -1)):
            if math.isfinite(value):
                yield _Limit(value, s, s * (value - index) / self.scale)


def _density(a: np.ndarray) -> np.ndarray:
    return NORMAL_PEAK * np.exp(-0.5 * a * a)
