"""A likelihood of spells at its maximum, to which a check can add columns."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from skfe._core.spells import Spells
from skfe._numerics.short_panel.spell_data import Derivatives, SpellData

# For some data and a θ, the derivatives and each spell's weighted scores.
Scoring = Callable[[SpellData, np.ndarray], tuple[Derivatives, np.ndarray]]


@dataclass(frozen=True)
class Maximised:
    spells: Spells  # those of the data, with the problem's rows in the data's order
    data: SpellData
    theta: np.ndarray
    free: np.ndarray  # a mask of θ
    to_coef: np.ndarray  # takes the leading parameters to the problem's coefficients
    scoring: Scoring
    has_correlates: bool  # whether an added column's mean over the spell must join z

    @property
    def coef(self) -> np.ndarray:
        return self.to_coef @ self.theta[: self.to_coef.shape[1]]
