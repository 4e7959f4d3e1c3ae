"""Labels a result: the fitted attributes, and the facts that a report states."""

from typing import Any

import numpy as np
import pandas as pd

from skfe._effects.alternating import degrees_of_freedom
from skfe._effects.normalisation import normalise
from skfe._estimators.diagnostics import dropped_terms
from skfe._estimators.models import Model, Result
from skfe._predict.forecast import Predictor
from skfe._solve.limits import make_finite
from skfe._solve.sample import Parameters


def ape_names(model: Model) -> pd.Index:
    return pd.Index([name for contrast in model.design.contrasts for name in contrast.names], name="term", dtype=str)


def labelled(
    names: pd.Index, kept: np.ndarray, estimate: np.ndarray, vcov: np.ndarray
) -> tuple[pd.Series, pd.Series, pd.DataFrame]:
    """The estimate, its standard errors and its covariance, for the `kept` entries."""
    names, vcov = names[kept], vcov[np.ix_(kept, kept)]
    errors = np.sqrt(np.maximum(vcov.diagonal(), 0))
    return pd.Series(estimate[kept], names), pd.Series(errors, names), pd.DataFrame(vcov, names, names)


def fitted_attributes(model: Model, result: Result, has_ape: bool) -> dict[str, Any]:
    design, problem, fit = model.design, model.problem, result.fit
    sample, information = fit.sample, result.profile.information
    names, kept = pd.Index(design.spec.names, name="term", dtype=str), sample.basis.kept
    coef, levels = sample.to_parameters(information.solution, problem.n_levels)
    levels = normalise(problem, fit.separation.keep, levels)
    reported = np.where(np.isnan(levels), fit.separation.limits, levels)
    sample_mask = design.complete.copy()
    sample_mask[design.complete] = fit.separation.keep

    attributes: dict[str, Any] = {
        "mle_coef_": pd.Series((sample.basis.matrix @ fit.solution.beta)[kept], names[kept]),
        "bias_correction_": result.correction,
        "bandwidth_": model.bandwidth,
        "fixed_effects_": {
            effect.name: pd.Series(values, effect.levels, name=effect.name)
            for effect, values in zip(design.effects, np.split(reported, problem.bounds[1:-1]))
        },
        "n_obs_": len(design.y),
        "n_obs_used_": len(sample.rows),
        "sample_mask_": sample_mask,
        "dropped_terms_": dropped_terms(design, fit),
        "converged_": bool(result.converged),
        "_blueprint": design.blueprint,
        "_facts": _facts(model, result),
    }
    attributes |= zip(("coef_", "std_errors_", "vcov_"), labelled(names, kept, result.coef, result.vcov))
    apes = (
        labelled(ape_names(model), model.identified(fit), result.ape[0], result.ape_vcov[0]) if has_ape else [None] * 3
    )
    attributes |= zip(("ape_", "ape_std_errors_", "ape_vcov_"), apes)
    if not model.family.link:
        return attributes | {"_predictor": Predictor(model.family, coef, levels, 0.0)}
    finite, constant = make_finite(problem, model.family, fit.separation, Parameters(coef, levels))
    return attributes | {
        "loglik_": float(information.loglik),
        "n_iter_": fit.n_iter,
        "classes_": design.blueprint.outcome.classes,
        "_predictor": Predictor(model.family, *finite, constant),
    }


def _facts(model: Model, result: Result) -> dict[str, Any]:
    design, separation = model.design, result.fit.separation
    classified = len(design.y) - len(result.fit.sample.rows) - separation.n_by_dummies
    dropped = design.dropped_rows | {"perfectly classified": classified, "perfect predictor": separation.n_by_dummies}
    facts: dict[str, Any] = {
        "outcome": design.blueprint.outcome.name,
        "event": str(design.blueprint.outcome.values[1]),
        "link": None,
        "unit": design.unit_name,
        "time": design.time_name,
        "dynamic": bool(design.spec.outcome_lags),
        "weighted": design.weights is not None,
        "dropped_rows": {reason: count for reason, count in dropped.items() if count},
        "implied_effects": design.implied_effects,
        "vcov": model.vcov,
        "clusters": {cluster.name: len(cluster.levels) for cluster in design.clusters},
        "discrete": [name for contrast in design.contrasts if contrast.base is not None for name in contrast.names],
        "separating": [design.spec.names[j] for j in result.fit.separating],
    }
    if model.family.link:
        facts |= {"link": model.family.link, "ape_variance": model.ape_variance}
        if model.control.solver == "pyhdfe":
            facts["effect_df"] = degrees_of_freedom(result.fit.sample.effects)
    return facts
