"""Puts the design's names to the numbers of a fixed-effects fit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from skfe._core.problem import Problem
from skfe._design.data.groupings import joined
from skfe._design.design import Design
from skfe._design.structure import Levels, split_by_effect
from skfe._families.family import Family
from skfe._models.reasons import find_drops, in_words
from skfe._numerics.corrected_fit import Estimate, Inference, Options
from skfe._numerics.inference.covariance import Covariance, Sampling
from skfe._numerics.partial_effects.identification import identified_in_groups
from skfe._numerics.projection.layout import Block
from skfe._numerics.projection.sorting import count_rows
from skfe._numerics.solve.null_model import null_loglik, saturated_loglik
from skfe._numerics.solve.sample import Parameters, Sample
from skfe._numerics.solve.separation import Separation
from skfe._numerics.solve.steps import Control
from skfe._results.estimates import Estimates
from skfe._results.results import Description, Results


def name_estimates(names: pd.Index, kept: np.ndarray, estimate: Estimate) -> Estimates:
    """The `kept` entries, under their names. A variance that came out as zero or less gives no standard error."""
    names = names[kept]
    covariance = estimate.covariance
    vcov = covariance.matrix[np.ix_(kept, kept)]
    unknown = (vcov.diagonal() <= 0) | ~np.isfinite(vcov.diagonal())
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
    sample = inference.fit.sample
    identified = identified_in_groups(design.problem, sample.basis.aliases, sample.rows, inference.groups)
    return [name_estimates(design.ape_names, known, ape) for known, ape in zip(identified, inference.apes)]


def label_results(
    design: Design,
    control: Control,
    options: Options,
    inference: Inference,
    parameters: Parameters,
    ape: Estimates,
    n_params: int,
    informative: np.ndarray,
) -> Results:
    fit = inference.fit
    kept = fit.sample.basis.kept
    family = inference.family
    has_likelihood = not family.is_quadratic
    constant = loglik_constant(fit.sample)
    levels = np.where(np.isnan(parameters.levels), fit.separation.limits, parameters.levels)
    clusters = count_clusters(design, informative)
    description = replace(
        describe(design, family, options.vcov, fit.separation, fit.separating),
        clusters=clusters,
        fewest_clusters=min(clusters.values(), default=None),
        ape_variance=options.ape_variance,
        sampled=_name_sampled(design),
        effect_df=n_params - len(inference.profile.beta) if control.solver == "pyhdfe" else None,
    )
    if has_likelihood:
        criteria = information_criteria(inference.mle_loglik + constant, n_params, fit.sample.total_weight)
        saturated = saturated_loglik(fit.sample)
        description = replace(
            description,
            criteria=criteria,
            loglik_null=float(null_loglik(design.problem, family, fit.separation.keep) + constant),
            loglik_saturated=None if saturated is None else float(saturated + constant),
        )
    coef = name_estimates(design.term_names, kept, inference.coef)
    return Results(
        coef=coef,
        ape=ape if design.has_ape else None,
        mle_coef=pd.Series(fit.coef[kept], coef.values.index),
        bias_correction=inference.correction,
        bandwidth=options.bandwidth,
        fixed_effects=name_levels(design.effects, levels),
        n_obs=design.problem.n_rows_in_all,
        n_obs_used=fit.sample.effects.n_rows_in_all,
        n_params=n_params,
        sample_mask=sample_mask(design, fit.separation),
        dropped_terms=in_words(find_drops(design, fit.sample.basis.aliases, fit.separation)),
        converged=bool(inference.converged),
        loglik=float(inference.profile.information.loglik + constant) if has_likelihood else None,
        n_iter=fit.n_iter if has_likelihood else None,
        description=description,
        sigma=family.scale if family.has_scale else None,
        ancillary=_name_scale(family, inference.coef.covariance) if family.has_scale else None,
    )


def _name_scale(family: Family, covariance: Covariance) -> Estimates:
    estimate = Estimate(np.array([family.scale]), Covariance(np.array([[covariance.of_scale]])))
    return name_estimates(pd.Index(["sigma"], name="term", dtype=str), np.array([0]), estimate)


def _name_sampled(design: Design) -> str:
    """What the errors of `ape_` take to be drawn from a population."""
    panel = design.panel
    dimensions = [dimension.columns for dimension in panel.sampled_dimensions or design.effects]
    roles = {panel.known_unit: "units", panel.known_time: "periods"}
    names = [roles.get(columns, f"levels of {joined(columns)}") for columns in dimensions]
    return " and ".join(names) or "rows"


def loglik_constant(sample: Sample) -> float:
    """The part of the log-likelihood that the solver leaves out."""

    def sum_of(block: Block) -> float:
        constants = sample.family.loglik_constants(sample.y[block.rows])
        return 0.0 if constants is None else constants @ sample.weights[block.rows]

    return sample.effects.total(sum_of)


def information_criteria(loglik: float, n_params: int, n_rows: float) -> dict[str, float]:
    """For the maximum of the likelihood, and the total weight of the rows used."""
    return {"AIC": float(2 * n_params - 2 * loglik), "BIC": float(np.log(n_rows) * n_params - 2 * loglik)}


def without_singletons(problem: Problem, family: Family, keep: np.ndarray) -> np.ndarray:
    """The kept rows, less those that are alone in a level. Its effect fits them exactly, so they tell nothing."""
    if family.is_binary:  # they are perfectly classified
        return keep
    while True:
        is_alone = np.zeros(problem.n_levels, bool)
        for codes in problem.codes:
            is_alone |= problem.sharing.merge(np.add, count_rows(codes, problem.n_levels, keep)) == 1
        if not problem.shards.any(is_alone.any()):
            return keep
        keep = keep & ~is_alone[problem.codes].any(axis=0)


def count_clusters(design: Design, rows: np.ndarray) -> dict[str, int]:
    """The clusters of each dimension that these rows have."""
    sampling = Sampling.of(design.problem, "cluster")
    return {name: sampling.count_clusters(k, rows) for k, name in enumerate(design.clusters)}


def name_levels(effects: Sequence[Levels], values: np.ndarray) -> dict[str, pd.Series]:
    return {
        effect.name: pd.Series(levels, effect.labels, name=effect.name)
        for effect, levels in zip(effects, split_by_effect(values, effects))
    }


def sample_mask(design: Design, separation: Separation) -> np.ndarray:
    """The rows used, as a mask over the input."""
    mask = design.complete.copy()
    mask[design.complete] = separation.keep
    return mask


def describe(
    design: Design, family: Family, vcov: str, separation: Separation, separating: Sequence[int]
) -> Description:
    by_dummies = separation.n_by_dummies
    by_effects = design.problem.shards.count(~separation.keep) - by_dummies - separation.n_by_regressors
    dropped_rows = design.dropped_rows | {
        "perfectly classified": by_effects,
        "perfect predictor": by_dummies,
        "separated": separation.n_by_regressors,
    }
    remarks = []
    if design.is_weighted and vcov in ("hessian", "opg"):
        remarks.append("Weights count as repeated rows. Survey weights need robust or clustered errors.")
    return Description(
        title=family.title,
        family=family.name,
        link=family.link,
        is_least_squares=family.is_quadratic,
        has_static_bias=family.has_static_bias,
        outcome=design.outcome.name,
        event=str(design.fitted_design.classes.values[1]) if design.has_classes else None,
        unit=joined(design.panel.known_unit) or None,
        time=joined(design.panel.known_time) or None,
        is_dynamic=design.longest_feedback_lag > 0,
        is_weighted=design.is_weighted,
        dropped_rows={reason: count for reason, count in dropped_rows.items() if count},
        implied_effects=design.panel.implied_effects,
        vcov=vcov,
        clusters=design.clusters,
        discrete=design.discrete_names,
        separating=[design.spec.names[j] for j in separating],
        family_facts=family.facts(design.problem.y),
        remarks=tuple(remarks),
    )
