"""Means of Δ that are asked for after the fit: effects in subgroups, in scenarios or in the long run, and margins."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from skfe._core.messages import listing, warn
from skfe._design.at_values import At, Scenarios, find_scenarios
from skfe._design.data.frames import Frame
from skfe._design.design import Design
from skfe._design.in_scenarios import numbered, with_effects_in, with_margins
from skfe._design.long_run import in_the_long_run
from skfe._models.fixed_effects import FixedEffectsModel
from skfe._models.frozen_fit import FrozenFit
from skfe._models.restoring import average_at_fit
from skfe._models.subgroups import find_subgroups
from skfe._numerics.corrected_fit import Groups
from skfe._results.doubted import among
from skfe._results.estimates import Estimates
from skfe._results.results import Results
from skfe.exceptions import DataError, InferenceWarning

MeanKind = Literal["effects", "long run", "margins"]


class Averages(NamedTuple):
    """The means of each subgroup. Their index holds the scenarios, and then the terms."""

    means: list[Estimates]
    subgroups: pd.Index | None
    n_obs: list[int]
    doubts: dict[str, str]  # those of the fit on which the means build
    has_choice_sets: bool

    def tidy(self, alpha: float) -> pd.DataFrame:
        tables = [means.tidy(alpha).assign(n_obs=count) for means, count in zip(self.means, self.n_obs)]
        if self.subgroups is None:
            return tables[0]
        return pd.concat(tables, keys=self.subgroups, names=[*self.subgroups.names, *tables[0].index.names])


@dataclass(frozen=True)
class Question:
    """Which means are wanted of a fit. Called with the estimation data, it answers with nothing by row or level."""

    kind: MeanKind
    at: At
    by: Any
    fit: FrozenFit[Results]

    @property
    def results(self) -> Results:
        return self.fit.results

    def in_shard(self, frame: Frame, design: Design) -> Averages:
        self.fit.require_data(design)
        return self(frame, design)

    def __call__(self, frame: Frame, design: Design) -> Averages:
        subgroups = None if self.by is None else find_subgroups(frame, self.by, design.complete)
        groups: Groups = [None] if subgroups is None else subgroups.masks
        scenarios = find_scenarios(self.at, design)
        if self.kind == "margins":
            found = self._average(with_margins(design, scenarios), groups)
            means = [self._label_margins(of_group, scenarios) for of_group in found]
        elif self.kind == "long run":
            long_run = in_the_long_run(design)
            _require_the_lag(design, self.results)
            means = self._average(long_run, groups)
        elif self.at:
            found = self._average(with_effects_in(design, scenarios), groups)
            means = [self._label_effects(of_group, scenarios, design) for of_group in found]
        else:
            means = self._average(design, groups)

        if scenarios.absorbed:
            raise DataError(f"The fixed effects absorb {listing(scenarios.absorbed)}, so its effect is not identified.")
        if any(self.results.dropped_terms.keys() >= set(terms) for terms in scenarios.terms.values()):
            raise self._not_identified(scenarios)
        return Averages(
            means=means,
            subgroups=None if subgroups is None else subgroups.labels,
            n_obs=[self.results.n_obs if group is None else frame.shards.count(group) for group in groups],
            doubts=among(self.results.doubtful_terms, self._built_on(design, scenarios)),
            has_choice_sets=design.has_one_success_each and self.results.description.estimator is not None,
        )

    def _average(self, design: Design, groups: Groups) -> list[Estimates]:
        """At the fitted effects where they serve. Any other model is fitted again."""
        model = self.fit.model(design)
        found = average_at_fit(model, self.results, groups) if isinstance(model, FixedEffectsModel) else None
        found = found or self.fit.estimate_again(design, groups).group_effects
        return [means.for_small_sample(self.results.description.test_df) for means in found]

    def _built_on(self, design: Design, scenarios: Scenarios) -> list[str]:
        """The fit's terms and partial effects whose doubts pass to these means."""
        if self.kind == "long run":
            return list(self.results.doubtful_terms)
        names = [*self.at, *(term for terms in scenarios.terms.values() for term in terms), *design.ape_names]
        if self.results.ape is None:  # the fit has judged only the columns
            names += [design.spec.columns[j].name for variable in design.variables for j in variable.columns]
        return names

    def _label_margins(self, means: Estimates, scenarios: Scenarios) -> Estimates:
        if len(means.values) < len(scenarios.each):
            raise self._not_identified(scenarios)
        return means.relabelled(scenarios.labels)

    def _label_effects(self, means: Estimates, scenarios: Scenarios, design: Design) -> Estimates:
        labels = {
            numbered(name, k): (*label, name)
            for k, label in enumerate(scenarios.labels.to_frame().itertuples(index=False))
            for name in design.ape_names
        }
        found = [labels[name] for name in means.values.index]
        if len({label[:-1] for label in found}) < scenarios.labels.nunique():
            raise self._not_identified(scenarios)
        return means.relabelled(pd.MultiIndex.from_tuples(found, names=[*scenarios.labels.names, "term"]))

    def _not_identified(self, scenarios: Scenarios) -> DataError:
        dropped = self.results.dropped_terms
        suspects = [name for name, terms in scenarios.terms.items() if dropped.keys() & set(terms)] or list(self.at)
        return DataError(
            f"The data do not identify the effect of {listing(suspects)} at the chosen values, since the fit dropped "
            f"{listing(dropped) or 'it'}. See dropped_terms_. If the fixed effects absorb a variable, as those "
            "of units and years together absorb age, leave one of them out, or use by= for subgroups."
        )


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
