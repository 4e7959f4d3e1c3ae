"""What an estimator may ask of a model, and what it gets back."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import pandas as pd

from skfe._numerics.corrected_fit import Groups
from skfe._results.estimates import Estimates
from skfe._results.predict.deferred import Deferred
from skfe._results.results import Results
from skfe.exceptions import SkfeWarning


class Notice(NamedTuple):
    """A warning for the user."""

    message: str
    category: type[SkfeWarning]


class Refits(NamedTuple):
    """The estimates of a jackknife's sub-panels or a bootstrap's draws, one in each row."""

    coef: pd.DataFrame
    ape: pd.DataFrame | None


class RandomEffects(NamedTuple):
    sigma: float
    coef: pd.Series


@dataclass(frozen=True)
class Fitted:
    results: Results  # with the partial effects of the first group
    group_effects: list[Estimates]  # those of each group
    predictor: Deferred
    notices: list[Notice]
    refits: Refits | None = None
    random_effects: RandomEffects | None = None


class Model(Protocol):
    """A design, together with all that is needed to estimate it."""

    def estimate(self, groups: Groups) -> Fitted: ...
