"""The small-sample adjustment of robust and clustered errors, which is the same for every model."""

from dataclasses import replace

import numpy as np

from skfe._models.model import Fitted, Notice
from skfe._results.estimates import Estimates
from skfe.exceptions import InferenceWarning


def for_small_sample(fitted: Fitted) -> Fitted:
    """Covariances times G/(G − 1), and tests by t(G − 1). G is the fewest clusters, or with none the rows used."""
    results = fitted.results
    description = results.description
    if description.vcov in ("hessian", "opg", "bootstrap"):
        message = (
            f"small_sample=True adjusts robust and clustered errors only, and leaves {description.vcov} ones alone."
        )
        return replace(fitted, notices=[*fitted.notices, Notice(message, InferenceWarning)])

    n_clusters = description.fewest_clusters or results.n_obs_used
    if n_clusters < 2:  # another warning says that the errors mean nothing
        return fitted
    df = n_clusters - 1

    def adjust(estimates: Estimates) -> Estimates:
        factor = n_clusters / df
        return replace(
            estimates, std_errors=np.sqrt(factor) * estimates.std_errors, vcov=factor * estimates.vcov, df=df
        )

    results = replace(
        results,
        coef=adjust(results.coef),
        ape=None if results.ape is None else adjust(results.ape),
        description=replace(description, test_df=df),
    )
    return replace(fitted, results=results, group_effects=[adjust(effects) for effects in fitted.group_effects])
