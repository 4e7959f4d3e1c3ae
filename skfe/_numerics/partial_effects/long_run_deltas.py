"""Partial effects on the probability at which a binary outcome with one lag settles.

With the index η₀ after a zero and η₁ after an event, that is π = F(η₀)/(1 − F(η₁) + F(η₀)). Its log-odds are
u = log F(η₀) − log(1 − F(η₁)): the log-likelihood of entering, less that of leaving. So the family's derivatives of a
row's likelihood give those of u, exactly also in the tails.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from skfe._core.changes import Change, Counterfactual, select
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


class LongRunDeltas(Deltas):
    """The last one is π itself. A row that is perfectly classified settles at its own outcome."""

    def on(self, rows: np.ndarray, index: np.ndarray, weights: np.ndarray) -> DeltaTerms:
        long_run = self.problem.long_run
        assert long_run is not None
        terms = []
        gradients = []
        for changes in zip(self.problem.changes, long_run.changes_after_event):
            origins = (
                self._origin(changes[0], long_run.states[0], rows),
                self._origin(changes[1], long_run.states[1], rows),
            )
            if changes[0].is_level:
                found = [self._level(index, weights, origins)]
            elif changes[0].base is None:
                slopes = (select(changes[0].counterfactuals[0], rows), select(changes[1].counterfactuals[0], rows))
                found = [self._derivative(index, weights, origins, slopes)]
            else:
                base_terms, base_gradient = self._level(index, weights, origins)
                found = []
                for shifts in zip(changes[0].counterfactuals, changes[1].counterfactuals):
                    levels = (_added(origins[0], select(shifts[0], rows)), _added(origins[1], select(shifts[1], rows)))
                    own_terms, own_gradient = self._level(index, weights, levels)
                    found.append((own_terms - base_terms, own_gradient - base_gradient))
            terms += [own for own, _ in found]
            gradients += [own for _, own in found]
        delta, first, second = np.stack(terms, axis=1)
        return DeltaTerms(delta, first, second, np.array(gradients)[:, : len(self.problem.columns)])

    def _origin(self, change: Change, state: Counterfactual, rows: np.ndarray) -> Counterfactual:
        """What takes the observed columns to a state of the lag, and to the change's base if it has one."""
        return self.shift_to(state | (change.base or {}), rows)

    def _level(self, index: np.ndarray, weights: np.ndarray, shifts: Pair) -> tuple[np.ndarray, np.ndarray]:
        """Δ = π after the moves, with its two derivatives in the index, and its gradient."""
        odds = self._odds(index, shifts)
        density = weights * odds.density
        slope = odds.first.sum(axis=0)
        second = density * ((1 - 2 * odds.probability) * slope**2 + odds.second.sum(axis=0))
        gradient = np.zeros(len(self.columns))
        for shift, first in zip(shifts, odds.first):
            add_sums(gradient, density * first, shift)
        return np.array([weights * odds.probability, density * slope, second]), gradient

    def _derivative(
        self, index: np.ndarray, weights: np.ndarray, shifts: Pair, slopes: Pair
    ) -> tuple[np.ndarray, np.ndarray]:
        """Δ = π(1 − π) ∂u/∂x, and the rest as above."""
        odds = self._odds(index, shifts)
        third = (self._odds(index + _STEP, shifts).second - self._odds(index - _STEP, shifts).second) / (2 * _STEP)
        index_slopes = np.array([np.broadcast_to(self.shift(own), len(index)) for own in slopes])
        # ∂u/∂x, and its first two derivatives in the index
        push, push_first, push_second = ((own * index_slopes).sum(axis=0) for own in (odds.first, odds.second, third))

        density = weights * odds.density
        skew = density * (1 - 2 * odds.probability)
        slope = odds.first.sum(axis=0)
        density_second = density * (1 - 6 * odds.density) * slope**2 + skew * odds.second.sum(axis=0)
        terms = [
            density * push,
            skew * slope * push + density * push_first,
            density_second * push + 2 * skew * slope * push_first + density * push_second,
        ]
        gradient = np.zeros(len(self.columns))
        for state in (0, 1):
            through_index = skew * odds.first[state] * push + density * odds.second[state] * index_slopes[state]
            add_sums(gradient, through_index, shifts[state])
            add_sums(gradient, density * odds.first[state], slopes[state])
        return np.array(terms), gradient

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


def _added(first: Counterfactual, second: Counterfactual) -> Counterfactual:
    return first | {j: values + first.get(j, 0.0) for j, values in second.items()}


def deltas_of(problem: Problem, family: Family, coef: np.ndarray) -> Deltas:
    """The partial effects that the problem asks for."""
    if problem.long_run is None:
        return Deltas(problem, family, coef)
    return LongRunDeltas(problem, family, coef)
