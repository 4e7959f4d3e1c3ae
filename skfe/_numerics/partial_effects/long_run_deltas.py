"""Partial effects on the probability π at which a binary outcome with one or two lags settles.

Runs of events and of zeros take turns, so the odds of π are the ratio of their mean lengths. With one lag, and the
chance F₀ of an event after a zero and F₁ after an event, those lengths are 1/(1 − F₁) and 1/F₀. With two, and the
latest outcome written first, they are 1 + F₁₀/(1 − F₁₁) and 1 + (1 − F₀₁)/F₀₀. The log-odds u are thus made of the
log-likelihoods of staying and of leaving, and the family's derivatives of those give u's, exactly also in the tails.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from skfe._core.changes import Counterfactual, added, select
from skfe._core.problem import Problem
from skfe._families.family import Family
from skfe._families.rows import terms_of
from skfe._numerics.partial_effects.deltas import Deltas, DeltaTerms, add_sums

_STEP = 1e-4  # of the difference that gives the third derivative, which only the bias term needs

ByState = Sequence[Counterfactual]  # in the order of a `LongRun`


class _Log(NamedTuple):
    """A logarithm by row, with its derivatives in the indices of the states that it depends on."""

    value: np.ndarray
    first: np.ndarray  # (states, rows)
    second: np.ndarray  # (states, states, rows)


class _Odds(NamedTuple):
    """π, and the derivatives of u in each state's index."""

    probability: np.ndarray
    density: np.ndarray  # π(1 − π)
    first: np.ndarray  # (states, rows)
    second: np.ndarray  # (states, states, rows)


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
        for in_states in zip(*long_run.changes):
            to_base = [
                self.shift_to(state | (change.base or {}), rows) for state, change in zip(long_run.states, in_states)
            ]
            to_levels = [
                [select(counterfactual, rows) for counterfactual in of_level]
                for of_level in zip(*(change.counterfactuals for change in in_states))
            ]
            if in_states[0].base is None:
                effects.append(self._derivative(index, weights, to_base, slopes=to_levels[0]))
                continue
            base = self._level(index, weights, to_base)
            if in_states[0].is_level:
                effects.append(base)
                continue
            for to_level in to_levels:
                level = self._level(index, weights, list(map(added, to_base, to_level)))
                effects.append(_Effect(level.terms - base.terms, level.gradient - base.gradient))
        gradient = np.array([effect.gradient[: len(self.problem.columns)] for effect in effects])
        delta, slope, bend = np.stack([effect.terms for effect in effects], axis=1)
        return DeltaTerms(delta, slope, bend, gradient)

    def _level(self, index: np.ndarray, weights: np.ndarray, shifts: ByState) -> _Effect:
        """Δ = π, after the columns have been shifted."""
        odds = self._odds(index, shifts)
        density = weights * odds.density
        slope = odds.first.sum(axis=0)
        second = density * ((1 - 2 * odds.probability) * slope**2 + odds.second.sum(axis=(0, 1)))
        gradient = np.zeros(len(self.columns))
        for shift, first in zip(shifts, odds.first):
            add_sums(gradient, density * first, shift)
        return _Effect(np.array([weights * odds.probability, density * slope, second]), gradient)

    def _derivative(self, index: np.ndarray, weights: np.ndarray, shifts: ByState, slopes: ByState) -> _Effect:
        """Δ = π(1 − π) ∂u/∂x."""
        odds = self._odds(index, shifts)
        above, below = (self._odds(index + step, shifts).second.sum(axis=1) for step in (_STEP, -_STEP))
        third = (above - below) / (2 * _STEP)
        index_slopes = np.array([np.broadcast_to(self.shift(slope), len(index)) for slope in slopes])
        du_by_state = (odds.second * index_slopes).sum(axis=1)
        # ∂u/∂x, and its first two derivatives in the index
        du, du_second = ((part * index_slopes).sum(axis=0) for part in (odds.first, third))
        du_first = du_by_state.sum(axis=0)

        density = weights * odds.density
        skew = density * (1 - 2 * odds.probability)
        slope = odds.first.sum(axis=0)
        density_second = density * (1 - 6 * odds.density) * slope**2 + skew * odds.second.sum(axis=(0, 1))
        terms = [
            density * du,
            skew * slope * du + density * du_first,
            density_second * du + 2 * skew * slope * du_first + density * du_second,
        ]
        gradient = np.zeros(len(self.columns))
        for state in range(len(shifts)):
            through_index = skew * odds.first[state] * du + density * du_by_state[state]
            add_sums(gradient, through_index, shifts[state])
            add_sums(gradient, density * odds.first[state], slopes[state])
        return _Effect(np.array(terms), gradient)

    def _odds(self, index: np.ndarray, shifts: ByState) -> _Odds:
        """The first half of the states follow a zero, and the second half an event."""
        indices = [index + self.shift(shift) for shift in shifts]
        half = len(indices) // 2
        if half == 1:
            zeros, events = (_log_run_with_one_lag(self.family, y, indices[y]) for y in (0, 1))
        else:
            zeros = _log_run_with_two_lags(self.family, 0, *indices[:half])
            events = _log_run_with_two_lags(self.family, 1, *indices[half:])
        second = np.zeros((len(indices), len(indices), len(index)))
        second[:half, :half], second[half:, half:] = -zeros.second, events.second
        log_odds = events.value - zeros.value
        probability = special.expit(log_odds)
        return _Odds(
            probability, probability * special.expit(-log_odds), np.vstack([-zeros.first, events.first]), second
        )


def _log_chance(family: Family, outcome: int, index: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With its first two derivatives."""
    terms = terms_of(family, np.full(len(index), float(outcome)), index)
    return terms.exponent + np.log(terms.factor), terms.score, -terms.curvature


def _log_run_with_one_lag(family: Family, outcome: int, index: np.ndarray) -> _Log:
    """The log of the mean length of a run of this outcome, which is one over the chance of leaving it."""
    value, first, second = _log_chance(family, 1 - outcome, index)
    return _Log(-value, -first[None], -second[None, None])


def _log_run_with_two_lags(family: Family, outcome: int, older_zero: np.ndarray, older_event: np.ndarray) -> _Log:
    """The same from the indices after this outcome, where the one before it was a zero and where it was an event.

    The length is 1 + eᵛ, and eᵛ is the chance of staying for a second period over that of leaving in any later one.
    """
    in_first_period, later = (older_zero, older_event) if outcome else (older_event, older_zero)
    staying = np.array(_log_chance(family, outcome, in_first_period))
    leaving = np.array(_log_chance(family, 1 - outcome, later))
    parts, first, second = np.stack([staying, -leaving] if outcome else [-leaving, staying], axis=1)
    v = parts.sum(axis=0)
    share = special.expit(v)
    bend = special.expit(-v) * first * first[:, None] + np.eye(2)[..., None] * second
    return _Log(np.logaddexp(0, v), share * first, share * bend)


def deltas_of(problem: Problem, family: Family, coef: np.ndarray) -> Deltas:
    """The partial effects that the problem asks for."""
    if problem.long_run is None:
        return Deltas(problem, family, coef)
    return LongRunDeltas(problem, family, coef)
