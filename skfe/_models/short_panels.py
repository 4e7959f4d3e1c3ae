"""The models for short panels, in which the unit's effect is conditioned or integrated out."""

from dataclasses import dataclass

import numpy as np

from skfe._core.messages import listing
from skfe._core.nesting import find_strays
from skfe._core.spells import Spells, find_spells
from skfe._design.design import Design
from skfe._design.formula.expressions import MAX_COLUMNS
from skfe._families.family import Family
from skfe._families.logit import Logit
from skfe._models.correlate_changes import find_correlate_changes
from skfe._models.diagnostics import nothing_to_fit
from skfe._models.model import Fitted
from skfe._models.predetermined import estimate_feedback
from skfe._models.spell_results import Wording, report_spell_fit
from skfe._numerics.corrected_fit import Groups
from skfe._numerics.inference.covariance import kind_of_covariance
from skfe._numerics.projection.basis import are_absorbed
from skfe._numerics.short_panel.conditional_effects import fit_conditional_logit
from skfe._numerics.short_panel.correlates import Correlates, find_correlates
from skfe._numerics.short_panel.extension import trends_and_spreads
from skfe._numerics.short_panel.random_effects import fit_random_effects
from skfe._numerics.short_panel.spell_fit import Task, clusters_of
from skfe._numerics.solve.mle import NothingToFit
from skfe._numerics.solve.steps import Control
from skfe.exceptions import DataError, FormulaError, ParameterError

EXOGENEITY = "Regressors other than lags of the outcome are taken to be strictly exogenous."
_TESTABLE = "specification_test(data) tests the assumption on the effects."
_PREDETERMINED = (
    "Predetermined, and so free to respond to the last outcome: {}. The remaining regressors, other than lags of the "
    "outcome, are taken to be strictly exogenous. A partial effect is that within the period, and long-run effects, "
    "simulations and forecasts hold the regressors as given."
)
_CHOICE_SETS = (
    "Each level of {} has exactly one success, so it is a choice set or a matched set. Predicted probabilities sum to "
    "one in each. A partial effect is that of a row's own regressor on its own probability, with the other rows held."
)


@dataclass(frozen=True)
class ConditionalModel:
    design: Design
    vcov: str
    control: Control

    def estimate(self, groups: Groups) -> Fitted:
        design = self.design
        lag_column = _lag_column(design)
        if lag_column is not None and self.vcov == "hessian":
            raise ParameterError(
                "With a lagged outcome the conditional logit has two steps, and vcov='hessian' would ignore the "
                "first. Use vcov='cluster'."
            )
        task = make_task(design, self.vcov, self.control)
        correlates = _correlates(design, task.spells, "means", _exogenous(design))
        has_choice_sets = lag_column is None and design.has_one_success_each
        try:
            fit = fit_conditional_logit(task, lag_column, correlates, groups, has_choice_sets=has_choice_sets)
        except NothingToFit as failure:
            raise nothing_to_fit(design, failure.separation) from None

        remarks = [
            EXOGENEITY,
            "Partial effects and predictions assume normal effects; the coefficients do not.",
            _TESTABLE,
        ]
        if has_choice_sets:
            remarks = [_CHOICE_SETS.format(design.effects[0].name)]
        title = "Conditional logit model"
        if lag_column is not None:
            title = "Pseudo-conditional logit model, in two steps"
            remarks.append(
                "With a lagged outcome this estimator is an approximation, which is worse the stronger the lag. In "
                "simulations on the PSID with a lag of 2.2, some coefficients were 15 to 31% too large, where "
                "BinaryChoiceFE(bias_correction='afd') was within 3%."
            )
        return report_spell_fit(
            design, Logit(), task, fit, groups, Wording(title, "conditional", "conditioned out", remarks)
        )


@dataclass(frozen=True)
class RandomEffectsModel:
    design: Design
    family: Family
    correlate: str | None
    vcov: str
    control: Control
    predetermined: tuple[str, ...] = ()

    def estimate(self, groups: Groups) -> Fitted:
        design = self.design
        task = make_task(design, self.vcov, self.control, has_feedback=bool(self.predetermined))
        spells = task.spells
        if spells.sizes.max() > 1 and not spells.any_varies(design.problem.y[spells.rows]):
            raise DataError(
                f"The outcome never changes within {design.effects[0].name!r}, so the effects' variance is "
                "infinite and nothing else can be estimated. Keep one row a unit, and fit a model without effects."
            )
        if self.correlate == "periods":
            _require_balance(design, spells)
        feedback = estimate_feedback(design, task, self.predetermined) if self.predetermined else None
        exogenous = _exogenous(design) if feedback is None else feedback.exogenous
        added = trends_and_spreads([design.problem.columns[j] for j in exogenous], design.panel.times(), spells)
        correlates = _correlates(design, spells, self.correlate, exogenous)
        if feedback is not None:
            correlates = correlates.followed_by(feedback.correlates)
        _require_few_correlates(design, correlates)
        moves = find_correlate_changes(design, spells, correlates, feedback)
        try:
            fit = fit_random_effects(task, self.family, correlates, moves, added, groups, feedback)
        except NothingToFit as failure:
            raise nothing_to_fit(design, failure.separation) from None

        given = {"means": "the regressors' means", "periods": "the regressors in each period", None: ""}[self.correlate]
        remarks = [EXOGENEITY, _TESTABLE]
        if self.predetermined:
            given = "the regressors' means or, if predetermined, their unit parts"
            remarks = [_PREDETERMINED.format(listing(self.predetermined))]
        given = " and ".join(filter(None, [given, "the initial outcome" if design.is_dynamic else ""]))
        effects = f"normal, given {given}" if given else "normal, independent of the regressors"
        wording = Wording(
            f"{self.family.title} with correlated random effects",
            "random effects",
            effects,
            remarks,
            shows_sigma=True,
            associations=_constant_within_units(design, fit.kept),
            predetermined=self.predetermined,
        )
        return report_spell_fit(design, self.family, task, fit, groups, wording)


