"""A family's terms for many rows at once. The loop is compiled around the family's own function for a row."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from skfe._core.jit import MatrixOut, Run, kernel
from skfe._families.family import Family, RowFunction

FACTORS_AT_ONCE = 16  # that can be multiplied without underflow


class LikelihoodTerms(NamedTuple):
    """As `RowTerms`, with a value for each row."""

    exponent: np.ndarray
    factor: np.ndarray
    score: np.ndarray
    curvature: np.ndarray
    skew: np.ndarray


def terms_of(family: Family, y: np.ndarray, index: np.ndarray, *, expected: bool = False) -> LikelihoodTerms:
    """The curvature is ω if `expected`, else −∂²l."""
    out = np.empty((len(LikelihoodTerms._fields), len(y)))
    _kernel_for(family.row_terms)(y, np.ascontiguousarray(index), family.constants, expected, out)
    return LikelihoodTerms(*out)


@cache
def _kernel_for(row_terms: RowFunction) -> Callable[..., None]:
    @kernel
    def fill(y: Run, index: Run, constants: Run, expected: bool, out: MatrixOut) -> None:
        for r in range(len(index)):
            terms = row_terms(y[r], index[r], constants)
            out[0, r] = terms.exponent
            out[1, r] = terms.factor
            out[2, r] = terms.score
            out[3, r] = terms.expected if expected else terms.observed
            out[4, r] = terms.skew

    return fill
