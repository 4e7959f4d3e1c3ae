"""Reads new rows with a blueprint: the same columns, lags from the rows or the history, and the fitted levels."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skfe._arrays.timeline import Timeline
from skfe._data.frames import Frame, Values, take
from skfe._data.labels import Grouping, combine, match_grouping, read_grouping
from skfe._data.panel import Columns, History, describe_duplicates, place
from skfe._data.regressors import read_numbers, read_regressor
from skfe._design.design import Blueprint
from skfe._design.outcome import evaluate_outcome
from skfe._formula.expressions import Input, Scope, compile_expression
from skfe._messages import warn
from skfe.exceptions import FormulaError, PredictionWarning


@dataclass(frozen=True)
class NewRows:
    """Rows to predict. A lagged outcome may be NaN; `usable` marks the rows that have everything else."""

    inputs: dict[Input, Values]
    usable: np.ndarray
    missing: list[str]  # the inputs and effects that some rows lack
    effects: list[Grouping]
    fitted_level: list[np.ndarray]  # for each effect and each of its levels here: the level at the fit, or −1
    earlier: dict[Input, np.ndarray]  # for each lagged outcome: the row here that it comes from, or −1
    timeline: Timeline | None
    prior: np.ndarray  # the training mean of the outcome in each row's unit, else overall


def read_outcome(blueprint: Blueprint, frame: Frame) -> np.ndarray | None:
    """The coded outcome of new rows, if they hold it."""
    source, context = blueprint.spec.outcome, blueprint.spec.context
    try:
        if source is None or not compile_expression(source, Scope(frame.known, context)).inputs:
            return None
    except FormulaError:
        return None
    return blueprint.outcome.code(evaluate_outcome(source, frame, context, dict(blueprint.outcome_state)))


def read_new_rows(blueprint: Blueprint, frame: Frame) -> NewRows:
    spec, history = blueprint.spec, blueprint.history
    current = {key.column for key in spec.inputs if not key.lag}
    raw = {
        name: read_numbers(frame[name], name) if numeric else read_regressor(frame[name], name, as_numbers=False)
        for name, numeric in spec.is_numeric.items()
        if (name in current or name in frame.known) and not (spec.outcome_lags and name == blueprint.outcome.name)
    }
    inputs = {key: raw[key.column] for key in spec.inputs if not key.lag}
    timeline, earlier, prior = None, {}, np.empty(0)
    if history is not None:
        if spec.outcome_lags and (outcome := read_outcome(blueprint, frame)) is not None:
            raw[blueprint.outcome.name] = outcome
        timeline, unique = _place(history, frame)
        for key in (key for key in spec.inputs if key.lag):
            earlier[key] = unique.find(key.lag, timeline)
            inputs[key] = take(history.values[key.column], history.timeline.find(key.lag, timeline))
            if key.column in raw:
                inputs[key] = _first_known(take(raw[key.column], earlier[key]), inputs[key])
        if spec.outcome_lags:
            prior = _training_means(history, history.values[blueprint.outcome.name], timeline.unit)

    effects = [_read(frame, columns) for columns, _ in blueprint.effects]
    lacking = {key.name: pd.isna(values) for key, values in inputs.items() if key not in spec.outcome_lags}
    lacking |= {effect.name: effect.codes < 0 for effect in effects}
    return NewRows(
        inputs=inputs,
        usable=~np.logical_or.reduce([np.zeros(frame.n_rows, bool), *lacking.values()]),
        missing=[name for name, mask in lacking.items() if mask.any()],
        effects=effects,
        fitted_level=[match_grouping(effect, levels) for effect, (_, levels) in zip(effects, blueprint.effects)],
        earlier={key: earlier[key] for key in spec.outcome_lags},
        timeline=timeline,
        prior=prior,
    )


def _read(frame: Frame, columns: Columns) -> Grouping:
    return combine([read_grouping(frame, column) for column in columns])


def _place(history: History, frame: Frame) -> tuple[Timeline, Timeline]:
    """The rows' timeline, with unseen units numbered after the history's, and the same without its duplicates."""
    unit, time = _read(frame, history.unit_columns), read_grouping(frame, history.time_column)
    known = match_grouping(unit, history.units)
    numbers = np.where(known < 0, len(history.units) + np.arange(len(known)), known)
    timeline = place(np.append(numbers, -1)[unit.codes], time, history.clock)
    if not len(twins := timeline.duplicates()):
        return timeline, timeline
    # No error: permutation_importance and stacked scenarios make such rows on purpose.
    message = describe_duplicates(twins, timeline, unit, time)
    warn(f"{message} No lag is taken from such rows; the training history is used instead.", PredictionWarning)
    ambiguous = np.isin(timeline.keys, timeline.keys[twins])
    return timeline, Timeline(np.where(ambiguous, -1, timeline.unit), timeline.period, timeline.ticks, timeline.step)


def _first_known(first: Values, second: Values) -> Values:
    if first.dtype.kind == second.dtype.kind == "f":
        return np.where(np.isnan(first), second, first)
    if first.dtype == second.dtype:
        return pd.Series(first).fillna(pd.Series(second)).array
    return pd.Categorical(np.where(pd.isna(first), second.astype(object), first.astype(object)))


def _training_means(history: History, outcomes: np.ndarray, units: np.ndarray) -> np.ndarray:
    seen = ~np.isnan(outcomes)
    means = pd.Series(outcomes[seen]).groupby(history.timeline.unit[seen]).mean().drop(-1, errors="ignore")
    return means.reindex(units).fillna(outcomes[seen].mean()).to_numpy()
