"""Spells: the rows that share one effect in the short-panel estimators."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skfe._core.timeline import Timeline


@dataclass(frozen=True)
class Spells:
    """A unit's rows or, in a dynamic model, each unbroken run of them. Arrays "by row" follow the order of `rows`."""

    rows: np.ndarray  # spell by spell, and in the order of time if that is known
    starts: np.ndarray  # where each spell begins in `rows`, and where the last one ends

    def __len__(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.diff(self.starts)

    @cached_property
    def first_rows(self) -> np.ndarray:
        return self.rows[self.starts[:-1]]

    @cached_property
    def of_row(self) -> np.ndarray:
        """The spell's number, by row."""
        return np.repeat(np.arange(len(self)), self.sizes)

    def sums(self, by_row: np.ndarray) -> np.ndarray:
        return np.add.reduceat(by_row, self.starts[:-1], axis=0)

    def any_varies(self, by_row: np.ndarray) -> bool:
        """Whether the values differ within some spell."""
        differs_from_next = by_row[1:] != by_row[:-1]
        differs_from_next[self.starts[1:-1] - 1] = False
        return bool(differs_from_next.any())

    def subset(self, chosen: np.ndarray) -> "Spells":
        """The spells of a mask."""
        return Spells(self.rows[np.repeat(chosen, self.sizes)], np.append(0, np.cumsum(self.sizes[chosen])))


def find_spells(unit: np.ndarray, timeline: Timeline | None, rows: np.ndarray, *, end_at_gaps: bool) -> Spells:
    """The spells of these rows, in the order of their units."""
    keys = unit[rows].astype(np.int64)
    if timeline is not None:
        keys = keys * len(timeline.ticks) + timeline.period[rows]
    rows = rows[np.argsort(keys, kind="stable")]
    ends = unit[rows[1:]] != unit[rows[:-1]]
    if end_at_gaps and timeline is not None:
        ends |= np.diff(timeline.ticks[timeline.period[rows]]) != timeline.step
    return Spells(rows, np.concatenate([[0], np.flatnonzero(ends) + 1, [len(rows)]]))
