"""All that is reported of a fit."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skfe._results.doubted import among
from skfe._results.estimates import Estimates
from skfe.exceptions import ParameterError


class Correction(NamedTuple):
    """What reports and warnings must know of a value of `bias_correction_`."""

    name: str  # in a table
    uses_bandwidth: bool = False
    leaves_gaps: bool = False  # a term has no estimate if some refit has none
    full_name: str | None = None


_ANALYTICAL = {f"abc{k}": Correction(f"ABC{k}", uses_bandwidth=True) for k in range(1, 5)}
_CORRECTIONS = {
    **_ANALYTICAL,
    **{f"{key}+bootstrap": inner._replace(name=f"{inner.name} + bootstrap") for key, inner in _ANALYTICAL.items()},
    "bootstrap": Correction("bootstrap"),
    "hk": Correction("HK", uses_bandwidth=True, full_name="Hahn-Kuersteiner"),
    "afd": Correction("AFD"),
    "spj1": Correction("SPJ1", leaves_gaps=True),
    "spj2": Correction("SPJ2", leaves_gaps=True),
    "delete-one": Correction("delete-one", leaves_gaps=True),
    "delete-diagonal": Correction("delete-diagonal", leaves_gaps=True),
}


def correction_named(key: str | None) -> Correction:
    return Correction("none") if key is None else _CORRECTIONS[key]


@dataclass(frozen=True)
class Description:
    """What a report states about the model and its sample, beyond the estimator's public attributes."""

    title: str
    family: str
    link: str | None
    is_least_squares: bool
    has_static_bias: bool  # whether the uncorrected fit is biased even without feedback
    outcome: str
    event: str | None  # None for a numeric outcome
    unit: str | None
    time: str | None
    is_dynamic: bool
    is_weighted: bool
    dropped_rows: dict[str, int]  # by reason
    implied_effects: dict[str, str]  # effect → the one that implies it
    vcov: str
    clusters: dict[str, int]
    discrete: list[str]  # the partial effects that are discrete changes
    separating: list[str]  # the terms whose coefficients run off to infinity
    fewest_clusters: int | None = None  # in any dimension, among the rows used
    test_df: int | None = None  # of the t distribution, under the small-sample adjustment
    ape_variance: str | None = None
    sampled: str = "rows"  # what the errors of the partial effects take to be drawn from a population
    criteria: dict[str, float] | None = None  # AIC and BIC, if a likelihood was maximised
    loglik_null: float | None = None  # of an intercept and the offsets, or in a conditional logit of β = 0
    loglik_saturated: float | None = None
    correlates: tuple[str, ...] = ()  # the ancillary parameters that tie random effects to the regressors
    associations: tuple[str, ...] = ()  # the terms of random effects that do not vary within units
    effect_df: int | None = None
    time_split: str | None = None  # of a jackknife
    n_draws: int | None = None  # of a bootstrap
    estimator: str | None = None  # this and the next are given if the unit's effect has no parameters
    unit_effects: str | None = None
    family_facts: dict[str, str] = field(default_factory=dict)  # further lines above the summary's tables
    remarks: tuple[str, ...] = ()  # further notes under the summary
    predetermined: tuple[str, ...] = ()  # the variables that random effects let respond to past outcomes

    @property
    def conditioned_out(self) -> list[str]:
        """The fixed effect that has no parameters, in a conditional logit."""
        return [self.unit] if self.unit and self.estimator == "conditional" else []

    @property
    def named_event(self) -> str | None:
        """The event, unless it goes without saying."""
        return None if self.event in ("1", "1.0", "True") else self.event


@dataclass(frozen=True)
class Results:
    """The estimator's fitted attributes of the same names, and a description."""

    coef: Estimates
    ape: Estimates | None
    mle_coef: pd.Series
    bias_correction: str | None
    bandwidth: int
    fixed_effects: dict[str, pd.Series]
    n_obs: int
    n_obs_used: int
    n_params: int | None  # None in a model that was saved before these were counted
    sample_mask: Any  # an array; of a Dask frame, a lazy column, or None once it has been saved
    dropped_terms: dict[str, str]
    converged: bool
    loglik: float | None  # this and the next are None for least squares
    n_iter: int | None
    description: Description
    doubtful_terms: dict[str, str] = field(default_factory=dict)
    sigma: float | None = None  # the scale of a family that has one
    ancillary: Estimates | None = None  # that scale, or the parameters of random effects

    @property
    def correction(self) -> Correction:
        return correction_named(self.bias_correction)

    @property
    def has_idle_correction(self) -> bool:
        """Whether the analytical correction has no terms, as in a static Poisson model other than of gravity."""
        if not self.correction.uses_bandwidth or self.bandwidth or self.description.has_static_bias:
            return False
        may_be_gravity = len(self.fixed_effects) == 3
        return not may_be_gravity or np.allclose(self.coef.values, self.mle_coef, rtol=1e-10, atol=0, equal_nan=True)

    def with_doubts(self, doubts: dict[str, str]) -> "Results":
        """With those of the doubts that concern a reported term."""
        reported = {*self.coef.values.index, *([] if self.ape is None else self.ape.values.index)}
        return replace(self, doubtful_terms={name: reason for name, reason in doubts.items() if name in reported})

    def doubts_of(self, kind: str, names: Iterable[str]) -> dict[str, str]:
        """An ancillary parameter has none, though it may share a term's name."""
        return {} if kind == "ancillary" else among(self.doubtful_terms, names)

    def with_remarks(self, *remarks: str) -> "Results":
        return replace(self, description=replace(self.description, remarks=self.description.remarks + remarks))

    def estimates(self, kind: str) -> Estimates:
        """The coefficients ("coef"), the average partial effects ("ape") or the "ancillary" parameters."""
        if kind == "coef":
            return self.coef
        if kind == "ancillary":
            if self.ancillary is None:
                raise ParameterError(
                    "This fit has no ancillary parameters. TobitFE and CorrelatedRandomEffects have them; a model that "
                    "an earlier release saved must be fitted again."
                )
            return self.ancillary
        if self.ape is None:
            raise ParameterError("This model was fitted with ape=None, so it has no partial effects.")
        return self.ape
