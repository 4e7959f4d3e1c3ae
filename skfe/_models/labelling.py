"""Puts the design's names to the numbers of a fixed-effects fit."""

import numpy as np
import pandas as pd

from skfe._data.groupings import joined
from skfe._design.design import Design
from skfe._effects.alternating import degrees_of_freedom
from skfe._infer.identification import identified_effects
from skfe._infer.inference import Estimate, Inference, Options
from skfe._messages import listing
from skfe._predict.forecast import Predictor
from skfe._results.estimates import Estimates
from skfe._results.results import Description, Results
from skfe._solve.limits import make_finite
from skfe._solve.mle import Fit
from skfe._solve.sample import Parameters
from skfe._solve.steps import Control


def name_estimates(names: pd.Index, kept: np.ndarray, estimate: Estimate) -> Estimates:
    """The `kept` entries, under their names. A variance that came out as zero or less gives no standard error."""
    names = names[kept]
    covariance = estimate.covariance
    vcov = covariance.matrix[np.ix_(kept, kept)]
    unknown = vcov.diagonal() <= 0
    if covariance.unknown is not None:
        unknown |= covariance.unknown[kept]
    errors = np.sqrt(np.where(unknown, np.nan, vcov.diagonal()))
    # Where a repair gave such a variance a value, the matrix keeps it, and so stays positive semi-definite.
    valueless = vcov.diagonal() <= 0 if covariance.repaired else unknown
    vcov[valueless, :] = np.nan
    vcov[:, valueless] = np.nan
    return Estimates(
        values=pd.Series(estimate.values[kept], names),
        std_errors=pd.Series(errors, names),
        vcov=pd.DataFrame(vcov, names, names),
        pivots=None if estimate.pivots is None else estimate.pivots[:, kept],
    )


def label_apes(design: Design, inference: Inference) -> list[Estimates]:
    """Each group's partial effects, less those that the data do not identify."""
    known = identified_effects(design.problem, inference.fit.sample)
    return [name_estimates(design.ape_names, known, ape) for ape in inference.apes]


def label_results(
    design: Design, control: Control, options: Options, inference: Inference, parameters: Parameters, ape: Estimates
) -> Results:
    fit = inference.fit
    kept = fit.sample.basis.kept
    has_likelihood = not fit.sample.family.has_free_scale
    sample_mask = design.complete.copy()
    sample_mask[design.complete] = fit.separation.keep
    levels = np.where(np.isnan(parameters.levels), fit.separation.limits, parameters.levels)
    by_effect = np.split(levels, design.problem.bounds[1:-1])
    coef = name_estimates(design.term_names, kept, inference.coef)
    return Results(
        coef=coef,
        ape=ape if design.has_ape else None,
        mle_coef=pd.Series(fit.coef[kept], coef.values.index),
        bias_correction=inference.correction,
        bandwidth=options.bandwidth,
        fixed_effects={
            effect.name: pd.Series(values, effect.labels, name=effect.name)
            for effect, values in zip(design.blueprint.effects, by_effect)
        },
        n_obs=design.problem.n_rows,
        n_obs_used=len(fit.sample.rows),
        sample_mask=sample_mask,
        dropped_terms=_dropped_terms(design, fit),
        converged=bool(inference.converged),
        loglik=float(inference.profile.information.loglik) if has_likelihood else None,
        n_iter=fit.n_iter if has_likelihood else None,
        description=_describe(design, control, options, fit),
    )


def make_predictor(design: Design, fit: Fit, parameters: Parameters) -> Predictor:
    family = fit.sample.family
    finite, constant = make_finite(design.problem, family, fit.separation, parameters)
    return Predictor(family, finite.coef, finite.levels, constant)


def count_clusters(design: Design, rows: np.ndarray) -> dict[str, int]:
    """The clusters of each dimension that these rows have."""
    dimensions = zip(design.clusters, design.problem.clusters)
    return {name: int(np.count_nonzero(np.bincount(codes[rows]))) for name, codes in dimensions}


def _dropped_terms(design: Design, fit: Fit) -> dict[str, str]:
    """Term → why it has no coefficient."""
    names = design.spec.names
    reasons = {}
    for j, alias in fit.sample.basis.aliases.items():
        dummies = [dummy for dummy in fit.separation.dummies if j in dummy.coef]
        if any(len(dummy.coef) == 1 for dummy in dummies):
            reasons[names[j]] = "predicts the outcome perfectly; its rows are dropped too"
        elif alias.any():
            reason = f"collinear with {listing(names[k] for k in np.flatnonzero(alias))}"
            if dummies:
                reason += " once a category that predicts the outcome perfectly is dropped with its rows"
            if any(j in own and alias[list(own)].any() for own in design.problem.traits.against_base):
                reason += "; it takes the place of the base level"
            reasons[names[j]] = reason
        elif design.blueprint.effects:
            reasons[names[j]] = "absorbed by the fixed effects"
        else:
            reasons[names[j]] = "constant in the rows used"
    return reasons


def _describe(design: Design, control: Control, options: Options, fit: Fit) -> Description:
    family = fit.sample.family
    by_dummies = fit.separation.n_by_dummies
    by_effects = design.problem.n_rows - len(fit.sample.rows) - by_dummies
    dropped_rows = design.dropped_rows | {"perfectly classified": by_effects, "perfect predictor": by_dummies}
    remarks = []
    if design.is_weighted and options.vcov in ("hessian", "opg"):
        remarks.append("Weights count as repeated rows. Survey weights need robust or clustered errors.")
    return Description(
        title=family.title,
        family=family.name,
        link=family.link,
        is_least_squares=family.is_quadratic,
        outcome=design.blueprint.outcome.name,
        event=str(design.blueprint.outcome.values[1]),
        unit=joined(design.panel.unit) or None,
        time=joined(design.panel.time) or None,
        is_dynamic=design.is_dynamic,
        is_weighted=design.is_weighted,
        dropped_rows={reason: count for reason, count in dropped_rows.items() if count},
        implied_effects=design.implied_effects,
        vcov=options.vcov,
        clusters=design.clusters,
        discrete=design.discrete_names,
        separating=[design.spec.names[j] for j in fit.separating],
        fewest_clusters=min(count_clusters(design, fit.sample.rows).values(), default=None),
        ape_variance=options.ape_variance,
        effect_df=degrees_of_freedom(fit.sample.effects) if control.solver == "pyhdfe" else None,
        remarks=tuple(remarks),
    )
