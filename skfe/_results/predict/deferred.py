"""What a fit leaves for its predictor to be made from, when that is first needed: by a prediction, or to be saved."""

from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, Protocol, TypeVar, cast

import numpy as np

from skfe._families.family import Family, Mixture
from skfe._numerics.short_panel.conditional_effects import fit_normal_effects
from skfe._numerics.short_panel.spell_fit import NormalEffects, StepOne
from skfe._numerics.shrinkage.rounds import TrainingRows, shrink
from skfe._numerics.solve.sample import Parameters
from skfe._numerics.solve.separated_rows import Direction
from skfe._numerics.solve.stand_ins import RemovedRows, make_finite
from skfe._results.predict.predictor import Predictor, Shrinkage
from skfe._results.predict.unit_effects import UnitEffects
from skfe._results.predict.unseen_levels import normal_mixture

Made = TypeVar("Made", covariant=True)


@dataclass(frozen=True)
class FixedEffectsSource:
    """Where most units never change, finding finite effects for them costs as much as the fit."""

    family: Family
    parameters: Parameters
    removed: RemovedRows
    direction: Direction | None

    def make(self) -> Predictor:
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
    shift: float = 0.0  # of the index

    def make(self) -> Predictor:
        parameters, placement = self.parameters, self.placement
        levels = np.append(np.zeros(placement.n_units), parameters.levels)
        if self.effects is None:
            return Predictor(self.family, parameters.coef, levels, constant=0.0, has_choice_sets=True)
        effects = self.effects if isinstance(self.effects, NormalEffects) else fit_normal_effects(self.effects)
        n_sources = len(parameters.coef) + len(parameters.levels)
        has_periods = any(term.kind == "period" for term in effects.terms)
        period_ticks = placement.period_ticks if has_periods else placement.period_ticks[:0]
        by_initial = np.zeros(placement.n_lags)
        by_mean, by_first = np.zeros((2, n_sources))
        by_period = np.zeros((len(period_ticks), n_sources))
        for term, delta in zip(effects.terms, effects.delta):
            if term.kind == "initial":
                by_initial[term.source] = delta
            elif term.kind == "mean":
                by_mean[term.source] = delta
            elif term.kind == "first":
                by_first[term.source] = delta
            else:
                by_period[term.period, term.source] = delta

        unit_effects = UnitEffects(
            units=placement.units,
            first_ticks=placement.first_ticks,
            node_counts=effects.node_counts,
            posteriors=Mixture(effects.nodes, effects.masses),
            prior=normal_mixture(effects.sigma, self.family),
            by_initial=by_initial,
            by_mean=by_mean,
            by_first=by_first,
            by_period=by_period,
            period_ticks=period_ticks,
        )
        return Predictor(self.family, parameters.coef, levels, effects.constant + self.shift, unit_effects)


@dataclass(frozen=True)
class ShrinkageSource:
    fitted: FixedEffectsSource
    rows: TrainingRows
    perfect_columns: dict[int, np.ndarray]  # the 0/1 columns of the dummies that predict perfectly

    def make(self) -> Shrinkage:
        family, (coef, levels) = self.fitted.family, self.fitted.parameters
        if not self.perfect_columns:
            return Shrinkage(family, coef, 0.0, shrink(self.rows, family, levels))
        finite = self.fitted.make()
        added = sum((finite.coef[j] - coef[j]) * column for j, column in self.perfect_columns.items())
        rows = replace(self.rows, exogenous=self.rows.exogenous + added + finite.constant)
        return Shrinkage(family, finite.coef, finite.constant, shrink(rows, family, levels))


class Maker(Protocol[Made]):
    def make(self) -> Made: ...


class Deferred(Generic[Made]):
    """Parameters for prediction, or their source until they are asked for."""

    def __init__(self, source: Made | Maker[Made]) -> None:
        self._source = source

    def get(self) -> Made:
        source = self._source
        if not isinstance(source, Predictor | Shrinkage):
            source = self._source = cast(Maker[Made], source).make()
        return cast(Made, source)


class Predictors(NamedTuple):
    fitted: Deferred[Predictor]  # with the effects as they were fitted, from which outcomes are also drawn
    shrunk: Deferred[Shrinkage] | None = None

    def made(self) -> "Predictors":
        """Without their sources."""
        return Predictors(Deferred(self.fitted.get()), self.shrunk and Deferred(self.shrunk.get()))
