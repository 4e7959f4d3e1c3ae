"""The effects of a treatment in each cell of a cohort and a period: first on the outcome's mean, then on the index."""

import numpy as np

from skfe._core.problem import Problem
from skfe._families.family import Family
from skfe._numerics.partial_effects.deltas import Deltas, DeltaTerms


class CellDeltas(Deltas):
    """A row has Δ = F(η) − F(η without its cell's terms) in its own cell, and zero in the others.

    A cell without terms has its mean outcome in place of F(η), and no effect on the index.
    """

    shares_density = False

    def __init__(
        self,
        problem: Problem,
        family: Family,
        coef: np.ndarray,
        cell: np.ndarray,
        cell_of_column: np.ndarray,
        outcome_means: np.ndarray,
    ) -> None:
        """The cell of a row or a column is −1 if it has none. The means are NaN for the cells that have terms."""
        super().__init__(problem, family, coef)
        self.cell = cell
        self.terms = np.flatnonzero(cell_of_column >= 0)
        self.cell_of_term = cell_of_column[self.terms]
        self.outcome_means = outcome_means

    def __len__(self) -> int:
        return 2 * len(self.outcome_means)

    def distinct_on(self, rows: np.ndarray, index: np.ndarray, weights: np.ndarray) -> DeltaTerms:
        n_cells = len(self.outcome_means)
        inside = np.flatnonzero(self.cell[rows] >= 0)
        cell, index, weights = self.cell[rows[inside]], index[inside], weights[inside]
        columns = np.array([self.columns[j][rows[inside]] for j in self.terms]).reshape(len(self.terms), len(inside))
        shift = self.coef[self.terms] @ columns

        treated, untreated = self.family.mean_and_derivatives(index), self.family.mean_and_derivatives(index - shift)
        has_no_terms = ~np.isnan(self.outcome_means[cell])
        treated[:, has_no_terms] = 0.0
        treated[0, has_no_terms] = self.outcome_means[cell[has_no_terms]]

        terms = np.zeros((3, len(self), len(rows)))
        terms[:, cell, inside] = (treated - untreated) * weights
        terms[0, n_cells + cell, inside] = shift * weights
        gradient = np.zeros((len(self), len(self.problem.columns)))
        gradient[self.cell_of_term, self.terms] = columns @ (untreated[1] * weights)
        gradient[n_cells + self.cell_of_term, self.terms] = columns @ weights
        return DeltaTerms(terms[0], terms[1], terms[2], gradient)

    def at_limits(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.zeros((len(self), len(rows)))
