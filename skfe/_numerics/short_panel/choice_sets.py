"""McFadden's choice model: a static conditional logit in which each group has exactly one success.

A row is chosen with the probability exp ηⱼ / Σₖ exp ηₖ. With the other rows held, that is a logit in the row's own
index, at the log-odds uⱼ = ηⱼ − log Σ exp ηₖ over the other rows. So its partial effects are the logit's at u.
"""

import numpy as np
from scipy import special

from skfe._core.spells import Spells
from skfe._numerics.short_panel.posterior_means import Averaging, EffectSums
from skfe._numerics.short_panel.spell_data import SpellData

_SURE = 700.0  # log-odds beyond which exp overflows
_NEARLY_SURE = 20.0  # log-odds beyond which 1 − p would be lost in a sum


def log_odds_of_choice(index: np.ndarray, sets: Spells) -> np.ndarray:
    """u, for an index in the order of the sets' rows."""
    best = best_rows(index, sets)
    relative = index - index[best][sets.of_row]
    odds = np.exp(relative)
    odds[best] = 0.0  # so that the others' sum does not vanish beside it
    of_others = sets.sums(odds)[sets.of_row] - odds + 1
    of_others[best] = sets.sums(odds)
    with np.errstate(divide="ignore"):
        return np.clip(relative - np.log(of_others), -_SURE, _SURE)


def best_rows(values: np.ndarray, sets: Spells) -> np.ndarray:
    """The position of each set's greatest value; of several, the first."""
    greatest = np.flatnonzero(values == np.maximum.reduceat(values, sets.starts[:-1])[sets.of_row])
    return greatest[np.searchsorted(greatest, sets.starts[:-1])]


def sum_own_effects(data: SpellData, averaging: Averaging) -> list[EffectSums]:
    """The effects of each row's regressors on its own probability. The data's offset is the whole index."""
    sets = Spells(averaging.rows, data.starts)
    log_odds = log_odds_of_choice(data.offset, sets)
    chance = special.expit(log_odds)
    chance_of_others = special.expit(-np.minimum(log_odds, _NEARLY_SURE))

    def through_index(slopes: np.ndarray) -> np.ndarray:
        """Σ ∂Δ/∂u · ∂u/∂θ. A row's index raises its own u, and lowers another row's by its share of the others."""
        scaled = slopes / chance_of_others
        return data.sums(slopes - chance * (sets.sums(scaled)[sets.of_row] - scaled))

    groups = []
    for weights in averaging.group_weights:
        terms = averaging.deltas.on(averaging.rows, log_odds, weights)
        jacobian = np.array([through_index(slopes) for slopes in terms.first])
        groups.append(EffectSums(sets.sums(terms.delta.T), jacobian, terms.gradient))
    return groups
