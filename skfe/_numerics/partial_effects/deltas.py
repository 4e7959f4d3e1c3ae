"""Each row's partial effects Δ and their derivatives, for any change of the columns."""

from functools import cache
from typing import NamedTuple

import numpy as np

from skfe._core.changes import Change, Counterfactual, added, select
from skfe._core.problem import Problem
from skfe._families.family import Family


class DeltaTerms(NamedTuple):
    """Weighted terms of some rows, with one row of each array for each partial effect."""

    delta: np.ndarray  # Δ
    first: np.ndarray  # ∂Δ/∂η
    second: np.ndarray  # ∂²Δ/∂η²
    gradient: np.ndarray  # ∂Δ/∂β at fixed η, summed over the rows


class Deltas:
    """The partial effects of a problem at given coefficients."""

    def __init__(self, problem: Problem, family: Family, coef: np.ndarray) -> None:
        self.problem = problem
        self.family = family
        self.columns = problem.columns + problem.offsets
        self.coef = np.append(coef, np.ones(len(problem.offsets)))

    def __len__(self) -> int:
        return self.problem.n_partial_effects

    def on(self, rows: np.ndarray, index: np.ndarray, weights: np.ndarray) -> DeltaTerms:
        """The terms of these rows, which have this index and these weights."""
        terms = np.empty((3, len(self), len(rows)))
        gradient = np.zeros((len(self), len(self.columns)))
        densities = cache(lambda: self.family.mean_derivatives(index) * weights)
        observed = cache(lambda: self._less_outcome(rows, index) * weights)
        first = 0
        for change in self.problem.changes:
            effects = slice(first, first + len(change.counterfactuals))
            if change.is_level:
                self._levels(change, rows, index, weights, terms[:, effects], gradient[effects])
                if change.is_margin:
                    terms[:, effects] -= observed()[:, None]
            elif change.base is not None:
                self._discrete(change, rows, index, weights, terms[:, effects], gradient[effects])
            else:  # Δ = F′(η) ∂η/∂x
                to_scenario = self.shift_to(change.at, rows)
                here = (
                    self.family.mean_derivatives(index + self.shift(to_scenario)) * weights
                    if change.at
                    else densities()
                )
                slopes = select(change.counterfactuals[0], rows)
                np.multiply(here, self.shift(slopes), out=terms[:, first])
                add_sums(gradient[first], here[0], slopes)
                add_sums(gradient[first], terms[1, first], to_scenario)
            first = effects.stop
        return DeltaTerms(terms[0], terms[1], terms[2], gradient[:, : len(self.problem.columns)])

    def at_limits(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Weighted Δ of perfectly classified rows. Their index is infinite: a change is 0, a level their outcome."""
        return np.outer(self.problem.are_levels, self.problem.y[rows] * weights)

    def _levels(
        self,
        change: Change,
        rows: np.ndarray,
        index: np.ndarray,
        weights: np.ndarray,
        terms: np.ndarray,
        gradient: np.ndarray,
    ) -> None:
        """Fill `terms` and `gradient` for Δ = F(η in each counterfactual)."""
        to_scenario = self.shift_to(change.at, rows)
        for p, counterfactual in enumerate(change.counterfactuals):
            shifts = added(to_scenario, select(counterfactual, rows))
            np.multiply(self._mean_and_derivatives(index + self.shift(shifts)), weights, out=terms[:, p])
            add_sums(gradient[p], terms[1, p], shifts)

    def _discrete(
        self,
        change: Change,
        rows: np.ndarray,
        index: np.ndarray,
        weights: np.ndarray,
        terms: np.ndarray,
        gradient: np.ndarray,
    ) -> None:
        """Fill `terms` and `gradient` for Δ = F(η at a level) − F(η at the base)."""
        assert change.base is not None
        to_base = self.shift_to(change.at | change.base, rows)
        base_index = index + self.shift(to_base)
        at_base = self._mean_and_derivatives(base_index) * weights
        for p, counterfactual in enumerate(change.counterfactuals):
            to_level = select(counterfactual, rows)
            at_level = self._mean_and_derivatives(base_index + self.shift(to_level)) * weights
            np.subtract(at_level, at_base, out=terms[:, p])
            add_sums(gradient[p], at_level[1], to_level)
        if to_base:
            gradient[:, list(to_base)] += terms[1] @ np.array(list(to_base.values())).T

    def _mean_and_derivatives(self, index: np.ndarray) -> np.ndarray:
        """F, F′ and F″."""
        return np.vstack([self.family.mean(index), self.family.mean_derivatives(index)[:2]])

    def _less_outcome(self, rows: np.ndarray, index: np.ndarray) -> np.ndarray:
        """F − y, F′ and F″."""
        terms = self._mean_and_derivatives(index)
        terms[0] -= self.problem.y.take(rows)
        return terms

    def shift_to(self, target: Counterfactual, rows: np.ndarray) -> Counterfactual:
        """What takes these rows' columns to the target's values."""
        return {j: value - self.columns[j].take(rows) for j, value in select(target, rows).items()}

    def shift(self, counterfactual: Counterfactual) -> np.ndarray:
        """What a counterfactual adds to the index."""
        return sum((self.coef[j] * values for j, values in counterfactual.items()), start=np.zeros(1))


def add_sums(gradient: np.ndarray, weights: np.ndarray, counterfactual: Counterfactual) -> None:
    """Add each changed column's weighted sum to its entry of the gradient."""
    for j, values in counterfactual.items():
        if len(values) == 1:
            gradient[j] += weights.sum() * values[0]
        else:
            gradient[j] += weights @ values
