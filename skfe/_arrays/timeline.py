"""Where each row stands in the panel, and which row stands a given number of periods before it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Timeline:
    """Each row's unit and period, as codes that are −1 where missing. `ticks` holds the periods' times, ascending."""

    unit: np.ndarray
    period: np.ndarray
    ticks: np.ndarray
    step: int

    def subset(self, rows: np.ndarray | slice) -> "Timeline":
        return Timeline(self.unit[rows], self.period[rows], self.ticks, self.step)

    @cached_property
    def keys(self) -> np.ndarray:
        """Numbers that sort the rows by unit, then period."""
        return self._key(self.unit, self.period)

    def _key(self, unit: np.ndarray, period: np.ndarray) -> np.ndarray:
        return np.where((unit < 0) | (period < 0), -1, unit.astype(np.int64) * len(self.ticks) + period)

    @cached_property
    def _directory(self) -> np.ndarray | pd.Series:
        """Key → a row that has it: a plain table if the panel is dense enough, else a hash table."""
        size, rows = int(self.keys.max(initial=0)) + 2, np.arange(len(self.keys))
        if size > 8 * len(rows) + 1000:
            directory = pd.Series(rows, self.keys)[self.keys >= 0]
            return directory[~directory.index.duplicated()]
        table = np.full(size, -1)
        table[self.keys] = rows
        table[-1] = -1
        return table

    def find(self, lag: int, rows: "Timeline | None" = None) -> np.ndarray:
        """For each of `rows`, by default these, the row here of the same unit `lag` periods earlier, or −1."""
        rows = self if rows is None else rows
        if not len(self.ticks):
            return np.full(len(rows.unit), -1)
        wanted = rows.ticks - lag * self.step
        nearest = np.minimum(np.searchsorted(self.ticks, wanted), len(self.ticks) - 1)
        period = np.append(np.where(self.ticks[nearest] == wanted, nearest, -1), -1)[rows.period]
        keys, directory = self._key(rows.unit, period), self._directory
        if isinstance(directory, pd.Series):
            return np.append(directory.to_numpy(), -1)[directory.index.get_indexer(keys)]
        return directory[np.minimum(keys, len(directory) - 1)]

    def duplicates(self) -> np.ndarray:
        """The rows that share their unit and period with another, all but one of each kind."""
        return np.flatnonzero((self.find(0) != np.arange(len(self.keys))) & (self.keys >= 0))

    def by_period(self, rows: np.ndarray) -> list[np.ndarray]:
        """These rows, split by period, the earliest first."""
        rows = rows[np.argsort(self.period[rows], kind="stable")]
        return np.split(rows, np.flatnonzero(np.diff(self.period[rows])) + 1) if len(rows) else []
