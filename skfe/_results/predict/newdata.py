"""Reads new rows with a fitted design: the same columns, lags from the rows or the history, and the fitted levels."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from skfe._core.codes import any_of, look_up
from skfe._core.messages import counted, listing, warn
from skfe._core.timeline import Timeline
from skfe._design.data.dates import as_dates
from skfe._design.data.frames import Frame
from skfe._design.data.groupings import Grouping, read_grouping
from skfe._design.data.labels import fold
from skfe._design.data.panel import History, describe_duplicates, place
from skfe._design.data.values import Values, holds_numbers, take_or_missing
from skfe._design.design import FittedDesign
from skfe._design.formula.expressions import Input
from skfe._design.left_side import evaluate_outcome, outcome_columns
from skfe.exceptions import DataError, PredictionWarning


@dataclass(frozen=True)
class NewRows:
    """Rows to predict. A lagged outcome may be NaN; `usable` marks the rows that have everything else."""

    inputs: dict[Input, Values]
    usable: np.ndarray
    missing: list[str]  # the inputs and effects that some rows lack
    effects: list[Grouping]
    fitted_level: list[np.ndarray]  # for each effect and each of its levels here: the level at the fit, or −1
    n_fitted_levels: list[int]
    earlier: dict[Input, np.ndarray]  # for each lagged outcome: the row here that it comes from, or −1
    timeline: Timeline | None
    prior: np.ndarray  # in a dynamic model, the training mean of the outcome in each row's unit, else overall
    unfitted: tuple[str, ...] = ()  # the factors in which some rows are not usable, for a category without coefficient


def read_outcome(fitted_design: FittedDesign, frame: Frame) -> np.ndarray | None:
    """The coded outcome of new rows, if they hold it."""
    scope = fitted_design.spec.scope
    if scope.outcome is None or not outcome_columns(scope.outcome, frame, scope.context):
        return None
    values = evaluate_outcome(scope.outcome, frame, scope.context, dict(fitted_design.outcome_state))
    if fitted_design.outcome_in_frame is not None:
        with suppress(DataError):  # this frame may have y's labels after all
            return fitted_design.outcome_in_frame.code(values)
    return fitted_design.outcome.code(values)


def read_new_rows(fitted_design: FittedDesign, frame: Frame) -> NewRows:
    spec = fitted_design.spec
    history = fitted_design.history
    columns = _read_columns(fitted_design, frame)
    inputs = {key: columns[key.column] for key in spec.inputs if key.lag == 0}
    earlier = {}
    timeline = None
    prior = np.empty(0)
    lacking = {}
    if history is not None:
        timeline, sources = _place(history, frame)
        for key in spec.inputs:
            if key.lag == 0:
                continue
            earlier[key] = sources.find(key.lag, timeline)
            inputs[key] = take_or_missing(history.values[key.column], history.timeline.find(key.lag, timeline))
            if key.column in columns:
                inputs[key] = _first_known(take_or_missing(columns[key.column], earlier[key]), inputs[key])
        for lag in spec.needs.rows:
            has_row = (sources.find(lag, timeline) >= 0) | (history.timeline.find(lag, timeline) >= 0)
            lacking[Input("row", lag).name] = ~has_row
        if spec.outcome_lags:
            means = history.outcome_means
            if means is None:
                means = history.means_of(fitted_design.outcome.name)
            else:
                _warn_about_forgotten_lags(history, timeline, {key: inputs[key] for key in spec.outcome_lags})
            prior = means[np.minimum(timeline.unit, len(history.units))]

    effects = [read_grouping(frame, effect.columns) for effect in fitted_design.effects]
    lacking |= {key.name: pd.isna(inputs[key]) for key in spec.needs.inputs if key not in spec.outcome_lags}
    lacking |= {effect.name: effect.codes < 0 for effect in effects}
    fitted_level = [effect.positions_in(fitted.labels) for effect, fitted in zip(effects, fitted_design.effects)]
    for effect, fitted, found in zip(effects, fitted_design.effects, fitted_level):
        any_seen = bool((found >= 0).any())
        _warn_if_unseen_by_mistake(effect.name, effect.levels[found < 0], fitted.labels, any_seen)
    return NewRows(
        inputs=inputs,
        usable=~any_of(list(lacking.values()), frame.n_rows),
        missing=[name for name, mask in lacking.items() if mask.any()],
        effects=effects,
        fitted_level=fitted_level,
        n_fitted_levels=[len(effect.labels) for effect in fitted_design.effects],
        earlier={key: earlier[key] for key in spec.outcome_lags},
        timeline=timeline,
        prior=prior,
    )


def _read_columns(fitted_design: FittedDesign, frame: Frame) -> dict[str, Values]:
    """The columns that the terms use. One that is only lagged may be absent, since the history has it."""
    spec = fitted_design.spec
    needed = {key.column for key in spec.inputs if key.lag == 0}
    columns = {}
    for name, kind in fitted_design.schema.items():
        if spec.outcome_lags and name == fitted_design.outcome.name:
            outcome = read_outcome(fitted_design, frame)
            if outcome is not None:
                columns[name] = outcome
        elif name in needed or name in frame.known:
            columns[name] = kind.read(frame[name], name)
    return columns


def _warn_about_forgotten_lags(history: History, timeline: Timeline, lags: dict[Input, Values]) -> None:
    """A fit on a cluster keeps each unit's first and last rows. One in memory may have known the lags between."""
    kept = history.timeline
    first, last = np.full(len(history.units) + 1, kept.ticks[-1]), np.full(len(history.units) + 1, kept.ticks[0])
    np.minimum.at(first, kept.unit, kept.ticks[kept.period])
    np.maximum.at(last, kept.unit, kept.ticks[kept.period])
    unit = np.minimum(timeline.unit, len(history.units))
    is_forgotten = np.zeros(len(unit), bool)
    for key, values in lags.items():
        lagged_tick = np.append(timeline.ticks, kept.ticks[0])[timeline.period] - key.lag * timeline.step
        is_forgotten |= np.isnan(values) & (first[unit] < lagged_tick) & (lagged_tick < last[unit])
    if is_forgotten.any():
        warn(
            f"The lagged outcome is unknown in {counted(np.count_nonzero(is_forgotten), 'row')} within the training "
            "periods, so the prediction averages over it. A model fitted on a Dask frame keeps only each unit's last "
            "rows: to predict an earlier period, pass the period before it too, with its outcome.",
            PredictionWarning,
        )


