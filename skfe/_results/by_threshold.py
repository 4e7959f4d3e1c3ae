"""All that is reported of a distribution regression."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from skfe._results.estimates import Estimates
from skfe._results.results import Description
from skfe.exceptions import ParameterError


class Paths(NamedTuple):
    """Coefficients or average partial effects, as frames of thresholds by terms."""

    values: pd.DataFrame
    std_errors: pd.DataFrame


@dataclass(frozen=True)
class ThresholdResults:
    """The estimator's fitted attributes of the same names, and a description."""

    coef: Paths
    ape: Paths | None
    mle_coef: pd.DataFrame
    bias_correction: str | None
    fixed_effects: dict[str, pd.DataFrame]
    n_obs: int
    n_obs_used: pd.Series
    dropped_thresholds: dict[float, str]
    dropped_terms: dict[str, str]
    doubtful_terms: dict[str, str]
    converged: bool
    description: Description

    def tidy(self, kind: str, alpha: float) -> pd.DataFrame:
        """The coefficients ("coef") or the average partial effects ("ape"), by threshold and term."""
        paths = self.coef if kind == "coef" else self.ape
        if paths is None:
            raise ParameterError("This model was fitted with ape=None, so it has no partial effects.")
        tables = {}
        for threshold, values in paths.values.iterrows():
            errors = paths.std_errors.loc[threshold]
            tables[threshold] = Estimates.without_covariances(values, errors, self.description.test_df).tidy(alpha)
        return pd.concat(tables, names=["threshold", "term"])


@dataclass(frozen=True)
class Bands:
    """Distribution functions with a band that covers them all at once. The arrays are (scenarios, thresholds)."""

    names: list[str]
    thresholds: np.ndarray
    values: np.ndarray
    std_errors: np.ndarray
    low: np.ndarray
    high: np.ndarray
    alpha: float
    critical_value: float
    samples_clusters: bool  # whether the errors count the sampling of the clusters, or hold the rows' effects fixed
    floors: np.ndarray  # for each threshold, the least outcome above the one before it
    starts_at_minimum: bool  # whether the least outcome is the only one up to the first threshold
    doubts: dict[str, str]  # the fit's, of the terms that some scenario changes
