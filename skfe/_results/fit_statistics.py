"""The figures under a table of estimates."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from skfe._results.estimates import Estimates
from skfe._results.results import Results
from skfe.exceptions import ParameterError


def find_fit_statistics(results: Results) -> pd.Series:
    description = results.description
    loglik, null, saturated = np.array([results.loglik, description.loglik_null, description.loglik_saturated], float)
    criteria = description.criteria or {}
    slopes = [name for name in results.coef.values.index if name != "Intercept"]
    test = all_are_zero(results.coef, slopes, description.fewest_clusters)
    statistics = {
        "n_obs": results.n_obs,
        "loglik": loglik,
        "loglik_null": null,
        "pseudo_r2": 1 - loglik / null if null < 0 else np.nan,
        "deviance": 2 * (saturated - loglik),
        "aic": criteria.get("AIC", np.nan),
        "bic": criteria.get("BIC", np.nan),
        "wald": test["statistic"],
        "wald_df": test["df"],
        "wald_p_value": test["p_value"],
    }
    return pd.Series(statistics, dtype=float)


def all_are_zero(estimates: Estimates, names: Sequence[str], n_clusters: int | None) -> pd.Series:
    """Wald's test of that. It is NaN if there are no names, or too few clusters to test them together."""
    chosen = np.eye(len(estimates.values))[estimates.values.index.isin(names)]
    if len(chosen):
        with suppress(ParameterError):
            return estimates.wald_test(chosen, np.zeros(len(chosen)), n_clusters)
    return pd.Series({"statistic": np.nan, "df": len(chosen) or np.nan, "p_value": np.nan})
