"""Each row's partial effects Δ and their derivatives, for any change of the columns."""

from dataclasses import dataclass
from functools import cache, cached_property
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


@dataclass(frozen=True)
class _Rows:
    numbers: np.ndarray  # in the problem
    index: np.ndarray
    weights: np.ndarray


class Deltas:
    """The partial effects of a problem at given coefficients.

    Those of all variables that enter the index linearly are multiples of the density F′. So sums over the rows are
    taken of the *distinct* terms, which have the density once and last, and are then expanded.
    """

    shares_density = True

    def __init__(self, problem: Problem, family: Family, coef: np.ndarray) -> None:
        self.problem = problem
        self.family = family
        self.columns = problem.columns + problem.offsets
        self.coef = np.append(coef, np.ones(len(problem.offsets)))
        self._linear = [change for change in problem.changes if self.shares_density and _is_linear(change)]

    def __len__(self) -> int:
        return self.problem.n_partial_effects

    @property
    def n_distinct(self) -> int:
        return len(self) - max(len(self._linear) - 1, 0)

    def expand(self, distinct: np.ndarray) -> np.ndarray:
        """From a row for each distinct term to one for each partial effect."""
        if not self._linear:
            return distinct
        sources, multiples = self._expansion
        return (distinct[sources].T * multiples).T

    @cached_property
    def _expansion(self) -> tuple[np.ndarray, np.ndarray]:
        """For each partial effect, its distinct term and the multiple of that."""
        is_linear = np.array([_is_linear(change) for change in self.problem.changes for _ in change.counterfactuals])
        multiples = np.ones(len(self))
        multiples[is_linear] = [self.shift(change.counterfactuals[0]).item() for change in self._linear]
        return np.where(is_linear, -1, np.cumsum(~is_linear) - 1), multiples

    def on(self, rows: np.ndarray, index: np.ndarray, weights: np.ndarray) -> DeltaTerms:
        """The terms of these rows, which have this index and these weights."""
        terms = self.distinct_on(rows, index, weights)
        return DeltaTerms(self.expand(terms.delta), self.expand(terms.first), self.expand(terms.second), terms.gradient)

    def distinct_on(self, rows: np.ndarray, index: np.ndarray, weights: np.ndarray) -> DeltaTerms:
        """The distinct terms, and the gradient of every partial effect."""
        terms = np.empty((3, self.n_distinct, len(rows)))
        gradient = np.zeros((len(self), len(self.columns)))
        observed = cache(lambda: self._less_outcome(rows, index) * weights)
        if self._linear:
            np.multiply(self.family.mean_derivatives(index), weights, out=terms[:, -1])
            total_density = terms[0, -1].sum(keepdims=True)
        these_rows = _Rows(rows, index, weights)
        n_effects = n_terms = 0
        for change in self.problem.changes:
            count = len(change.counterfactuals)
            its_terms, its_gradient = terms[:, n_terms : n_terms + count], gradient[n_effects : n_effects + count]
            n_effects += count
            if _is_linear(change):
                add_sums(its_gradient[0], total_density, change.counterfactuals[0])
                continue
            n_terms += count
            if change.is_level:
                self._levels(change, these_rows, its_terms, its_gradient)
                if change.is_margin:
                    its_terms -= observed()[:, None]
            elif change.base is not None:
                self._discrete(change, these_rows, its_terms, its_gradient)
            else:
                self._continuous(change, these_rows, its_terms[:, 0], its_gradient[0])
        return DeltaTerms(terms[0], terms[1], terms[2], gradient[:, : len(self.problem.columns)])

    def at_limits(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Weighted Δ of perfectly classified rows. Their index is infinite: a change is 0, a level their outcome."""
        return np.outer(self.problem.are_levels, self.problem.y[rows] * weights)

    def _levels(self, change: Change, rows: _Rows, terms: np.ndarray, gradient: np.ndarray) -> None:
        """Fill `terms` and `gradient` for Δ = F(η in each counterfactual)."""
        to_scenario = self.shift_to(change.at, rows.numbers)
        for p, counterfactual in enumerate(change.counterfactuals):
            shifts = added(to_scenario, select(counterfactual, rows.numbers))
            at_level = self.family.mean_and_derivatives(rows.index + self.shift(shifts))
            np.multiply(at_level, rows.weights, out=terms[:, p])
            add_sums(gradient[p], terms[1, p], shifts)

    def _continuous(self, change: Change, rows: _Rows, terms: np.ndarray, gradient: np.ndarray) -> None:
        """Fill `terms` and `gradient` for Δ = F′(η) ∂η/∂x."""
        to_scenario = self.shift_to(change.at, rows.numbers)
        densities = self.family.mean_derivatives(rows.index + self.shift(to_scenario)) * rows.weights
        slopes = select(change.counterfactuals[0], rows.numbers)
        np.multiply(densities, self.shift(slopes), out=terms)
        add_sums(gradient, densities[0], slopes)
        add_sums(gradient, terms[1], to_scenario)

    def _discrete(self, change: Change, rows: _Rows, terms: np.ndarray, gradient: np.ndarray) -> None:
        """Fill `terms` and `gradient` for Δ = F(η at a level) − F(η at the base)."""
        assert change.base is not None
        to_base = self.shift_to(change.at | change.base, rows.numbers)
        base_index = rows.index + self.shift(to_base)
        at_base = self.family.mean_and_derivatives(base_index) * rows.weights
        for p, counterfactual in enumerate(change.counterfactuals):
            to_level = select(counterfactual, rows.numbers)
            at_level = self.family.mean_and_derivatives(base_index + self.shift(to_level)) * rows.weights
            np.subtract(at_level, at_base, out=terms[:, p])
            add_sums(gradient[p], at_level[1], to_level)
        if to_base:
            gradient[:, list(to_base)] += terms[1] @ np.array(list(to_base.values())).T

    def _less_outcome(self, rows: np.ndarray, index: np.ndarray) -> np.ndarray:
        """F − y, F′ and F″."""
        terms = self.family.mean_and_derivatives(index)
        terms[0] -= self.problem.y.take(rows)
        return terms

    def shift_to(self, target: Counterfactual, rows: np.ndarray) -> Counterfactual:
        """What takes these rows' columns to the target's values."""
        return {j: value - self.columns[j].take(rows) for j, value in select(target, rows).items()}

    def shift(self, counterfactual: Counterfactual) -> np.ndarray:
        """What a counterfactual adds to the index."""
        return sum((self.coef[j] * values for j, values in counterfactual.items()), start=np.zeros(1))


def _is_linear(change: Change) -> bool:
    """Whether it is a derivative at the observed index, with the same slope in every row."""
    is_derivative = change.base is None and not change.is_level and not change.at
    return is_derivative and all(len(values) == 1 for values in change.counterfactuals[0].values())


def add_sums(gradient: np.ndarray, weights: np.ndarray, counterfactual: Counterfactual) -> None:
    """Add each changed column's weighted sum to its entry of the gradient."""
    for j, values in counterfactual.items():
        if len(values) == 1:
            gradient[j] += weights.sum() * values[0]
        else:
            gradient[j] += weights @ values
