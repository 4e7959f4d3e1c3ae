"""The results of a staggered design: the mean effect on the treated, the same by event time, cohort and period."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from skfe._core.messages import counted, listing
from skfe._design.adoption import Adoption, period_name
from skfe._design.data.groupings import joined
from skfe._design.design import Design
from skfe._models import diagnostics
from skfe._models.doubts import DOUBTFUL, FEW_BEHIND_A_TERM, about_doubts
from skfe._models.labelling import count_clusters, describe, name_estimates, without_singletons
from skfe._models.model import Fitted, Notice, Topic, for_small_sample
from skfe._models.reasons import Doubt, DoubtKind, Doubts, in_words
from skfe._models.staggered.cell_fit import CellFit, Gap, describe_gaps, name_cells, require_some_effect
from skfe._models.staggered.cell_means import CellMeans
from skfe._numerics.corrected_fit import Estimate, Inference
from skfe._numerics.inference.covariance import Covariance
from skfe._numerics.solve.separation import Separation
from skfe._results.estimates import Estimates
from skfe._results.fit_statistics import all_are_zero
from skfe._results.results import Results
from skfe.exceptions import ConvergenceWarning, DroppedTermWarning, InferenceWarning

SCALES = ("response", "index")
KEYS = {None: [], "event": ["event"], "cohort": ["cohort"], "time": ["time"], "cell": ["cohort", "time"]}


class Staggered(NamedTuple):
    of_treated: Fitted  # with the mean effect on the index as its coefficient, and on the outcome as its partial effect
    of_cells: Fitted  # of the wrapped estimator, which predicts
    means: dict[tuple[str, str | None], pd.DataFrame]  # by scale and key: estimate, std_error, n_obs and n_units
    pre_trend: pd.Series | None
    predictions: np.ndarray  # for each cell: its mean if it has no terms, infinite if it has a gap, and else NaN


@dataclass(frozen=True)
class Averager:
    design: Design
    adoption: Adoption
    treatment: str
    vcov: str
    ape_variance: str
    n_population: float | None
    small_sample: bool
    by_unit: bool

    @np.errstate(over="ignore", invalid="ignore")  # what overflows ends as NaN, and a warning names it
    def __call__(self, cells: CellFit) -> Staggered:
        inference = cells.model.infer(cells.fit, groups=[None])
        of_cells = cells.model.report(inference)
        means = CellMeans(self.design, cells, inference, self.vcov)
        gaps = dict.fromkeys(np.flatnonzero(~means.identified()).tolist(), Gap.NOT_IDENTIFIED) | cells.gaps
        require_some_effect(self.adoption, gaps)
        table = self.adoption.cells
        known = {"response": ~table.index.isin(list(gaps))}
        known["index"] = known["response"] & ~cells.without_terms

        is_treated = (table.event >= 0).to_numpy()
        overall = {scale: self._average(means, (known[scale] & is_treated)[None], scale) for scale in SCALES}
        results = self._label(of_cells.results, cells, means, overall, gaps)
        n_units = self._count(means, (known["response"] & is_treated)[None]).n_units.item()
        doubts = self._doubts(inference, overall["response"], n_units)
        results = results.with_doubts(in_words(doubts))
        notices = [*self._diagnose(results, of_cells, cells, means, gaps), *about_doubts(self.design, results, doubts)]
        fitted = replace(of_cells, results=results, notices=notices, doubts=doubts, n_informative=results.n_obs_used)
        if self.small_sample:
            fitted = for_small_sample(replace(fitted, group_effects=[]))

        df = fitted.results.description.test_df
        tables = {}
        for scale in SCALES:
            for by, keys in KEYS.items():
                chosen = table[known[scale] & (is_treated | (by in ("event", "cell")))]
                tables[scale, by] = self._tabulate(means, chosen, keys, scale, df)
        early = np.eye(len(table))[known["index"] & ~is_treated]
        pre_trend = None
        if len(early):
            terms = _named(means.average(early, "index", unsampled=0.0), pd.RangeIndex(len(early)), df)
            pre_trend = all_are_zero(terms, list(terms.values.index), results.description.fewest_clusters)
        predictions = np.where(known["response"], means.outcome_means, np.inf)
        return Staggered(fitted, of_cells, tables, pre_trend, predictions)

    def _average(self, means: CellMeans, members: np.ndarray, scale: str) -> Estimate:
        if not members.any():
            return Estimate(np.full(len(members), np.nan), Covariance(np.full((len(members),) * 2, np.nan)))
        unsampled = float(self.ape_variance == "population")
        if self.n_population is not None:
            unsampled *= 1 - (self.design.problem.n_rows - 1) / (self.n_population - 1)
        return means.average(members, scale, unsampled)

    def _tabulate(
        self, means: CellMeans, cells: pd.DataFrame, keys: list[str], scale: str, df: int | None
    ) -> pd.DataFrame:
        grouped = cells.assign(term=self.treatment).groupby(keys or ["term"], observed=True)
        members = np.zeros((grouped.ngroups, means.n_cells), bool)
        members[grouped.ngroup(), cells.index] = True
        found = _named(self._average(means, members, scale), grouped.size().index, df)
        table = pd.DataFrame({"estimate": found.values, "std_error": found.std_errors})
        return table.join(self._count(means, members).set_axis(table.index))

    def _count(self, means: CellMeans, members: np.ndarray) -> pd.DataFrame:
        """The rows and the units in each set of cells."""
        n_units = [np.count_nonzero(means.units_by_cell @ of_set) for of_set in members]
        return pd.DataFrame({"n_obs": members @ means.units_by_cell.sum(axis=0), "n_units": n_units}, dtype=int)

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
        informative = without_singletons(cells.model.design.problem, cells.model.family, cells.fit.separation.keep)
        clusters = count_clusters(design, used[informative[cells.rows.of_row[used]]] if self.by_unit else used)
        cohorts = adoption.cells.cohort.unique()
        facts = {
            "Treatment": f"{self.treatment}, adopted in {', '.join(map(period_name, cohorts))}",
            "Controls": "the never treated"
            if (adoption.cells.event < 0).any()
            else "the never and the not yet treated",
        }
        description = replace(
            describe(design, cells.model.family, self.vcov, Separation.keeping(design.problem), separating=()),
            title=f"Staggered difference in differences: {cells.model.family.name} model",
            has_static_bias=self.by_unit and cells.model.family.has_static_bias,
            dropped_rows=dict(+dropped),
            clusters=clusters,
            fewest_clusters=min(clusters.values(), default=None),
            ape_variance=self.ape_variance,
            sampled="clusters" if design.panel.has_chosen_clusters else "units",
            family_facts=facts,
        )
        gradient, names = overall["index"].gradient, name_cells(adoption)
        dropped_terms = {names[cell]: gaps[cell].value for cell in sorted(gaps)}
        for cell in np.flatnonzero(cells.without_terms):
            dropped_terms.setdefault(names[cell], f"only from the effects on the index, since {Gap.SEPARATED.value}")
        coef = _named(overall["index"], name, df=None)
        is_corrected = of_cells.bias_correction is not None and gradient is not None
        return replace(
            of_cells,
            coef=coef,
            ape=_named(overall["response"], name, df=None),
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

    def _doubts(self, inference: Inference, att: Estimate, n_units: int) -> Doubts:
        """As the wrapped estimator judges a partial effect."""
        if self.by_unit and self.design.has_one_way_outcome:
            return {self.treatment: Doubt(DoubtKind.ONE_WAY_OUTCOME)}
        if n_units < FEW_BEHIND_A_TERM:
            return {self.treatment: Doubt(DoubtKind.FEW_CLUSTERS, n_units)}
        if inference.remaining_bias is not None and att.gradient is not None and att.covariance.matrix.item() > 0:
            size = inference.remaining_bias.size(att.gradient).item() / np.sqrt(att.covariance.matrix.item())
            if size > DOUBTFUL:
                return {self.treatment: Doubt(DoubtKind.REMAINING_BIAS, size)}
        return {}

    def _diagnose(
        self, results: Results, of_cells: Fitted, cells: CellFit, means: CellMeans, gaps: dict[int, Gap]
    ) -> Iterator[Notice]:
        adoption, names = self.adoption, name_cells(self.adoption)
        if gaps:
            message = f"Every mean leaves out {counted(len(gaps), 'cell')}. {describe_gaps(adoption, gaps)}"
            yield Notice(message, DroppedTermWarning)
        infinite = [names[cell] for cell in np.flatnonzero(cells.without_terms) if cell not in gaps]
        if infinite:
            yield Notice(
                f"In {listing(infinite, 12)}, the outcome never varies or covariates predict it perfectly. Those cells "
                "count in the effects on the outcome. Their effects on the index are infinite, and are left out.",
                DroppedTermWarning,
            )
        n_units = means.units_by_cell.sum(axis=0)
        small = [names[cell] for cell in np.flatnonzero(n_units < FEW_BEHIND_A_TERM) if cell not in gaps]
        if small:
            yield Notice(
                f"There are under {FEW_BEHIND_A_TERM} units in {listing(small, 12)}. A mean over so few has too small "
                "an error, and aggregate() marks it. Merge cohorts, or report means over many cells.",
                InferenceWarning,
            )
        if not results.converged:
            yield Notice(
                "The fit did not converge. A covariate may separate the untreated rows of a cohort or a period: use "
                "fewer or coarser ones, or raise max_iter.",
                ConvergenceWarning,
            )
        yield from diagnostics.about_clusters(results.description.clusters)
        yield from diagnostics.about_missing_errors(results)
        if results.bias_correction:
            yield from (notice for notice in of_cells.notices if notice.topic in (Topic.WEIGHTS, Topic.FEW_ROWS))


def _named(estimate: Estimate, index: pd.Index, df: int | None) -> Estimates:
    found = name_estimates(index, np.arange(len(index)), estimate)
    return found if df is None else found.for_small_sample(df)
