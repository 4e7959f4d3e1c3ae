"""Finds the unit and the time, and keeps the history that lags need."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from skfe._arrays.timeline import Timeline
from skfe._data.frames import Frame, Values
from skfe._data.labels import Grouping
from skfe._data.periods import Clock, infer_clock
from skfe._messages import listing, warn
from skfe.exceptions import DataError, FormulaError, PanelWarning

Columns = tuple[str, ...]


@dataclass(frozen=True)
class History:
    """The training rows, as far as lags need them: their place in the panel and the columns that are lagged."""

    unit_columns: Columns
    time_column: str
    units: pd.Index
    clock: Clock
    timeline: Timeline
    values: dict[str, Values]


def as_columns(name: str, frame: Frame) -> Columns:
    """The columns of a name such as 'id' or 'exporter^importer'."""
    if name in frame.known:
        return (name,)
    return tuple(part.strip().strip("`") for part in name.replace(":", "^").split("^"))


def name_panel(
    panel: Sequence[str] | None, effects: Sequence[Columns], frame: Frame
) -> tuple[Columns | None, Columns | None]:
    """The columns of the unit and of the time, as far as they are known."""
    if panel is None:
        return (*effects, None, None)[:2]  # type: ignore[return-value]
    unit, time = (as_columns(name, frame) for name in panel)
    for column in {*unit, *time} - frame.known:
        frame[column]
    return unit, time


def require_panel(unit: Columns | None, time: Columns | None, purpose: str) -> tuple[Columns, str]:
    if unit is None or time is None or len(time) > 1 or time[0] in unit:
        known = (
            f"{'^'.join(time)!r} cannot be the time of {'^'.join(unit)!r}" if unit and time else "they are not known"
        )
        raise FormulaError(
            f"The unit and the time are needed for {purpose}, but {known}. Set panel=(unit, time), as in "
            "panel=('id', 'year') or panel=('exporter^importer', 'year')."
        )
    return unit, time[0]


def learn_timeline(frame: Frame, unit: Grouping, time: Grouping, inferred: bool) -> tuple[Clock, Timeline]:
    if inferred and len(time.levels) > len(unit.levels):
        warn(
            f"The first effect, {unit.name!r}, is taken as the unit and the second, {time.name!r}, as the time, but "
            f"the time has more levels ({len(time.levels):,} against {len(unit.levels):,}). Set panel=(unit, time) to "
            "change or confirm this.",
            PanelWarning,
        )
    clock = infer_clock(frame[time.name], time.levels, time.name)
    timeline = place(unit.codes, time, clock)
    if len(twins := timeline.duplicates()):
        advice = "Keep one row for each unit and period, or set panel= to the columns that identify a row."
        raise DataError(f"{describe_duplicates(twins, timeline, unit, time)} {advice}")
    return clock, timeline


def place(unit: np.ndarray, time: Grouping, clock: Clock) -> Timeline:
    ticks, period = np.unique(clock.ticks(time.levels, time.name), return_inverse=True)
    return Timeline(unit, np.append(period, -1)[time.codes], ticks, clock.step)


def describe_duplicates(twins: np.ndarray, timeline: Timeline, unit: Grouping, time: Grouping) -> str:
    first, second = np.flatnonzero(timeline.keys == timeline.keys[twins[0]])[:2]
    where = " and ".join(f"{g.name} = {listing(g.levels[g.codes[[first]]])}" for g in (unit, time))
    return f"Two rows have {where}, at positions {first} and {second} (duplicate rows in all: {len(twins):,})."
