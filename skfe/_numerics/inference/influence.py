"""What each row or spell adds to an estimate's error, to first order, and how that passes from one step to the next."""

from dataclasses import dataclass

import numpy as np

from skfe._core.problem import Problem
from skfe._numerics.inference.covariance import Covariance, Sampling, on_all_rows, repair, squares_of_rows
from skfe._numerics.inference.information import Information


@dataclass(frozen=True)
class Influence:
    """Influences on estimates of the same data may be added, subtracted or set side by side."""

    values: np.ndarray  # (rows or spells, estimates), weighted
    weights: np.ndarray
    sampling: Sampling  # of those rows or spells

    def covariance(self) -> Covariance:
        squares = squares_of_rows(self.values.T, self.weights, self.sampling)
        return repair(squares.matrix, scale=np.sqrt(squares.of_rows))


def coefficient_influence(problem: Problem, information: Information, sampling: Sampling) -> Influence:
    """Each complete row's, in a model with a parameter for each level."""
    scores = on_all_rows(information.scores, information.sample, problem.n_rows)
    return Influence((information.to_coef @ information.bread @ scores).T, problem.weights, sampling)


def stack_on(first_step: np.ndarray, scores: np.ndarray, response: np.ndarray) -> np.ndarray:
    """A second step's scores, with the noise that the first step's influences bring into them.

    `response` is the derivative of the scores' sum in the first step's estimates, with a row for each score. Times the
    second step's own inverse information, the result is the influence on its estimates.
    """
    return scores + first_step @ response.T
