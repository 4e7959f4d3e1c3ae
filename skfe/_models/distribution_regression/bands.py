"""Uniform bands for distribution functions, and the quantile effects that follow from inverting them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skfe._core.changes import Counterfactual
from skfe._core.messages import warn
from skfe._design.design import Design
from skfe._models.distribution_regression.scenario_means import ScenarioMeans
from skfe._models.labelling import name_estimates
from skfe._numerics.corrected_fit import Estimate
from skfe._numerics.projection.linalg import Spectrum
from skfe._results.by_threshold import Bands, ThresholdResults
from skfe._results.doubted import among, warn_of_doubts
from skfe._results.predict.distributions import as_distributions
from skfe.exceptions import InferenceWarning

_DRAWS_AT_ONCE = 2000
_SOLVER_ERROR = 1e-7  # a distribution that equals a quantile's level must count as reaching it


@dataclass(frozen=True)
class Multipliers:
    """How the critical value is simulated."""

    n_draws: int
    seed: int
    df: int | None  # of the small-sample adjustment

    def critical_value(self, covariance: np.ndarray, alpha: float) -> float:
        """The 1 − alpha quantile of the largest |ΣξΓ| / √ΣΓ², for standard normal multipliers ξ.

        Given the data, the sums ΣξΓ are exactly normal with the covariance ΣΓΓ′, so they are drawn from that. This
        takes no number for each row, and so depends neither on how many rows there are nor on their order.
        """
        varies = covariance.diagonal() > 0
        errors = np.sqrt(covariance.diagonal()[varies])
        root = Spectrum.of(covariance[np.ix_(varies, varies)], errors).root()

        rng = np.random.default_rng(self.seed)
        largest = np.empty(self.n_draws)
        for first in range(0, self.n_draws, _DRAWS_AT_ONCE):
            draws = largest[first : first + _DRAWS_AT_ONCE]
            draws[:] = abs(rng.standard_normal((len(draws), len(root))) @ root).max(axis=1, initial=0)
        if self.df is not None:
            largest /= np.sqrt(rng.chisquare(self.df, self.n_draws) / self.df)
        return float(np.quantile(largest, 1 - alpha))


def make_bands(
    design: Design,
    results: ThresholdResults,
    counterfactuals: dict[str, Counterfactual],
    found: ScenarioMeans,
    multipliers: Multipliers,
    alpha: float,
) -> Bands:
    changed = [design.spec.columns[j].name for counterfactual in counterfactuals.values() for j in counterfactual]
    doubts = among(results.doubtful_terms, changed)
    warn_of_doubts(doubts)
    if found.covariance.repaired:
        warn(
            "The distributions' covariance was not positive semi-definite, as can happen with clusters in several "
            "dimensions. It was repaired by setting its negative eigenvalues to zero.",
            InferenceWarning,
        )

    thresholds = results.coef.values.index.to_numpy()
    y = np.sort(design.problem.y)
    n_at_most = np.searchsorted(y, thresholds, side="right")
    positions = np.arange(found.values.size)
    means = name_estimates(pd.Index(positions), positions, Estimate(found.values.ravel(), found.covariance))
    covariance = np.nan_to_num(means.for_small_sample(multipliers.df).vcov.to_numpy())
    errors = np.sqrt(np.maximum(covariance.diagonal(), 0)).reshape(found.values.shape)
    critical_value = multipliers.critical_value(covariance, alpha)
    return Bands(
        names=list(counterfactuals),
        thresholds=thresholds,
        values=as_distributions(found.values),
        std_errors=errors,
        low=as_distributions(found.values - critical_value * errors),
        high=as_distributions(found.values + critical_value * errors),
        alpha=alpha,
        critical_value=critical_value,
        samples_clusters=found.samples_clusters,
        floors=np.minimum(y[np.append(0, n_at_most[:-1])], thresholds),
        starts_at_minimum=bool(y[n_at_most[0] - 1] == y[0]),
        doubts=doubts,
    )


def invert(distributions: np.ndarray, thresholds: np.ndarray, level: float) -> np.ndarray:
    """For each row, the least threshold at which it reaches the level, else the last."""
    n_below = np.count_nonzero(distributions < level - _SOLVER_ERROR, axis=1)
    return thresholds[np.minimum(n_below, len(thresholds) - 1)]


def find_quantile_effects(bands: Bands, levels: np.ndarray) -> pd.DataFrame:
    """The second scenario's quantiles less the first's.

    A distribution that reaches a level at a threshold may have done so at any outcome since the threshold before. So a
    quantile's band starts at the least of those. Otherwise it would cover only the quantile's rounded value.
    """
    rows = []
    for level in levels:
        baseline, changed = invert(bands.values, bands.thresholds, level)
        least = invert(bands.high, bands.floors, level)
        most = invert(bands.low, bands.thresholds, level)
        may_be_above = (bands.low[:, -1] < level - _SOLVER_ERROR).any()
        may_be_below = (bands.high[:, 0] >= level - _SOLVER_ERROR).any() and not bands.starts_at_minimum
        rows.append(
            {
                "baseline": baseline,
                "changed": changed,
                "estimate": changed - baseline,
                "conf_low": least[1] - most[0],
                "conf_high": most[1] - least[0],
                "beyond_thresholds": bool(may_be_above or may_be_below),
            }
        )
    return pd.DataFrame(rows, pd.Index(levels, name="quantile"))
