"""How the rows hang together: the unit and the time, which effects nest in which, and whether they make a network."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import pandas as pd

from skfe._core.problem import Problem
from skfe._core.shards import Shards, Sharing, cached_sum
from skfe._design.data.dates import parse_times, stripped
from skfe._design.data.groupings import Columns, Grouping, joined, shared_grouping
from skfe._design.data.labels import encode_integers
from skfe._design.data.networks import are_ends, as_nodes, choose_pair, is_three_way
from skfe._design.data.values import as_values, holds_numbers
from skfe._numerics.inference.covariance import FEW_CLUSTERS, Sampling
from skfe._numerics.inference.gravity import GravityLayout, find_gravity_layout
from skfe._numerics.projection.normalisation import Links, link_effects
from skfe.exceptions import FormulaError

_YEARS = (1800, 2200)
LEAST_FILL = 0.1  # of a table of units by periods. Workers by firms fill much less of theirs.


class Levels(NamedTuple):
    """The labels of an effect."""

    columns: Columns
    labels: pd.Index

    @property
    def name(self) -> str:
        return joined(self.columns)


def split_by_effect(values: np.ndarray, effects: Sequence[Levels]) -> list[np.ndarray]:
    """Each effect's part of an array that has a value for every level."""
    ends = np.cumsum([len(effect.labels) for effect in effects], dtype=int)
    return np.split(values, ends)[:-1]


class ThreeWay(NamedTuple):
    """A network that is seen in several periods, with the effects exporter^year + importer^year + exporter^importer."""

    exporter: Grouping
    importer: Grouping
    pair: Grouping
    time: Grouping


