"""A simulation study that is calibrated to a fit: draw outcomes from it, refit, and compare with what is true."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skfe._core.problem import ColumnTraits, Problem
from skfe._core.shards import IN_MEMORY
from skfe._design.variables.counterfactuals import finite_changes
from skfe._design.variables.targets import column_variables, formula_variables, is_binary
from skfe._numerics.partial_effects.deltas import Deltas
from skfe._results.predict.forecast import Draw, Forecast
from skfe._results.results import Results
from skfe.exceptions import DataError, SkfeError, SkfeWarning

_CELL = ["kind", "term", "estimator"]


@dataclass(frozen=True)
class Contestant:
    fit: Callable[[Any, np.ndarray], Results]  # of the data and the outcomes
    ape: str | None  # which partial effects it reports


@dataclass(frozen=True)
class Study:
    truth: Forecast  # facing the data
    true_coef: pd.Series
    data: Any
    contestants: Mapping[str, Contestant]
    seed: int

    def one_draw(self, number: int) -> list[dict[str, Any]]:
        """A record for each estimator and term. An estimator that fails on this draw has none."""
        with warnings.catch_warnings(action="ignore", category=SkfeWarning):
            draw = self.truth.simulate(np.random.default_rng([self.seed, number]))
            y = self.truth.fitted_design.classes.decode(draw.y)
            kinds = {contestant.ape for contestant in self.contestants.values()}
            true_effects = {ape: self._true_effects(draw, ape) for ape in kinds if ape}
            records = []
            for name, contestant in self.contestants.items():
                try:
                    results = contestant.fit(self.data, y)
                except DataError:  # such as a draw in which no outcome varies
                    continue
                if results.converged:
                    records += self._records(name, results, true_effects.get(contestant.ape or ""))
        return records

    def _records(self, name: str, results: Results, true_effects: pd.Series | None) -> list[dict[str, Any]]:
        truths = {} if true_effects is None else {"ape": true_effects}
        if results.description.family == self.truth.family.name:  # another link's coefficients have another scale
            truths = {"coef": self.true_coef} | truths
        records = []
        for kind, truth in truths.items():
            for term, row in results.estimates(kind).tidy(alpha=0.05).dropna(subset="estimate").iterrows():
                cell = {"kind": kind, "term": term, "estimator": name}
                records.append(
                    cell | dict(row) | {"truth": truth.get(term, np.nan), "doubted": term in results.doubtful_terms}
                )
        return records

    def _true_effects(self, draw: Draw, ape: str) -> pd.Series:
        """The mean partial effects of the drawn rows, at their true index."""
        spec = self.truth.fitted_design.spec
        rows = np.flatnonzero(~np.isnan(draw.index))
        inputs = {key: values[rows] for key, values in (self.truth.rows.inputs | draw.lags).items()}
        columns = [np.broadcast_to(column, len(rows)) for column in spec.build(inputs, list(range(len(spec.columns))))]
        binary = tuple(is_binary(column, IN_MEMORY) for column in columns[: spec.n_regressors])
        variables = column_variables(spec, binary)
        if ape == "auto":  # a column's own effect serves where an estimator reports that of a product
            variables += formula_variables(spec, inputs, binary, IN_MEMORY)
        variables, changes = finite_changes(variables, spec, inputs, IN_MEMORY)
        problem = Problem(
            y=draw.y[rows],
            columns=tuple(columns[: spec.n_regressors]),
            offsets=tuple(columns[spec.n_regressors :]),
            weights=np.ones(len(rows)),
            traits=ColumnTraits(binary),
            codes=np.empty((0, len(rows)), np.uint32),
            bounds=(0,),
            changes=tuple(changes),
        )
        deltas = Deltas(problem, self.truth.family, self.truth.index.coef)
        means = deltas.on(np.arange(len(rows)), draw.index[rows], problem.weights).delta.mean(axis=1)
        return pd.Series(dict(zip((name for variable in variables for name in variable.names), means)), dtype=float)


def tabulate(records: list[dict[str, Any]]) -> pd.DataFrame:
    """The truth of a partial effect is its mean over the draws."""
    if not records:
        raise SkfeError("No estimator gave a converged fit on any draw. Fit one of them alone for details.")
    draws = pd.DataFrame(records)
    draws["truth"] = draws.groupby(_CELL).truth.transform("mean")
    draws["covers"] = draws.truth.between(draws.conf_low, draws.conf_high).where(draws.truth.notna()).astype(float)
    draws["error"] = draws.estimate - draws.truth
    table = draws.groupby(_CELL, sort=False).agg(
        truth=("truth", "mean"),
        bias=("error", "mean"),
        spread=("estimate", "std"),
        mean_error=("std_error", "mean"),
        coverage=("covers", "mean"),
        doubted=("doubted", "mean"),
        n_draws=("estimate", "size"),
    )
    terms = {term: position for position, term in enumerate(draws.term.unique())}
    order = sorted(table.index, key=lambda cell: (cell[0] != "coef", terms[cell[1]]))
    return table.loc[order]
