"""Keeps track of which rows are complete, and of why the others went."""

import numpy as np
import pandas as pd

from skfe._core.codes import any_of, look_up
from skfe._core.messages import counted, listing, warn
from skfe._core.shards import Shards
from skfe._design.data.panel import UNEVEN_TIME_ADVICE
from skfe._design.formula.expressions import Input, Inputs
from skfe._design.reading import Reading
from skfe.exceptions import DataError, DataWarning, PanelWarning


class CompleteRows:
    """A mask over the input that narrows step by step. A row counts under the first reason that applies."""

    def __init__(self, n_rows: int, shards: Shards) -> None:
        self._shards = shards
        self.mask = np.ones(n_rows, bool)
        self.count = n_rows
        self._count_in_all = self._shards.sum(n_rows)  # over all shards
        self.dropped: dict[str, int] = {}
        self._selection: np.ndarray | None = None

    def drop(self, reason: str, culprits: dict[str, np.ndarray], advice: str = "") -> None:
        """Drop the rows that any of the named masks marks. `advice` ends the error if none is left."""
        marked = {name: mask for name, mask in culprits.items() if mask.any()}
        local_counts = [np.count_nonzero(marked[name] & self.mask) if name in marked else 0 for name in culprits]
        counts = {name: count for name, count in zip(culprits, self._shards.sum(np.array(local_counts, int))) if count}
        for mask in marked.values():
            self.mask &= ~mask
        before, self._selection = self._count_in_all, None
        self.count = int(np.count_nonzero(self.mask))
        self._count_in_all = int(self._shards.sum(self.count))
        if self._count_in_all < before:
            self.dropped[reason] = self.dropped.get(reason, 0) + before - self._count_in_all
        if not self._shards.have_rows(self.count):
            worst = sorted(counts, key=lambda name: -counts[name])[:4]
            detail = ", ".join(f"{name!r} in {counts[name]:,}" for name in worst)
            raise DataError(f"No row is complete: the last {before:,} went for {reason} ({detail}).{advice}")

    def selection(self) -> np.ndarray | slice:
        """The complete rows; a slice if that is all of them, so that nothing is copied."""
        if self.dropped and self._selection is None:
            self._selection = np.flatnonzero(self.mask)
        return slice(None) if self._selection is None else self._selection

    def expand(self, mask: np.ndarray) -> np.ndarray:
        """A mask over the complete rows, as one over the input."""
        expanded = np.zeros_like(self.mask)
        expanded[self.mask] = mask
        return expanded


def find_complete_rows(reading: Reading, inputs: Inputs) -> CompleteRows:
    needs = reading.roles.terms.needs
    missing = {reading.outcome.name: np.isnan(reading.y)}
    missing |= {key.name: pd.isna(inputs[key]) for key in needs.inputs if key.lag == 0}
    missing |= {grouping.name: grouping.codes < 0 for grouping in reading.groupings.values()}
    rows = CompleteRows(len(reading.y), reading.shards)
    _warn_about_missing_periods(reading, missing)
    rows.drop("missing values", missing)
    missing_lags = {key.name: pd.isna(inputs[key]) for key in needs.inputs if key.lag != 0}
    if reading.timeline is not None:
        missing_lags |= {Input("row", lag).name: reading.timeline.find(lag) < 0 for lag in needs.rows}
    advice = " A lag needs a row of the same unit exactly that many periods away. If the time holds "
    before = rows.mask.copy()
    rows.drop("missing lag", missing_lags, advice + UNEVEN_TIME_ADVICE)
    if "missing lag" in rows.dropped and not reading.has_rare_lags:
        _warn_about_lost_waves(reading, before, rows.mask)
    if reading.weights is not None:
        rows.drop("zero weight", {"sample_weight": reading.weights == 0})
    return rows


def _warn_about_lost_waves(reading: Reading, before: np.ndarray, after: np.ndarray) -> None:
    """Lags always cost a unit's first periods, and leads its last. Another period that loses all its rows is named."""
    assert reading.timeline is not None
    time, timeline = reading.groupings[reading.roles.panel.time], reading.timeline
    n_after = reading.shards.sum(np.bincount(time.codes[after], minlength=len(time.levels)))
    candidates = np.flatnonzero(before & look_up(n_after == 0, time.codes, missing=False))

    ticks = look_up(timeline.ticks, timeline.period, missing=0)
    first = np.full(timeline.unit.max() + 1, timeline.ticks[-1])
    last = np.full(len(first), timeline.ticks[0])
    np.minimum.at(first, timeline.unit[before], ticks[before])
    np.maximum.at(last, timeline.unit[before], ticks[before])
    reach = timeline.step * np.array([0, *(key.lag for key in reading.roles.terms.inputs)])
    unit, tick = timeline.unit[candidates], ticks[candidates]
    inner = candidates[(first[unit] + reach.max() <= tick) & (tick <= last[unit] + reach.min())]
    n_lost = reading.shards.sum(np.bincount(time.codes[inner], minlength=len(time.levels)))
    lost = time.levels[n_lost > 0]
    if len(lost):
        warn(
            f"No row has its lags and leads in {counted(len(lost), 'period')} of {time.name!r} "
            f"({listing(lost)}), so the fit loses "
            f"{counted(n_lost.sum(), 'row')} there. A lag needs a value of the same unit exactly that many "
            f"periods away. If the time holds {UNEVEN_TIME_ADVICE}",
            PanelWarning,
        )


def _warn_about_missing_periods(reading: Reading, missing: dict[str, np.ndarray]) -> None:
    """The time to an event is missing for the never treated, and an event study without them is another study."""
    expressions = reading.roles.terms.expressions.values()
    for name in sorted({key.name for factor in expressions if factor.indicates for key in factor.inputs}):
        if name in missing and reading.shards.any(missing[name].any()):
            lacks_more = any_of([mask for other, mask in missing.items() if other != name], len(reading.y))
            count = reading.shards.count(missing[name] & ~lacks_more)
            if count:
                warn(
                    f"{name!r} of i() is missing in {counted(count, 'row')} with otherwise complete data; those are "
                    "dropped. If they are the never treated, give them a code such as -1000 and add that to ref=.",
                    DataWarning,
                )
