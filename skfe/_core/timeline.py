"""Where each row stands in the panel, and which row stands a given number of periods before it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skfe._core.codes import look_up
from skfe._core.jit import MatrixOut, Rows, Table, kernel


@dataclass(frozen=True)
class Timeline:
    """Each row's unit and period, as codes that are −1 where missing."""

    unit: np.ndarray
    period: np.ndarray
    ticks: np.ndarray  # the periods' times, ascending
    step: int  # the ticks between two consecutive periods

    def subset(self, rows: np.ndarray | slice) -> "Timeline":
        return Timeline(self.unit[rows], self.period[rows], self.ticks, self.step)

    @property
    def keys(self) -> np.ndarray:
        """Numbers that sort the rows by unit, then period; −1 where either is missing."""
        return self._keys_of(self.unit, self.period)

    def find(self, lag: int, rows: "Timeline | None" = None) -> np.ndarray:
        """For each of `rows`, by default these, the row here of the same unit `lag` periods earlier, or −1."""
        if rows is None:
            rows = self
        earlier_periods = _search(self.ticks, rows.ticks - lag * self.step)
        keys = self._keys_of(rows.unit, look_up(earlier_periods, rows.period, missing=-1))
        if self._row_by_key is not None:
            return self._row_by_key[np.minimum(keys, len(self._row_by_key) - 1)].astype(np.intp)
        return look_up(self._order, _search(self.keys[self._order], keys), missing=-1)

    def duplicates(self) -> np.ndarray:
        """The rows that share their unit and period with another, all but one of each kind."""
        finds_itself = self.find(0) == np.arange(len(self.unit))
        return np.flatnonzero(~finds_itself & (self.keys >= 0))

    def by_period(self, rows: np.ndarray) -> list[np.ndarray]:
        """These rows, split by period, the earliest first."""
        if not len(rows):
            return []
        rows = rows[np.argsort(self.period[rows], kind="stable")]
        return np.split(rows, np.flatnonzero(np.diff(self.period[rows])) + 1)

    def sums_before(self, values: np.ndarray) -> np.ndarray:
        """For values of shape (variables, rows), each row's sum over its unit's earlier rows."""
        order = np.argsort(self.keys, kind="stable")
        sums = np.zeros(values.shape)
        _sum_before(values, np.ascontiguousarray(self.unit, np.intp), order, sums)
        return sums

    def _keys_of(self, unit: np.ndarray, period: np.ndarray) -> np.ndarray:
        return np.where((unit < 0) | (period < 0), -1, unit.astype(np.int64) * len(self.ticks) + period)

    @cached_property
    def _row_by_key(self) -> np.ndarray | None:
        """A table with a row for each key, if the panel is dense enough. Its last entry, −1, serves all other keys."""
        keys = self.keys
        size = int(keys.max(initial=0)) + 2
        if size > 8 * len(keys) + 1000:
            return None
        table = np.full(size, -1, np.int32)
        table[keys] = np.arange(len(keys))
        table[-1] = -1
        return table

    @cached_property
    def _order(self) -> np.ndarray:
        """The rows that have a key, sorted by it."""
        keys = self.keys
        rows = np.flatnonzero(keys >= 0)
        return rows[np.argsort(keys[rows], kind="stable")]


def _search(ascending: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The position of each wanted value, or −1."""
    if not len(ascending):
        return np.full(len(wanted), -1)
    nearest = np.minimum(np.searchsorted(ascending, wanted), len(ascending) - 1)
    return np.where(ascending[nearest] == wanted, nearest, -1)


@kernel
def _sum_before(values: Table, unit: Rows, order: Rows, sums: MatrixOut) -> None:
    for k in range(len(values)):
        for position in range(1, len(order)):
            row, previous = order[position], order[position - 1]
            if unit[row] == unit[previous]:
                sums[k, row] = sums[k, previous] + values[k, previous]
