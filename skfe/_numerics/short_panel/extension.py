"""Checks random effects by extending z: does the effect go with a regressor's trend, or with its spread?"""

from dataclasses import replace

import numpy as np
from scipy import special

from skfe._core.spells import Spells
from skfe._families.family import Family
from skfe._numerics.projection.linalg import Spectrum
from skfe._numerics.short_panel.dense_newton import invert
from skfe._numerics.short_panel.integrated_likelihood import Integrated, climb
from skfe._numerics.short_panel.spell_data import Derivatives, SpellData
from skfe._numerics.solve.steps import Control

_BY_CHANCE = 0.01  # the level of the score test
_MOST_STEPS, _LAST_STEP = 10, 0.05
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


def extend(
    family: Family, data: SpellData, found: Integrated, added: np.ndarray, at: Derivatives, control: Control
) -> np.ndarray | None:
    """How the data's parameters move once z has the `added` variables, or None if those may matter by chance alone.

    `at` is the extended likelihood at the maximum that was found. The first Newton step from there gives the score
    test. It is a poor guide to the move where they matter much, so a few more steps follow.
    """
    n_added = added.shape[1]
    new, old = slice(n_added), slice(n_added, None)
    following = invert(at.information[old, old], found.free) @ at.information[old, new]
    left = at.information[new, new] - at.information[new, old] @ following
    scale = np.sqrt(abs(at.information[new, new].diagonal()))  # far from its maximum, the likelihood is not concave
    directions = Spectrum.of(left, scale).directions(floor=_SPANNED)
    scores = (at.gradient[new] - at.gradient[old] @ following) @ directions
    statistic = scores @ scores * data.weights.sum() / (data.weights @ data.weights)
    if not special.chdtrc(len(scores), statistic) < _BY_CHANCE:
        return None
    telling = added @ directions
    start = np.append(np.zeros(len(scores)), found.maximum.theta)
    free = np.append(np.ones(len(scores), bool), found.free)
    rough = replace(control, verbose=0, max_iter=_MOST_STEPS)
    maximum = climb(
        family,
        data.with_constants(telling / telling.std(axis=0)),
        start,
        free,
        found.grid,
        found.modes.copy(),
        rough,
        _LAST_STEP,
    )
    return (maximum.theta - start)[len(scores) :] if maximum.converged else None
