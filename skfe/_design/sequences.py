"""Looks at the order of each unit's outcomes, for two mistakes that the formula does not show.

These are only hints for warnings. They look at the first units, and take the order of the time's labels, or else of the
rows, for the order of the periods.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from skfe._core.shards import cached_sum
from skfe._design.data.frames import Frame
from skfe._design.data.groupings import Columns, read_grouping
from skfe._design.design import Design

_LEAST_PAIRS = 30
_LEAST_OF_EACH_OUTCOME = 10
_LEAST_CHANGES = 20
_STRAY_SHARE = 0.01  # of changes that may go the other way, as errors in the data do
_COPY_AGREEMENT = 0.995  # a column that equals the previous outcome in more than this share of rows is its lag
_MIRROR_AGREEMENT = 0.005  # and in less than this share, the lag with 0 and 1 swapped


class _Successive(NamedTuple):
    """Rows, and the row of the same unit before each."""

    later: np.ndarray
    earlier: np.ndarray

    def two_apart(self) -> "_Successive":
        """The pairs are in the order of units and periods, so one that continues another follows it."""
        continues = self.earlier[1:] == self.later[:-1]
        return _Successive(later=self.later[1:][continues], earlier=self.earlier[:-1][continues])


class ReadyMadeLag(NamedTuple):
    name: str
    periods: int


class Sequences:
    def __init__(self, design: Design, frame: Frame) -> None:
        self.design = design
        self.frame = frame

    def ready_made_lag(self) -> ReadyMadeLag | None:
        """A column that repeats the unit's outcome of one or two periods ago, unless the formula has that lag."""
        design = self.design
        if design.lag_behind_outcome or not design.panel.unit or not design.effects:
            return None
        columns = design.problem.columns
        candidates = [j for j in range(len(columns)) if j not in design.spec.dynamic_columns]
        if design.has_classes:
            candidates = [j for j in candidates if len(np.unique(columns[j][:200])) <= 2]
        if not candidates:
            return None
        pairs = self._successive(n_rows=20_000 if design.has_classes else 2_000, skip_gaps=True)
        written = {key.lag for key in design.spec.outcome_lags}
        find = self._copy_of_classes if design.has_classes else self._copy_of_amounts
        for periods, apart in {1: pairs, 2: pairs.two_apart()}.items():
            name = None if periods in written else find(candidates, apart)
            if name:
                return ReadyMadeLag(name, periods)
        return None

    def _copy_of_classes(self, candidates: list[int], pairs: _Successive) -> str | None:
        problem = self.design.problem
        previous = problem.y[pairs.earlier] == 1
        rarer = min(np.count_nonzero(previous), np.count_nonzero(~previous))
        if len(previous) < _LEAST_PAIRS or rarer < _LEAST_OF_EACH_OUTCOME:
            return None
        for j in candidates:
            column = problem.columns[j][pairs.later]
            agreement = np.mean((column == column.max()) == previous)
            if agreement > _COPY_AGREEMENT or agreement < _MIRROR_AGREEMENT:
                return self.design.spec.columns[j].name
        return None

    def _copy_of_amounts(self, candidates: list[int], pairs: _Successive) -> str | None:
        """The name of a column with the ranks of the earlier numeric outcome, which it may rescale or log."""
        problem = self.design.problem
        previous = problem.y[pairs.earlier]
        order = np.argsort(previous)
        rises = np.diff(previous[order]) > 0
        if len(previous) < _LEAST_PAIRS or not rises.any():
            return None
        for j in candidates:
            if np.array_equal(np.sign(np.diff(problem.columns[j][pairs.later[order]])), rises):
                return self.design.spec.columns[j].name
        return None

    def has_one_way_outcome(self) -> bool:
        """Whether units have effects, and their outcome only ever changes one way, as at an event that ends a spell.

        If the time is not known, the rows may be sorted by their outcome, as matched sets often are. Then the event
        must also be a single row, and the units without one must be the longer ones, as censored spells are.
        """
        design = self.design
        if not design.has_classes:
            return False
        if not any(set(effect.columns) == set(design.panel.unit) for effect in design.effects):
            return False
        y = design.problem.y
        for n_rows in (1_000, 30_000, len(y)):  # the first few units nearly always show changes both ways
            pairs = self._successive(n_rows, skip_gaps=False)
            changes = y[pairs.later] - y[pairs.earlier]
            rises, falls = self.frame.shards.count(changes > 0), self.frame.shards.count(changes < 0)
            if min(rises, falls) > 2 + _STRAY_SHARE * (rises + falls):
                return False
        if rises + falls < _LEAST_CHANGES or min(rises, falls) > _STRAY_SHARE * (rises + falls):
            return False
        return bool(design.panel.known_time) or self._are_spells(pairs, final_outcome=1.0 if rises > falls else 0.0)

    def _are_spells(self, pairs: _Successive, final_outcome: float) -> bool:
        shards = self.frame.shards
        is_event = self.design.problem.y == final_outcome
        if shards.any(is_event[pairs.earlier].any()):
            return False
        sizes = np.bincount(self._unit)
        has_event = np.bincount(self._unit, is_event) > 0
        ended, censored = sizes[has_event], sizes[~has_event & (sizes > 0)]
        n_ended, ended_rows, n_censored, censored_rows = shards.sum(
            (len(ended), ended.sum(), len(censored), censored.sum())
        )
        return bool(censored_rows * n_ended > ended_rows * n_censored)

    def _successive(self, n_rows: int, *, skip_gaps: bool) -> _Successive:
        """Pairs of rows in the first units, about `n_rows` in all. `skip_gaps` keeps only consecutive periods."""
        unit = self._unit
        rows = np.flatnonzero(unit <= int(int(unit.max()) * min(n_rows / len(unit), 1)))
        time = rows if self._time is None else self._time[rows].astype(np.intp)
        order = np.argsort(unit[rows].astype(np.intp) * (time.max(initial=0) + 1) + time, kind="stable")
        rows = rows[order]
        steps = np.diff(time[order])
        is_pair = (unit[rows[1:]] == unit[rows[:-1]]) & (steps > 0)
        if skip_gaps and self._time is not None:
            is_pair &= steps == 1
        return _Successive(later=rows[1:][is_pair], earlier=rows[:-1][is_pair])

    @cached_property
    def _unit(self) -> np.ndarray:
        codes = self._codes_of(self.design.panel.unit)
        first = codes.min()
        return codes - first if first else codes

    @cached_sum
    def _time(self) -> np.ndarray | None:
        time = self.design.panel.known_time
        return self._codes_of(time) if time else None

    def _codes_of(self, columns: Columns) -> np.ndarray:
        for k, effect in enumerate(self.design.effects):
            if effect.columns == columns:
                return self.design.problem.codes[k]
        return read_grouping(self.frame, columns).codes[self.design.complete]
