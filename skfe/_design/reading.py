"""Reads all that a request names from a frame, on every row: outcome, groupings, regressors and their lags."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skfe._core.shards import Shards
from skfe._core.timeline import Timeline
from skfe._design.data.frames import Frame
from skfe._design.data.groupings import Columns, Grouping, as_columns, read_groupings
from skfe._design.data.networks import guess_network_panel
from skfe._design.data.outcome import AnyOutcome, BinaryOutcome, NumericOutcome, learn_outcome, read_y
from skfe._design.data.panel import (
    History,
    Panel,
    name_panel,
    place,
    refuse_duplicates,
    require_panel,
    warn_if_lags_are_rare,
    warn_if_swapped,
)
from skfe._design.data.periods import infer_clock
from skfe._design.data.schema import Schema, kind_of, read_regressor
from skfe._design.data.values import Values, take_or_missing
from skfe._design.data.weights import read_weights
from skfe._design.design import Request
from skfe._design.formula.expressions import Input, Scope, column_name
from skfe._design.formula.formulaic_bridge import Term, Written
from skfe._design.formula.functions import State
from skfe._design.formula.learning import CompiledTerms, compile_terms
from skfe._design.formula.parsing import Formula, parse_terms, split_formula
from skfe._design.formula.spellings import unknown_name
from skfe._design.left_side import (
    column_behind_outcome,
    evaluate_outcome,
    find_other_coding,
    outcome_columns,
    require_same_outcome,
)
from skfe.exceptions import FormulaError, ParameterError


@dataclass(frozen=True)
class Reading:
    """Columns of the input's length, in which anything may be missing."""

    terms: CompiledTerms
    outcome: AnyOutcome
    outcome_state: State
    outcome_in_frame: BinaryOutcome | None
    behind_outcome: list[str]  # the columns of which a numeric outcome is made
    y: np.ndarray
    weights: np.ndarray | None
    columns: dict[str, Values]  # those that the terms use
    schema: Schema
    groupings: dict[Columns, Grouping]
    effects: tuple[Columns, ...]
    clusters: list[Columns]
    panel: Panel
    timeline: Timeline | None
    history: History | None
    shards: Shards

    def input(self, key: Input) -> Values:
        if key.lag == 0:
            return self.columns[key.column]
        assert self.timeline is not None
        return take_or_missing(self.columns[key.column], self.timeline.find(key.lag))