@dataclass(frozen=True)
class PanelStructure:
    """The one record of a design's structure. What takes a pass over the rows is found when it is first asked for."""

    unit: Columns  # this and the next are empty if they are not known
    time: Columns
    effects: tuple[Levels, ...]
    implied_effects: dict[str, str]  # an effect that is left out → the one that is nested in it
    unit_and_time: tuple[Grouping, Grouping] | None  # given if the problem has a timeline
    problem: Problem
    is_certain: bool  # of the unit and the time, by `panel=`, a lag or labels. If not, they are the first two effects.
    unit_grouping: Grouping | None  # None if it is not known in every complete row
    clusters: tuple[Grouping, ...]
    has_chosen_clusters: bool  # by `cluster=`, and not by default
    time_grouping: Grouping | None = None  # of a time that only `panel=` names, if every complete row has one

    def grouping(self, k: int) -> Grouping:
        """The complete rows by the k-th effect."""
        problem = self.problem
        codes = problem.codes[k].astype(np.intp) - problem.bounds[k]
        return Grouping(
            self.effects[k].columns, codes, self.effects[k].labels, k != problem.sharing.effect, problem.shards
        )

    @cached_sum
    def known_unit(self) -> Columns:
        """The unit, unless it is merely the first effect, and that holds periods or one end of a network's pairs."""
        if self.is_certain or not self.effects:
            return self.unit
        if self._is_calendar(0) or self.is_two_way_network or is_three_way([effect.columns for effect in self.effects]):
            return ()
        return self.unit

    @cached_sum
    def known_time(self) -> Columns:
        """The time, unless it is merely the second effect. Then it is an effect whose labels look like periods."""
        if self.is_certain:
            return self.time
        for k in reversed(range(min(len(self.effects), 2))):
            if len(self.effects[k].columns) == 1 and self._is_calendar(k):
                return self.effects[k].columns
        if len(self.effects) < 2 or len(self.time) > 1 or not self.known_unit:
            return ()
        n_units, n_periods = self.problem.level_counts[:2]
        is_table = LEAST_FILL <= self.problem.n_rows_in_all / (n_units * n_periods) <= 1
        are_numbers = self.problem.shards.all(holds_numbers(as_places(_some(self.effects[1].labels))))
        return self.time if is_table and are_numbers else ()

    def times(self) -> np.ndarray | None:
        """Each complete row's place in time, if that is known."""
        timeline = self.problem.timeline
        if timeline is not None:
            return timeline.ticks[timeline.period] / timeline.step
        known = [self.grouping(k) for k, effect in enumerate(self.effects) if effect.columns == self.known_time]
        time = known[0] if known else self.time_grouping
        if time is None or len(time.columns) > 1:
            return None
        places = as_places(time.levels)
        numbers = places.to_numpy(float) if holds_numbers(places) else places.argsort().argsort().astype(float)
        return numbers[time.codes]

    def _is_calendar(self, k: int) -> bool:
        """Whether the effect has a column of dates or years."""
        labels = self.effects[k].labels
        columns = labels.levels if isinstance(labels, pd.MultiIndex) else [labels]
        return any(self.problem.shards.all(are_calendar_labels(_some(column))) for column in columns)

    @cached_sum
    def is_two_way_network(self) -> bool:
        """Whether the effects are those of a sender and a receiver."""
        if len(self.effects) != 2 or any(len(effect.columns) > 1 for effect in self.effects):
            return False
        fewer, more = sorted(self.problem.level_counts)
        return more < 2 * fewer and are_ends(*(with_all_levels(self.grouping(k)) for k in (0, 1)))

    def ends(self) -> tuple[Grouping, Grouping] | None:
        """The sender and the receiver of a network, on one list of nodes."""
        if self.is_two_way_network:
            return as_nodes(with_all_levels(self.grouping(0)), with_all_levels(self.grouping(1)))
        network = self.three_way()
        if network is not None:
            return as_nodes(network.exporter, network.importer)
        if self.unit_grouping is None or len(self.unit) != 2:
            return None
        sender, receiver = (_column_of(self.unit_grouping, name) for name in self.unit)
        return as_nodes(sender, receiver) if are_ends(sender, receiver) else None

    @cached_sum
    def coarse_effects(self) -> dict[int, int]:
        """Each effect whose levels hold several whole clusters, as cohorts hold counties → that cluster's number."""
        return {
            k: number
            for number, cluster in enumerate(self.clusters)
            for k in range(len(self.effects))
            if cluster.n_levels > self.problem.level_counts[k] and cluster.implies(self.grouping(k))
        }

    def sampled_units(self, vcov: str) -> Sampling:
        """What was drawn from the population: the chosen clusters, else a network's nodes, else the units or rows."""
        problem = self.problem
        if self.has_chosen_clusters:
            return Sampling.of(problem, vcov if vcov == "dyadic" else "cluster")
        ends = self.ends()
        if ends is not None:
            return sampling_by("dyadic", ends)
        units = [self.unit_grouping]
        if not self.known_unit:
            units = [self.grouping(k) for k in range(len(self.effects)) if not self._is_calendar(k)]
        many = [unit for unit in units if unit is not None and unit.n_levels >= FEW_CLUSTERS]
        if many:
            return sampling_by("cluster", [max(many, key=lambda unit: unit.n_levels)])
        return Sampling(vcov if vcov in ("hessian", "opg") else "robust", shards=problem.shards)

    @cached_sum
    def sampled_dimensions(self) -> list[Grouping] | None:
        """The effects whose levels count as sampled in `ape_`, if one of them or the constant gives way to clusters."""
        if not self.clusters or (self.effects and not self.coarse_effects):
            return None
        finer = set(self.coarse_effects.values()) if self.effects else range(len(self.clusters))
        others = [self.grouping(k) for k in range(len(self.effects)) if k not in self.coarse_effects]
        return [*(self.clusters[number] for number in sorted(finer)), *others]

    def are_disconnected(self, k: int, other: int) -> bool:
        """Whether two effects fall into groups that no row connects, as exporter^year and importer^year do by year."""
        link = self._links[min(k, other), max(k, other)]
        shared = link.earlier if link.sharing is not None else link.later
        return bool(np.ptp(link.component[shared]) > 0)

    @cached_sum
    def _links(self) -> Links:
        problem = self.problem
        return link_effects(problem, np.ones(problem.n_rows, bool), np.ones(problem.n_levels, bool))

    def three_way(self) -> ThreeWay | None:
        """The pair is the unit if that is certain, and else what the labels show."""
        if not is_three_way([effect.columns for effect in self.effects]):
            return None
        effects = [self.grouping(k) for k in range(3)]
        columns = {name: _column_of(effect, name) for effect in effects for name in effect.columns}
        ends = self.unit if self.is_certain else choose_pair(columns)
        pair = next((effect for effect in effects if set(effect.columns) == set(ends or ())), None)
        if pair is None or (self.is_certain and self.time[0] not in columns):
            return None
        exporter, importer = (columns.pop(name) for name in pair.columns)
        return ThreeWay(exporter, importer, pair, *columns.values())

    @cached_sum
    def gravity(self) -> GravityLayout | None:
        """The layout of three effects that are those of a gravity model, whatever their columns are called.

        In a full network any of the three could be the pair's, so the unit's is tried first.
        """
        if len(self.effects) != 3:
            return None
        return find_gravity_layout(self.problem, self._links, sorted(range(3), key=lambda k: not self.is_unit(k)))

    def is_unit(self, k: int) -> bool:
        """Whether the effect groups the rows as the unit does, whatever its columns are called."""
        if set(self.effects[k].columns) == set(self.unit):
            return True
        unit = self.unit_grouping
        return unit is not None and unit.n_levels == self.problem.level_counts[k] and unit.implies(self.grouping(k))


