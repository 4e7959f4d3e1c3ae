"""Reads dates in whatever form they come: as text, as periods, with a time zone or without."""

import re
from datetime import datetime, timedelta, timezone, tzinfo
from typing import Any

import numpy as np
import pandas as pd

NUMBER = r"[+-]?\d+(\.\d+)?"
YEAR_FIRST = r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}([ T]\d.*)?"
_QUARTER = r"(\d{4})[- ]?[Qq]([1-4])"
_MONTH = r"(\d{4})[-/Mm](\d{1,2})"
_QUARTER_FIRST = r"[Qq]([1-4])[-/ ]?(\d{4})"

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:length]: k for k, name in enumerate(_MONTH_NAMES.split(), start=1) for length in (3, 4, 9)}
_DATE_AND_TIME = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?(?P<date>[a-z\d ,./-]+?)"
    r"(?:[ t:,]+(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)?)?"
)


def parse_times(text: pd.Index, day_first: bool | None = None) -> pd.Index | None:
    """Numbers or dates, or None if the text has no certain order.

    `day_first` says how to read 03/04/2001. If it is not known, only one order may fit all of the text.
    """
    if _all_match(NUMBER, text):
        return pd.Index(pd.to_numeric(text))
    try:
        if _all_match(_QUARTER, text):
            return pd.PeriodIndex(text.str.replace(_QUARTER, r"\1Q\2", regex=True), freq="Q").to_timestamp()
        if _all_match(_QUARTER_FIRST, text):
            return parse_times(text.str.replace(_QUARTER_FIRST, r"\2Q\1", regex=True))
        if _all_match(_MONTH, text):
            return pd.to_datetime(text.str.replace(_MONTH, r"\1-\2", regex=True), format="%Y-%m")
        if _all_match(YEAR_FIRST, text):
            return pd.to_datetime(text, format="ISO8601")
    except ValueError:
        pass  # such as a thirteenth month
    readings = [_read_in_order(text, order) for order in ([True, False] if day_first is None else [day_first])]
    possible = [dates for dates in readings if dates is not None]
    return possible[0] if possible and possible[0].equals(possible[-1]) else None


def _all_match(pattern: str, text: pd.Index) -> bool:
    """This stops at the first label that does not, which in a column of ids is the very first."""
    return all(re.fullmatch(pattern, label) for label in text)


def stripped(text: pd.Index) -> pd.Index:
    return pd.Index([label.strip() for label in text.tolist()], dtype=object)


def is_day_first(labels: pd.Index) -> bool | None:
    """Whether dates such as 15/06/2001 have the day before the month. None if the labels do not show it."""
    if labels.inferred_type != "string":
        return None
    by_day, by_month = (_read_in_order(labels, order) is not None for order in (True, False))
    return None if by_day == by_month else by_day


def _read_in_order(text: pd.Index, day_first: bool) -> pd.DatetimeIndex | None:
    try:
        return pd.DatetimeIndex([_read_date(label, day_first) for label in text])
    except (ValueError, OverflowError):
        return None


def _read_date(label: str, day_first: bool) -> datetime:
    found = _DATE_AND_TIME.fullmatch(label.strip().lower())
    if found is None:
        raise ValueError(label)
    hour = int(found["hour"] or 0)
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"] == "pm")
    year, month, day = _year_month_day(found["date"], day_first)
    return datetime(year, month, day, hour, int(found["minute"] or 0)) + timedelta(seconds=float(found["second"] or 0))


def _year_month_day(date: str, day_first: bool) -> tuple[int, int, int]:
    """The year must have four digits: in 15-Jun-01 neither its place nor its century is certain."""
    parts = re.findall(r"\d+|[a-z]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", date))
    (year,) = (part for part in parts if part.isdigit() and len(part) == 4)
    named = [_MONTHS[part] for part in parts if part in _MONTHS]
    numbers = [int(part) for part in parts if part.isdigit() and len(part) <= 2]
    if 1 + len(named) + len(numbers) != len(parts) or len(named) > 1 or not 2 <= len(parts) <= 3:
        raise ValueError(date)
    if not named and (parts[-1] != year or not re.fullmatch(r"\d+[-/]\d+|\d+([-/. ] ?\d+){2}", date)):
        raise ValueError(date)
    month, day, *_ = [*named, *(numbers[::-1] if day_first else numbers), 1]
    return int(year), month, day


def as_dates(labels: pd.Index) -> pd.Index | None:
    """The labels as a DatetimeIndex or a PeriodIndex, if they are or spell one."""
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
        return labels
    if labels.inferred_type != "string":
        return None
    times = parse_times(stripped(labels))
    return times if isinstance(times, pd.DatetimeIndex) else None


def in_common_form(dates: pd.Index, fitted: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Two sets of dates or periods, such that equal ones compare as equal.

    A date matches the period that holds it. A date without a zone matches the same local time.
    """
    for periods in (fitted, dates):
        if isinstance(periods, pd.PeriodIndex):
            return _as_periods(dates, periods.freq), _as_periods(fitted, periods.freq)
    if dates.tz is None or fitted.tz is None:
        return dates.tz_localize(None), fitted.tz_localize(None)
    return dates.tz_convert(fitted.tz), fitted


def _as_periods(dates: pd.Index, frequency: Any) -> pd.Index:
    if isinstance(dates, pd.PeriodIndex):
        return dates.asfreq(frequency)
    return dates.tz_localize(None).to_period(frequency)


def in_zone(dates: pd.DatetimeIndex, zone: str | tzinfo | None) -> pd.DatetimeIndex:
    """The same instants in this zone. If either has no zone, the local time stays."""
    if zone is None:
        return dates.tz_localize(None)
    if dates.tz is None:
        return dates.tz_localize(zone, ambiguous=np.ones(len(dates), bool), nonexistent="shift_forward")
    return dates.tz_convert(zone)


def plain_zone(zone: tzinfo | None) -> str | tzinfo | None:
    """A time zone by its name or its fixed offset, so that it does not depend on the library that made it."""
    if zone is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)  # zoneinfo's, or pytz's
    if name:
        return name
    offset = zone.utcoffset(None)
    return zone if offset is None else timezone(offset)
