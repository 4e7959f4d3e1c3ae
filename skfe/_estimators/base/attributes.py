"""The fitted attributes, from results and back."""

from typing import Any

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
