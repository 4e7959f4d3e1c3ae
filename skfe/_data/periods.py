"""Reads a time column as integer ticks, with the step that makes two periods consecutive."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import pandas as pd

from skfe._data.frames import Values
from skfe._data.labels import match, text_of
from skfe._messages import listing, warn
from skfe.exceptions import DataError, PanelWarning

_NUMBER = r"[+-]?\d+(\.\d+)?"
_QUARTER = r"(\d{4})[- ]?[Qq]([1-4])"
_MONTH = r"(\d{4})[-/Mm](\d{1,2})"
_YEAR_FIRST = r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}([ T]\d.*)?"
_CALENDAR = ("month", "day", "weekday", "instant")


@dataclass(frozen=True)
class Clock:
    """How the labels of a time column become ticks. Periods are consecutive when their ticks are `step` apart."""

    kind: str  # "number", "category", or one of _CALENDAR
    step: int = 1
    per_unit: int = 1  # ticks in one unit of a number
    categories: pd.Index | None = None

    def ticks(self, labels: pd.Index, name: str) -> np.ndarray:
        if not len(labels):
            return np.empty(0, np.int64)
        if self.categories is not None:
            found = match(labels, self.categories)
            if (found < 0).any():
                unseen = listing(labels[found < 0])
                raise DataError(
                    f"The time {name!r} has periods that were not among its categories at the fit: {unseen}."
                )
            return found
        times = _as_times(labels, name)
        if isinstance(times, pd.DatetimeIndex) != (self.kind in _CALENDAR):
            was = "dates" if self.kind in _CALENDAR else "numbers"
            raise DataError(f"The time {name!r} held {was} at the fit, but now holds {listing(labels)}.")
        if self.kind == "number":
            numbers = times.to_numpy()
            return (
                numbers * self.per_unit if numbers.dtype.kind in "iu" else np.round(numbers * self.per_unit)
            ).astype(int)
        if self.kind == "instant":
            return times.as_unit("us").asi8
        days = times.tz_localize(None).to_numpy().astype("datetime64[D]")
        if self.kind == "weekday":
            return np.busday_count(np.datetime64("1970-01-01"), days)
        return (days.astype("datetime64[M]") if self.kind == "month" else days).astype(np.int64)


def infer_clock(values: Values, labels: pd.Index, name: str) -> Clock:
    """The clock of a column with these distinct labels."""
    if isinstance(values, pd.Categorical) and values.ordered:
        return Clock("category", categories=values.categories)
    times = _as_times(labels, name).unique().sort_values()
    dates = isinstance(times, pd.DatetimeIndex)
    kind, per_unit = (_frequency(times), 1) if dates else ("number", _denominator(times.to_numpy(), name))
    gaps = np.diff(np.unique(Clock(kind, per_unit=per_unit).ticks(times, name)))
    step = int(np.gcd.reduce(gaps)) or 1
    if not dates and len(gaps) and (per_unit > 1 or times[0] > 10_000) and gaps.max() >= 7 * gaps.min():
        at = int(gaps.argmax())
        message = f"The time {name!r} steps by {step / per_unit:g} but jumps from {times[at]} to {times[at + 1]}. "
        warn(message + "That counts as a gap; if these numbers spell dates, convert them to dates.", PanelWarning)
    return Clock(kind, step, per_unit)


def _as_times(labels: pd.Index, name: str) -> pd.Index:
    """The labels as numbers or as dates."""
    if isinstance(labels, pd.PeriodIndex):
        return labels.to_timestamp()
    if isinstance(labels, pd.TimedeltaIndex):
        return labels.total_seconds()
    if isinstance(labels, pd.DatetimeIndex):
        return labels
    if labels.dtype.kind in "biuf" and np.isfinite(labels).all():
        return labels.astype(int) if labels.dtype.kind == "b" else labels
    text = text_of(labels)
    times = None if text is None else _parse(text.astype(object).str.strip())
    if times is None:
        odd = labels if text is None else labels[~text.astype(object).str.fullmatch(f"{_NUMBER}|{_YEAR_FIRST}")]
        raise DataError(
            f"The time {name!r} has no certain order: it holds {listing(odd if len(odd) else labels)}. "
            "Convert it to numbers, to dates (pandas.to_datetime with a format) or to an ordered categorical."
        )
    return times


def _parse(text: pd.Index) -> pd.Index | None:
    if text.str.fullmatch(_NUMBER).all():
        return pd.Index(pd.to_numeric(text))
    try:
        if text.str.fullmatch(_QUARTER).all():
            return pd.PeriodIndex(text.str.replace(_QUARTER, r"\1Q\2", regex=True), freq="Q").to_timestamp()
        if text.str.fullmatch(_MONTH).all():
            return pd.to_datetime(text.str.replace(_MONTH, r"\1-\2", regex=True), format="%Y-%m")
        return pd.to_datetime(text, format="ISO8601") if text.str.fullmatch(_YEAR_FIRST).all() else None
    except ValueError:
        return None


def _frequency(dates: pd.DatetimeIndex) -> str:
    """The calendar unit in which these sorted dates are counted."""
    local = dates.tz_localize(None)
    days = local.to_numpy().astype("datetime64[D]")
    gaps = np.diff(days).astype(int)
    if not gaps.all() or (len(gaps) and gaps.min() == 1 and np.diff(local).min() < np.timedelta64(20, "h")):
        return "instant"
    if local.day.nunique() == 1 or local.is_month_end.all():
        return "month"
    if np.gcd.reduce(gaps) < 28 and gaps.min() >= 20 and np.diff(days.astype("datetime64[M]")).astype(int).all():
        return "month"  # such as each month's last working day
    return "weekday" if gaps.min() == 1 and np.is_busday(days).all() else "day"


def _denominator(numbers: np.ndarray, name: str) -> int:
    """The least multiple that makes all numbers whole, up to rounding: 12 for 2001.083, 2001.167, …"""
    parts = np.unique(numbers % 1).tolist()
    for most, error in ((12, 6e-4), (10**6, 1e-9)):
        fractions = [Fraction(part).limit_denominator(most) for part in parts]
        common = math.lcm(*(fraction.denominator for fraction in fractions))
        close = all(abs(fraction - part) < error for fraction, part in zip(fractions, parts))
        if (
            close
            and common <= most
            and len(np.unique(np.round(numbers * float(common)))) >= len(np.unique(numbers * 1.0))
        ):
            return common
    raise DataError(f"The time {name!r} has no common step: it holds {listing(numbers)}. Number the periods.")
