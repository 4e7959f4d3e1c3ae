"""Builds the design: read the columns, fill the lags, drop incomplete rows, and evaluate the terms."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from skfe._data.frames import Frame, Values, take
from skfe._data.labels import Grouping, combine, read_grouping, warn_about_labels
from skfe._data.panel import Columns, History, as_columns, learn_timeline, name_panel, require_panel
from skfe._data.regressors import read_regressor
from skfe._design.contrasts import column_variables, formula_variables, is_binary, make_contrast
from skfe._design.design import Blueprint, Design
from skfe._design.outcome import evaluate_outcome, learn_outcome, read_weights, read_y
from skfe._design.rows import CompleteRows
from skfe._formula.expressions import Input, Scope, column_name, compile_expression
from skfe._formula.learning import Terms, compile_terms, evaluate_terms, freeze, learn_under_shifts
from skfe._formula.terms import Formula, Term, parse_terms, split_formula
from skfe._messages import counted, warn
from skfe._threads import each
from skfe.exceptions import DataError, DataWarning, FormulaError, ParameterError


@dataclass(frozen=True)
class Request:
    """The hyperparameters that shape a design."""

    formula: str | None
    panel: Sequence[str] | None
    context: Mapping[str, Any]
    clusters: Sequence[str] | str  # columns, or what to cluster by when none is named: "unit" or "effects"
    ape: str | None
    needs_time: str | None  # what, besides a lag, needs the order of the periods


def build_design(request: Request, frame: Frame, y: Any, sample_weight: Any) -> Design:
    formula = Formula(None, ".", ()) if request.formula is None else split_formula(request.formula)
    context, outcome_state = dict(request.context), dict[str, Any]()
    unit, time = name_panel(request.panel, formula.effects, frame)
    clusters = _name_clusters(request, formula, unit, frame)
    source, y_column = _read_outcome(formula, frame, y, context, outcome_state)
    outcome, y_codes = learn_outcome(y_column, source)
    weights = None if sample_weight is None else read_weights(sample_weight, y_codes >= 0)
    terms = _compile(request, formula, frame, source, [*formula.effects, unit or (), time or (), *clusters])

    shifted = list(dict.fromkeys(key.column for key in terms.inputs if key.lag))
    purpose = "lag(), lead() and diff()" if shifted else request.needs_time
    panel = require_panel(unit, time, purpose) if purpose else None
    groupings = _read_groupings(frame, [*formula.effects, *clusters, *([panel[0], panel[1:]] if panel else [])])

    as_numbers = terms.as_numbers
    raw = {
        column: np.where(y_codes < 0, np.nan, y_codes)
        if terms.scope.outcome and column == outcome.name
        else read_regressor(frame[column], column, column in as_numbers)
        for column in dict.fromkeys(key.column for key in terms.inputs)
    }
    timeline = history = None
    if panel:
        units, periods = groupings[panel[0]], groupings[panel[1:]]
        clock, timeline = learn_timeline(frame, units, periods, inferred=request.panel is None)
        if shifted:
            history = History(*panel, units.levels, clock, timeline, {name: raw[name].copy() for name in shifted})

    @cache
    def read(key: Input) -> Values:
        return take(raw[key.column], timeline.find(key.lag)) if key.lag and timeline else raw[key.column]

    rows = CompleteRows(frame.n_rows)
    missing = {outcome.name: y_codes < 0} | {name: pd.isna(raw[name]) for name, lag in terms.inputs if not lag}
    rows.drop("missing values", missing | {grouping.name: grouping.codes < 0 for grouping in groupings.values()})
    rows.drop("missing lag", {key.name: pd.isna(read(key)) for key in terms.inputs if key.lag})
    rows.drop("zero weight", {} if weights is None else {"sample_weight": weights == 0})
    inputs, values, state = _evaluate(terms, read, rows)
    kept = rows.selection()
    y_kept = y_codes[kept] == 1
    if y_kept.all() or not y_kept.any():
        found = outcome.values[int(y_kept[0])]
        raise DataError(f"The outcome {outcome.name!r} has only one class in the complete rows: {found}.")

    spec, columns = freeze(terms, inputs, values, state, len(y_kept), has_effects=bool(formula.effects))
    binary = tuple(is_binary(column) for column in columns[: spec.n_regressors])
    effects, implied = _drop_implied([groupings[name].subset(kept) for name in formula.effects])
    variables = []
    if request.ape:
        variables = formula_variables(spec, inputs, binary) if request.ape == "auto" else column_variables(spec, binary)
    levels = tuple((effect.columns, effect.levels) for effect in effects)
    by_effects = request.clusters == "effects" and effects
    return Design(
        blueprint=Blueprint(spec, outcome, outcome_state, levels, history),
        complete=rows.mask,
        dropped_rows=rows.dropped,
        y=y_kept,
        weights=None if weights is None else weights[kept],
        inputs=inputs,
        columns=columns,
        binary=binary,
        effects=tuple(effects),
        implied_effects=implied,
        clusters=tuple(effects if by_effects else (groupings[name].subset(kept) for name in clusters)),
        unit_name="^".join(unit) if unit else None,
        time_name="^".join(time) if time else None,
        timeline=timeline.subset(kept) if timeline else None,
        unit_effect=_unit_effect(effects, groupings[panel[0]].subset(kept)) if panel else None,
        variables=tuple(variables),
        contrasts=tuple(make_contrast(variable, spec, inputs) for variable in variables),
    )


def _name_clusters(request: Request, formula: Formula, unit: Columns | None, frame: Frame) -> list[Columns]:
    if not isinstance(request.clusters, str):
        return list(dict.fromkeys(as_columns(name, frame) for name in request.clusters))
    if request.clusters == "effects":
        return list(formula.effects) or ([unit] if unit else [])
    if unit is None:
        raise ParameterError("vcov='cluster' clusters by the unit, but there is none. Set cluster= or panel=.")
    return [unit]


def _read_outcome(
    formula: Formula, frame: Frame, y: Any, context: dict[str, Any], state: dict[str, Any]
) -> tuple[str, Values]:
    """The outcome's source and its values: y if that is given, else the formula's left side."""
    if y is not None:
        name = getattr(y, "name", None)
        return formula.outcome or f"`{name if name and isinstance(name, str) else 'y'}`", read_y(y, frame.n_rows)
    if formula.outcome is None:
        raise FormulaError("Without a left side in the formula, fit requires y to be passed, but the target y is None.")
    return formula.outcome, evaluate_outcome(formula.outcome, frame, context, state)


def _compile(request: Request, formula: Formula, frame: Frame, outcome: str, reserved: list[Columns]) -> Terms:
    if request.formula is None:
        plain = [Term(()), *(Term(((name, f"`{name}`"),)) for name in frame.names)]
        return compile_terms(plain, Scope(frame.known, {}))
    used = {column_name(outcome), *(column for columns in reserved for column in columns)}
    if column_name(outcome) == outcome:
        with suppress(FormulaError):  # y was given, and the columns of the left side are not in X
            used |= {key.column for key in compile_expression(outcome, Scope(frame.known, request.context)).inputs}
    unused = tuple(name for name in frame.names if name not in used) if "." in formula.regressors else ()
    return compile_terms(parse_terms(formula.regressors, unused), Scope(frame.known, request.context, outcome))


def _read_groupings(frame: Frame, names: list[Columns]) -> dict[Columns, Grouping]:
    columns = list(dict.fromkeys(column for name in names for column in name))
    single = dict(zip(columns, each(lambda column: read_grouping(frame, column), columns)))
    for column, grouping in single.items():
        warn_about_labels(grouping.levels, column)
    return {name: combine([single[column] for column in name]) for name in dict.fromkeys(names)}


def _evaluate(terms: Terms, read: Any, rows: CompleteRows) -> tuple[dict[Input, Values], list[Any], dict[str, Any]]:
    """The inputs and factors on the complete rows. Where a factor is undefined the row goes, and all is learnt anew."""
    learnt = learn_under_shifts(terms, read)
    for _ in range(5):
        kept, state = rows.selection(), deepcopy(learnt)
        inputs = {key: read(key)[kept] for key in terms.inputs}
        values, undefined = evaluate_terms(terms, inputs, state)
        if not undefined:
            return inputs, values, state
        rows.drop("undefined term", {name: rows.expand(mask) for name, mask in undefined.items()})
        for name, mask in undefined.items():
            count = counted(np.count_nonzero(mask), "row")
            warn(f"The term {name!r} is undefined (NaN) in {count} with complete data; those are dropped.", DataWarning)
    raise FormulaError(f"The term {next(iter(undefined))!r} leaves rows undefined whichever rows it is given.")


def _drop_implied(effects: list[Grouping]) -> tuple[list[Grouping], dict[str, str]]:
    """An effect that another one implies adds nothing to the fit, but its bias would count twice."""
    kept, implied = list(effects), {}
    for effect in reversed(effects):
        finer = next((other for other in kept if other is not effect and other.implies(effect)), None)
        if finer is not None:
            kept, implied[effect.name] = [other for other in kept if other is not effect], finer.name
    return kept, implied


def _unit_effect(effects: list[Grouping], unit: Grouping) -> int | None:
    """The effect that is the unit, or else one that splits the units or pools them."""
    ranked = sorted(range(len(effects)), key=lambda k: abs(len(effects[k].levels) - len(unit.levels)))
    own = (
        k for k in ranked if effects[k].columns == unit.columns or effects[k].implies(unit) or unit.implies(effects[k])
    )
    return next(own, None)
