"""Removes the bias of a fixed-effects model by refitting it on sub-panels."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from skfe._core.messages import listing
from skfe._design.data.groupings import joined
from skfe._design.design import Design
from skfe._models.fixed_effects import FixedEffectsModel
from skfe._models.model import Fitted, Refits, RefittableModel
from skfe._models.notices import Notice, Topic
from skfe._models.reasons import Doubts
from skfe._models.resampling.plan import JackknifePlan, Subpanel
from skfe._models.resampling.workers import Workers
from skfe._numerics.corrected_fit import Estimate, Groups, Inference
from skfe._numerics.partial_effects.identification import identified_in_groups
from skfe._numerics.partial_effects.means import outcome_means, plain_mean
from skfe._numerics.solve.mle import Fit
from skfe._numerics.solve.sample import Parameters
from skfe._results.results import Results
from skfe.exceptions import DataError

_MOST_GAPS = 8  # sub-panels that a warning names
_IF_TOO_SHORT = (
    "The panel is too short for this model. Compare the estimator alone, with its analytical correction, and other "
    "bandwidths if it has one."
)


@dataclass(frozen=True)
class _Uncorrected:
    """The estimates of a panel or a sub-panel, NaN where it cannot identify them."""

    coef: np.ndarray
    apes: np.ndarray  # (groups, effects)
    scale: float  # the family's
    converged: bool


@dataclass(frozen=True)
class Jackknife:
    model: RefittableModel
    plan: JackknifePlan
    workers: Workers
    find_doubts: Callable[[Inference], Doubts] | None = None  # of the jackknifed estimates

    def estimate(self, groups: Groups) -> Fitted:
        model = self.model
        problem = model.design.problem
        subpanels = self.plan.subpanels
        fit = model.fit()
        whole = _Uncorrected(
            fit.coef, _effects(fit, groups, rows=None, lost=set()), fit.sample.family.scale, fit.converged
        )
        start = fit.sample.to_parameters(fit.solution, problem.n_levels)
        refit = partial(_fit_subpanel, model, groups, start, set(fit.sample.basis.aliases))
        parts = self.workers.run(refit, subpanels, n_rows=problem.n_rows, label="Sub-panels")

        coef = whole.coef + sum(sub.weight * (whole.coef - part.coef) for sub, part in zip(subpanels, parts))
        apes = whole.apes + sum(sub.weight * (whole.apes - part.apes) for sub, part in zip(subpanels, parts))
        scale = None
        if fit.sample.family.has_scale:
            scale = whole.scale + sum(sub.weight * (whole.scale - part.scale) for sub, part in zip(subpanels, parts))
            if not scale > 0:
                raise DataError("The sub-panels are too small to jackknife σ. Use the analytical correction.")
        inference = model.infer(fit, groups, np.where(np.isnan(coef), whole.coef, coef), scale)
        inference = replace(
            inference,
            coef=_with_values(inference.coef, coef),
            apes=[_with_values(estimate, values) for estimate, values in zip(inference.apes, apes)],
            correction=self.plan.correction,
            converged=inference.converged and all(part.converged for part in parts),
        )

        fitted = model.report(inference, self.find_doubts(inference) if self.find_doubts else None)
        results = _described(fitted.results, self.plan)
        notices = [*self.plan.notices, *_about_gaps(model.design, whole, self.plan, parts), *fitted.notices]
        return replace(
            fitted, results=results, notices=notices, refits=_tabulate(model.design, results, subpanels, parts)
        )


def with_own_advice(model: FixedEffectsModel) -> FixedEffectsModel:
    """A binary outcome has estimators for short panels. For any other, the usual advice is to try the jackknife."""
    return model if model.design.has_classes else replace(model, if_too_short=_IF_TOO_SHORT)


def _fit_subpanel(
    model: RefittableModel, groups: Groups, start: Parameters, dropped: set[int], subpanel: Subpanel
) -> _Uncorrected:
    rows = subpanel.rows
    fit = model.refit(start, rows)
    if fit is None:
        no_apes = np.full((len(groups), len(model.design.ape_names)), np.nan)
        return _Uncorrected(np.full(len(start.coef), np.nan), no_apes, scale=np.nan, converged=False)
    lost = _lost_terms(fit, dropped)
    coef = fit.coef
    coef[list(lost)] = np.nan
    return _Uncorrected(coef, _effects(fit, groups, rows, lost), fit.sample.family.scale, fit.converged)


def _lost_terms(fit: Fit, dropped_anyway: set[int]) -> set[int]:
    """Those that only this sub-panel drops, those that take up their effect, and those that separate the outcomes."""
    if not fit.converged and not fit.separating:
        return set(range(len(fit.coef)))
    lost = set(fit.separating)
    for j, alias in fit.sample.basis.aliases.items():
        if j not in dropped_anyway:
            lost.update([j, *np.flatnonzero(alias).tolist()])
    return lost


def _effects(fit: Fit, groups: Groups, rows: np.ndarray | None, lost: set[int]) -> np.ndarray:
    """Each group's uncorrected APEs within the rows, NaN where those do not identify them."""
    problem = fit.problem
    identified = identified_in_groups(problem, fit.sample.basis.aliases, fit.sample.rows, groups, lost)
    apes = np.full((len(groups), problem.n_partial_effects), np.nan)
    for g, (group, known) in enumerate(zip(groups, identified)):
        weights = problem.weights_within(rows, group)
        if known.any() and weights.any():
            to_all_rows = outcome_means(problem, problem.weights_within(group)) - outcome_means(problem, weights)
            apes[g, known] = (plain_mean(fit, weights) + to_all_rows)[known]
    return apes


