"""Finds a dummy that predicts the outcome perfectly: a column, or one that several columns make up together."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skfe._core.problem import Problem
from skfe._families.family import EITHER_SIGN


@dataclass(frozen=True)
class Dummy:
    """A constant plus a combination of columns, which is 1 on some rows and 0 on the others."""

    coef: dict[int, float]
    constant: float

    def marks(self, problem: Problem) -> np.ndarray:
        values = sum((coef * problem.columns[j] for j, coef in self.coef.items()), start=np.array([self.constant]))
        return np.isclose(values, 1)


def find_perfect_dummy(problem: Problem, score_signs: np.ndarray, keep: np.ndarray) -> Dummy | None:
    """The first binary column such that all scores have the same sign wherever it is 1, or wherever it is 0."""
    n_kept = problem.shards.count(keep)
    for j in np.flatnonzero(problem.traits.binary).tolist():
        for value in (1, 0) if _has_constant(problem) else (1,):
            rows = keep & (problem.columns[j] == value)
            signs = problem.shards.combine(np.bitwise_or, np.bitwise_or.reduce(score_signs * rows))
            if signs != EITHER_SIGN and 0 < problem.shards.count(rows) < n_kept:
                return Dummy({j: 1.0}, constant=0.0) if value else Dummy({j: -1.0}, constant=1.0)
    return None


def find_perfect_cell(
    problem: Problem, score_signs: np.ndarray, keep: np.ndarray, suspects: Sequence[int]
) -> Dummy | None:
    """A category that has no column of its own, and in which all scores have the same sign.

    That may be a base level, a level under other contrasts, or a cell of an interaction. A cell is a distinct pattern
    of some binary columns, and it counts if a combination of them equals its dummy. The search is costly, so it is
    kept to the `suspects`: the columns whose coefficients have run off.
    """
    candidates = [[j for j in suspects if problem.traits.binary[j] and j != problem.traits.intercept]]
    candidates += [list(coded) for coded in problem.traits.against_base if set(suspects).intersection(coded)]
    for columns in filter(None, candidates):
        values = np.column_stack([problem.columns[j][keep] for j in columns])
        patterns, cell_signs = _signs_by_pattern(values, score_signs[keep])
        all_patterns, all_signs = zip(*problem.shards.gather((patterns, cell_signs)))
        patterns, cell_signs = _signs_by_pattern(np.vstack(all_patterns), np.concatenate(all_signs))

        patterns = np.column_stack([patterns, np.full(len(patterns), float(_has_constant(problem)))])
        solutions = np.linalg.pinv(patterns).T  # for each cell, the combination that is closest to its dummy
        is_exact = np.vecdot(patterns, solutions) > 1 - 1e-9  # the cell has a leverage of one
        for *coef, constant in solutions[is_exact & (cell_signs != EITHER_SIGN)]:
            used = {j: float(value) for j, value in zip(columns, coef) if abs(value) > 1e-9}
            if used:
                return Dummy(used, float(constant))
    return None


def _signs_by_pattern(values: np.ndarray, score_signs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    patterns, cell = np.unique(values, axis=0, return_inverse=True)
    cell_signs = np.zeros(len(patterns), np.uint8)
    np.bitwise_or.at(cell_signs, cell.ravel(), score_signs)
    return patterns, cell_signs


def _has_constant(problem: Problem) -> bool:
    return problem.traits.intercept is not None or len(problem.codes) > 0
