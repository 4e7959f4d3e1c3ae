"""The within estimator, for the linear probability model."""

import numpy as np

from skfe._arrays.problem import Problem
from skfe._effects.linalg import inverse
from skfe._effects.projection import Projection
from skfe._solve.mle import Fit
from skfe._solve.sample import draw_sample
from skfe._solve.separation import Separation


def fit_least_squares(problem: Problem, rows: np.ndarray) -> Fit:
    """Regress the outcome on the columns and the effects, over all rows of the mask `rows`."""
    sample = draw_sample(problem, rows)
    projection = Projection(sample.effects, sample.weights)
    table, gram = projection.fit(np.vstack([sample.Z, sample.y - sample.offset]), tol=1e-10)
    beta = inverse(gram[:-1, :-1]) @ gram[-1, :-1]
    solution = sample.at(beta, table[-1] - beta @ table[:-1])
    nothing_removed = Separation(rows, np.full(problem.n_levels, np.nan), {}, 0)
    return Fit(sample, solution, nothing_removed, converged=projection.accurate)
