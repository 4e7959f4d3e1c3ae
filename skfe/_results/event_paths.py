"""Event studies: the path of an i() term's estimates, and tests on a range of its periods."""

import operator
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from skfe._core.messages import listing
from skfe._design.data.dates import is_day_first, parse_times
from skfe._design.data.labels import match
from skfe._design.data.values import holds_numbers
from skfe._design.formula.spec import EventTerm
from skfe._design.structure import as_places
from skfe._results.report.plots import EventPath
from skfe.exceptions import ParameterError

_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_VALUE = r"""[-+]?[\w.\-]+|"[^"]*"|'[^']*'"""
_SIGN = "<=|>=|<|>"


def event_paths(terms: Sequence[EventTerm], table: pd.DataFrame, at_reference: float) -> list[EventPath]:
    """Each term's estimates from a tidy table, period by period."""
    if not terms:
        raise ParameterError("plot('event') needs a term such as i(year, treated, ref=1983) in the formula.")
    paths = []
    for term in terms:
        names = [name for _, name in term.points]
        if not table.index.isin(names).any():
            continue
        path = table.reindex(names).set_axis(_periods(term))
        is_reference = np.array([name is None for name in names])
        path.loc[is_reference, "estimate"] = at_reference
        shown = ~is_reference | ~_lies_far_out(path.index, ~is_reference)
        rows = np.flatnonzero(shown)
        if isinstance(path.index, pd.DatetimeIndex):  # dates as text were sorted by their spelling
            rows = rows[path.index[rows].argsort()]
        paths.append(EventPath(term.label, term.variable, term.treatment, path.iloc[rows], is_reference[rows]))
    return paths


def _periods(term: EventTerm) -> pd.Index:
    return as_places(pd.Index([level for level, _ in term.points], tupleize_cols=False))


def _lies_far_out(periods: pd.Index, is_estimated: np.ndarray) -> np.ndarray:
    """As a code for the never treated does, such as −1000."""
    if not holds_numbers(periods) or not is_estimated.any():
        return np.zeros(len(periods), bool)
    low, high = periods[is_estimated].min(), periods[is_estimated].max()
    reach = max(high - low, np.diff(np.sort(periods)).astype(float).min(initial=np.inf))
    return np.asarray((periods < low - reach) | (periods > high + reach))


def with_periods_named(restrictions: str, terms: Sequence[EventTerm], names: pd.Index) -> str:
    """Spell out each range of periods, such as 'year < 1983' or '-4 <= rel < 0', as the `names` within it."""
    for variable in dict.fromkeys(term.variable for term in terms):
        of_variable = [term for term in terms if term.variable == variable]
        name = f"`?{re.escape(variable.strip('`'))}`?"
        pattern = rf"(?:^|(?<=,))\s*(?:({_VALUE})\s*({_SIGN})\s*)?{name}\s*({_SIGN})\s*({_VALUE})\s*(?=,|$)"
        for found in reversed(list(re.finditer(pattern, restrictions))):
            chosen = [name for term in of_variable for name in _names_within(term, *found.groups()) if name in names]
            if not chosen:
                raise ParameterError(f"No period with {found[0].strip()} has an estimate.")
            restrictions = restrictions[: found.start()] + ", ".join(chosen) + restrictions[found.end() :]
    return restrictions


def _names_within(term: EventTerm, first: str | None, first_sign: str | None, sign: str, last: str) -> list[str]:
    is_within = _COMPARISONS[sign](*_on_one_scale(term, last))
    if first is not None and first_sign is not None:
        periods, bound = _on_one_scale(term, first)
        is_within &= _COMPARISONS[first_sign](bound, periods)
    return [name for (_, name), chosen in zip(term.points, is_within) if chosen and name is not None]


def _on_one_scale(term: EventTerm, written: str) -> tuple[np.ndarray, Any]:
    """The periods and a bound in a form that compares: as numbers, as dates, or else by their places in the order."""
    periods = _periods(term)
    text = written.strip("\"'")
    try:
        if holds_numbers(periods):
            return periods.to_numpy(), float(text)
        if isinstance(periods, pd.DatetimeIndex):
            day_first = is_day_first(pd.Index([level for level, _ in term.points]))
            dates = parse_times(pd.Index([text]), day_first)
            bound = dates[0] if isinstance(dates, pd.DatetimeIndex) else pd.Timestamp(text)
            return periods.tz_localize(None).to_numpy(), bound.tz_localize(None).to_datetime64()
    except ValueError:
        pass  # it is reported below
    (place,) = match(pd.Index([text]), periods)
    if place < 0:
        raise ParameterError(f"{written} is no period of {term.variable!r}, which has {listing(periods)}.")
    return np.arange(len(periods)), place
