"""Reads all that a request names from a frame, on every row: outcome, groupings, regressors and their lags."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skfe._core.shards import Shards
from skfe._core.timeline import Timeline
from skfe._design.data.frames import Frame
from skfe._design.data.groupings import Columns, Grouping, read_groupings
from skfe._design.data.networks import guess_network_panel
from skfe._design.data.outcome import AnyOutcome, BinaryOutcome, NumericOutcome, learn_outcome, read_y
from skfe._design.data.panel import (
    History,
    name_panel,
    place,
    refuse_duplicates,
    warn_if_lags_are_rare,
    warn_if_swapped,
)
from skfe._design.data.periods import infer_clock
from skfe._design.data.schema import Schema, kind_of, read_regressor
from skfe._design.data.values import Values, take_or_missing
from skfe._design.data.weights import read_weights
from skfe._design.formula.expressions import Input, column_name
from skfe._design.formula.functions import State
from skfe._design.formula.parsing import Formula
from skfe._design.left_side import (
    column_behind_outcome,
    evaluate_outcome,
    find_other_coding,
    outcome_columns,
    require_same_outcome,
)
from skfe._design.roles import Request, Roles, assign_roles, compile_formula
from skfe.exceptions import FormulaError


@dataclass(frozen=True)
class Reading:
    """Columns of the input's length, in which anything may be missing."""

    roles: Roles
    outcome: AnyOutcome
    outcome_state: State
    outcome_in_frame: BinaryOutcome | None
    behind_outcome: list[str]  # the columns of which a numeric outcome is made
    y: np.ndarray
    weights: np.ndarray | None
    columns: dict[str, Values]  # those that the terms use
    schema: Schema
    groupings: dict[Columns, Grouping]
    timeline: Timeline | None
    history: History | None
    has_rare_lags: bool  # of which the user has been warned
    shards: Shards

    def input(self, key: Input) -> Values:
        if key.lag == 0:
            return self.columns[key.column]
        assert self.timeline is not None
        return take_or_missing(self.columns[key.column], self.timeline.find(key.lag))


def read_frame(request: Request, frame: Frame, y: Any, sample_weight: Any) -> Reading:
    frame.warn_if_reordered(y, "y")
    formula = request.formula
    if request.outcome_range is None:
        formula = _with_lagged_column_as_outcome(request, formula, frame)
    panel = name_panel(request.panel, formula.effects, frame)
    if request.looks_for_pair and request.panel is None:
        panel = guess_network_panel(formula.effects, frame) or panel
    if request.unit_effect and panel.unit:
        formula = _with_unit_first(formula, panel.unit)
    roles = assign_roles(request, formula, panel, frame, y, sample_weight)
    terms, source, context = roles.terms, roles.outcome, request.context or {}

    outcome_state: State = {}
    outcome_values = evaluate_outcome(source, frame, context, outcome_state) if y is None else read_y(y, frame.n_rows)
    outcome: AnyOutcome
    outcome_in_frame = None
    if request.outcome_range is not None:
        outcome = NumericOutcome(column_name(source), request.outcome_range)
        coded_y = outcome.code(outcome_values)
    else:
        outcome, coded_y = learn_outcome(outcome_values, column_name(source), frame.shards, is_y=y is not None)
        if y is not None:
            outcome_in_frame = find_other_coding(source, frame, context, outcome_state, outcome, coded_y)
    weights = None if sample_weight is None else read_weights(sample_weight, frame, has_outcome=~np.isnan(coded_y))

    if roles.needs_time and frame.shards.are_several and set(panel.unit) != set(request.shard_by):
        raise FormulaError(f"On a Dask frame, set panel=(unit, time) for {roles.needs_time}.")
    groupings = read_groupings(frame, roles.groupings, request.shard_by)

    columns = {}
    as_numbers = terms.as_numbers
    for name in dict.fromkeys(key.column for key in terms.inputs):
        if terms.scope.outcome and name == outcome.name:
            columns[name] = coded_y
        else:
            columns[name] = read_regressor(frame[name], name, as_numbers=name in as_numbers, shards=frame.shards)

    timeline = None
    history = None
    has_rare_lags = False
    if roles.needs_time:
        shifted = list(dict.fromkeys(key.column for key in terms.inputs if key.lag))
        unit, time = groupings[panel.unit], groupings[panel.time]
        if request.panel is None:
            warn_if_swapped(unit, time)
        clock = infer_clock(frame[time.name], time.levels, time.name)
        is_kept = bool(shifted or request.unit_effect)  # a prediction must then find each row's period
        # Ids that count from 0 are their own codes, and those are the caller's array.
        timeline = place(unit.codes.copy() if is_kept else unit.codes, time, clock)
        refuse_duplicates(timeline, unit, time)
        if shifted:
            has_rare_lags = warn_if_lags_are_rare(
                timeline, min(abs(key.lag) for key in terms.inputs if key.lag), time.name, frame.shards
            )
        if is_kept:
            lagged_columns = {name: columns[name].copy() for name in shifted}
            history = History(panel.unit, time.name, unit.levels, clock, timeline, lagged_columns)

    return Reading(
        roles=roles,
        outcome=outcome,
        outcome_state=outcome_state,
        outcome_in_frame=outcome_in_frame,
        behind_outcome=outcome_columns(source, frame, context) if request.outcome_range else [],
        y=coded_y,
        weights=weights,
        columns=columns,
        schema={name: kind_of(values) for name, values in columns.items()},
        groupings=groupings,
        timeline=timeline,
        history=history,
        has_rare_lags=has_rare_lags,
        shards=frame.shards,
    )


def _with_lagged_column_as_outcome(request: Request, formula: Formula, frame: Frame) -> Formula:
    """y == 1 ~ lag(y) is y ~ lag(y), so that the model is known to be dynamic."""
    context = request.context or {}
    column = column_behind_outcome(formula, frame, context)
    if column is None or formula.outcome is None:
        return formula
    terms = compile_formula(request, formula, frame, formula.outcome, reserved=[], weight_columns=set())
    uses = [key for key in terms.inputs if key.column == column]
    if not uses:
        return formula
    require_same_outcome(formula.outcome, uses[0], frame, context)
    return replace(formula, outcome=f"`{column}`")


def _with_unit_first(formula: Formula, unit: Columns) -> Formula:
    """The panel's unit moves to the front of the effects, or is the only one if the formula has none."""
    effects = sorted(formula.effects, key=lambda columns: set(columns) != set(unit))
    return replace(formula, effects=tuple(effects) or (unit,))
