"""Means of Δ that are asked for after the fit: effects in subgroups, in scenarios or in the long run, and margins."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from skfe._core.messages import listing, warn
from skfe._design.at_values import At
from skfe._design.data.frames import Frame
from skfe._design.design import Design
from skfe._design.in_scenarios import numbered, with_effects_in, with_margins
from skfe._design.long_run import in_the_long_run
from skfe._design.scenarios_at import Scenarios
from skfe._families.family import Family, Range
from skfe._models.fixed_effects import FixedEffectsModel
from skfe._models.frozen_fit import FrozenFit
from skfe._models.mean_doubts import FREES_ROWS, about_few_in_subgroup, find_perfect_dummies
from skfe._models.restoring import average_at_fit
from skfe._models.subgroups import find_subgroups
from skfe._numerics.corrected_fit import Groups
from skfe._numerics.inference.covariance import Sampling
from skfe._numerics.partial_effects.identification import free_certain_rows
from skfe._numerics.solve.perfect_dummies import Dummy
from skfe._results.doubted import among
from skfe._results.estimates import Estimates, within
from skfe._results.report.cells import row_label
from skfe._results.results import Results
from skfe.exceptions import DataError, InferenceWarning, ParameterError

MeanKind = Literal["effects", "long run", "margins"]

# Each mean and each subgroup takes a number for each row, so only so many are averaged together.
_MEANS_AT_ONCE = 32
_SUBGROUP_ROWS_AT_ONCE = 20_000_000


class Averages(NamedTuple):
    table: pd.DataFrame  # tidy, with n_obs; by subgroup, scenario and term
    reasons: list[str]  # for each row, why it is doubted by itself; empty if it is not
    inherited: dict[str, str]  # the fit's doubts of the terms on which the means build
    first_scenario: pd.Index
    has_choice_sets: bool

    @property
    def own_doubts(self) -> dict[str, str]:
        return {row_label(label): reason for label, reason in zip(self.table.index, self.reasons) if reason}


@dataclass(frozen=True)
class Question:
    """Which means are wanted of a fit. Called with the estimation data, it answers with nothing by row or level."""

    fit: FrozenFit[Results]
    family: Family
    kind: MeanKind
    at: At
    by: Any
    alpha: float
    contrast: str | None

    def in_shard(self, frame: Frame, design: Design) -> Averages:
        self.fit.require_data(design)
        return self(frame, design)

    def __call__(self, frame: Frame, design: Design) -> Averages:
        results, scenarios = self.fit.results, Scenarios(self.at, design)
        if self.contrast is not None and len(scenarios.labels) < 2:
            raise ParameterError("A contrast needs two scenarios or more, as in at={'x': [0, 1]}.")
        answer = _Answer(self, design, scenarios)
        answer.require_identified()
        if self.by is None:
            (table,) = answer.tables([None])
        else:
            subgroups = find_subgroups(frame, self.by, design.complete, len(scenarios.labels))
            numbers = range(len(subgroups.labels))
            size = max(_SUBGROUP_ROWS_AT_ONCE // design.problem.n_rows_in_all, _MEANS_AT_ONCE)
            tables = []
            for first in numbers[::size]:
                tables += answer.tables([subgroups.codes == g for g in numbers[first : first + size]])
            table = _by_subgroup(tables, subgroups.labels, keeps_index=self.kind != "margins" or bool(self.at))
        scenarios.warn_of_extrapolation()
        return Averages(
            table=table.drop(columns="reason"),
            reasons=table.reason.tolist(),
            inherited=among(results.doubtful_terms, answer.built_on()),
            first_scenario=scenarios.labels[:1],
            has_choice_sets=design.has_one_success_each and results.description.estimator is not None,
        )


class _Answer:
    """A question, facing the estimation data."""

    def __init__(self, question: Question, design: Design, scenarios: Scenarios) -> None:
        self.question, self.design, self.scenarios = question, design, scenarios
        self.results = question.fit.results

    def require_identified(self) -> None:
        """As far as that shows before any mean is taken."""
        if absorbed := self.scenarios.absorbed():
            raise DataError(f"The fixed effects absorb {listing(absorbed)}, so its effect is not identified.")
        if any(self.results.dropped_terms.keys() >= set(terms) for terms in self.scenarios.terms.values()):
            raise self._not_identified()

    def built_on(self) -> list[str]:
        """The fit's terms and partial effects whose doubts pass to these means."""
        if self.question.kind == "long run":
            return list(self.results.doubtful_terms)
        design, changed = self.design, self.scenarios.terms
        names = [*changed, *(term for terms in changed.values() for term in terms), *design.ape_names]
        if self.results.ape is None:  # the fit has judged only the columns
            names += [design.spec.columns[j].name for variable in design.variables for j in variable.columns]
        return names

    def tables(self, groups: Groups) -> list[pd.DataFrame]:
        """For each group, a tidy table of all scenarios, with its rows and each mean's own doubt."""
        batches = []
        for numbers in self._batches():
            design = self._design_for(numbers)
            found = self._average(design, groups)
            batches.append([self._tabulate(design, numbers, means, group) for means, group in zip(found, groups)])
        return [pd.concat(of_group) for of_group in zip(*batches)]

    def _batches(self) -> Iterator[list[int]]:
        """The scenarios' numbers. For a contrast, each batch starts with the very first."""
        base = [0] if self.question.contrast else []
        numbers = list(range(len(base), len(self.scenarios.labels)))
        size = max(_MEANS_AT_ONCE // max(len(self.design.ape_names), 1), 1)
        for first in range(0, len(numbers), size):
            yield base + numbers[first : first + size]

    def _design_for(self, numbers: list[int]) -> Design:
        if self.question.kind == "margins":
            return with_margins(self.design, self.scenarios.take(numbers))
        if self.question.kind == "long run":
            long_run = in_the_long_run(self.design)
            _require_the_lag(self.design, self.results)
            return long_run
        return with_effects_in(self.design, self.scenarios.take(numbers)) if self.question.at else self.design

    def _average(self, design: Design, groups: Groups) -> list[Estimates]:
        """At the fitted effects where they serve. Any other model is fitted again."""
        fit = self.question.fit
        model = fit.model(design)
        found = average_at_fit(model, self.results, groups) if isinstance(model, FixedEffectsModel) else None
        found = found or fit.estimate_again(design, groups).group_effects
        return [means.for_small_sample(self.results.description.test_df) for means in found]

    def _tabulate(self, design: Design, numbers: list[int], means: Estimates, group: np.ndarray | None) -> pd.DataFrame:
        question = self.question
        identified = design.ape_names.get_indexer(means.values.index)
        are_levels = design.problem.are_levels[identified]
        reasons = self._reasons(design, group)[identified]
        means = means.relabelled(self._label(means.values.index, numbers))

        low, high, _ = question.family.outcome_range or Range(0.0, 1.0)
        rounding = 1e-6 * means.std_errors.fillna(1.0).to_numpy()
        is_beyond = are_levels & ((means.values < low - rounding) | (means.values > high + rounding)).to_numpy()
        if question.contrast != "difference":  # the observed mean cancels in that
            reasons[is_beyond] = _about_bounds(
                low, high, is_moved=not question.family.is_quadratic and not question.contrast
            )
        if question.contrast:
            table = means.against_first(question.contrast).tidy(question.alpha)
            reasons = np.array([reason or reasons[0] for reason in reasons[1:]], object)
        else:
            is_bounded = are_levels & ~(is_beyond & question.family.is_quadratic)  # a line may leave the range
            table = within(
                means.tidy(question.alpha), np.where(is_bounded, low, -np.inf), np.where(is_bounded, high, np.inf)
            )
        return table.assign(
            n_obs=self.results.n_obs if group is None else design.problem.shards.count(group), reason=reasons
        )

    def _reasons(self, design: Design, group: np.ndarray | None) -> np.ndarray:
        """For each of the design's means, why it is doubted. Empty if it is not."""
        reasons = np.full(len(design.ape_names), "", object)
        if group is not None and self._sampled is not None:
            holds_units_fixed = self.results.description.ape_variance in ("conditional", "unrestricted")
            is_level = design.problem.are_levels & (self.question.contrast is None)
            if not holds_units_fixed or design.clusters:
                reasons[is_level | (not holds_units_fixed)] = about_few_in_subgroup(design, self._sampled, group)
        reasons[free_certain_rows(design.problem, self._perfect_dummies, group)] = FREES_ROWS
        if self._about_scenarios:
            reasons[:] = self._about_scenarios
        return reasons

    @cached_property
    def _sampled(self) -> Sampling | None:
        """None after a bootstrap, whose errors come from the model."""
        description = self.results.description
        return self.design.panel.sampled_units(description.vcov) if description.n_draws is None else None

    @cached_property
    def _perfect_dummies(self) -> list[Dummy]:
        return find_perfect_dummies(self.design, self.question.family, self.results)

    @cached_property
    def _about_scenarios(self) -> str:
        if not_rebuilt := self.scenarios.not_rebuilt():
            return (
                f"{listing(not_rebuilt)} depends on other rows, so at cannot rebuild it; compute it as a column first"
            )
        changed = {term for terms in self.scenarios.terms.values() for term in terms}
        if self.results.description.dropped_rows.get("separated") and changed & self.results.dropped_terms.keys():
            return "it changes a term that separates some rows, and yet they keep their outcome; fit without those rows"
        return ""

    def _label(self, names: pd.Index, numbers: list[int]) -> pd.Index:
        """The index of the means that the data identify. Every scenario must have one."""
        scenarios = self.scenarios.labels[numbers]
        if self.question.kind == "margins":
            if len(names) < len(numbers):
                raise self._not_identified()
            return scenarios
        if not self.question.at:
            return names
        labels = {
            numbered(name, k): (*label, name)
            for k, label in enumerate(scenarios.to_frame().itertuples(index=False))
            for name in self.design.ape_names
        }
        found = [labels[name] for name in names]
        if len({label[:-1] for label in found}) < scenarios.nunique():
            raise self._not_identified()
        return pd.MultiIndex.from_tuples(found, names=[*scenarios.names, "term"])

    def _not_identified(self) -> DataError:
        dropped, changed = self.results.dropped_terms, self.scenarios.terms
        suspects = [name for name, terms in changed.items() if dropped.keys() & set(terms)] or list(changed)
        why = "; ".join(f"{name!r} ({reason})" for name, reason in list(dropped.items())[:4]) or "it"
        return DataError(
            f"The data do not identify the effect of {listing(suspects)} at the chosen values, since the fit dropped "
            f"{why}. See dropped_terms_. If the fixed effects absorb a variable, as those of units and years together "
            "absorb age, leave one of them out, or use by= for subgroups."
        )


def _about_bounds(low: float, high: float, *, is_moved: bool) -> str:
    bounds = (
        f"below {low:g}" if np.isinf(high) else f"above {high:g}" if np.isinf(low) else f"outside {low:g} and {high:g}"
    )
    shown = ", and is shown at that bound" if is_moved else ""
    return f"a margin came out {bounds}, where no mean can lie{shown}; take larger subgroups or less extreme values"


def _by_subgroup(tables: list[pd.DataFrame], labels: pd.Index, *, keeps_index: bool) -> pd.DataFrame:
    """A variable that is also set by `at` gets another name here."""
    table = pd.concat(tables)
    outer = labels.repeat([len(of_group) for of_group in tables])
    if not keeps_index:
        return table.set_axis(outer)
    names = [f"observed {name}" if name in table.index.names else name for name in outer.names]
    levels = [index.get_level_values(k) for index in (outer, table.index) for k in range(index.nlevels)]
    return table.set_axis(pd.MultiIndex.from_arrays(levels, names=[*names, *table.index.names]))


def warn_about_gaps(table: pd.DataFrame) -> None:
    lacking = table.index[table.std_error.isna()]
    if len(lacking):
        warn(
            f"The estimate or the standard error of {listing(lacking)} is NaN. Too few clusters tell its variance, it "
            "cannot vary, or a sub-panel of a jackknife does not identify it.",
            InferenceWarning,
        )


def _require_the_lag(design: Design, results: Results) -> None:
    names = [design.spec.columns[j].name for j in design.spec.dynamic_columns]
    lacking = [name for name in names if name in results.dropped_terms or np.isnan(results.coef.values.get(name, 0))]
    if lacking:
        raise DataError(f"Long-run effects need the coefficient of {listing(lacking)}, which the fit did not identify.")
