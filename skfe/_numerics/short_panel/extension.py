"""Checks random effects by extending z: does the effect go with a regressor's trend, or with its spread?"""

from dataclasses import replace

import numpy as np

from skfe._core.spells import Spells
from skfe._families.family import Family
from skfe._numerics.corrected_fit import Estimate
from skfe._numerics.inference.covariance import Covariance
from skfe._numerics.short_panel.dense_newton import invert
from skfe._numerics.short_panel.integrated_likelihood import Integrated, integrate
from skfe._numerics.short_panel.spell_data import SpellData

_SPANNED = 1e-6  # a variable goes if the other parameters leave less than this share of its information


def trends_and_spreads(columns: list[np.ndarray], time: np.ndarray | None, spells: Spells) -> np.ndarray:
    """Each column's slope in the time, if that is known, and its standard deviation; shape (spells, variables)."""

    def centred(values: np.ndarray) -> np.ndarray:
        values = values[spells.rows]
        return values - (spells.sums(values) / spells.sizes)[spells.of_row]

    periods = np.zeros(len(spells.rows)) if time is None else centred(time)
    squares = np.maximum(spells.sums(periods**2), 1e-100)
    found = []
    for column in map(centred, columns):
        spread = np.sqrt(spells.sums(column**2) / spells.sizes)
        for values in (spread, spells.sums(column * periods) / squares * periods.std()):
            if values.std() > 1e-5 * spread.mean():
                found.append((values - values.mean()) / values.std())
    return np.array(found).reshape(len(found), len(spells)).T


def step_to_extension(
    family: Family, data: SpellData, found: Integrated, added: np.ndarray, to_coef: np.ndarray
) -> Estimate:
    """How the coefficients move in one Newton step once z has the `added` variables, and the move's covariance."""
    n_added = added.shape[1]
    extended = replace(data, dense=np.hstack([np.repeat(added, np.diff(data.starts), axis=0), data.dense]))
    theta = np.append(np.zeros(n_added), found.maximum.theta)
    at = integrate(family, extended, found.grid, found.modes.copy(), theta)

    new, old = slice(n_added), slice(n_added, None)
    following = invert(at.information[old, old], found.free) @ at.information[old, new]
    left = at.information[new, new] - at.information[new, old] @ following
    scale = np.sqrt(abs(at.information[new, new].diagonal()))
    values, vectors = np.linalg.eigh(left / scale / scale[:, None])
    root = vectors[:, values > _SPANNED] / np.sqrt(values[values > _SPANNED]) / scale[:, None]

    response = -to_coef @ following[: to_coef.shape[1]] @ root
    moves = response @ root.T @ (at.gradient[new] - at.gradient[old] @ following)
    return Estimate(moves, Covariance(response @ response.T * (data.weights @ data.weights) / data.weights.sum()))
