"""What an estimator may ask of a model, what it gets back, and the small-sample adjustment of that."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from skfe._design.design import Design
from skfe._models.notices import Notice, Topic
from skfe._models.reasons import Doubts
from skfe._numerics.corrected_fit import Groups, Inference
from skfe._numerics.inference.influence import Influence
from skfe._numerics.solve.mle import Fit
from skfe._numerics.solve.sample import Parameters
from skfe._results.by_cell import CellResults
from skfe._results.estimates import Estimates
from skfe._results.predict.deferred import Predictors
from skfe._results.results import Results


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
    group_effects: list[Estimates]  # those of each group, without a small-sample adjustment
    predictors: Predictors
    notices: list[Notice]
    n_informative: int  # the rows used, less singletons
    doubts: Doubts = field(default_factory=dict)  # behind those in the results
    refits: Refits | None = None
    random_effects: RandomEffects | None = None
    by_cell: CellResults | None = None  # of a staggered design
    # Those of the rows or spells on all of the design's terms ("coef") and partial effects ("ape")
    influences: dict[str, Callable[[], Influence] | None] = field(default_factory=dict)


class Model(Protocol):
    """A design, together with all that is needed to estimate it."""

    def estimate(self, groups: Groups) -> Fitted: ...


class RefittableModel(Model, Protocol):
    """One that a jackknife can take step by step. A refit repeats every step, and carries its own problem."""

    @property
    def design(self) -> Design: ...

    def fit(self) -> Fit: ...

    def refit(self, start: Parameters | None, rows: np.ndarray | None = None) -> Fit | None: ...

    def infer(self, fit: Fit, groups: Groups, coef: np.ndarray | None, scale: float | None) -> Inference: ...

    def report(self, inference: Inference, further_doubts: Doubts | None) -> Fitted: ...


def for_small_sample(fitted: Fitted) -> Fitted:
    """Covariances times G/(G − 1), and tests by t(G − 1). G is the fewest clusters, or with none the rows used."""
    results = fitted.results
    description = results.description
    if description.vcov in ("hessian", "opg", "bootstrap"):
        message = (
            f"small_sample=True adjusts robust and clustered errors only, and leaves {description.vcov} ones alone."
        )
        return replace(fitted, notices=[*fitted.notices, Notice(message, Topic.SMALL_SAMPLE)])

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
    return replace(fitted, results=results)
