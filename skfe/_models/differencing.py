"""The fixed-effects model of a short panel, estimated by approximate functional differencing."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from skfe._core.messages import counted, listing
from skfe._core.problem import Problem
from skfe._core.threads import threads
from skfe._design.design import Design
from skfe._families.family import Family
from skfe._models.advice import LONGEST_LAG
from skfe._models.diagnostics import about_separation, nothing_to_fit
from skfe._models.fixed_effects import FixedEffectsModel
from skfe._models.labelling import name_levels
from skfe._models.model import Fitted
from skfe._models.notices import Notice, Topic
from skfe._models.predictors import defer_predictors
from skfe._models.reasons import Doubt, DoubtKind
from skfe._models.short_panels import EXOGENEITY, make_task
from skfe._models.spell_results import report_spell_estimates
from skfe._numerics.corrected_fit import Groups, Options
from skfe._numerics.differencing.batches import count_work
from skfe._numerics.differencing.differencing_fit import Differenced, Dynamics, fit_by_differencing
from skfe._numerics.differencing.given_effects import fit_unit_effects
from skfe._numerics.short_panel.screening import Screening, screen
from skfe._numerics.short_panel.spell_fit import Task
from skfe._numerics.solve.mle import NothingToFit
from skfe._numerics.solve.null_model import null_loglik
from skfe._numerics.solve.sample import Parameters
from skfe._numerics.solve.steps import Control
from skfe.exceptions import DataError, FormulaError

_MOST_FROM_SHORT_SPELLS = 0.4  # of the information on a lag. Alone, such spells can leave a bias of a third.
_LONGEST_SPELL = 5_000  # rows. Each is paired with every node and every drawn sequence, all in memory at once.


@dataclass(frozen=True)
class DifferencingModel:
    design: Design
    family: Family
    vcov: str  # "cluster" or "dyadic"
    control: Control
    n_threads: int | None
    shrink_effects: str | bool = False

    def estimate(self, groups: Groups) -> Fitted:
        design = self.design
        dynamics = _find_dynamics(design)
        task = make_task(design, self.vcov, self.control)
        _require_short_spells(design, task)
        try:
            screening = screen(task, dynamics.regressors)
        except NothingToFit as failure:
            raise nothing_to_fit(design, failure.separation) from None
        if screening.fit.separating:
            return self._uncorrected(task, screening, groups)
        with threads(self.n_threads, count_work(task.spells)):
            fit = fit_by_differencing(task, self.family, dynamics, screening, groups)
        return self._report(task, fit, groups)

    def _plain_model(self, vcov: str) -> FixedEffectsModel:
        options = Options(None, bandwidth=0, vcov=vcov, ape_variance="population")
        control = replace(self.control, verbose=0)
        return FixedEffectsModel(self.design, self.family, control, options, shrink_effects=self.shrink_effects)

    def _uncorrected(self, task: Task, screening: Screening, groups: Groups) -> Fitted:
        """With separation the moments have no root either."""
        fitted = self._plain_model(task.vcov if self.design.clusters else "hessian").estimate(groups)
        separating = list(self.design.term_names[list(screening.fit.separating)])
        description = replace(fitted.results.description, separating=separating)
        results = replace(fitted.results, converged=False, description=description)
        notice = about_separation(results)
        notices = [other for other in fitted.notices if other.topic is not Topic.SEPARATION]
        notices.append(notice._replace(message=f"{notice.message} The bias correction was skipped."))
        return replace(fitted, results=results, notices=notices)

    def _report(self, task: Task, fit: Differenced, groups: Groups) -> Fitted:
        design, family = self.design, self.family
        problem = design.problem
        whole = fit_unit_effects(problem, family, Parameters(fit.coef.values, fit.levels), fit.separation)
        shrinks = bool(self.shrink_effects)
        predictors = defer_predictors(
            design, family, whole.parameters, whole.separation, shrinks=shrinks, weighs_whole_units=True
        )
        doubts = {}
        if fit.share_of_short_spells > _MOST_FROM_SHORT_SPELLS:
            doubt = Doubt(DoubtKind.SHORT_SPELLS, min(fit.share_of_short_spells, 1))
            doubts = dict.fromkeys(design.dynamic_names, doubt)
        fitted = report_spell_estimates(design, family, task, fit, groups, predictors, doubts, fit.nearness)

        mle = self._plain_model("hessian").refit(start=None)
        levels = whole.parameters.levels
        results = replace(
            fitted.results,
            bias_correction="afd",
            mle_coef=pd.Series(np.nan if mle is None else mle.coef[fit.kept], fitted.results.coef.values.index),
            fixed_effects=name_levels(design.effects, np.where(np.isnan(levels), whole.separation.limits, levels)),
            n_params=len(fit.kept) + whole.n_levels,
            loglik=whole.loglik,
            description=replace(
                fitted.results.description,
                loglik_null=null_loglik(problem, family, fit.separation.keep),
                loglik_saturated=0.0,
            ),
        )
        notices = list(fitted.notices)
        if not fit.converged:
            message = (
                f"Functional differencing found no solution in {counted(fit.n_iter, 'step')}. Too few units change "
                "their outcome to tell some term. Drop terms, raise max_iter, or fit CorrelatedRandomEffects."
            )
            notices.append(Notice(message, Topic.CONVERGENCE))
        return replace(fitted, results=results.with_remarks(EXOGENEITY), notices=notices)


def _require_short_spells(design: Design, task: Task) -> None:
    spells, unit = task.spells, design.effects[0]
    longest = spells.sizes.argmax()
    if spells.sizes[longest] > _LONGEST_SPELL:
        label = unit.labels[design.problem.codes[0][spells.first_rows[longest]]]
        raise DataError(
            f"Functional differencing ('afd') takes at most {_LONGEST_SPELL:,} rows of a unit, but {unit.name} = "
            f"{listing([label])} has {spells.sizes[longest]:,}. Put the unit first right of the bar, split such a "
            "unit into several, or use bias_correction='auto', which is made for long panels."
        )


def _find_dynamics(design: Design) -> Dynamics:
    spec, problem = design.spec, design.problem
    if not design.is_dynamic:
        return Dynamics(lags={}, regressors=[], states=(problem,))
    n_lags = design.longest_outcome_lag
    if n_lags > LONGEST_LAG:
        deeper = listing(key.name for key in spec.outcome_lags if key.lag > LONGEST_LAG)
        raise FormulaError(
            f"Functional differencing ('afd') takes lags of the outcome of up to {LONGEST_LAG} periods, but the "
            f"formula has {deeper}. CorrelatedRandomEffects takes any lags, and so does bias_correction='auto' on a "
            "long panel."
        )

    def in_state(state: int) -> Problem:
        """The first lag is the state's highest binary digit."""
        lags = {key: np.full(problem.n_rows, float(state >> (n_lags - key.lag) & 1)) for key in spec.outcome_lags}
        return design.with_outcome(problem.y, lags).problem

    states = tuple(in_state(state) for state in range(2**n_lags))
    for j in spec.dynamic_columns:
        if not all(np.isfinite((*state.columns, *state.offsets)[j]).all() for state in states):
            raise FormulaError(
                f"Functional differencing ('afd') needs {spec.columns[j].name!r} after either outcome, but it is "
                "infinite or undefined after one of them. Rewrite the term."
            )
    lags = {key.lag: design.inputs[key] for key in spec.outcome_lags}
    return Dynamics(lags, [j for j in spec.dynamic_columns if j < spec.n_regressors], states)
