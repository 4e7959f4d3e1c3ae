"""Infers the clock of a time column: how its numbers, dates or categories become whole ticks, and a period's step."""

import math
from dataclasses import dataclass, replace
from datetime import tzinfo
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pandas as pd

from skfe._core.messages import listing, warn
from skfe._design.data.dates import NUMBER, YEAR_FIRST, in_zone, is_day_first, parse_times, plain_zone
from skfe._design.data.labels import match, text_of
from skfe._design.data.values import Values, holds_numbers
from skfe.exceptions import DataError, PanelWarning

_WOBBLE = 0.3  # the share of a step by which a gap may be off. Weeks that restart each year have one of nine days.
_SHORTEST_DAY = np.timedelta64(20, "h")  # times that are closer than this are instants, even on different days
_LEAST_SPELT_DATE = 10_000  # a whole number above this is no year, but may spell a year and a month
_NEW_YEAR_JUMP = 7  # in such numbers, the gap at a new year is at least this many times the least gap
_FRACTIONS = ((12, 6e-4), (10**6, 1e-9))  # largest denominator and rounding error: months to 3 decimals, then any


class KnownDates(NamedTuple):
    """Dates that step evenly only up to a wobble, as ticks of the calendar, and the number of each in the sequence."""

    ticks: np.ndarray
    numbers: np.ndarray

    def number(self, ticks: np.ndarray) -> np.ndarray:
        """The number of each tick's period, counted on from the nearest known date."""
        period_length = np.ptp(self.ticks) / np.ptp(self.numbers)
        midpoints = (self.ticks[:-1] + self.ticks[1:]) / 2
        nearest = np.searchsorted(midpoints, ticks)
        return self.numbers[nearest] + np.round((ticks - self.ticks[nearest]) / period_length).astype(np.int64)


@dataclass(frozen=True)
class Clock:
    """How the labels of a time column become ticks. Periods are consecutive when their ticks are `step` apart."""

    kind: str  # "number", "category", or the calendar's "month", "day", "weekday" or "instant"
    step: int = 1
    per_unit: int = 1  # ticks in one unit of a number
    categories: pd.Index | None = None
    origin: int = 0  # the tick of some period
    zone: str | tzinfo | None = None  # in which dates are counted; "local" for dates that had none
    frequency: str | None = None  # if the fit had pandas' periods
    known: KnownDates | None = None  # if the dates wobble; their numbers are then the ticks
    day_first: bool | None = None  # if the fit had text such as 15/06/2001, which shows the order

    def ticks(self, labels: pd.Index, name: str) -> np.ndarray:
        if not len(labels):
            return np.empty(0, np.int64)
        if self.categories is not None:
            return _category_ticks(labels, self.categories, name)
        times = _as_times(labels, name, self.day_first)
        had_dates = self.kind != "number"
        if isinstance(times, pd.DatetimeIndex) != had_dates:
            at_fit = "dates" if had_dates else "numbers"
            raise DataError(f"The time {name!r} held {at_fit} at the fit, but now holds {listing(labels)}.")
        if had_dates:
            return self._date_ticks(times, are_periods=isinstance(labels, pd.PeriodIndex))
        return np.round(times.to_numpy() * self.per_unit).astype(np.int64)

    def _date_ticks(self, dates: pd.DatetimeIndex, are_periods: bool) -> np.ndarray:
        if self.zone is not None:
            dates = in_zone(dates, None if self.zone == "local" else self.zone)
        if self.frequency is not None:
            dates = dates.to_period(self.frequency).to_timestamp()
        ticks = _calendar_ticks(dates, self.kind)
        if self.known is not None:
            return self.known.number(ticks)
        if are_periods:  # each stands for the fit's date within it, which may be its end
            ticks += (self.origin - ticks) % self.step
        return ticks


def infer_clock(values: Values, labels: pd.Index, name: str) -> Clock:
    """The clock of a column with these distinct labels."""
    if isinstance(values, pd.Categorical) and values.ordered:
        return Clock("category", categories=values.categories.copy(deep=True))
    times = _as_times(labels, name).unique().sort_values()
    if isinstance(times, pd.DatetimeIndex):
        frequency = labels.freqstr if isinstance(labels, pd.PeriodIndex) else None
        clock = Clock(_calendar_unit(times), zone=plain_zone(times.tz) or "local", frequency=frequency)
        clock = replace(clock, day_first=is_day_first(labels))
    else:
        clock = Clock("number", per_unit=_denominator(times.to_numpy(), name))
    ticks = np.unique(clock.ticks(times, name))
    if not len(ticks):
        return clock
    known = None if clock.kind == "number" or clock.frequency else _find_wobbly_steps(ticks)
    if known is not None:
        return replace(clock, known=known)
    gaps = np.diff(ticks)
    clock = replace(clock, step=int(np.gcd.reduce(gaps)) or 1, origin=int(ticks[0]))
    if clock.kind == "number" and len(gaps):
        _warn_if_spelt_as_dates(clock, times, gaps, name)
    return clock