def _warn_if_unseen_by_mistake(name: str, unseen: pd.Index, fitted: pd.Index, any_seen: bool) -> None:
    """New levels are normal, but not those that are the fit's in another type or spelling."""
    if not len(unseen):
        return
    are_unread_dates = isinstance(fitted, pd.DatetimeIndex | pd.PeriodIndex) and as_dates(unseen) is None
    if not any_seen and (are_unread_dates or holds_numbers(unseen) != holds_numbers(fitted)):
        warn(
            f"No level of {name!r} is one that the fit has seen: it held {listing(fitted, 3)}, and now holds "
            f"{listing(unseen, 3)}. If these mean the same, convert the column.",
            PredictionWarning,
        )
    elif unseen.inferred_type == fitted.inferred_type == "string":
        twins = unseen[fold(unseen).isin(fold(fitted))]
        if len(twins):
            warn(
                f"{name!r} has labels that differ from the fit's only in case, spaces or invisible characters: "
                f"{listing(twins)}. They count as unseen; clean the column if they mean the same.",
                PredictionWarning,
            )


def _place(history: History, frame: Frame) -> tuple[Timeline, Timeline]:
    """The rows' timeline, with unseen units numbered after the history's, and the same without its duplicates."""
    unit = read_grouping(frame, history.unit_columns)
    time = read_grouping(frame, (history.time_column,))
    known = unit.positions_in(history.units)
    numbers = np.where(known < 0, len(history.units) + np.arange(len(known)), known)
    timeline = place(look_up(numbers, unit.codes, missing=-1), time, history.clock)
    duplicates = timeline.duplicates()
    if not len(duplicates):
        return timeline, timeline
    # No error: permutation_importance and stacked scenarios make such rows on purpose.
    message = describe_duplicates(duplicates, timeline, unit, time)
    warn(f"{message} No lag is taken from such rows; the training history is used instead.", PredictionWarning)
    ambiguous = np.isin(timeline.keys, timeline.keys[duplicates])
    return timeline, replace(timeline, unit=np.where(ambiguous, -1, timeline.unit))


def _first_known(first: Values, second: Values) -> Values:
    if first.dtype.kind == second.dtype.kind == "f":
        return np.where(np.isnan(first), second, first)
    if first.dtype == second.dtype:
        return pd.Series(first).fillna(pd.Series(second)).array
    return pd.Categorical(np.where(pd.isna(first), second.astype(object), first.astype(object)))
