"""What a jackknife refits: the sub-panels and their weights, which follow from how each effect lies in the panel."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from skfe._core.nesting import is_nested, is_same_grouping
from skfe._core.timeline import Timeline
from skfe._design.data.groupings import Columns
from skfe._design.data.panel import Panel
from skfe._design.design import Design
from skfe._design.structure import Levels, PanelStructure
from skfe._models.notices import Notice


class Subpanel(Protocol):
    """The jackknife adds `weight` times the full panel's estimate less that of these rows."""

    @property
    def name(self) -> str: ...

    @property
    def rows(self) -> np.ndarray: ...

    @property
    def weight(self) -> float: ...


@dataclass(frozen=True)
class JackknifePlan:
    correction: str  # its name in `bias_correction_`
    subpanels: Sequence[Subpanel]
    panel: Panel | PanelStructure  # the unit and the time that the summary names
    time_split: str | None = None
    remarks: tuple[str, ...] = ()  # for the summary
    notices: Sequence[Notice] = ()  # if the sub-panels do not suit the design
    about_gaps: str = ""  # ends the warning about terms that a sub-panel cannot identify


def share_removed(codes: np.ndarray, subpanels: Sequence[Subpanel]) -> float:
    """The share of an effect's bias that these sub-panels remove. That bias goes with the effect's levels per row."""
    whole = _levels_per_row(codes)
    return sum(sub.weight * (_levels_per_row(codes[sub.rows]) / whole - 1) for sub in subpanels)


def is_about_all(share: float) -> bool:
    return 0.5 <= share <= 1.5


def _levels_per_row(codes: np.ndarray) -> float:
    return np.count_nonzero(np.bincount(codes)) / max(len(codes), 1)


@dataclass(frozen=True)
class PanelEffect:
    levels: Levels
    codes: np.ndarray
    timeline: Timeline
    time: Columns

    @property
    def name(self) -> str:
        return self.levels.name

    @cached_property
    def lies_within_periods(self) -> bool:
        """Whether each level spans units and not time, as those of `year`, `region^year` and `decade` do."""
        if is_nested(self.timeline.unit, self.codes):
            return False
        return is_nested(self.codes, self.timeline.period) or is_nested(self.timeline.period, self.codes)

    @property
    def is_unit_or_time(self) -> bool:
        return is_same_grouping(self.codes, self.timeline.unit) or is_same_grouping(self.codes, self.timeline.period)

    @property
    def whole_units(self) -> np.ndarray:
        """What a split of the units must keep together to leave this effect alone: its levels, if they pool units."""
        return self.codes if is_nested(self.timeline.unit, self.codes) else self.timeline.unit

    def stratum_of(self, unit: np.ndarray) -> np.ndarray:
        """For each of the units, which rows have as codes, a group within which a split halves this effect's levels.

        For `region^year` that is the unit's first region. Otherwise it is the set of units that share levels.
        """
        n_units = unit.max() + 1
        columns = self.levels.columns
        if len(columns) > 1 and set(self.time) < set(columns):
            region_of_level, _ = self.levels.labels.droplevel(list(self.time)).factorize()
            in_time_order = np.argsort(self.timeline.keys, kind="stable")
            _, first = np.unique(unit[in_time_order], return_index=True)
            return region_of_level[self.codes[in_time_order[first]]]
        size = n_units + len(self.levels.labels)
        graph = sparse.coo_array((np.ones(len(unit), bool), (unit, n_units + self.codes)), shape=(size, size))
        _, component = connected_components(graph, directed=False)
        return component[:n_units].astype(np.intp)


def effect_in_panel(design: Design, k: int) -> PanelEffect:
    timeline = design.problem.timeline
    assert timeline is not None
    return PanelEffect(design.effects[k], design.panel.grouping(k).codes, timeline, design.panel.time)
