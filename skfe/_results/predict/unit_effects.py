"""Unit effects that are known only by their distribution: a spell's posterior, or for an unseen unit the prior."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skfe._core.codes import any_of, look_up
from skfe._core.spells import Spells, find_spells
from skfe._families.family import Mixture
from skfe._results.predict.dynamics import Index
from skfe._results.predict.newdata import NewRows


@dataclass(frozen=True)
class UnitEffects:
    """α = z′δ + σu, for the first effect. δ is by *source*: the columns, then the other effects' levels."""

    units: np.ndarray  # the unit of each fitted spell, ascending
    first_ticks: np.ndarray  # the time from which each spell holds, ascending within a unit
    node_counts: np.ndarray  # of each spell's posterior
    posteriors: Mixture  # of α, spell by spell
    prior: Mixture  # of σu
    by_initial: np.ndarray  # δ for each of the outcome's lags in a spell's first row
    by_mean: np.ndarray  # δ for each source's mean
    by_first: np.ndarray  # δ for each source's value in a spell's first row
    by_period: np.ndarray  # (periods, sources): δ for each source's value in a period
    period_ticks: np.ndarray


class RowEffects(NamedTuple):
    """The distribution of each new row's effect. Rows of one spell share theirs."""

    spell: np.ndarray  # −1 for a row that cannot be predicted
    centres: np.ndarray  # for each spell, what is added to its nodes
    first_nodes: np.ndarray
    node_counts: np.ndarray
    mixture: Mixture

    def case(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """Each row's effect at its spell's node of this number, and that node's mass; NaN and 0 if there is none."""
        exists = number < self.node_counts
        node = np.where(exists, self.first_nodes + number, 0)
        effects = np.where(exists, self.centres + self.mixture.nodes[node], np.nan)
        masses = np.where(exists, self.mixture.masses[node], 0.0)
        return look_up(effects, self.spell, missing=np.nan), look_up(masses, self.spell, missing=0.0)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        cumulative = np.append(0.0, np.cumsum(self.mixture.masses))
        node = np.searchsorted(cumulative, cumulative[self.first_nodes] + rng.random(len(self.centres))) - 1
        node = np.clip(node, self.first_nodes, self.first_nodes + self.node_counts - 1)
        return look_up(self.centres + self.mixture.nodes[node], self.spell, missing=np.nan)


def find_row_effects(effects: UnitEffects, rows: NewRows, index: Index, usable: np.ndarray) -> RowEffects:
    """A row of a fitted unit takes the posterior of its spell; a row of an unseen unit takes the prior around z′δ."""
    unit = rows.effects[0].codes
    fitted_unit = look_up(rows.fitted_level[0], unit, missing=-1)
    ticks = np.zeros(len(unit), np.int64)
    if rows.timeline is not None:
        ticks = look_up(rows.timeline.ticks, rows.timeline.period, missing=0)
    spell = np.full(len(unit), -1)
    seen = usable & (fitted_unit >= 0)
    spell[seen] = _latest_spell(effects.units, effects.first_ticks, fitted_unit[seen], ticks[seen])

    centres = np.empty(0)
    unseen = usable & (fitted_unit < 0)
    if unseen.any():
        spells = _new_spells(rows, unseen)
        centres = _mean_effects(effects, rows, index, spells, ticks)
        lag_reach = (
            0 if rows.timeline is None else max((key.lag for key in rows.earlier), default=0) * rows.timeline.step
        )
        first = spells.first_rows
        new_spell = _latest_spell(unit[first], ticks[first] - lag_reach, unit[unseen], ticks[unseen])
        spell[unseen] = len(effects.units) + new_spell

    # The fitted spells come first, each with its posterior. The new ones follow, and share the nodes of the prior.
    n_fitted_nodes = len(effects.posteriors.nodes)
    first_nodes = np.append(np.cumsum(effects.node_counts) - effects.node_counts, np.full(len(centres), n_fitted_nodes))
    node_counts = np.append(effects.node_counts, np.full(len(centres), len(effects.prior.nodes)))
    centres = np.append(np.zeros(len(effects.units)), centres)
    used = np.unique(spell[usable])
    spell[usable] = np.searchsorted(used, spell[usable])
    mixture = Mixture(*map(np.append, effects.posteriors, effects.prior))
    return RowEffects(spell, centres[used], first_nodes[used], node_counts[used], mixture)


def _latest_spell(units: np.ndarray, first_ticks: np.ndarray, unit: np.ndarray, ticks: np.ndarray) -> np.ndarray:
    """For each row, the last spell of its unit that began by its tick, or else the unit's first."""
    times = np.unique(first_ticks)
    keys = units.astype(np.int64) * (len(times) + 1) + np.searchsorted(times, first_ticks, side="right")
    wanted = unit.astype(np.int64) * (len(times) + 1) + np.searchsorted(times, ticks, side="right")
    return np.maximum(np.searchsorted(keys, wanted, side="right") - 1, np.searchsorted(units, unit))


def _new_spells(rows: NewRows, unseen: np.ndarray) -> Spells:
    """The spells that a fit would find. A unit whose lagged outcomes are nowhere known keeps all of its rows."""
    unit = rows.effects[0].codes
    is_complete = unseen & ~any_of([np.isnan(rows.inputs[key]) for key in rows.earlier], len(unit))
    has_complete_rows = np.isin(unit, unit[is_complete])
    chosen = np.flatnonzero(is_complete | (unseen & ~has_complete_rows))
    return find_spells(unit, rows.timeline, chosen, end_at_gaps=bool(rows.earlier))


def _mean_effects(effects: UnitEffects, rows: NewRows, index: Index, spells: Spells, ticks: np.ndarray) -> np.ndarray:
    """Each spell's z′δ. An unknown initial outcome counts as the training mean; a missing period, as the spell's."""
    centres = np.zeros(len(spells))
    for key, delta in zip(rows.earlier, effects.by_initial):
        initial = rows.inputs[key][spells.first_rows]
        centres += delta * np.where(np.isnan(initial), rows.prior[spells.first_rows], initial)

    def combination(delta: np.ndarray) -> np.ndarray:
        """Σ δ · source, by row. An unseen level counts as the average one."""
        by_column, by_level = np.split(delta, [len(index.coef)])
        values = index.combination(spells.rows, by_column, lags={})
        for effect, found, size in list(zip(rows.effects, rows.fitted_level, rows.n_fitted_levels))[1:]:
            of_effect, by_level = np.split(by_level, [size])
            values += look_up(of_effect, found, missing=of_effect.mean())[effect.codes[spells.rows]]
        return values

    centres += spells.sums(combination(effects.by_mean)) / spells.sizes
    if effects.by_first.any():
        centres += combination(effects.by_first)[spells.starts[:-1]]
    for tick, delta in zip(effects.period_ticks, effects.by_period):
        values = combination(delta)
        is_period = ticks[spells.rows] == tick
        counts = spells.sums(is_period.astype(float))
        in_period = spells.sums(values * is_period) / np.maximum(counts, 1)
        centres += np.where(counts > 0, in_period, spells.sums(values) / spells.sizes)
    return centres
