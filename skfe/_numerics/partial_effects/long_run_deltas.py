"""Partial effects on the probability at which a binary outcome with one lag settles.

With the index η₀ after a zero and η₁ after an event, that is π = F(η₀)/(1 − F(η₁) + F(η₀)). Its log-odds are
u = log F(η₀) − log(1 − F(η₁)): the log-likelihood of entering, less that of leaving. So the family's derivatives of a
row's likelihood give those of u, exactly also in the tails.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from skfe._core.changes import Counterfactual, added, select
from skfe._core.problem import Problem
from skfe._families.family import Family
from skfe._families.rows import terms_of
from skfe._numerics.partial_effects.deltas import Deltas, DeltaTerms, add_sums

_STEP = 1e-4  # of the difference that gives the third derivative, which only the bias term needs

Pair = tuple[Counterfactual, Counterfactual]  # after a zero, and after an event


class _Odds(NamedTuple):
    """π, and the derivatives of u. Those have one row for η₀ and one for η₁."""

    probability: np.ndarray
    density: np.ndarray  # π(1 − π)
    first: np.ndarray
    second: np.ndarray


class _Effect(NamedTuple):
    terms: np.ndarray  # Δ and its two derivatives in the index, for each row
    gradient: np.ndarray


class LongRunDeltas(Deltas):
    """The last one is π itself. A row that is perfectly classified settles at its own outcome."""

    shares_density = False

    def distinct_on(self, rows: np.ndarray, index: np.ndarray, weights: np.ndarray) -> DeltaTerms:
        long_run = self.problem.long_run
        assert long_run is not None
        effects = []
        for after_zero, after_event in zip(self.problem.changes, long_run.changes_after_event):
            to_base = (
                self.shift_to(long_run.states[0] | (after_zero.base or {}), rows),
                self.shift_to(long_run.states[1] | (after_event.base or {}), rows),
            )
            pairs = zip(after_zero.counterfactuals, after_event.counterfactuals)
            changes = [(select(first, rows), select(second, rows)) for first, second in pairs]
            if after_zero.base is None:
                effects.append(self._derivative(index, weights, to_base, slopes=changes[0]))
                continue
            base = self._level(index, weights, to_base)
            if after_zero.is_level:
                effects.append(base)
                continue
            for first, second in changes:
                level = self._level(index, weights, (added(to_base[0], first), added(to_base[1], second)))
                effects.append(_Effect(level.terms - base.terms, level.gradient - base.gradient))
        gradient = np.array([effect.gradient[: len(self.problem.columns)] for effect in effects])
        delta, slope, bend = np.stack([effect.terms for effect in effects], axis=1)
        return DeltaTerms(delta, slope, bend, gradient)

    def _level(self, index: np.ndarray, weights: np.ndarray, shifts: Pair) -> _Effect:
        """Δ = π, after the columns have been shifted."""
        odds = self._odds(index, shifts)
        density = weights * odds.density
        slope = odds.first.sum(axis=0)
        second = density * ((1 - 2 * odds.probability) * slope**2 + odds.second.sum(axis=0))
        gradient = np.zeros(len(self.columns))
        for shift, first in zip(shifts, odds.first):
            add_sums(gradient, density * first, shift)
        return _Effect(np.array([weights * odds.probability, density * slope, second]), gradient)

    def _derivative(self, index: np.ndarray, weights: np.ndarray, shifts: Pair, slopes: Pair) -> _Effect:
        """Δ = π(1 − π) ∂u/∂x."""
        odds = self._odds(index, shifts)
        third = (self._odds(index + _STEP, shifts).second - self._odds(index - _STEP, shifts).second) / (2 * _STEP)
        index_slopes = np.array([np.broadcast_to(self.shift(slope), len(index)) for slope in slopes])
        # ∂u/∂x, and its first two derivatives in the index
        du, du_first, du_second = ((part * index_slopes).sum(axis=0) for part in (odds.first, odds.second, third))

        density = weights * odds.density
        skew = density * (1 - 2 * odds.probability)
        slope = odds.first.sum(axis=0)
        density_second = density * (1 - 6 * odds.density) * slope**2 + skew * odds.second.sum(axis=0)
        terms = [
            density * du,
            skew * slope * du + density * du_first,
            density_second * du + 2 * skew * slope * du_first + density * du_second,
        ]
        gradient = np.zeros(len(self.columns))
        for state in (0, 1):
            through_index = skew * odds.first[state] * du + density * odds.second[state] * index_slopes[state]
            add_sums(gradient, through_index, shifts[state])
            add_sums(gradient, density * odds.first[state], slopes[state])
        return _Effect(np.array(terms), gradient)

    def _odds(self, index: np.ndarray, shifts: Pair) -> _Odds:
        entering = terms_of(self.family, np.ones(len(index)), index + self.shift(shifts[0]))
        leaving = terms_of(self.family, np.zeros(len(index)), index + self.shift(shifts[1]))
        log_odds = entering.exponent - leaving.exponent + np.log(entering.factor / leaving.factor)
        probability = special.expit(log_odds)
        return _Odds(
            probability=probability,
            density=probability * special.expit(-log_odds),
            first=np.array([entering.score, -leaving.score]),
            second=np.array([-entering.curvature, leaving.curvature]),
        )


def deltas_of(problem: Problem, family: Family, coef: np.ndarray) -> Deltas:
    """The partial effects that the problem asks for."""
    if problem.long_run is None:
        return Deltas(problem, family, coef)
    return LongRunDeltas(problem, family, coef)
