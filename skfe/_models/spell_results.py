"""Puts names and words to the numbers of a short-panel fit."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from skfe._design.data.groupings import joined
from skfe._design.design import Design
from skfe._families.family import Family
from skfe._families.linear import Linear
from skfe._models import diagnostics
from skfe._models.advice import about_doubts, advise
from skfe._models.doubts import (
    Signs,
    as_combinations,
    doubts_of_extension,
    doubts_of_extremes,
    doubts_of_late_feedback,
    doubts_of_sparse_levels,
    doubts_of_variation,
    find_doubts,
    find_without_reference,
)
from skfe._models.exogeneity import check_exogeneity
from skfe._models.labelling import (
    count_clusters,
    describe,
    information_criteria,
    name_estimates,
    name_levels,
    sample_mask,
)
from skfe._models.model import Fitted, RandomEffects
from skfe._models.notices import Notice, Topic
from skfe._models.reasons import DoubtKind, Doubts, find_drops, in_words
from skfe._numerics.corrected_fit import Estimate, Groups
from skfe._numerics.inference.cluster_counts import count_clusters_behind
from skfe._numerics.inference.covariance import Sampling
from skfe._numerics.inference.information import information_at
from skfe._numerics.partial_effects.identification import identified_in_groups
from skfe._numerics.short_panel.correlates import Correlate
from skfe._numerics.short_panel.integrated_likelihood import LARGEST_SIGMA
from skfe._numerics.short_panel.spell_fit import NormalEffects, SpellEstimates, SpellFit, Task
from skfe._numerics.solve.sample import draw_sample
from skfe._results.estimates import Estimates
from skfe._results.predict.deferred import Deferred, Predictors, ShortPanelSource, SpellPlacement
from skfe._results.results import Description, Results

_AT_BOUNDARY = "σ is at its boundary, 0: the data show no unit effects, and the fit is the pooled one."
_WITHOUT_EFFECTS = (
    "The effects' variance is estimated as zero, so partial effects and predictions are a pooled model's."
)


class Wording(NamedTuple):
    title: str
    estimator: str
    unit_effects: str  # what became of them
    remarks: list[str]
    shows_sigma: bool = False
    associations: tuple[str, ...] = ()
    predetermined: tuple[str, ...] = ()


def report_spell_estimates(
    design: Design,
    family: Family,
    task: Task,
    fit: SpellEstimates,
    groups: Groups,
    predictors: Predictors,
    doubts: Doubts,
    nearness: np.ndarray | None = None,
    predetermined: tuple[str, ...] = (),
) -> Fitted:
    """What these estimators report alike. Each adds its effects, its likelihood and what it says of convergence."""
    problem = design.problem
    used = np.flatnonzero(fit.separation.keep)
    identified = identified_in_groups(problem, fit.aliases, used, groups)
    group_effects = [name_estimates(design.ape_names, known, ape) for known, ape in zip(identified, fit.apes)]
    coef = name_estimates(design.term_names, fit.kept, fit.coef)

    n_units_used = int(np.count_nonzero(np.bincount(problem.codes[0][used])))
    clusters = count_clusters(design, used) or {design.effects[0].name: n_units_used}
    is_clustered = task.vcov != "hessian"
    description = replace(
        describe(design, family, task.vcov, fit.separation, separating=()),
        unit=joined(design.panel.unit),
        clusters=clusters if is_clustered else {},
        fewest_clusters=min(clusters.values()) if is_clustered else None,
        ape_variance="population",
        sampled="clusters" if design.clusters else "units",
        predetermined=predetermined,
    )
    findings = check_exogeneity(design, family, task, fit, coef, predetermined)
    doubts = doubts_of_sparse_levels(design, task.spells, fit) | _with_one_cause(doubts, findings.doubts)
    doubts = doubts | find_doubts(design, _signs(design, task, fit, nearness)) | doubts_of_extremes(design, fit)
    drops = find_drops(design, fit.aliases, fit.separation)
    results = Results(
        coef=coef,
        ape=group_effects[0] if design.has_ape else None,
        mle_coef=coef.values.copy(),
        bias_correction=None,
        bandwidth=0,
        fixed_effects={},
        n_obs=problem.n_rows,
        n_obs_used=len(used),
        n_params=None,
        sample_mask=sample_mask(design, fit.separation),
        dropped_terms=in_words(drops),
        converged=bool(fit.converged),
        loglik=None,
        n_iter=fit.n_iter,
        description=description,
    ).with_doubts(in_words(doubts))
    advice = advise(design, results, doubts)
    notices = [
        *diagnostics.about_dropped_terms(design, results, drops),
        *_diagnose(design, results, fit, clusters),
        *about_doubts(results, doubts, advice),
    ]
    influences = {"coef": fit.coef.influence, "ape": fit.apes[0].influence}
    results = results.with_remarks(*advice, *findings.remarks)
    return Fitted(results, group_effects, predictors, notices, len(used), doubts, influences=influences)


def _with_one_cause(doubts: Doubts, of_exogeneity: Doubts) -> Doubts:
    """Late feedback also looks like serial correlation, and any of these faults like effects that go with trends."""
    late = [doubt for doubt in doubts.values() if doubt.kind is DoubtKind.LATE_FEEDBACK]
    found = {
        name: late[0] if late and doubt.kind is DoubtKind.SERIAL else doubt for name, doubt in of_exogeneity.items()
    }
    cause = next(iter([*found.values(), *late]), None)
    if cause is None:
        return doubts
    return {
        name: cause if doubt.kind is DoubtKind.OMITTED_CORRELATES else doubt for name, doubt in doubts.items()
    } | found


def report_spell_fit(
    design: Design, family: Family, task: Task, fit: SpellFit, groups: Groups, wording: Wording
) -> Fitted:
    """For a likelihood in which the unit's effect is conditioned or integrated out."""
    for_prediction = fit.effects_for_prediction or fit.effects
    source = ShortPanelSource(
        family, fit.for_prediction, _place(design, task), for_prediction, fit.shift_for_prediction
    )
    doubts = doubts_of_extension(design, fit) | doubts_of_variation(design, fit)
    doubts |= doubts_of_late_feedback(design, fit, wording.predetermined)
    predictors = Predictors(Deferred(source))
    fitted = report_spell_estimates(design, family, task, fit, groups, predictors, doubts, None, wording.predetermined)
    levels, level_means = _centre(design, fit.levels)
    limits = fit.separation.limits[len(fit.separation.limits) - len(levels) :]
    results = replace(
        fitted.results,
        fixed_effects=name_levels(design.effects[1:], np.where(np.isnan(levels), limits, levels)),
        n_params=fit.n_params,
        loglik=float(fit.loglik),
        description=_describe_likelihood(design, fit, wording, fitted.results.description),
    )
    effects = fit.effects if isinstance(fit.effects, NormalEffects) else None
    random_effects = None
    if effects is not None:
        names = ["Intercept", *_correlate_names(design, effects.terms)]
        delta = pd.Series([effects.constant + level_means, *effects.delta], pd.Index(names, name="term", dtype=str))
        random_effects = RandomEffects(effects.sigma, delta)
    if effects is not None and fit.ancillary is not None:
        correlates = _correlate_names(design, [term for term in effects.terms if term.kind != "initial"])
        description = replace(results.description, correlates=() if wording.predetermined else tuple(correlates))
        results = replace(results, ancillary=_name_ancillary(names, fit.ancillary, family), description=description)
    notices = [*_about_the_maximum(results, effects, wording), *fitted.notices]
    return replace(fitted, results=results, notices=notices, random_effects=random_effects)


