"""Finds a dummy that predicts the outcome perfectly: a column, or one that several columns make up together."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skfe._core.problem import Problem
from skfe._families.family import BOTH_WAYS


@dataclass(frozen=True)
class Dummy:
    """A constant plus a combination of columns, which is 1 on some rows and 0 on the others."""

    coef: dict[int, float]
    constant: float

    def marks(self, problem: Problem) -> np.ndarray:
        values = sum((coef * problem.columns[j] for j, coef in self.coef.items()), start=np.array([self.constant]))
        return np.isclose(values, 1)


def find_perfect_dummy(problem: Problem, pulls: np.ndarray, keep: np.ndarray) -> Dummy | None:
    """The first column whose rows all pull one way wherever it is 1, or wherever it is 0."""
    n_kept = problem.shards.count(keep)
    for j in np.flatnonzero(problem.traits.binary).tolist():
        for value in (1, 0) if _has_constant(problem) else (1,):
            rows = keep & (problem.columns[j] == value)
            pull = problem.shards.combine(np.bitwise_or, np.bitwise_or.reduce(pulls * rows))
            if pull != BOTH_WAYS and 0 < problem.shards.count(rows) < n_kept:
                return Dummy({j: 1.0}, constant=0.0) if value else Dummy({j: -1.0}, constant=1.0)
    return None


def find_perfect_cell(problem: Problem, pulls: np.ndarray, keep: np.ndarray, suspects: Sequence[int]) -> Dummy | None:
    """A category that has no column of its own, and whose rows all pull one way.

    That may be a base level, a level under other contrasts, or a cell of an interaction. The search is dear, so it is
    kept to the `suspects`: the columns whose coefficients have run off.
    """
    candidates = [[j for j in suspects if problem.traits.binary[j] and j != problem.traits.intercept]]
    candidates += [list(own) for own in problem.traits.against_base if set(suspects).intersection(own)]
    for columns in filter(None, candidates):
        values = np.column_stack([problem.columns[j][keep] for j in columns])
        patterns, cell_pulls = _pulls_by_pattern(values, pulls[keep])
        all_patterns, all_pulls = zip(*problem.shards.gather((patterns, cell_pulls)))
        patterns, cell_pulls = _pulls_by_pattern(np.vstack(all_patterns), np.concatenate(all_pulls))

        patterns = np.column_stack([patterns, np.full(len(patterns), float(_has_constant(problem)))])
        solutions = np.linalg.pinv(patterns).T  # for each cell, the combination that is closest to its dummy
        is_exact = np.vecdot(patterns, solutions) > 1 - 1e-9
        for *coef, constant in solutions[is_exact & (cell_pulls != BOTH_WAYS)]:
            used = {j: float(value) for j, value in zip(columns, coef) if abs(value) > 1e-9}
            if used:
                return Dummy(used, float(constant))
    return None


def _pulls_by_pattern(values: np.ndarray, pulls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    patterns, cell = np.unique(values, axis=0, return_inverse=True)
    cell_pulls = np.zeros(len(patterns), np.uint8)
    np.bitwise_or.at(cell_pulls, cell.ravel(), pulls)
    return patterns, cell_pulls


def _has_constant(problem: Problem) -> bool:
    return problem.traits.intercept is not None or len(problem.codes) > 0
