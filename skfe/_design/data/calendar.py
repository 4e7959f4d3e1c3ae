"""Counts dates in the unit by which they step."""

from typing import NamedTuple

import numpy as np
import pandas as pd

_WOBBLE = 0.3  # of a step. Weeks that restart each year have one of nine days.


class KnownDates(NamedTuple):
    """Dates that step evenly only up to a wobble, as ticks of the calendar, and the number of each in the sequence."""

    ticks: np.ndarray
    numbers: np.ndarray

    def number(self, ticks: np.ndarray) -> np.ndarray:
        """Count on from the nearest known date."""
        length = np.ptp(self.ticks) / np.ptp(self.numbers)
        midpoints = (self.ticks[:-1] + self.ticks[1:]) / 2
        nearest = np.searchsorted(midpoints, ticks)
        return self.numbers[nearest] + np.round((ticks - self.ticks[nearest]) / length).astype(np.int64)


def find_wobbly_steps(ticks: np.ndarray) -> KnownDates | None:
    """For sorted ticks whose common divisor is far below their least gap, so that no two would be consecutive.

    Weeks that restart each January, half months, and waves that move for a holiday are like that.
    """
    gaps = np.diff(ticks)
    if len(gaps) < 2 or gaps.min() < 5 * np.gcd.reduce(gaps):
        return None
    steps = gaps / gaps[gaps < 1.5 * gaps.min()].mean()
    if abs(steps - np.round(steps)).max() > _WOBBLE:
        return None
    return KnownDates(ticks, np.append(0, np.cumsum(np.round(steps))).astype(np.int64))


def calendar_ticks(dates: pd.DatetimeIndex, unit: str) -> np.ndarray:
    if unit == "instant":
        return dates.as_unit("us").asi8
    days = _local_days(dates)
    if unit == "weekday":
        return np.busday_count(np.datetime64("1970-01-01"), days)
    if unit == "month":
        return days.astype("datetime64[M]").astype(np.int64)
    return days.astype(np.int64)


def _local_days(dates: pd.DatetimeIndex) -> np.ndarray:
    return dates.tz_localize(None).to_numpy().astype("datetime64[D]")


def calendar_unit(dates: pd.DatetimeIndex) -> str:
    """The unit in which these sorted dates are counted."""
    if len(dates) == 1:
        return "month"
    local = dates.tz_localize(None)
    days = _local_days(dates)
    gaps = np.diff(days).astype(int)
    if gaps.min() == 0 or (gaps.min() == 1 and np.diff(local).min() < np.timedelta64(20, "h")):
        return "instant"
    if local.day.nunique() == 1 or local.is_month_end.all():
        return "month"
    one_a_month = np.diff(days.astype("datetime64[M]")).astype(int).all()
    if one_a_month and gaps.min() >= 20 and np.gcd.reduce(gaps) < 28:
        return "month"  # such as each month's last working day
    if gaps.min() == 1 and np.is_busday(days).all():
        return "weekday"
    return "day"