def read_frame(request: Request, frame: Frame, y: Any, sample_weight: Any) -> Reading:
    frame.warn_if_reordered(y, "y")
    formula = split_formula(request.formula)
    if request.outcome_range is None:
        formula = _with_lagged_column_as_outcome(request, formula, frame)
    panel = name_panel(request.panel, formula.effects, frame)
    if request.looks_for_pair and request.panel is None:
        panel = guess_network_panel(formula.effects, frame) or panel
    if request.unit_effect and panel.unit:
        formula = _with_unit_first(formula, panel.unit)
    clusters = name_clusters(request, formula, panel, frame)
    if request.is_dyadic and (len(clusters) != 2 or len(clusters[0]) != len(clusters[1])):
        raise ParameterError(
            "vcov='dyadic' needs the two columns that name a row's nodes, as in cluster=('exporter', 'importer'), "
            f"but cluster is {request.cluster!r}."
        )

    outcome_state: State = {}
    source, outcome_values = _read_outcome(request, formula, frame, y, outcome_state)
    outcome: AnyOutcome
    outcome_in_frame = None
    if request.outcome_range is not None:
        outcome = NumericOutcome(column_name(source), request.outcome_range)
        coded_y = outcome.code(outcome_values)
    else:
        outcome, coded_y = learn_outcome(outcome_values, column_name(source), frame.shards)
        if y is not None:
            outcome_in_frame = find_other_coding(source, frame, request.context or {}, outcome_state, outcome, coded_y)
    weights = None if sample_weight is None else read_weights(sample_weight, frame, has_outcome=~np.isnan(coded_y))
    weight_columns = {sample_weight} if isinstance(sample_weight, str) else set()
    terms = compile_formula(request, formula, frame, source, [*formula.effects, *panel, *clusters], weight_columns)

    shifted = list(dict.fromkeys(key.column for key in terms.inputs if key.lag))
    needs_time = "lag(), lead() and diff()" if shifted else request.needs_time
    grouped_by = [*formula.effects, *clusters]
    if needs_time:
        require_panel(panel, needs_time)
        grouped_by += panel
        if frame.shards.are_several and set(panel.unit) != set(request.shard_by):
            raise FormulaError(f"On a Dask frame, set panel=(unit, time) for {needs_time}.")
    unknown = [name for columns in grouped_by for name in columns if name not in frame.known]
    if unknown:
        raise unknown_name(unknown[0], frame.known, is_effect=True)
    groupings = read_groupings(frame, grouped_by, request.shard_by)

    columns = {}
    as_numbers = terms.as_numbers
    for name in dict.fromkeys(key.column for key in terms.inputs):
        if terms.scope.outcome and name == outcome.name:
            columns[name] = coded_y
        else:
            columns[name] = read_regressor(frame[name], name, as_numbers=name in as_numbers, shards=frame.shards)

    timeline = None
    history = None
    if needs_time:
        unit, time = groupings[panel.unit], groupings[panel.time]
        if request.panel is None:
            warn_if_swapped(unit, time)
        clock = infer_clock(frame[time.name], time.levels, time.name)
        timeline = place(unit.codes, time, clock)
        refuse_duplicates(timeline, unit, time)
        if shifted:
            warn_if_lags_are_rare(
                timeline, min(abs(key.lag) for key in terms.inputs if key.lag), time.name, frame.shards
            )
        if shifted or request.unit_effect:  # a prediction must then find each row's period
            lagged_columns = {name: columns[name].copy() for name in shifted}
            history = History(panel.unit, time.name, unit.levels, clock, timeline, lagged_columns)

    return Reading(
        terms=terms,
        outcome=outcome,
        outcome_state=outcome_state,
        outcome_in_frame=outcome_in_frame,
        behind_outcome=outcome_columns(source, frame, request.context or {}) if request.outcome_range else [],
        y=coded_y,
        weights=weights,
        columns=columns,
        schema={name: kind_of(values) for name, values in columns.items()},
        groupings=groupings,
        effects=formula.effects,
        clusters=clusters,
        panel=panel,
        timeline=timeline,
        history=history,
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


def name_clusters(request: Request, formula: Formula, panel: Panel, frame: Frame) -> list[Columns]:
    if request.cluster is not None:
        names = [request.cluster] if isinstance(request.cluster, str) else request.cluster
        return list(dict.fromkeys(as_columns(name, frame) for name in names))
    if request.default_cluster is None:
        return []
    if request.default_cluster == "effects" and formula.effects:
        return list(formula.effects)
    if panel.unit:
        return [panel.unit]
    if request.default_cluster == "unit":
        raise ParameterError("vcov='cluster' clusters by the unit, but there is none. Set cluster= or panel=.")
    return []


def _read_outcome(request: Request, formula: Formula, frame: Frame, y: Any, state: State) -> tuple[str, Values]:
    """The outcome's source and its values: y if that is given, else the formula's left side."""
    if y is not None:
        name = getattr(y, "name", None)
        if not (name and isinstance(name, str)):
            name = "y"
        return formula.outcome or f"`{name}`", read_y(y, frame.n_rows)
    if formula.outcome is None:
        raise FormulaError("Without a left side in the formula, fit requires y to be passed, but the target y is None.")
    return formula.outcome, evaluate_outcome(formula.outcome, frame, request.context or {}, state)


def compile_formula(
    request: Request, formula: Formula, frame: Frame, outcome: str, reserved: list[Columns], weight_columns: set[str]
) -> CompiledTerms:
    if formula.regressors is None:
        ids = weight_columns.union(*reserved) if formula.effects else weight_columns
        every_column = [Term((Written(name, f"`{name}`"),)) for name in frame.names if name not in ids]
        return compile_terms([Term(()), *every_column], Scope(frame.known, context={}))
    context = request.context or {}
    unused: tuple[str, ...] = ()
    if "." in formula.regressors:
        used = {column_name(outcome), *outcome_columns(outcome, frame, context), *weight_columns}.union(*reserved)
        unused = tuple(name for name in frame.names if name not in used)
    return compile_terms(parse_terms(formula.regressors, unused), Scope(frame.known, context, outcome))
