"""The effects as pyhdfe sees them, for the paper's alternating projections."""

import warnings

import numpy as np
import pyhdfe

from skfe._numerics.projection.layout import Effects


class AlternatingProjections:
    """Demeans variables by one effect after the other, until they stand still."""

    def __init__(self, effects: Effects) -> None:
        self._algorithm = None
        if effects.n_largest:
            ids = _ids(effects)
            options = {"tol": 1e-11, "iteration_limit": 10_000} if ids.shape[1] > 1 else None
            self._algorithm = pyhdfe.create(ids, drop_singletons=False, compute_degrees=False, options=options)

    def demean(self, variables: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """MX, for X of shape (variables, rows). It may stop short, since a rough step is still a step."""
        if self._algorithm is None:
            return variables
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            return self._algorithm.residualize(np.ascontiguousarray(variables.T), weights[:, None], errors="warn").T


def _ids(effects: Effects) -> np.ndarray:
    """One column for each effect. pyhdfe refuses a later effect that has a single level, which adds nothing."""
    largest, *others = effects.codes()
    return np.column_stack([largest, *(codes for codes in others if codes.min() < codes.max())])
