"""Whether the effects absorb a variable."""

from collections.abc import Sequence

import numpy as np

from skfe._core.problem import ColumnTraits
from skfe._core.shards import Sharing
from skfe._numerics.projection.basis import ABSORBED, orthonormalise
from skfe._numerics.projection.sorting import arrange

_ROWS_TO_SCREEN = 3000


def are_absorbed(variables: Sequence[np.ndarray], codes: np.ndarray, n_levels: int, sharing: Sharing) -> np.ndarray:
    """A mask over the variables.

    What varies beyond the effects on some rows does so on all, so the first few levels settle most cases.
    """
    absorbed = np.full(len(variables), len(codes) > 0)
    if not len(codes):
        return absorbed
    share = min(_ROWS_TO_SCREEN / codes.shape[1], 1)
    screened = codes[sharing.effect or 0] - sharing.first
    for keep in (screened <= share * screened.max(), np.ones(codes.shape[1], bool)):
        if absorbed.any():
            rows, effects = arrange(codes, n_levels, keep, sharing)
            X = np.array([variables[k][rows] for k in np.flatnonzero(absorbed).tolist()], float)
            spread = sharing.shards.std(X)
            _, basis = orthonormalise(X, np.ones(len(rows)), effects, ColumnTraits(binary=()))
            absorbed[absorbed] = basis.spread <= 2 * ABSORBED * spread
    return absorbed
