"""The sub-panels of the split-panel jackknife."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from skfe._arrays.timeline import Timeline
from skfe._data.labels import encode_integers
from skfe._design.design import Design
from skfe._messages import warn
from skfe.exceptions import InferenceWarning


@dataclass(frozen=True)
class Subpanel:
    """Some rows, and their weight in an average of sub-panels."""

    name: str
    rows: np.ndarray
    weight: float

    def within(self, other: "Subpanel") -> "Subpanel":
        return Subpanel(f"{self.name}, {other.name}", self.rows & other.rows, self.weight * other.weight)


@dataclass(frozen=True)
class Splitting:
    """The jackknife's hyperparameters of the same names."""

    method: str
    time_split: str
    overlap: bool
    n_partitions: int
    seed: int | None

    def subpanels(self, design: Design) -> list[Subpanel]:
        """The sub-panels, whose weights sum to 1 for each estimate of the bias."""
        timeline = design.problem.timeline
        assert timeline is not None
        effects = [effect.columns for effect in design.blueprint.effects]
        if effects == [design.panel.time]:
            return self._split_units(timeline)
        periods = self._split_time(timeline)
        if len(effects) == 1:
            return periods
        units = self._split_units(timeline)
        if self.method == "spj1":
            return units + periods
        return [a.within(b) for a, b in product(units, periods)]

    def _split_units(self, timeline: Timeline) -> list[Subpanel]:
        """Halves of the units: in the order of their labels, or in each of several random orders."""
        rank, units = encode_integers(timeline.unit)
        if self.n_partitions == 1:
            return self._halves("units", rank, len(units))
        rng = np.random.default_rng(self.seed)
        subpanels = []
        for number in range(1, self.n_partitions + 1):
            for half in self._halves("units", rng.permutation(len(units))[rank], len(units)):
                name = f"{half.name}, partition {number}"
                subpanels.append(Subpanel(name, half.rows, half.weight / self.n_partitions))
        return subpanels

    def _split_time(self, timeline: Timeline) -> list[Subpanel]:
        """Halves of the observed periods, or of each unit's own rows."""
        sizes = np.bincount(timeline.unit)
        if self.time_split == "spell":
            position = np.empty(len(timeline.unit), np.intp)
            position[np.argsort(timeline.keys, kind="stable")] = np.arange(len(position))
            unit_start = np.cumsum(sizes) - sizes
            return self._halves("periods", position - unit_start[timeline.unit], sizes[timeline.unit])
        rank, periods = encode_integers(timeline.period)
        if len(rank) < np.count_nonzero(sizes) * len(periods):
            warn(
                "The panel is unbalanced, where the calendar split leaves much of the bias. "
                "time_split='spell' halves each unit's own rows.",
                InferenceWarning,
            )
        return self._halves("periods", rank, len(periods))

    def _halves(self, what: str, rank: np.ndarray, count: np.ndarray | int) -> list[Subpanel]:
        """Cut the rows, each of which has this rank among that count.

        The paper's halves share the middle of an odd count. Dhaene and Jochmans cut on either side of it in turn, and
        weight each part by its length.
        """
        short, long = count // 2, (count + 1) // 2
        if self.overlap or np.all(short == long):
            return [
                Subpanel(f"first half of {what}", rank < long, 0.5),
                Subpanel(f"second half of {what}", rank >= short, 0.5),
            ]
        halves = []
        for cut, first, second in ((short, "short", "long"), (long, "long", "short")):
            share = float(np.mean(cut / count))
            halves.append(Subpanel(f"{first} first half of {what}", rank < cut, share / 2))
            halves.append(Subpanel(f"{second} second half of {what}", rank >= cut, (1 - share) / 2))
        return halves