def make_task(design: Design, vcov: str, control: Control, *, has_feedback: bool = False) -> Task:
    problem = design.problem
    unit, *others = design.effects
    is_dynamic = design.is_dynamic or has_feedback
    if is_dynamic and set(unit.columns) != set(design.panel.unit):
        raise FormulaError(
            f"With a lagged outcome or feedback the first effect must be the panel's unit, but it is {unit.name!r}. "
            f"Put {listing(design.panel.unit)} right of the bar."
        )
    n_dummies = problem.n_levels - problem.bounds[1]
    if len(problem.columns) + n_dummies > MAX_COLUMNS:
        raise FormulaError(
            f"The effects after the unit ({listing(effect.name for effect in others)}) enter as {n_dummies:,} dummies, "
            f"and the limit is {MAX_COLUMNS:,} columns in all. Put the unit first, use coarser effects, or fit "
            "BinaryChoiceFE with its default correction."
        )

    spells = find_spells(problem.codes[0], problem.timeline, np.arange(problem.n_rows), end_at_gaps=is_dynamic)
    if design.is_weighted:
        label = _first_unit_with_several(design, problem.weights)
        if label:
            raise DataError(
                f"sample_weight must be constant within a unit, but varies in {label}. Give each one weight."
            )
    for name, codes in zip(design.clusters, problem.clusters):
        label = _first_unit_with_several(design, codes)
        if label:
            raise DataError(
                f"Clusters must hold whole units, but {name!r} varies in {label}. Choose a coarser cluster."
            )
    kind = kind_of_covariance(vcov, has_clusters=bool(design.clusters) or vcov == "cluster")  # by default the unit
    return Task(problem, spells, clusters_of(problem, spells), kind, control)


def _first_unit_with_several(design: Design, values: np.ndarray) -> str | None:
    codes = design.problem.codes[0]
    differs = find_strays(codes, values)
    if not differs.any():
        return None
    unit = design.effects[0]
    return f"{unit.name} = {listing([unit.labels[codes[differs.argmax()]]])}"


def _lag_column(design: Design) -> int | None:
    """The column of lag(y), which is the only use of the outcome that the conditional logit can take."""
    column = design.plain_lag_column
    if column is not None or not design.is_dynamic:
        return column
    spec = design.spec
    raise FormulaError(
        f"ConditionalLogit takes the outcome only as the plain term lag({design.outcome.name}), but the "
        f"formula has {listing(spec.columns[j].name for j in spec.dynamic_columns)}. "
        "BinaryChoiceFE(bias_correction='afd') takes interactions and up to three lags, and CorrelatedRandomEffects "
        "takes any."
    )


def _exogenous(design: Design) -> list[int]:
    return [j for j in range(design.spec.n_regressors) if j not in design.spec.dynamic_columns]


def _correlates(design: Design, spells: Spells, correlate: str | None, exogenous: list[int]) -> Correlates:
    spec = design.spec
    if correlate == "periods" and len(exogenous) * spells.sizes[0] > MAX_COLUMNS:
        raise FormulaError(f"correlate='periods' would add over {MAX_COLUMNS:,} columns. Use correlate='means'.")
    lags = [design.inputs[key] for key in spec.outcome_lags]
    return find_correlates(design.problem, spells, lags, exogenous, correlate)


def _require_few_correlates(design: Design, correlates: Correlates) -> None:
    problem = design.problem
    n_dummies = problem.n_levels - problem.bounds[1]
    n_added = sum(term.kind != "initial" and term.source >= len(problem.columns) for term in correlates.terms)
    if len(problem.columns) + n_dummies + n_added > MAX_COLUMNS:
        raise FormulaError(
            f"The effects after the unit ({listing(effect.name for effect in design.effects[1:])}) enter as "
            f"{n_dummies:,} dummies, correlate= adds {n_added:,} columns for them, and the limit is {MAX_COLUMNS:,} "
            "columns in all. Use coarser effects, or fit BinaryChoiceFE."
        )


def _require_balance(design: Design, spells: Spells) -> None:
    assert design.problem.timeline is not None
    periods = design.problem.timeline.period[spells.rows]
    n_periods = len(np.unique(periods))
    if (spells.sizes != n_periods).any():
        raise DataError(
            f"correlate='periods' needs a balanced panel, but {np.count_nonzero(spells.sizes != n_periods):,} of "
            f"{len(spells):,} spells lack a complete row in some of the {n_periods} periods. Use correlate='means'."
        )


def _constant_within_units(design: Design, kept: np.ndarray) -> tuple[str, ...]:
    """The terms that fixed effects would absorb."""
    problem = design.problem
    absorbed = are_absorbed([problem.columns[j] for j in kept], problem.codes, problem.n_levels, problem.sharing)
    return tuple(design.spec.names[j] for j in kept[absorbed])
