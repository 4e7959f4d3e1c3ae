"""The sub-panels of the split-panel jackknife."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import product

import numpy as np

from skfe._core.timeline import Timeline
from skfe._design.data.labels import encode_integers
from skfe._design.data.panel import Panel, refuse_duplicates
from skfe._design.design import Design
from skfe._design.structure import PanelStructure, ThreeWay
from skfe._models.notices import Notice, Topic
from skfe._models.resampling.plan import JackknifePlan, PanelEffect, effect_in_panel, is_about_all, share_removed
from skfe.exceptions import FormulaError, ParameterError


@dataclass(frozen=True)
class Half:
    """Some rows, and their weight in an average of sub-panels."""

    name: str
    rows: np.ndarray
    weight: float

    def within(self, other: "Half") -> "Half":
        return Half(f"{self.name}, {other.name}", self.rows & other.rows, self.weight * other.weight)


@dataclass(frozen=True)
class Splitting:
    """The jackknife's hyperparameters of the same names."""

    method: str
    time_split: str
    overlap: bool
    n_partitions: int
    seed: int | None

    def plan(self, design: Design) -> JackknifePlan:
        """For one or two effects."""
        timeline = design.problem.timeline
        assert timeline is not None
        effects = [effect_in_panel(design, k) for k in range(len(design.effects))]
        across_units = [effect for effect in effects if effect.lies_within_periods]
        if not across_units:
            parts = self._split_time(timeline)
        elif len(across_units) == len(effects):
            parts = self._split_units("units", timeline.unit, across_units)
        else:
            (across_time,) = (effect for effect in effects if not effect.lies_within_periods)
            units = self._split_units("units", across_time.whole_units, across_units)
            parts = self._combine([units, self._split_time(timeline)])
        notices = [] if len(across_units) == len(effects) else list(self._about_calendar(timeline))
        for effect in effects:
            if not effect.is_unit_or_time:  # the splits are made for these, and other warnings cover what is left
                notices += _unless_halved(effect.name, effect.codes, parts)
        return JackknifePlan(self.method, parts, design.panel, self.time_split, notices=notices)

    def plan_three_way(self, design: Design) -> JackknifePlan:
        """Halving the exporters doubles the bias of `importer^year` alone, and likewise for importers and periods."""
        exporter, importer, pair, time = _require_three_way(design.panel)
        timeline = design.problem.timeline
        if timeline is None:
            timeline = Timeline(pair.codes, time.codes, ticks=np.arange(len(time.levels)), step=1)
            refuse_duplicates(timeline, pair, time)
        splits = [self._split_units(end.name, end.codes, effects=[]) for end in (exporter, importer)]
        parts = self._combine([*splits, self._split_time(timeline)])
        notices = list(self._about_calendar(timeline))
        for effect in map(design.panel.grouping, range(3)):
            if effect.columns != pair.columns:
                notices += _unless_halved(effect.name, effect.codes, parts)
        remark = f"The jackknife halves a three-way network by {exporter.name}, by {importer.name} and by {time.name}."
        panel = Panel(pair.columns, time.columns)
        return JackknifePlan(self.method, parts, panel, self.time_split, (remark,), notices)

    def _combine(self, splits: list[list[Half]]) -> list[Half]:
        """The splits in turn, or all at once. The weights sum to 1 for each estimate of the bias."""
        if self.method == "spj1":
            return [part for split in splits for part in split]
        return [reduce(Half.within, parts) for parts in product(*splits)]

    def _split_units(self, what: str, unit: np.ndarray, effects: list[PanelEffect]) -> list[Half]:
        """Halves of the units within each stratum: in the order of their labels, or in several random orders."""
        unit, labels = encode_integers(unit)
        stratum = np.zeros(len(labels), np.intp)
        for effect in effects:
            of_effect = effect.stratum_of(unit)
            stratum, _ = encode_integers(stratum * (of_effect.max() + 1) + of_effect)
        sizes = np.bincount(stratum)

        def halves_by(order: np.ndarray) -> list[Half]:
            rank = _ranks_within(stratum, order)
            return self._halves(what, rank[unit], sizes[stratum][unit])

        if self.n_partitions == 1:
            return halves_by(np.arange(len(labels)))
        rng = np.random.default_rng(self.seed)
        subpanels = []
        for number in range(1, self.n_partitions + 1):
            for half in halves_by(rng.permutation(len(labels))):
                name = f"{half.name}, partition {number}"
                subpanels.append(Half(name, half.rows, half.weight / self.n_partitions))
        return subpanels

    def _split_time(self, timeline: Timeline) -> list[Half]:
        """Halves of the observed periods, or of each unit's own rows."""
        sizes = np.bincount(timeline.unit)
        if self.time_split == "spell":
            return self._halves("periods", _ranks_within(timeline.unit, timeline.period), sizes[timeline.unit])
        rank, periods = encode_integers(timeline.period)
        return self._halves("periods", rank, len(periods))

    def _about_calendar(self, timeline: Timeline) -> Iterator[Notice]:
        if self.time_split == "spell":
            return
        n_units, n_periods = (np.count_nonzero(np.bincount(codes)) for codes in (timeline.unit, timeline.period))
        if len(timeline.unit) < n_units * n_periods:
            yield Notice(
                "The panel is unbalanced, where the calendar split leaves much of the bias. "
                "time_split='spell' halves each unit's own rows.",
                Topic.UNSUITED_CORRECTION,
            )

    def _halves(self, what: str, rank: np.ndarray, count: np.ndarray | int) -> list[Half]:
        """Cut the rows, each of which has this rank among that count.

        The paper's halves share the middle of an odd count. Dhaene and Jochmans cut on either side of it in turn, and
        weight each part by its length.
        """
        short, long = count // 2, (count + 1) // 2
        if self.overlap or np.all(short == long):
            return [
                Half(f"first half of {what}", rank < long, 0.5),
                Half(f"second half of {what}", rank >= short, 0.5),
            ]
        halves = []
        for cut, first, second in ((short, "short", "long"), (long, "long", "short")):
            share = float(np.mean(cut / count))
            halves.append(Half(f"{first} first half of {what}", rank < cut, share / 2))
            halves.append(Half(f"{second} second half of {what}", rank >= cut, (1 - share) / 2))
        return halves


def _require_three_way(panel: PanelStructure) -> ThreeWay:
    for coarse, fine in panel.implied_effects.items():
        raise ParameterError(
            f"The jackknife cannot split this network, in which {fine!r} implies {coarse!r}. Leave the latter out."
        )
    network = panel.three_way()
    if network is None:
        columns = dict.fromkeys(name for effect in panel.effects for name in effect.columns)
        raise FormulaError(
            f"The jackknife must know which of {', '.join(columns)} make the pair, and which is the time. "
            "Set panel= to them, as in panel=('exporter^importer', 'year')."
        )
    return network


def _ranks_within(group: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Each element's rank in its group, by its value in `order`."""
    position = np.empty(len(group), np.intp)
    position[np.argsort(group * (int(order.max()) + 1) + order, kind="stable")] = np.arange(len(group))
    sizes = np.bincount(group)
    return position - (np.cumsum(sizes) - sizes)[group]


def _unless_halved(effect: str, codes: np.ndarray, parts: list[Half]) -> Iterator[Notice]:
    removed = share_removed(codes, parts)
    if not is_about_all(removed):
        yield Notice(
            f"The sub-panels do not halve the rows in each level of {effect!r}, so the jackknife removes "
            f"about {removed:.0%} of that effect's bias. Use an analytical correction.",
            Topic.UNSUITED_CORRECTION,
        )
