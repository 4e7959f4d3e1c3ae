"""What the design stage is asked for, and what it hands on."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from skfe._core.problem import Problem
from skfe._design.data.outcome import AnyOutcome, BinaryOutcome
from skfe._design.data.panel import History
from skfe._design.data.schema import Schema
from skfe._design.formula.expressions import Inputs
from skfe._design.formula.functions import State
from skfe._design.formula.spec import Spec
from skfe._design.structure import Levels, PanelStructure
from skfe._design.variables.counterfactuals import make_change
from skfe._design.variables.targets import Variable


class Fingerprint(NamedTuple):
    """A few numbers by which the complete rows are recognised in any order. `fingerprint.py` takes and compares it."""

    terms: list[str]
    scales: dict[str, float]  # of each column of numbers: about its standard deviation
    means: dict[str, float]  # of those columns, in their scales
    spreads: dict[str, float]  # of a mix of the columns, between the rows and between the levels of each grouping


class InitialRows(NamedTuple):
    """The incomplete rows that come just before complete ones, as a unit's first row does in a dynamic model."""

    before: np.ndarray  # the complete row that follows each
    inputs: Inputs  # in which anything may be missing


@dataclass(frozen=True)
class FittedDesign:
    """All that a fitted model keeps of its design, in order to read new data alike."""

    schema: Schema
    spec: Spec
    outcome: AnyOutcome
    outcome_state: State  # what an expression on the left side learnt
    outcome_in_frame: BinaryOutcome | None  # if y was passed, and the frame held the same outcome under other labels
    effects: tuple[Levels, ...]
    history: History | None
    fingerprint: Fingerprint | None = None  # a model that was saved in format 9 or earlier has none

    @property
    def has_classes(self) -> bool:
        return isinstance(self.outcome, BinaryOutcome)

    @property
    def classes(self) -> BinaryOutcome:
        """The outcome of a model in which it has two values."""
        assert isinstance(self.outcome, BinaryOutcome)
        return self.outcome


@dataclass(frozen=True)
class Design:
    """The arrays of the complete rows, and the names that go with them."""

    fitted_design: FittedDesign
    problem: Problem
    inputs: Inputs  # from which the columns can be rebuilt
    variables: tuple[Variable, ...]  # one for each of the problem's changes
    complete: np.ndarray  # a mask over the input
    dropped_rows: dict[str, int]  # by reason
    clusters: dict[str, int]  # each dimension's name, and its number of clusters
    panel: PanelStructure
    is_weighted: bool
    has_ape: bool  # whether partial effects were asked for, even if there are none
    lag_behind_outcome: int = 0  # the longest of a column in a numeric outcome, as in I(y / 100) ~ lag(y)
    ready_made_lag: str | None = None  # a column that seems to be the outcome, lagged by hand
    ready_made_periods: int = 1  # by so many periods
    has_one_success_each: bool = False  # in the levels of a first effect that is conditioned out, as in choice sets
    has_random_units: bool = False  # the first effect is integrated out, and so absorbs nothing
    has_one_way_outcome: bool = False  # within units that have an effect each, as in a model of hazards
    added_for_check: dict[str, tuple[str, ...]] | None = None  # each such column → the variables that it is made of
    initial_rows: InitialRows | None = None  # given for short panels, or if the request looks back

    @property
    def spec(self) -> Spec:
        return self.fitted_design.spec

    @property
    def effects(self) -> tuple[Levels, ...]:
        return self.fitted_design.effects

    @property
    def outcome(self) -> AnyOutcome:
        return self.fitted_design.outcome

    @property
    def has_classes(self) -> bool:
        return self.fitted_design.has_classes

    @property
    def is_dynamic(self) -> bool:
        return bool(self.spec.outcome_lags)

    @property
    def longest_outcome_lag(self) -> int:
        return max((key.lag for key in self.spec.outcome_lags), default=0)

    @property
    def longest_feedback_lag(self) -> int:
        return max(self.longest_outcome_lag, self.lag_behind_outcome)

    @property
    def plain_lag_column(self) -> int | None:
        """The column of lag(y), if the formula uses the outcome in no other way."""
        columns = self.spec.dynamic_columns
        if self.longest_outcome_lag != 1 or len(columns) != 1 or columns[0] >= self.spec.n_regressors:
            return None
        is_plain = np.array_equal(self.problem.columns[columns[0]], self.inputs[self.spec.outcome_lags[0]])
        return columns[0] if self.problem.shards.all(is_plain) else None

    @property
    def dynamic_names(self) -> list[str]:
        """The coefficients and the partial effects of the lagged outcomes."""
        columns = self.spec.dynamic_columns
        names = [self.spec.columns[j].name for j in columns]
        for variable in self.variables:
            if set(variable.columns) <= set(columns):
                names += variable.names
        return list(dict.fromkeys(names))

    @property
    def mean_periods(self) -> float:
        """The rows that a unit has on average."""
        assert self.problem.timeline is not None
        return self.problem.n_rows_in_all / self.problem.shards.count(np.bincount(self.problem.timeline.unit))

    @cached_property
    def term_names(self) -> pd.Index:
        return pd.Index(self.spec.names, name="term", dtype=str)

    @cached_property
    def ape_names(self) -> pd.Index:
        return pd.Index([name for variable in self.variables for name in variable.names], name="term", dtype=str)

    @property
    def discrete_names(self) -> list[str]:
        """The partial effects that are discrete changes."""
        return [name for variable in self.variables if variable.levels is not None for name in variable.names]

    def with_rows(self, rows: np.ndarray) -> "Design":
        """The design of these rows, which may repeat."""
        inputs = {key: values[rows] for key, values in self.inputs.items()}
        variables = tuple(replace(variable, scenario=variable.scenario.on(rows)) for variable in self.variables)
        return replace(self, problem=self.problem.with_rows(rows), inputs=inputs, variables=variables)

    def with_outcome(self, y: np.ndarray, lags: Inputs) -> "Design":
        """The same design with other outcomes and their lags. Only what depends on those is rebuilt."""
        spec = self.spec
        inputs = {**self.inputs, **lags}
        changed = spec.columns_using(spec.factors_using(lags))
        columns = [*self.problem.columns, *self.problem.offsets]
        for j, column in zip(changed, spec.build(inputs, changed)):
            columns[j] = column
        changes = list(self.problem.changes)
        for v, variable in enumerate(self.variables):
            uses_lags = set(changed).intersection([*variable.columns, *changes[v].at])
            if uses_lags and self.problem.long_run is None:  # long-run changes set the lag themselves
                changes[v] = make_change(variable, spec, inputs, self.problem.shards)
        problem = replace(
            self.problem,
            y=y,
            columns=tuple(columns[: spec.n_regressors]),
            offsets=tuple(columns[spec.n_regressors :]),
            changes=tuple(changes),
        )
        return replace(self, problem=problem, inputs=inputs)
