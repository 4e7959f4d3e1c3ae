"""The fitted attributes, from results and back; and `coef_` in the form that scikit-learn's selectors expect."""

import inspect
from typing import Any

import numpy as np
import pandas as pd

from skfe._design.formula.spec import Spec
from skfe._results.by_threshold import Paths, ThresholdResults
from skfe._results.estimates import Estimates
from skfe._results.results import Results
from skfe._results.storage.internals import Internals


def attributes_of(results: Results) -> dict[str, Any]:
    attributes = {
        "coef_": results.coef.values,
        "std_errors_": results.coef.std_errors,
        "vcov_": results.coef.vcov,
        "ape_": None if results.ape is None else results.ape.values,
        "ape_std_errors_": None if results.ape is None else results.ape.std_errors,
        "ape_vcov_": None if results.ape is None else results.ape.vcov,
        "mle_coef_": results.mle_coef,
        "bias_correction_": results.bias_correction,
        "bandwidth_": results.bandwidth,
        "fixed_effects_": results.fixed_effects,
        "n_obs_": results.n_obs,
        "n_obs_used_": results.n_obs_used,
        "n_params_": results.n_params,
        "sample_mask_": results.sample_mask,
        "dropped_terms_": results.dropped_terms,
        "doubtful_terms_": results.doubtful_terms,
        "converged_": results.converged,
    }
    if results.loglik is not None:
        attributes["loglik_"] = results.loglik
        attributes["n_iter_"] = results.n_iter
    if results.sigma is not None:
        attributes["sigma_"] = results.sigma
    return attributes


def results_of(estimator: Any, internals: Internals) -> Results:
    """Reports read the attributes as they are now, so they follow a covariance that the user has put in."""
    df = internals.description.test_df
    ape = None
    if estimator.ape_ is not None:
        ape = Estimates(estimator.ape_, estimator.ape_std_errors_, estimator.ape_vcov_, internals.ape_pivots, df)
    return Results(
        coef=Estimates(estimator.coef_, estimator.std_errors_, estimator.vcov_, internals.coef_pivots, df),
        ape=ape,
        mle_coef=estimator.mle_coef_,
        bias_correction=estimator.bias_correction_,
        bandwidth=estimator.bandwidth_,
        fixed_effects=estimator.fixed_effects_,
        n_obs=estimator.n_obs_,
        n_obs_used=estimator.n_obs_used_,
        n_params=estimator.n_params_,
        sample_mask=estimator.sample_mask_,
        dropped_terms=estimator.dropped_terms_,
        doubtful_terms=estimator.doubtful_terms_,
        converged=estimator.converged_,
        loglik=getattr(estimator, "loglik_", None),
        n_iter=getattr(estimator, "n_iter_", None),
        description=internals.description,
        sigma=getattr(estimator, "sigma_", None) if internals.description.estimator is None else None,
        ancillary=internals.ancillary,
    )


def attributes_by_threshold(results: ThresholdResults) -> dict[str, Any]:
    return {
        "thresholds_": results.coef.values.index.to_numpy(copy=True),
        "coef_": results.coef.values,
        "std_errors_": results.coef.std_errors,
        "ape_": None if results.ape is None else results.ape.values,
        "ape_std_errors_": None if results.ape is None else results.ape.std_errors,
        "mle_coef_": results.mle_coef,
        "bias_correction_": results.bias_correction,
        "fixed_effects_": results.fixed_effects,
        "n_obs_": results.n_obs,
        "n_obs_used_": results.n_obs_used,
        "dropped_thresholds_": results.dropped_thresholds,
        "dropped_terms_": results.dropped_terms,
        "doubtful_terms_": results.doubtful_terms,
        "converged_": results.converged,
    }


def results_by_threshold(estimator: Any, internals: Internals) -> ThresholdResults:
    return ThresholdResults(
        coef=Paths(estimator.coef_, estimator.std_errors_),
        ape=None if estimator.ape_ is None else Paths(estimator.ape_, estimator.ape_std_errors_),
        mle_coef=estimator.mle_coef_,
        bias_correction=estimator.bias_correction_,
        fixed_effects=estimator.fixed_effects_,
        n_obs=estimator.n_obs_,
        n_obs_used=estimator.n_obs_used_,
        dropped_thresholds=estimator.dropped_thresholds_,
        dropped_terms=estimator.dropped_terms_,
        doubtful_terms=estimator.doubtful_terms_,
        converged=estimator.converged_,
        description=internals.description,
    )


class Coefficients:
    """The attribute `coef_`.

    RFE and SelectFromModel take it to hold one number for each column of X, by position, and offer an estimator no way
    to say otherwise. Ours holds one for each term: an intercept comes first, a dropped term is absent, and a category
    has several. Programs rely on that, so it stays, and the selectors alone are given the form that they expect.
    """

    def __get__(self, estimator: Any, owner: type | None = None) -> Any:
        if estimator is None or "coef_" not in vars(estimator):
            raise AttributeError("coef_ is there only after the fit.")
        coef = vars(estimator)["coef_"]
        if not _is_read_by_a_selector():
            return coef
        names = getattr(estimator, "feature_names_in_", [f"x{j}" for j in range(estimator.n_features_in_)])
        return _by_feature(coef, estimator._internals.fitted_design.spec, list(names))

    def __set__(self, estimator: Any, coef: pd.Series) -> None:
        vars(estimator)["coef_"] = coef

    def __delete__(self, estimator: Any) -> None:
        del vars(estimator)["coef_"]


def _is_read_by_a_selector() -> bool:
    reader = inspect.currentframe()
    for _ in range(2):  # this function, then __get__
        reader = reader.f_back if reader else None
    return reader is not None and reader.f_globals.get("__name__", "").startswith("sklearn.feature_selection.")


def _by_feature(coef: pd.Series, spec: Spec, features: list[str]) -> np.ndarray:
    """For each feature, the largest absolute coefficient of the terms that use it, or zero."""
    sizes = dict.fromkeys(features, 0.0)
    for column in spec.columns:
        used = {key.column for f in column.factors for key in spec.expressions[f].inputs}
        for name in used.intersection(sizes):
            sizes[name] = max(sizes[name], np.nan_to_num(np.abs(coef.get(column.name, 0.0))).max())
    return np.array(list(sizes.values()))
