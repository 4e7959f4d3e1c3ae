"""How the rows hang together: the unit and the time, which effects nest in which, and whether they make a network."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import pandas as pd

from skfe._core.problem import Problem
from skfe._core.shards import Shards, Sharing, cached_sum
from skfe._design.data.groupings import Columns, Grouping, joined
from skfe._design.data.labels import encode_integers
from skfe._design.data.networks import are_ends, choose_pair, is_three_way
from skfe._numerics.inference.gravity import GravityLayout, find_gravity_layout
from skfe.exceptions import FormulaError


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

    def grouping(self, k: int) -> Grouping:
        """The complete rows by the k-th effect."""
        problem = self.problem
        codes = problem.codes[k].astype(np.intp) - problem.bounds[k]
        return Grouping(
            self.effects[k].columns, codes, self.effects[k].labels, k != problem.sharing.effect, problem.shards
        )

    @cached_sum
    def is_two_way_network(self) -> bool:
        """Whether the effects are those of a sender and a receiver."""
        return len(self.effects) == 2 and are_ends(self.grouping(0), self.grouping(1))

    def three_way(self) -> ThreeWay | None:
        """The pair is the unit if a lag or `panel=` has settled that, and else what the labels show."""
        if not is_three_way([effect.columns for effect in self.effects]):
            return None
        effects = [self.grouping(k) for k in range(3)]
        columns = {name: _column_of(effect, name) for effect in effects for name in effect.columns}
        ends = choose_pair(columns) if self.unit_and_time is None else self.unit
        pair = next((effect for effect in effects if set(effect.columns) == set(ends or ())), None)
        if pair is None or (self.unit_and_time is not None and self.time[0] not in columns):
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
        return find_gravity_layout(self.problem, sorted(range(3), key=lambda k: not self.is_unit(k)))

    def is_unit(self, k: int) -> bool:
        return set(self.effects[k].columns) == set(self.unit)


def _column_of(effect: Grouping, name: str) -> Grouping:
    """The grouping by one of an effect's columns."""
    position = effect.columns.index(name)
    code_of_level, present = encode_integers(effect.levels.codes[position])
    return Grouping((name,), code_of_level[effect.codes], effect.levels.levels[position][present])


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
