"""The results of a staggered design: the mean effect on the treated, the same by event time, cohort and period."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from skfe._core.messages import counted, listing
from skfe._design.adoption import CONTROL, Adoption, period_name
from skfe._design.data.groupings import joined
from skfe._design.design import Design
from skfe._models import diagnostics
from skfe._models.advice import about_doubts, advise
from skfe._models.doubts import FEW_BEHIND_A_TERM, Signs, count_by_size, find_doubts, find_likely_bias
from skfe._models.fixed_effects import FixedEffectsModel
from skfe._models.labelling import count_clusters, describe, name_estimates
from skfe._models.model import Fitted, for_small_sample
from skfe._models.notices import Notice, Topic
from skfe._models.reasons import Drop, DropKind, find_drops, in_words
from skfe._models.staggered.cell_fit import CellFit, Gap, describe_gaps, fit_cells, name_cells, require_some_effect
from skfe._models.staggered.cell_means import CellMeans
from skfe._numerics.corrected_fit import Estimate, Inference
from skfe._numerics.inference.covariance import Covariance
from skfe._numerics.solve.separation import Separation
from skfe._results.by_cell import CellResults
from skfe._results.estimates import Estimates
from skfe._results.fit_statistics import all_are_zero
from skfe._results.results import Description, Results

SCALES = ("response", "index")
KEYS = {None: [], "event": ["event"], "cohort": ["cohort"], "time": ["time"], "cell": ["cohort", "time"]}


# The notices of the cells' model that would name its columns, or speak of its own errors. This file words them anew.
_OMITTED = (
    Topic.DROPPED_TERMS,
    Topic.SEPARATION,
    Topic.CONVERGENCE,
    Topic.DOUBTS,
    Topic.REPAIRED_COVARIANCE,
    Topic.MISSING_ERRORS,
)
_IF_TOO_SHORT = "The panel is too short for unit effects. Set effects='cohort', which needs no correction."


@dataclass(frozen=True)
class StaggeredModel:
    """Its coefficient is the mean effect of the treatment on the index, and its partial effect that on the outcome."""

    wrapped: FixedEffectsModel  # of the user's formula, which has no term for the treatment
    adoption: Adoption
    treatment: str
    small_sample: bool
    by_unit: bool

    @property
    def design(self) -> Design:
        return self.wrapped.design

    @np.errstate(over="ignore", invalid="ignore")  # what overflows ends as NaN, and a warning names it
    def estimate(self) -> Fitted:
        cells = fit_cells(self.wrapped, self.adoption, by_unit=self.by_unit)
        inference = cells.model.infer(cells.fit, groups=[None])
        of_cells = cells.model.report(inference)
        means = CellMeans(self.design, cells, inference, self.wrapped.population(), by_unit=self.by_unit)
        gaps = dict.fromkeys(np.flatnonzero(~means.identified()).tolist(), Gap.NOT_IDENTIFIED) | cells.gaps
        require_some_effect(self.adoption, gaps)
        table = self.adoption.cells
        known = {"response": ~table.index.isin(list(gaps))}
        known["index"] = known["response"] & ~cells.without_terms
        is_treated = (table.event >= 0).to_numpy()

        overall = {scale: self._average(means, (known[scale] & is_treated)[None], scale) for scale in SCALES}
        signs = self._signs(inference, means, overall["response"], (known["response"] & is_treated)[None])
        doubts = find_doubts(self.design, signs)
        results = self._label(of_cells.results, cells, means, overall, gaps).with_doubts(in_words(doubts))
        notices = [
            *self._diagnose(results, cells, means, gaps),
            *self._pass_on(of_cells),
            *diagnostics.about_errors(results, list(overall.values())),
            *about_doubts(results, doubts, advise(self.design, results, doubts, _IF_TOO_SHORT), inference.overshoot),
        ]
        fitted = Fitted(results, [], of_cells.predictors, notices, results.n_obs_used, doubts)
        if self.small_sample:
            fitted = for_small_sample(fitted)
        return replace(fitted, by_cell=self._by_cell(means, known, fitted.results.description))

    def _by_cell(self, means: CellMeans, known: dict[str, np.ndarray], description: Description) -> CellResults:
        """`known` has, for each scale, a mask of the cells with an effect."""
        adoption, table = self.adoption, self.adoption.cells
        is_treated = (table.event >= 0).to_numpy()
        tables = {}
        for scale in SCALES:
            for by, keys in KEYS.items():
                chosen = table[known[scale] & (is_treated | (by in ("event", "cell")))]
                tables[scale, by] = self._tabulate(means, chosen, keys, scale, description.test_df)
        early = np.eye(len(table))[known["index"] & ~is_treated]
        pre_trend = None
        if len(early):
            before = means.average(early, "index", replace(means.population, form="conditional"))
            terms = _named(before, pd.RangeIndex(len(early))).for_small_sample(description.test_df)
            pre_trend = all_are_zero(terms, list(terms.values.index), description.fewest_clusters)
        return CellResults(
            means=tables,
            pre_trend=pre_trend,
            design=means.cells.model.design.fitted_design,
            treatment=self.treatment,
            unit_effect=0 if self.design.panel.is_unit(0) else 1,
            periods=adoption.periods,
            cohort_of_unit=adoption.cohort_of_unit,
            cell_of=adoption.cell_of,
            predictions=np.where(known["response"], means.outcome_means, np.inf),
        )

    def _average(self, means: CellMeans, members: np.ndarray, scale: str) -> Estimate:
        if not members.any():
            return Estimate(np.full(len(members), np.nan), Covariance(np.full((len(members),) * 2, np.nan)))
        return means.average(members, scale, means.population)

    def _tabulate(
        self, means: CellMeans, cells: pd.DataFrame, keys: list[str], scale: str, df: int | None
    ) -> pd.DataFrame:
        grouped = cells.assign(term=self.treatment).groupby(keys or ["term"], observed=True)
        members = np.zeros((grouped.ngroups, means.n_cells), bool)
        members[grouped.ngroup(), cells.index] = True
        found = _named(self._average(means, members, scale), grouped.size().index).for_small_sample(df)
        n_obs = (members @ means.units_by_cell.sum(axis=0)).astype(int)
        table = pd.DataFrame({"estimate": found.values, "std_error": found.std_errors})
        return table.assign(n_obs=n_obs, n_behind=means.count_behind(members, scale))

    def _label(
        self, of_cells: Results, cells: CellFit, means: CellMeans, overall: dict[str, Estimate], gaps: dict[int, Gap]
    ) -> Results:
        design, adoption = self.design, self.adoption
        name = pd.Index([self.treatment], name="term", dtype=str)
        used = means.rows[means.column >= 0]
        mask = np.zeros(len(design.complete), bool)
        mask[np.flatnonzero(design.complete)[used]] = True
        dropped = Counter(design.dropped_rows) + Counter(adoption.dropped_rows)
        dropped["without an effect"] = int(np.count_nonzero(adoption.keep)) - len(means.rows)
        dropped["perfectly classified"] = len(means.rows) - len(used)
        clusters = count_clusters(design, means.informative)
        cohorts = adoption.cells.cohort.unique()
        facts = {
            "Treatment": f"{self.treatment}, adopted in {', '.join(map(period_name, cohorts))}",
            "Controls": "the never treated"
            if (adoption.cells.event < 0).any()
            else "the never and the not yet treated",
        }
        description = replace(
            describe(
                design, cells.model.family, self.wrapped.options.vcov, Separation.keeping(design.problem), separating=()
            ),
            title=f"Staggered difference in differences: {cells.model.family.name} model",
            has_static_bias=self.by_unit and cells.model.family.has_static_bias,
            dropped_rows=dict(+dropped),
            clusters=clusters,
            fewest_clusters=min(clusters.values(), default=None),
            ape_variance=means.population.form,
            sampled="clusters" if design.panel.has_chosen_clusters else "units",
            family_facts=facts,
        )
        gradient, names = overall["index"].gradient, name_cells(adoption)
        dropped_terms = in_words(self._dropped_covariates(cells)) | {
            names[cell]: gaps[cell].value for cell in sorted(gaps)
        }
        for cell in np.flatnonzero(cells.without_terms):
            dropped_terms.setdefault(names[cell], f"only from the effects on the index, since {Gap.SEPARATED.value}")
        coef = _named(overall["index"], name)
        is_corrected = of_cells.bias_correction is not None and gradient is not None
        return replace(
            of_cells,
            coef=coef,
            ape=_named(overall["response"], name),
            mle_coef=pd.Series(gradient @ cells.fit.coef, name) if is_corrected else coef.values.copy(),
            fixed_effects=self._name_effects(of_cells.fixed_effects),
            n_obs=design.problem.n_rows - adoption.dropped_rows["missing values"],
            n_obs_used=len(used),
            n_params=None,
            sample_mask=mask,
            dropped_terms=dropped_terms,
            loglik=None,
            n_iter=None,
            description=description,
        )

    def _name_effects(self, numbered: dict[str, pd.Series]) -> dict[str, pd.Series]:
        panel, periods = self.design.panel, self.adoption.periods
        assert panel.unit_grouping is not None
        cohorts = pd.Index([*periods, "never"], object, name="cohort")
        labels = {
            "unit": (joined(panel.unit), panel.unit_grouping.levels),
            "cohort": ("cohort", cohorts),
            "period": (joined(panel.time), periods),
        }
        named = {}
        for effect, levels in numbered.items():
            name, index = labels[effect]
            named[name] = pd.Series(levels.to_numpy(), index[levels.index], name=name)
        return named

    def _signs(self, inference: Inference, means: CellMeans, att: Estimate, treated: np.ndarray) -> Signs:
        assert att.gradient is not None
        return Signs(
            names=[self.treatment],
            n_behind=means.count_behind(treated, "response"),
            likely_bias=find_likely_bias(inference, att.gradient, att.covariance.matrix.diagonal()),
            n_equal_clusters=count_by_size(self.design, inference.family, means.informative),
        )

    def _dropped_covariates(self, cells: CellFit) -> dict[str, Drop]:
        """Unit effects absorb a covariate that never changes. That is as meant: its slopes by period remain.

        One that is zero in all the controls costs a cell its effect, which has a notice of its own.
        """
        n_covariates, is_control = self.design.spec.n_regressors, cells.rows.cell == CONTROL
        aliases = {
            j: alias[:n_covariates]
            for j, alias in cells.fit.sample.basis.aliases.items()
            if j < n_covariates and cells.fit.problem.columns[j][is_control].any()
        }
        drops = find_drops(self.design, aliases, cells.fit.separation)
        return {name: drop for name, drop in drops.items() if not (self.by_unit and drop.kind is DropKind.ABSORBED)}

    def _pass_on(self, of_cells: Fitted) -> list[Notice]:
        """Without a correction nothing depends on the scale of the weights, which there count merged rows."""
        omitted = _OMITTED if of_cells.results.bias_correction else (*_OMITTED, Topic.WEIGHTS)
        return [notice for notice in of_cells.notices if notice.topic not in omitted]

    def _diagnose(self, results: Results, cells: CellFit, means: CellMeans, gaps: dict[int, Gap]) -> Iterator[Notice]:
        yield from diagnostics.about_dropped_terms(self.design, results, self._dropped_covariates(cells))
        adoption, names = self.adoption, name_cells(self.adoption)
        if gaps:
            message = f"Every mean leaves out {counted(len(gaps), 'cell')}. {describe_gaps(adoption, gaps)}"
            yield Notice(message, Topic.DROPPED_TERMS)
        infinite = [names[cell] for cell in np.flatnonzero(cells.without_terms) if cell not in gaps]
        if infinite:
            yield Notice(
                f"In {listing(infinite, 12)}, the outcome never varies or covariates predict it perfectly. Those cells "
                "count in the effects on the outcome. Their effects on the index are infinite, and are left out.",
                Topic.DROPPED_TERMS,
            )
        n_units = means.units_by_cell.sum(axis=0)
        small = [names[cell] for cell in np.flatnonzero(n_units < FEW_BEHIND_A_TERM) if cell not in gaps]
        if small:
            yield Notice(
                f"There are under {FEW_BEHIND_A_TERM} units in {listing(small, 12)}. A mean over so few has too small "
                "an error, and aggregate() marks it. Merge cohorts, or report means over many cells.",
                Topic.FEW_CLUSTERS,
            )
        if not results.converged:
            yield Notice(
                "The fit did not converge. A covariate may separate the untreated rows of a cohort or a period: use "
                "fewer or coarser ones, or raise max_iter.",
                Topic.CONVERGENCE,
            )


def _named(estimate: Estimate, index: pd.Index) -> Estimates:
    return name_estimates(index, np.arange(len(index)), estimate)
