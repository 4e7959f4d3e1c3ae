"""The fitted attributes, from results and back; and `coef_` in the form that scikit-learn's selectors expect."""

import inspect
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skfe._design.formula.spec import Spec
from skfe._results.by_threshold import Paths, ThresholdResults
from skfe._results.estimates import Estimates
from skfe._results.results import Results
from skfe._results.storage.internals import Internals

# The fields of the results that are attributes as they are, with an underscore after the name
_OF_TERMS = ["mle_coef", "bias_correction", "dropped_terms", "doubtful_terms"]
_COMMON = [*_OF_TERMS, "fixed_effects", "n_obs", "n_obs_used", "converged"]
_OF_ONE_FIT = [*_COMMON, "bandwidth", "n_params", "sample_mask"]
_BY_THRESHOLD = [*_COMMON, "dropped_thresholds"]

_ANCILLARY_BOUNDS = {"sigma": (0.0, np.inf), "rho": (0.0, 1.0)}


def attributes_of(results: Results) -> dict[str, Any]:
    attributes = _attributes(results, _OF_ONE_FIT)
    attributes |= {"vcov_": results.coef.vcov, "ape_vcov_": None if results.ape is None else results.ape.vcov}
    if results.loglik is not None:
        attributes |= {"loglik_": results.loglik, "n_iter_": results.n_iter}
    if results.sigma is not None:
        attributes["sigma_"] = results.sigma
    return attributes


def attributes_by_threshold(results: ThresholdResults) -> dict[str, Any]:
    return _attributes(results, _BY_THRESHOLD) | {"thresholds_": results.coef.values.index.to_numpy(copy=True)}


def _attributes(results: Results | ThresholdResults, fields: list[str]) -> dict[str, Any]:
    return {
        "coef_": results.coef.values,
        "std_errors_": results.coef.std_errors,
        "ape_": None if results.ape is None else results.ape.values,
        "ape_std_errors_": None if results.ape is None else results.ape.std_errors,
        **{f"{name}_": getattr(results, name) for name in fields},
    }


def results_of(estimator: Any, internals: Internals) -> Results:
    """Reports read the attributes as they are now, so they follow a covariance that the user has put in."""
    df = internals.description.test_df
    ape = None
    if estimator.ape_ is not None:
        ape = Estimates(estimator.ape_, estimator.ape_std_errors_, estimator.ape_vcov_, internals.ape_pivots, df)
    return Results(
        coef=Estimates(estimator.coef_, estimator.std_errors_, estimator.vcov_, internals.coef_pivots, df),
        ape=ape,
        loglik=getattr(estimator, "loglik_", None),
        n_iter=getattr(estimator, "n_iter_", None),
        description=internals.description,
        sigma=getattr(estimator, "sigma_", None) if internals.description.estimator is None else None,
        ancillary=internals.ancillary and replace(internals.ancillary, bounds=_ANCILLARY_BOUNDS),
        **{name: getattr(estimator, f"{name}_") for name in _OF_ONE_FIT},
    )


def results_by_threshold(estimator: Any, internals: Internals) -> ThresholdResults:
    return ThresholdResults(
        coef=Paths(estimator.coef_, estimator.std_errors_),
        ape=None if estimator.ape_ is None else Paths(estimator.ape_, estimator.ape_std_errors_),
        description=internals.description,
        **{name: getattr(estimator, f"{name}_") for name in _BY_THRESHOLD},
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