def _as_times(labels: pd.Index, name: str, day_first: bool | None = None) -> pd.Index:
    """The labels as numbers or as dates."""
    if isinstance(labels, pd.PeriodIndex):
        return labels.to_timestamp()
    if isinstance(labels, pd.TimedeltaIndex):
        return labels.total_seconds()
    if isinstance(labels, pd.DatetimeIndex):
        return labels
    if labels.dtype.kind == "b":
        return labels.astype(int)
    if holds_numbers(labels) and np.isfinite(labels).all():
        return labels

    odd = labels
    text = text_of(labels)
    if text is not None:
        text = text.astype(object)
        times = parse_times(text.str.strip(), day_first)
        if times is not None:
            return times
        if day_first is not None:
            misfits = [label for label in text if parse_times(pd.Index([label.strip()]), day_first) is None]
            raise DataError(
                f"The time {name!r} had the {'day' if day_first else 'month'} first at the fit, but now holds "
                f"{listing(misfits or labels)}. Convert it to dates (pandas.to_datetime with a format)."
            )
        is_plain = text.str.fullmatch(f"{NUMBER}|{YEAR_FIRST}")
        if not is_plain.all():
            odd = labels[~is_plain]
    raise DataError(
        f"The time {name!r} has no certain order: it holds {listing(odd)}. "
        "Convert it to numbers, to dates (pandas.to_datetime with a format) or to an ordered categorical."
    )


def _denominator(numbers: np.ndarray, name: str) -> int:
    """The least multiple that makes all numbers whole, up to rounding: 12 for 2001.083, 2001.167, …"""
    parts = np.unique(numbers % 1).tolist()
    n_distinct = len(np.unique(numbers.astype(float)))
    for largest, error in _FRACTIONS:
        fractions = [Fraction(part).limit_denominator(largest) for part in parts]
        common = math.lcm(*(fraction.denominator for fraction in fractions))
        if common > largest or any(abs(fraction - part) >= error for fraction, part in zip(fractions, parts)):
            continue
        if len(np.unique(np.round(numbers * float(common)))) == n_distinct:
            return common
    raise DataError(f"The time {name!r} has no common step: it holds {listing(numbers)}. Number the periods.")


def _warn_if_spelt_as_dates(clock: Clock, times: pd.Index, gaps: np.ndarray, name: str) -> None:
    """Numbers such as 200112 or 2001.12 jump at each new year."""
    may_spell_dates = clock.per_unit > 1 or times[0] > _LEAST_SPELT_DATE
    if may_spell_dates and gaps.max() >= _NEW_YEAR_JUMP * gaps.min():
        at = int(gaps.argmax())
        warn(
            f"The time {name!r} steps by {clock.step / clock.per_unit:g} but jumps from {times[at]} to "
            f"{times[at + 1]}. That counts as a gap; if these numbers spell dates, convert them to dates.",
            PanelWarning,
        )


def _category_ticks(labels: pd.Index, categories: pd.Index, name: str) -> np.ndarray:
    found = match(labels, categories)
    if (found < 0).any():
        unseen = listing(labels[found < 0])
        raise DataError(f"The time {name!r} has periods that were not among its categories at the fit: {unseen}.")
    return found


def _calendar_unit(dates: pd.DatetimeIndex) -> str:
    """The unit in which these sorted dates are counted."""
    if len(dates) == 1:
        return "month"
    local = dates.tz_localize(None)
    days = _local_days(dates)
    gaps = np.diff(days).astype(int)
    if gaps.min() == 0 or (gaps.min() == 1 and np.diff(local).min() < _SHORTEST_DAY):
        return "instant"
    if local.day.nunique() == 1 or local.is_month_end.all():
        return "month"
    one_a_month = np.diff(days.astype("datetime64[M]")).astype(int).all()
    if one_a_month and gaps.min() >= 20 and np.gcd.reduce(gaps) < 28:
        return "month"  # such as each month's last working day
    if gaps.min() == 1 and np.is_busday(days).all():
        return "weekday"
    return "day"


def _calendar_ticks(dates: pd.DatetimeIndex, unit: str) -> np.ndarray:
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


def _find_wobbly_steps(ticks: np.ndarray) -> KnownDates | None:
    """Number sorted ticks whose common divisor is so far below their least gap that no two would be consecutive.

    Weeks that restart each January, half months, and waves that are put off for a holiday are like that.
    """
    gaps = np.diff(ticks)
    if len(gaps) < 2 or gaps.min() < 5 * np.gcd.reduce(gaps):
        return None
    is_one_step = gaps < 1.5 * gaps.min()
    steps = gaps / gaps[is_one_step].mean()
    if abs(steps - np.round(steps)).max() > _WOBBLE:
        return None
    return KnownDates(ticks, np.append(0, np.cumsum(np.round(steps))).astype(np.int64))
