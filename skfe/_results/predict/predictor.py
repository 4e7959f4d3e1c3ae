"""The parameters that prediction uses."""

from dataclasses import dataclass

import numpy as np

from skfe._families.family import Family
from skfe._numerics.shrinkage.rounds import ShrunkEffects
from skfe._numerics.solve.separated_rows import Direction
from skfe._results.predict.unit_effects import UnitEffects


@dataclass(frozen=True)
class Predictor:
    """All are finite. If the first effect is in `unit_effects`, its levels here are zero."""

    family: Family
    coef: np.ndarray
    levels: np.ndarray  # of all effects in turn
    constant: float
    unit_effects: UnitEffects | None = None
    direction: Direction | None = None  # in which a numeric outcome's separated rows lie
    has_choice_sets: bool = False  # whether one row is chosen in each level of the first effect


@dataclass(frozen=True)
class Shrinkage:
    """The parameters of a binary model's calibrated predictions."""

    family: Family
    coef: np.ndarray
    constant: float
    effects: ShrunkEffects
