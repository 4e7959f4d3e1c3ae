"""What a jackknife refits: the sub-panels, their weights, and the words that go with them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from skfe._design.data.panel import Panel
from skfe._design.structure import PanelStructure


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
    about_gaps: str = ""  # ends the warning about terms that a sub-panel cannot identify
    checks_overshoot: bool = False  # whether an estimate far from the analytical correction's is doubtful


def share_removed(codes: np.ndarray, subpanels: Sequence[Subpanel]) -> float:
    """The share of an effect's bias that these sub-panels remove. That bias goes with the effect's levels per row."""
    whole = _levels_per_row(codes)
    return sum(sub.weight * (_levels_per_row(codes[sub.rows]) / whole - 1) for sub in subpanels)


def is_about_all(share: float) -> bool:
    return 0.5 <= share <= 1.5


def _levels_per_row(codes: np.ndarray) -> float:
    return np.count_nonzero(np.bincount(codes)) / max(len(codes), 1)
