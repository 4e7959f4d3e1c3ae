"""The columns by which a model's assumptions are checked: what a unit shows in the period before or after a row."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from skfe._core.problem import ColumnTraits
from skfe._core.timeline import Timeline
from skfe._design.data.labels import match
from skfe._design.data.values import holds_numbers, take_or_missing
from skfe._design.design import Design
from skfe._design.formula.expressions import Input, Inputs
from skfe._design.formula.spec import Spec
from skfe._families.linear import Linear
from skfe._numerics.solve.sample import draw_sample
from skfe.exceptions import DataError, FormulaError

_MOST_LEVELS = 20  # of a categorical variable. The dummies of more would only dilute a joint test.


class Regressor(NamedTuple):
    """A variable of the formula, or the dummy of one of its levels."""

    name: str
    variables: tuple[str, ...]  # the columns of the data that it is made of
    values: np.ndarray
    read: Callable[[Inputs], np.ndarray] | None = None  # gives its values on other rows, with NaN where it has none


@dataclass(frozen=True)
class Neighbours:
    """For each complete row, its unit's complete row of the period before and of the one after, or −1."""

    design: Design
    timeline: Timeline

    @cached_property
    def previous(self) -> np.ndarray:
        return self.timeline.find(1)

    @cached_property
    def following(self) -> np.ndarray:
        return self.timeline.find(-1)

    @cached_property
    def regressors(self) -> list[Regressor]:
        """Those that change within units, other than the outcome's lags."""
        later = np.flatnonzero(self.previous >= 0)
        earlier = self.previous[later]
        return [found for found in _regressors_of(self.design) if (found.values[later] != found.values[earlier]).any()]

    def leads(self, regressors: list[Regressor]) -> list[Regressor]:
        shifted = [take_or_missing(regressor.values, self.following) for regressor in regressors]
        return self._as_columns("lead", regressors, shifted)

    def lags(self, regressors: list[Regressor]) -> list[Regressor]:
        """An initial row has no place in the fit, but its regressors add much to the power of the check."""
        shifted = [take_or_missing(regressor.values, self.previous) for regressor in regressors]
        initial = self.design.initial_rows
        for regressor, values in zip(regressors, shifted):
            if initial is not None and regressor.read is not None:
                values[initial.before] = regressor.read(initial.inputs)
        return self._as_columns("lag", regressors, shifted)

    def seen_next(self) -> list[Regressor]:
        """Whether the unit has a complete row in the next period, unless all have. In the last period they count so."""
        is_seen = (self.following >= 0) | (self.timeline.period == self.timeline.period.max())
        return [] if is_seen.all() else [Regressor("being seen next period", (), is_seen.astype(float))]

    def _as_columns(self, shift: str, regressors: list[Regressor], shifted: list[np.ndarray]) -> list[Regressor]:
        """A row without a shifted value takes its own and the mean change, so that a trend marks no last row.

        A column that the model spans where it exists, as it does the lead of age, would test the filled rows alone.
        """
        if not regressors:
            return []
        exists = np.isfinite(np.array(shifted))
        added = []
        for regressor, values, is_known in zip(regressors, shifted, exists):
            mean_change = np.mean(values[is_known] - regressor.values[is_known])
            filled = np.where(is_known, values, regressor.values + mean_change)
            added.append(Regressor(f"{shift}({regressor.name})", regressor.variables, filled))

        problem = self.design.problem
        n_columns = len(problem.columns)
        columns = (*problem.columns, *(column.values for column in added))
        extended = replace(problem, columns=columns, traits=ColumnTraits(binary=(), n_leading=n_columns))
        kept = draw_sample(extended, Linear(), np.logical_and.reduce(exists)).basis.kept
        return [added[j - n_columns] for j in kept if j >= n_columns]


def find_neighbours(design: Design) -> Neighbours | None:
    """None unless the unit and the time are known, and tell every row from the others."""
    timeline, panel = design.problem.timeline, design.panel
    if timeline is None:
        times = panel.times()
        if times is None or panel.unit_grouping is None or not panel.known_unit:
            return None
        distinct, period = np.unique(times, return_inverse=True)
        timeline = Timeline(panel.unit_grouping.codes, period, np.arange(len(distinct)), step=1)
        if len(timeline.duplicates()):
            return None
    return Neighbours(design, timeline)


def _regressors_of(design: Design) -> list[Regressor]:
    """One for each variable: x stands for I(x**2) and x:z too, and log(w) for itself."""
    spec = design.spec
    in_terms = {f for column in spec.columns[: spec.n_regressors] for f in column.factors}
    factors = sorted(in_terms, key=lambda f: (not spec.expressions[f].is_column, f))
    by_inputs: dict[frozenset[Input], list[Regressor]] = {}
    for f in factors:
        inputs = frozenset(spec.expressions[f].inputs)
        if inputs and inputs not in by_inputs and inputs.isdisjoint(spec.outcome_lags):
            by_inputs[inputs] = _of_factor(design, f)
    return [regressor for regressors in by_inputs.values() for regressor in regressors]


def _of_factor(design: Design, f: int) -> list[Regressor]:
    spec = design.spec
    factor, inputs = spec.factors[f], spec.expressions[f].inputs
    if factor.levels is not None and len(factor.levels) > _MOST_LEVELS:
        return []
    readers: dict[str, Callable[[Inputs], np.ndarray]]
    if factor.levels is not None:
        readers = {f"{factor.name}[{factor.levels[k]}]": partial(_read_dummy, spec, f, k) for k in factor.other_levels}
    elif _has_several_columns(spec, f) and holds_numbers(design.inputs[inputs[0]]):
        readers = {inputs[0].name: lambda rows: np.asarray(rows[inputs[0]], float)}
    else:
        readers = {factor.name: lambda rows: np.asarray(spec.factor_arrays(f, rows)[0], float)}
    variables = tuple(dict.fromkeys(key.column for key in inputs))
    return [
        Regressor(name, variables, read(design.inputs), partial(_read_where_known, read, inputs))
        for name, read in readers.items()
    ]


def _has_several_columns(spec: Spec, f: int) -> bool:
    """As a spline or a polynomial has."""
    return any(part.factor == f and part.field for column in spec.columns for part in column.parts)


def _read_dummy(spec: Spec, f: int, level: int, rows: Inputs) -> np.ndarray:
    """A label that no complete row has counts as the base."""
    levels = spec.factors[f].levels
    assert levels is not None
    codes, labels = spec.factor_labels(f, rows)
    return np.isin(codes, np.flatnonzero(match(labels, levels) == level)).astype(float)


def _read_where_known(read: Callable[[Inputs], np.ndarray], keys: tuple[Input, ...], rows: Inputs) -> np.ndarray:
    is_known = ~np.any([pd.isna(rows[key]) for key in keys], axis=0)
    values = np.full(len(is_known), np.nan)
    if is_known.any():
        with suppress(DataError, FormulaError):  # a transform may refuse values beyond those of the complete rows
            values[is_known] = read({key: rows[key][is_known] for key in keys})
    return values
