"""The variables z on which a spell's effect depends: its initial outcomes, and its regressors' means or values."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skfe._core.problem import Problem
from skfe._core.spells import Spells
from skfe._core.threads import each


class Correlate(NamedTuple):
    """One variable of z. A *source* is a column of the problem or, numbered after those, a level of the dummies."""

    kind: str  # "initial", "mean" or "period"; with feedback also "first", "unit part" or "single"
    source: int  # for "initial", which of the outcome's lags
    period: int = 0  # its position in the spell


@dataclass(frozen=True)
class Correlates:
    terms: list[Correlate]
    values: np.ndarray  # (terms, spells)

    def followed_by(self, other: "Correlates") -> "Correlates":
        return Correlates([*self.terms, *other.terms], np.vstack([self.values, other.values]))


def find_correlates(
    problem: Problem,
    spells: Spells,
    lags: list[np.ndarray],
    exogenous: list[int],
    correlate: str | None,
    most_levels: float = np.inf,
) -> Correlates:
    """All but the constant. The problem's first effect is the unit; `exogenous` are the columns without a lag.

    An effect with more than `most_levels` adds nothing.
    """
    found = {Correlate("initial", k): lag[spells.first_rows] for k, lag in enumerate(lags)}

    def of_column(j: int) -> dict[Correlate, np.ndarray]:
        values = problem.columns[j][spells.rows]
        if not spells.any_varies(values):
            return {}
        if correlate == "means":
            return {Correlate("mean", j): spells.sums(values) / spells.sizes}
        return {Correlate("period", j, t): in_period for t, in_period in enumerate(values.reshape(len(spells), -1).T)}

    if correlate is not None:
        for of_one_column in each(of_column, exogenous):
            found |= of_one_column
        for k in range(1, len(problem.codes)):
            if problem.bounds[k + 1] - problem.bounds[k] <= most_levels:
                found |= _of_effect(problem, spells, k, correlate)
    terms = [term for term, values in found.items() if values.min() < values.max()]
    return Correlates(terms, np.array([found[term] for term in terms], float).reshape(len(terms), len(spells)))


def _of_effect(problem: Problem, spells: Spells, k: int, correlate: str) -> dict[Correlate, np.ndarray]:
    codes = problem.codes[k][spells.rows].astype(np.intp) - problem.bounds[k]
    n_levels = problem.bounds[k + 1] - problem.bounds[k]
    first_source = len(problem.columns) + problem.bounds[k] - problem.bounds[1]
    counts = np.bincount(codes * len(spells) + spells.of_row, minlength=n_levels * len(spells))
    shares = counts.reshape(n_levels, len(spells)) / spells.sizes
    varies = ((shares > 0) & (shares < 1)).any(axis=1)
    if correlate == "means":
        return {Correlate("mean", first_source + level): shares[level] for level in np.flatnonzero(varies).tolist()}
    found = {}
    for t, levels in enumerate(codes.reshape(len(spells), -1).T):
        for level in np.unique(levels).tolist():
            if varies[level]:
                found[Correlate("period", first_source + level, t)] = levels == level
    return found
