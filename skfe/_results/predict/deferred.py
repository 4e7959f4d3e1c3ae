"""What a fit leaves for its predictor to be made from, when that is first needed: by a prediction, or to be saved."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skfe._families.family import Family, Mixture
from skfe._numerics.short_panel.conditional_effects import fit_normal_effects
from skfe._numerics.short_panel.grids import sharpness
from skfe._numerics.short_panel.spell_fit import NormalEffects, StepOne
from skfe._numerics.solve.sample import Parameters
from skfe._numerics.solve.separated_rows import Direction
from skfe._numerics.solve.stand_ins import RemovedRows, make_finite
from skfe._results.predict.predictor import Predictor
from skfe._results.predict.unit_effects import UnitEffects


@dataclass(frozen=True)
class FixedEffectsSource:
    """Where most units never change, finding finite effects for them costs as much as the fit."""

    family: Family
    parameters: Parameters
    removed: RemovedRows
    direction: Direction | None

    def make_predictor(self) -> Predictor:
        finite, constant = make_finite(self.removed, self.family, self.parameters)
        return Predictor(self.family, finite.coef, finite.levels, constant, direction=self.direction)


class SpellPlacement(NamedTuple):
    """Where the fitted spells lie, and the sizes that a predictor needs."""

    units: np.ndarray
    first_ticks: np.ndarray
    period_ticks: np.ndarray  # of the first spell
    n_units: int
    n_lags: int


@dataclass(frozen=True)
class ShortPanelSource:
    """A conditional logit without partial effects has not yet fitted the distribution of its unit effects."""

    family: Family
    parameters: Parameters
    placement: SpellPlacement
    effects: NormalEffects | StepOne | None  # None in a model of choice sets

    def make_predictor(self) -> Predictor:
        parameters, placement = self.parameters, self.placement
        levels = np.append(np.zeros(placement.n_units), parameters.levels)
        if self.effects is None:
            return Predictor(self.family, parameters.coef, levels, constant=0.0, has_choice_sets=True)
        effects = self.effects if isinstance(self.effects, NormalEffects) else fit_normal_effects(self.effects)
        n_sources = len(parameters.coef) + len(parameters.levels)
        has_periods = any(term.kind == "period" for term in effects.terms)
        period_ticks = placement.period_ticks if has_periods else placement.period_ticks[:0]
        by_initial = np.zeros(placement.n_lags)
        by_mean = np.zeros(n_sources)
        by_period = np.zeros((len(period_ticks), n_sources))
        for term, delta in zip(effects.terms, effects.delta):
            if term.kind == "initial":
                by_initial[term.source] = delta
            elif term.kind == "mean":
                by_mean[term.source] = delta
            else:
                by_period[term.period, term.source] = delta

        spacing = 0.7 / np.hypot(1, effects.sigma * sharpness(self.family))
        u = spacing * np.arange(-np.ceil(6 / spacing), np.ceil(6 / spacing) + 1)
        density = np.exp(-u * u / 2)
        unit_effects = UnitEffects(
            units=placement.units,
            first_ticks=placement.first_ticks,
            node_counts=effects.node_counts,
            posteriors=Mixture(effects.nodes, effects.masses),
            prior=Mixture(effects.sigma * u, density / density.sum()),
            by_initial=by_initial,
            by_mean=by_mean,
            by_period=by_period,
            period_ticks=period_ticks,
        )
        return Predictor(self.family, parameters.coef, levels, effects.constant, unit_effects)


class Deferred:
    """A predictor, or its source until the predictor is asked for."""

    def __init__(self, source: Predictor | FixedEffectsSource | ShortPanelSource) -> None:
        self._source = source

    def get(self) -> Predictor:
        source = self._source
        if not isinstance(source, Predictor):
            source = self._source = source.make_predictor()
        return source
