"""Who adopts a treatment when: each unit's cohort, and the cells of a cohort and a period that get an effect."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skfe._core.messages import listing, warn
from skfe._design.data.frames import Frame
from skfe._design.data.groupings import Grouping, read_grouping
from skfe._design.data.panel import place
from skfe._design.data.periods import infer_clock
from skfe._design.data.schema import read_numbers
from skfe._design.design import Design
from skfe.exceptions import DataError, DataWarning

CONTROL = -1  # in place of a cell


@dataclass(frozen=True)
class Adoption:
    """Periods are numbered in order, and cohorts by their first treated period. The never treated come last."""

    periods: pd.Index
    times: np.ndarray  # of the periods, in steps of the panel
    cohort_of_unit: np.ndarray  # for the design's units
    cohort: np.ndarray  # this and the next two are for the complete rows
    period: np.ndarray
    keep: np.ndarray
    cell_of: np.ndarray  # by cohort and period
    dropped_rows: dict[str, int]

    @property
    def cell(self) -> np.ndarray:
        return np.where(self.keep, self.cell_of[self.cohort, self.period], CONTROL)

    @property
    def cells(self) -> pd.DataFrame:
        """Each cell's cohort and time, by their labels, and the periods since its event."""
        cohort, period = np.nonzero(self.cell_of >= 0)
        event = self.times[period] - self.times[cohort]
        return pd.DataFrame({"cohort": self.periods[cohort], "time": self.periods[period], "event": event})


def read_treatment(frame: Frame, name: str) -> np.ndarray:
    """0, 1 or NaN for each row."""
    values = read_numbers(frame[name], name, complaint=f"The treatment {name!r} must be 0 or 1, but holds")
    others = np.unique(values[(values != 0) & (values != 1) & ~np.isnan(values)])
    if len(others):
        raise DataError(
            f"The treatment {name!r} must be 0 or 1, but holds {listing(others)}. From the date of adoption, make it "
            "as (df.year >= df.first_treated)."
        )
    return values


def first_treated(treated: np.ndarray, unit: Grouping, period: np.ndarray, n_periods: int) -> np.ndarray:
    """For each unit, or `n_periods` if it is never treated."""
    rows = (treated == 1) & (unit.codes >= 0) & (period >= 0)
    first = np.full(len(unit.levels), n_periods)
    np.minimum.at(first, unit.codes[rows], period[rows])
    return first


def find_adoption(design: Design, frame: Frame, treatment: str, control: str) -> Adoption:
    """An incomplete row still tells when its unit adopted."""
    unit, time = read_grouping(frame, design.panel.unit), read_grouping(frame, design.panel.time)
    timeline = place(unit.codes, time, infer_clock(frame[time.name], time.levels, time.name))
    n_periods = len(timeline.ticks)
    level_of_period = np.empty(n_periods, np.intp)
    level_of_period[timeline.period[time.codes >= 0]] = time.codes[time.codes >= 0]
    periods = time.levels[level_of_period]

    treated = read_treatment(frame, treatment)
    cohort_of_unit = first_treated(treated, unit, timeline.period, n_periods)
    is_untreated = (treated == 0) & (timeline.keys >= 0)
    turns_off = np.flatnonzero(is_untreated & (timeline.period > cohort_of_unit[unit.codes]))
    if len(turns_off):
        who, when = unit.levels[unit.codes[turns_off[0]]], periods[timeline.period[turns_off[0]]]
        raise DataError(
            f"The treatment {treatment!r} turns off again, as for {unit.name} = {listing([who])} in "
            f"{period_name(when)}. A cohort is told by its first treated period, so units must stay treated. Set it to "
            "1 from then on, or drop such units."
        )

    units, period = unit.codes[design.complete], timeline.period[design.complete]
    cohort = cohort_of_unit[units]
    keep = ~np.isnan(treated[design.complete])
    dropped_rows = {"missing values": int(np.count_nonzero(~keep))}

    throughout = keep & (np.bincount(unit.codes[is_untreated], minlength=len(unit.levels))[units] == 0)
    if throughout.any():
        first_periods = ", ".join(map(period_name, periods[np.unique(cohort[throughout])]))
        warn(
            f"Units that are treated throughout are never seen untreated, so {len(np.unique(units[throughout])):,} are "
            f"dropped. They are first seen in {first_periods}.",
            DataWarning,
        )
    keep &= ~throughout
    dropped_rows["treated throughout"] = int(np.count_nonzero(throughout))
    if len(np.unique(cohort[keep])) < 2:
        raise DataError(
            f"A difference in differences needs units that adopt {treatment!r} within the panel, and others that do so "
            "later or never. These rows have one such cohort at most."
        )

    last = cohort[keep].max()
    too_late = keep & (period >= last)
    if too_late.any():
        warn(
            f"Every unit is treated in the end, so the periods from {period_name(periods[last])} on have no controls "
            f"and are dropped. The cohort {period_name(periods[last])} serves as the never treated.",
            DataWarning,
        )
    keep &= ~too_late
    dropped_rows["without controls"] = int(np.count_nonzero(too_late))

    is_seen = np.zeros((n_periods + 1, n_periods), bool)
    is_seen[cohort[keep], period[keep]] = True
    assert design.panel.unit_grouping is not None
    return Adoption(
        periods=periods,
        times=(timeline.ticks - timeline.ticks[0]) // timeline.step,
        cohort_of_unit=cohort_of_unit[design.panel.unit_grouping.positions_in(unit.levels)],
        cohort=cohort,
        period=period,
        keep=keep,
        cell_of=_number_cells(is_seen, last, control),
        dropped_rows=dropped_rows,
    )


def _number_cells(is_seen: np.ndarray, control_cohort: int, control: str) -> np.ndarray:
    """With `control` "never", a cohort's periods before adoption are cells too, but for the last one."""
    is_cell = np.triu(is_seen)
    if control == "never":
        for cohort in range(control_cohort):
            is_cell[cohort, np.flatnonzero(is_seen[cohort, :cohort])[:-1]] = True
    return np.where(is_cell, np.cumsum(is_cell).reshape(is_cell.shape) - 1, CONTROL)


def period_name(label: object) -> str:
    return str(label).removesuffix(" 00:00:00")
