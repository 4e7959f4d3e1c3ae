"""What an estimator may ask of a model, what it gets back, and the small-sample adjustment of that."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from skfe._core.messages import holding
from skfe._models.reasons import Doubts
from skfe._numerics.corrected_fit import Groups
from skfe._numerics.inference.influence import Influence
from skfe._results.estimates import Estimates
from skfe._results.predict.deferred import Predictors
from skfe._results.results import Results
from skfe.exceptions import DataError, FormulaError, InferenceWarning, SkfeWarning


class Topic(Enum):
    """What a warning about inference is about, so that those of several fits can be told once."""

    DOUBTS = auto()
    REPAIRED_COVARIANCE = auto()
    SINGLE_CLUSTER = auto()
    FEW_CLUSTERS = auto()
    MISSING_ERRORS = auto()
    FEW_ROWS = auto()
    WEIGHTS = auto()
    IMPOSSIBLE_EFFECTS = auto()
    SMALL_SAMPLE = auto()


class Notice(NamedTuple):
    """A warning for the user."""

    message: str
    category: type[SkfeWarning]
    topic: Topic | None = None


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
    predictors: Predictors
    notices: list[Notice]
    n_informative: int  # the rows used, less singletons
    doubts: Doubts = field(default_factory=dict)  # behind those in the results
    refits: Refits | None = None
    random_effects: RandomEffects | None = None
    # Those of the rows or spells on all of the design's terms ("coef") and partial effects ("ape")
    influences: dict[str, Callable[[], Influence] | None] = field(default_factory=dict)


class Model(Protocol):
    """A design, together with all that is needed to estimate it."""

    def estimate(self, groups: Groups) -> Fitted: ...


def for_small_sample(fitted: Fitted) -> Fitted:
    """Covariances times G/(G − 1), and tests by t(G − 1). G is the fewest clusters, or with none the rows used."""
    results = fitted.results
    description = results.description
    if description.vcov in ("hessian", "opg", "bootstrap"):
        message = (
            f"small_sample=True adjusts robust and clustered errors only, and leaves {description.vcov} ones alone."
        )
        return replace(fitted, notices=[*fitted.notices, Notice(message, InferenceWarning, Topic.SMALL_SAMPLE)])

    n_clusters = description.fewest_clusters or fitted.n_informative
    if n_clusters < 2:  # another warning says that the errors mean nothing
        return fitted
    df = n_clusters - 1

    results = replace(
        results,
        coef=results.coef.for_small_sample(df),
        ape=results.ape and results.ape.for_small_sample(df),
        ancillary=results.ancillary and results.ancillary.for_small_sample(df),
        description=replace(description, test_df=df),
    )
    group_effects = [effects.for_small_sample(df) for effects in fitted.group_effects]
    return replace(fitted, results=results, group_effects=group_effects)


def is_same_fit(coef: pd.Series, std_errors: pd.Series, repeated: np.ndarray) -> bool:
    """Whether a repeated fit gave the same coefficients, up to the solver's error."""
    allowed = 1e-4 * std_errors.fillna(0) + 1e-7 * abs(coef)
    return len(repeated) == len(coef) and not (abs(repeated - coef) > allowed).any()


def other_data(sign: str = "this data gives another fit") -> DataError:
    return DataError(
        f"These results need the estimation data, and {sign}. Pass the same rows, y and sample_weight as to fit, "
        "with unchanged hyperparameters. Choose subgroups with by=, and put what should change into a scenario."
    )


def require_same_fit(original: Results, repeated: Results) -> None:
    coef = original.coef
    if repeated.n_obs != original.n_obs or not is_same_fit(
        coef.values, coef.std_errors, repeated.coef.values.to_numpy()
    ):
        raise other_data()


@contextmanager
def repeating_the_fit() -> Iterator[None]:
    """The fit has given its warnings before. It also went through, so an error shows that these are other data."""
    try:
        with holding([]):
            yield
    except (DataError, FormulaError) as error:
        raise other_data(f"on this data the fit fails: {str(error).rstrip('.')}") from None
