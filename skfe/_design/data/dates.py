"""Reads dates in whatever form they come: as text, as periods, with a time zone or without."""

from datetime import timezone, tzinfo
from typing import Any

import numpy as np
import pandas as pd

NUMBER = r"[+-]?\d+(\.\d+)?"
YEAR_FIRST = r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}([ T]\d.*)?"
_QUARTER = r"(\d{4})[- ]?[Qq]([1-4])"
_MONTH = r"(\d{4})[-/Mm](\d{1,2})"


def parse_times(text: pd.Index) -> pd.Index | None:
    """Numbers or dates, or None if the text has no certain order."""
    if text.str.fullmatch(NUMBER).all():
        return pd.Index(pd.to_numeric(text))
    try:
        if text.str.fullmatch(_QUARTER).all():
            return pd.PeriodIndex(text.str.replace(_QUARTER, r"\1Q\2", regex=True), freq="Q").to_timestamp()
        if text.str.fullmatch(_MONTH).all():
            return pd.to_datetime(text.str.replace(_MONTH, r"\1-\2", regex=True), format="%Y-%m")
        if text.str.fullmatch(YEAR_FIRST).all():
            return pd.to_datetime(text, format="ISO8601")
    except ValueError:
        pass  # such as a thirteenth month
    return None


def as_dates(labels: pd.Index) -> pd.Index | None:
    """The labels as a DatetimeIndex or a PeriodIndex, if they are or spell one."""
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
        return labels
    if labels.inferred_type != "string":
        return None
    times = parse_times(labels.astype(object).str.strip())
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