def _name_ancillary(of_delta: list[str], found: Estimate, family: Family) -> Estimates:
    """With rho, the effect's share of the latent variance, if the link's error has a variance."""
    names = [*of_delta, "sigma"]
    values, to_all = found.values, np.eye(len(names))
    if family.error_variance is not None:
        sigma = values[-1]
        total = sigma**2 + family.error_variance
        names, values = [*names, "rho"], np.append(values, sigma**2 / total)
        to_all = np.vstack([to_all, 2 * sigma * family.error_variance / total**2 * to_all[-1]])
    estimate = Estimate(values, found.covariance.of_combinations(to_all))
    return name_estimates(pd.Index(names, name="term", dtype=str), np.arange(len(names)), estimate)


def _describe_likelihood(design: Design, fit: SpellFit, wording: Wording, common: Description) -> Description:
    unit = design.effects[0]
    unit_effects = f"{unit.name} ({len(unit.labels):,} levels), {wording.unit_effects}"
    remarks = [*common.remarks, *wording.remarks]
    if isinstance(fit.effects, NormalEffects):
        if wording.shows_sigma:
            unit_effects += f"; σ = {fit.effects.sigma:.4f}"
        if fit.effects.sigma == 0:
            remarks.append(_AT_BOUNDARY if wording.shows_sigma else _WITHOUT_EFFECTS)
    total_weight = design.problem.weights[fit.separation.keep].sum()
    return replace(
        common,
        title=wording.title,
        time=None if fit.effects is None else common.time,
        unit_effects=unit_effects,
        estimator=wording.estimator,
        separating=[*design.term_names[list(fit.separating)], *_correlate_names(design, fit.separating_correlates)],
        criteria=information_criteria(fit.loglik, fit.n_params, total_weight) if fit.is_one_step else None,
        loglik_null=float(fit.loglik_null),
        loglik_saturated=0.0,
        associations=wording.associations,
        remarks=tuple(remarks),
    )