def sampling_by(kind: str, groupings: Sequence[Grouping]) -> Sampling:
    local = [k for k, grouping in enumerate(groupings) if not grouping.is_shared]
    return Sampling(kind, [grouping.codes for grouping in groupings], local, groupings[0].shards)


def _column_of(effect: Grouping, name: str) -> Grouping:
    """The grouping by one of an effect's columns."""
    position = effect.columns.index(name)
    code_of_level, present = encode_integers(effect.levels.codes[position])
    labels = effect.levels.levels[position][present]
    return with_all_levels(Grouping((name,), code_of_level[effect.codes], labels, effect.is_shared, effect.shards))


def with_all_levels(grouping: Grouping) -> Grouping:
    """The grouping by a single column, with the levels of all shards."""
    if grouping.is_shared or not grouping.shards.are_several:
        return grouping
    of_levels = shared_grouping(as_values(grouping.levels), grouping.name, grouping.shards)
    return replace(of_levels, codes=of_levels.codes[grouping.codes])


def as_places(labels: pd.Index) -> pd.Index:
    """Periods, and text that spells dates or numbers, become those. Other labels stay as they are."""
    if isinstance(labels, pd.PeriodIndex):
        return labels.to_timestamp()
    if labels.inferred_type == "string":
        times = parse_times(stripped(labels))
        return labels if times is None else times
    return labels


def are_calendar_labels(labels: pd.Index) -> bool:
    """Whether they are dates or years."""
    places = as_places(labels)
    if holds_numbers(places):
        return bool(_YEARS[0] <= places.min() and places.max() <= _YEARS[1])
    return isinstance(places, pd.DatetimeIndex)


def drop_implied(effects: list[Grouping]) -> tuple[list[Grouping], dict[str, str]]:
    """An effect that another one implies adds nothing to the fit, but its bias would count twice.

    Returns the effects that stay, and for each other one the effect that implies it.
    """
    kept = list(effects)
    implied = {}
    for effect in reversed(effects):
        others = [other for other in kept if other is not effect]
        for other in others:
            if other.implies(effect):
                implied[effect.name] = other.name
                kept = others
                break
    return kept, implied


def find_unit_effect(effects: list[Grouping], unit: Grouping) -> int | None:
    """The effect that is the unit, or else the most similar one that splits the units or pools them."""
    by_similarity = sorted(range(len(effects)), key=lambda k: abs(effects[k].n_levels - unit.n_levels))
    for k in by_similarity:
        if effects[k].columns == unit.columns or effects[k].implies(unit) or unit.implies(effects[k]):
            return k
    return None


def number_levels(effects: list[Grouping], n_rows: int) -> tuple[np.ndarray, tuple[int, ...]]:
    """Codes that number the levels of all effects in one sequence, and where each effect's numbers begin and end."""
    bounds = (0, *accumulate(len(effect.levels) for effect in effects))
    codes = np.empty((len(effects), n_rows), np.uint32)
    for k, effect in enumerate(effects):
        np.add(effect.codes, bounds[k], out=codes[k], casting="unsafe")
    return codes, bounds


def find_sharing(effects: list[Grouping], bounds: tuple[int, ...], implied: dict[str, str], shards: Shards) -> Sharing:
    """In a shard, the one effect whose levels are not shared."""
    if not shards.are_several or not effects:
        return Sharing(shards)
    for k, effect in enumerate(effects):
        if not effect.is_shared:
            return Sharing(shards, k, bounds[k], bounds[k + 1])
    pairs = ", ".join(f"{finer!r} implies {name!r}" for name, finer in implied.items())
    raise FormulaError(
        f"A Dask frame is cut by its unit or its largest effect, which must stay in the model, but {pairs}. Keep one "
        "of the two, and name it in panel= if the model has lags."
    )


def _some(labels: pd.Index) -> pd.Index:
    """Enough labels to judge them by, since reading a million ids as dates would take longer than the fit."""
    return labels[:: max(len(labels) // 200, 1)]