def _with_values(estimate: Estimate, values: np.ndarray) -> Estimate:
    """The jackknifed values with the full panel's covariance. A term that has no value gets no covariance."""
    vcov = estimate.covariance.matrix.copy()
    vcov[np.isnan(values), :] = np.nan
    vcov[:, np.isnan(values)] = np.nan
    return replace(estimate, values=values, covariance=estimate.covariance._replace(matrix=vcov))


def _described(results: Results, plan: JackknifePlan) -> Results:
    description = replace(
        results.description,
        unit=joined(plan.panel.unit) or None,
        time=joined(plan.panel.time) or None,
        time_split=plan.time_split,
        remarks=results.description.remarks + plan.remarks,
    )
    return replace(results, description=description)


def _tabulate(design: Design, results: Results, subpanels: Sequence[Subpanel], parts: list[_Uncorrected]) -> Refits:
    index = pd.Index([sub.name for sub in subpanels], name="subpanel")
    coef = pd.DataFrame([part.coef for part in parts], index, design.term_names)[results.coef.values.index]
    if results.ape is None:
        return Refits(coef, ape=None)
    apes = pd.DataFrame([part.apes[0] for part in parts], index, design.ape_names)
    return Refits(coef, apes[results.ape.values.index])


def _about_gaps(
    design: Design, whole: _Uncorrected, plan: JackknifePlan, parts: list[_Uncorrected]
) -> Iterator[Notice]:
    subpanels = plan.subpanels
    gaps = []
    for subpanel, part in zip(subpanels, parts):
        lost_apes = (np.isnan(part.apes) & ~np.isnan(whole.apes)).any(axis=0)
        lost = design.term_names[np.isnan(part.coef)].append(design.ape_names[lost_apes]).unique()
        if len(lost):
            gaps.append(f"{listing(lost)} in the {subpanel.name}")
    failed = [subpanel.name for subpanel, part in zip(subpanels, parts) if not part.converged]
    if failed and not gaps:
        yield Notice(f"The {failed[0]} could not be fitted.", Topic.CONVERGENCE)
    if gaps:
        named = "; ".join(gaps[:_MOST_GAPS])
        if len(gaps) > _MOST_GAPS:
            named += f"; and so in {len(gaps) - _MOST_GAPS:,} more, for which see subpanel_coef_"
        message = f"Some sub-panels cannot identify a term, so its estimate is NaN: {named}. {plan.about_gaps}"
        yield Notice(message.rstrip(), Topic.DROPPED_TERMS)