def _signs(design: Design, task: Task, fit: SpellEstimates, nearness: np.ndarray | None) -> Signs:
    """How the clusters share a term's information is judged in the linear model with the same effects.

    Where the `nearness` of each row is known, one whose outcome is all but sure counts for little, whatever its values.
    """
    names, combinations = as_combinations(design, fit.apes[0])
    signs = Signs(names, without_reference=find_without_reference(design, fit.aliases, fit.separation))
    if task.vcov == "hessian" or not names:
        return signs
    problem = design.problem
    if nearness is not None:
        problem = replace(problem, weights=problem.weights * nearness)
    sample = draw_sample(problem, Linear(), fit.separation.keep)
    sampling = Sampling(task.vcov, problem.clusters or [problem.codes[0]])
    information = information_at(sample, sample.origin())
    return signs._replace(n_behind=count_clusters_behind(combinations, information, sampling))


def _centre(design: Design, levels: np.ndarray) -> tuple[np.ndarray, float]:
    """Each effect's values around zero, and what that moves to the constant."""
    centred = levels.copy()
    moved = 0.0
    for first, last in pairwise(np.array(design.problem.bounds[1:]) - design.problem.bounds[1]):
        mean = np.nanmean(levels[first:last])
        centred[first:last] -= mean
        moved += mean
    return centred, moved


def _correlate_names(design: Design, terms: Sequence[Correlate]) -> list[str]:
    sources = list(design.spec.names)
    sources += [f"{effect.name}[{label}]" for effect in design.effects[1:] for label in effect.labels]
    names = []
    for term in terms:
        if term.kind == "initial":
            names.append(f"initial({design.spec.outcome_lags[term.source].name})")
        elif term.kind == "period":
            names.append(f"{sources[term.source]}[period {term.period + 1}]")
        elif term.kind == "single":
            names.append("spell of one row")
        else:
            names.append(f"{term.kind}({sources[term.source]})")
    return names


def _about_the_maximum(results: Results, effects: NormalEffects | None, wording: Wording) -> Iterator[Notice]:
    if results.description.separating:
        yield diagnostics.about_separation(results)
    elif effects is not None and effects.sigma > LARGEST_SIGMA:
        yield Notice(
            "The likelihood has no maximum: the effects' standard deviation runs off to infinity. Too few units change "
            "their outcome, or a term tells exactly when.",
            Topic.SEPARATION,
        )
    elif not results.converged:
        message = f"The fit did not converge in {results.n_iter} iterations. Raise max_iter or tol."
        yield Notice(message, Topic.CONVERGENCE)
    if effects is not None and effects.sigma == 0 and wording.shows_sigma and results.converged:
        yield Notice(_AT_BOUNDARY, Topic.BOUNDARY)


def _diagnose(design: Design, results: Results, fit: SpellEstimates, clusters: dict[str, int]) -> Iterator[Notice]:
    if design.has_ape and not results.description.clusters:
        yield from diagnostics.about_clusters(clusters, "the standard errors of the partial effects")
    yield from diagnostics.about_errors(results, [fit.coef, *fit.apes])
    if design.is_weighted and results.description.vcov == "hessian":
        yield from diagnostics.about_scale_of_weights(design, "the standard errors take")


def _place(design: Design, task: Task) -> SpellPlacement:
    """A spell holds from its initial outcomes on."""
    spells = task.spells
    timeline = design.problem.timeline
    first_ticks = np.zeros(len(spells), np.int64)
    period_ticks = np.empty(0, np.int64)
    if timeline is not None:
        first_ticks = timeline.ticks[timeline.period[spells.first_rows]] - design.longest_outcome_lag * timeline.step
        period_ticks = timeline.ticks[timeline.period[spells.rows[: spells.starts[1]]]]
    units = design.problem.codes[0][spells.first_rows].astype(np.intp)
    return SpellPlacement(units, first_ticks, period_ticks, design.problem.bounds[1], len(design.spec.outcome_lags))
