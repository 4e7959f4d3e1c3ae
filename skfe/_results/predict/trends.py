"""Warns when an unseen period gets the average of period effects that follow a trend."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from skfe._core.messages import counted, warn
from skfe._design.data.labels import match
from skfe._design.data.values import holds_numbers
from skfe._design.design import FittedDesign
from skfe._design.structure import are_calendar_labels, as_places
from skfe._families.family import Family
from skfe._results.predict.newdata import NewRows
from skfe.exceptions import PredictionWarning

_CHANCE = 0.02  # that effects without any order pass for a trend
_FEW_PERIODS, _CHANCE_IF_FEW = 5, 0.05  # a stricter test would then miss most trends
_LEAST_GAP = 0.2  # of the index, in the family's scale, between the trend and the average
_LEAST_LINEAR_GAP = 0.04  # the same in a linear model, whose index is a probability
_FARTHEST = 5  # spans of the fitted labels. Plain numbers that all lie farther off are codes, and no later periods.
_MOST_PERIODS = 40  # a first effect with more levels is the unit, unless it is known to hold periods


def warn_about_trends(
    fitted_design: FittedDesign, family: Family, levels: Sequence[np.ndarray], rows: NewRows, is_predicted: np.ndarray
) -> None:
    """`levels` has the fitted values of each effect. Where the time is in several, as in region^year, they add up."""
    effects = fitted_design.effects
    least_gap = _LEAST_LINEAR_GAP if family.is_quadratic else _LEAST_GAP * family.scale
    with_unseen = [effect for effect, found in zip(effects, rows.fitted_level) if (found < 0).any()]
    for name in dict.fromkeys(name for effect in with_unseen for name in effect.columns):
        holders = [k for k, effect in enumerate(effects) if name in effect.columns]
        fitted, new = effects[holders[0]], rows.effects[holders[0]]
        periods = _column(fitted.labels, fitted.columns, name).unique()
        if len(periods) < 3 or not _may_be_the_time(fitted_design, name, periods):
            continue
        new_periods = _column(new.levels, new.columns, name)
        unseen = np.flatnonzero(match(new_periods, periods) < 0)
        times = _as_numbers(fitted_design, name, periods, new_periods[unseen]) if len(unseen) else None
        if times is None:
            continue
        by_period = np.zeros(len(periods))
        for k in holders:
            period = periods.get_indexer(_column(effects[k].labels, effects[k].columns, name))
            by_period += np.bincount(period, levels[k]) / np.bincount(period)
        fitted_times, new_times = np.split(times, [len(periods)])
        gaps = abs(_clear_slope(fitted_times, by_period) * (new_times - fitted_times.mean()))
        count = np.count_nonzero(is_predicted & np.isin(new.codes, unseen[gaps > least_gap]))
        if count:
            warn(
                f"The fitted effects of {name!r} follow a trend, but an unseen period gets their average, which lies "
                f"far from it: {counted(count, 'row')}. To forecast, put the time in the formula as a number, in place "
                "of its effects.",
                PredictionWarning,
            )


def _column(labels: pd.Index, columns: tuple[str, ...], name: str) -> pd.Index:
    """Each level's label in one of the effect's columns."""
    return labels.get_level_values(columns.index(name)) if len(columns) > 1 else labels


def _may_be_the_time(fitted_design: FittedDesign, name: str, labels: pd.Index) -> bool:
    if fitted_design.history is not None:
        return name == fitted_design.history.time_column
    is_first = name == fitted_design.effects[0].columns[0]
    return not is_first or len(labels) <= _MOST_PERIODS or are_calendar_labels(labels[:_MOST_PERIODS])


def _as_numbers(fitted_design: FittedDesign, name: str, fitted: pd.Index, new: pd.Index) -> np.ndarray | None:
    """The times of the fitted periods and then of the new ones, or None if the labels have no order."""
    if fitted_design.history is not None:
        return np.concatenate([fitted_design.history.clock.ticks(labels, name) for labels in (fitted, new)]) * 1.0
    places = [as_places(fitted), as_places(new)]
    if all(isinstance(times, pd.DatetimeIndex) for times in places):
        return np.concatenate([times.as_unit("us").asi8 for times in places]) * 1.0
    if not all(holds_numbers(times) for times in places):
        return None
    seen, unseen = (times.to_numpy(float) for times in places)
    are_codes = not are_calendar_labels(fitted) and abs(unseen - seen.mean()).min() > _FARTHEST * np.ptp(seen)
    return None if are_codes else np.append(seen, unseen)


def _clear_slope(times: np.ndarray, effects: np.ndarray) -> float:
    """The least-squares slope, or zero if chance could explain it."""
    times, effects = times - times.mean(), effects - effects.mean()
    if not (np.isfinite(times).all() and times.any() and effects.any()):
        return 0.0
    slope = times @ effects / (times @ times)
    unexplained = np.clip(1 - slope * (times @ effects) / (effects @ effects), 0, 1)
    p_value = special.betainc((len(times) - 2) / 2, 0.5, unexplained)  # of the t test
    chance = _CHANCE_IF_FEW if len(times) <= _FEW_PERIODS else _CHANCE
    return float(slope) if p_value < chance else 0.0
