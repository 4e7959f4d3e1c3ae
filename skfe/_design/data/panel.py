"""Finds the unit and the time, and places each row by them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from skfe._core.codes import look_up
from skfe._core.messages import listing, warn
from skfe._core.shards import IN_MEMORY, Shards
from skfe._core.timeline import Timeline
from skfe._design.data.frames import Frame
from skfe._design.data.groupings import Columns, Grouping, as_columns, joined
from skfe._design.data.periods import Clock
from skfe._design.data.values import Values
from skfe.exceptions import DataError, FormulaError, PanelWarning

FEW_NEIGHBOURS = 0.25  # the share of rows with a period just before them, below which the time is likely misread
UNEVEN_TIME_ADVICE = (
    "uneven waves, each unit's own dates, or dates as numbers, convert it to the wave, to an ordered categorical or "
    "to dates."
)


class Panel(NamedTuple):
    """The columns of the unit and of the time. Either is empty if it is not known."""

    unit: Columns
    time: Columns


@dataclass(frozen=True)
class History:
    """The training rows, as far as lags need them: their place in the panel and the columns that are lagged."""

    unit_columns: Columns
    time_column: str
    units: pd.Index
    clock: Clock
    timeline: Timeline
    values: dict[str, Values]
    outcome_means: np.ndarray | None = None  # as `means_of` gives them, if only each unit's last rows are kept

    def means_of(self, name: str, shards: Shards = IN_MEMORY) -> np.ndarray:
        """A column's mean in each unit, and last in all rows. That also stands in for a unit that has no value."""
        values = self.values[name]
        seen = ~np.isnan(values)
        place = self.timeline.unit[seen] + 1  # the first is for rows without a unit
        sums = np.bincount(place, values[seen], len(self.units) + 1)
        counts = np.bincount(place, minlength=len(sums))
        total, count = shards.sum((sums.sum(), counts.sum()))
        means = np.divide(sums, counts, out=np.full(len(sums), total / count), where=counts > 0)
        return np.append(means[1:], total / count)


def name_panel(given: Sequence[str] | None, effects: Sequence[Columns], frame: Frame) -> Panel:
    """The panel that was given, or else the first two effects."""
    if given is None:
        unit = effects[0] if effects else ()
        time = effects[1] if len(effects) > 1 else ()
        return Panel(unit, time)
    panel = Panel(unit=as_columns(given[0], frame), time=as_columns(given[1], frame))
    for column in panel.unit + panel.time:
        frame.require(column)
    return panel


def require_panel(panel: Panel, purpose: str) -> None:
    if not panel.unit or not panel.time:
        problem = "they are not known"
    elif len(panel.time) > 1 or panel.time[0] in panel.unit:
        problem = f"{joined(panel.time)!r} cannot be the time of {joined(panel.unit)!r}"
    else:
        return
    raise FormulaError(
        f"The unit and the time are needed for {purpose}, but {problem}. Set panel=(unit, time), as in "
        "panel=('id', 'year') or panel=('exporter^importer', 'year')."
    )


def warn_if_swapped(unit: Grouping, time: Grouping) -> None:
    """For a unit and a time that were inferred from the order of the effects."""
    if time.n_levels > unit.n_levels:
        warn(
            f"The first effect, {unit.name!r}, is taken as the unit and the second, {time.name!r}, as the time, but "
            f"the time has more levels ({time.n_levels:,} against {unit.n_levels:,}). Set panel=(unit, time) to "
            "change or confirm this.",
            PanelWarning,
        )


def warn_if_lags_are_rare(timeline: Timeline, lag: int, time_name: str, shards: Shards) -> bool:
    """For the shortest lag or lead of the formula. Returns whether they are."""
    sizes = np.bincount(timeline.unit[timeline.keys >= 0])
    possible = shards.sum(np.maximum(sizes - lag, 0).sum())
    found = shards.count(timeline.find(lag) >= 0)
    are_rare = bool(0 < found < FEW_NEIGHBOURS * possible)
    if are_rare:
        warn(
            f"Only {found:,} of the {possible:,} rows that could have a lag or lead have one, because few are "
            f"consecutive in {time_name!r}. The others are dropped. If the time holds {UNEVEN_TIME_ADVICE}",
            PanelWarning,
        )
    return are_rare


def place(unit_codes: np.ndarray, time: Grouping, clock: Clock) -> Timeline:
    ticks, period_of_level = np.unique(clock.ticks(time.levels, time.name), return_inverse=True)
    return Timeline(unit_codes, look_up(period_of_level, time.codes, missing=-1), ticks, clock.step)


def refuse_duplicates(timeline: Timeline, unit: Grouping, time: Grouping) -> None:
    duplicates = timeline.duplicates()
    if len(duplicates):
        raise DataError(
            f"{describe_duplicates(duplicates, timeline, unit, time)} Keep one row for each unit and period, or set "
            "panel= to the columns that identify a row."
        )


def describe_duplicates(duplicates: np.ndarray, timeline: Timeline, unit: Grouping, time: Grouping) -> str:
    first, second = np.flatnonzero(timeline.keys == timeline.keys[duplicates[0]])[:2]
    where = " and ".join(f"{part.name} = {listing([part.levels[part.codes[first]]])}" for part in (unit, time))
    return f"Two rows have {where}, at positions {first} and {second} (duplicate rows in all: {len(duplicates):,})."
