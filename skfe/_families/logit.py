"""The logit."""

import numpy as np
from scipy import special

from skfe._core.jit import MatrixOut, Run, kernel, scalar
from skfe._families.binary import CompiledLink, hit_and_miss
from skfe._families.elementary import exp
from skfe._families.family import RowTerms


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


@kernel
def _fill_curve(index: Run, out: MatrixOut) -> None:
    for r in range(len(index)):
        odds = exp(-abs(index[r]))
        event, other = hit_and_miss(index[r], odds / (1 + odds))
        density = event * other
        out[0, r] = event
        out[1, r] = density
        out[2, r] = density * (other - event)
        out[3, r] = density * (1 - 6 * density)


class Logit(CompiledLink):
    """F is the logistic distribution function."""

    name = "logit"
    link_scale = 1.7
    error_variance = np.pi**2 / 3
    row_terms = staticmethod(logit_terms)
    fill_curve = staticmethod(_fill_curve)
    is_canonical = True

    def mean(self, index: np.ndarray) -> np.ndarray:
        return special.expit(index)

    def log_probabilities(self, index: np.ndarray) -> np.ndarray:
        return np.array([special.log_expit(-index), special.log_expit(index)])
