"""Reads times that are spelt as text."""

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
