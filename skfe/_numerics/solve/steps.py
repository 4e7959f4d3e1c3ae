"""What the two solvers share: their settings, the likelihood at a trial point, and the form of a step from it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from skfe._core.messages import say
from skfe._numerics.projection.layout import Block
from skfe._numerics.solve.concentration import concentrate_out
from skfe._numerics.solve.likelihood import evaluate_rows
from skfe._numerics.solve.sample import Sample, Solution


@dataclass(frozen=True)
class Control:
    """How to solve."""

    solver: str = "auto"
    tol: float = 1e-8
    max_iter: int = 200
    verbose: int = 0

    def announce(self, message: str) -> None:
        if self.verbose:
            say(message)


@dataclass(frozen=True)
class Step:
    """A change of β, of the effects and of the index."""

    beta: np.ndarray
    effects: np.ndarray
    index: np.ndarray
    decrement: float  # twice the gain that it promises
    accurate: bool = True  # whether its linear system was solved as closely as was asked


@dataclass(frozen=True)
class Trial:
    """The likelihood at a point, and how to get the step from there, to a given relative accuracy."""

    point: Solution
    loglik: float
    step: Callable[[float], Step]


@dataclass(frozen=True)
class Objective:
    """The likelihood of a sample, as a function of the effects and the first `n_free` coefficients."""

    sample: Sample
    n_free: int
    scoring: bool  # whether steps use the expected weights ω in place of the observed ones

    def evaluate(self, point: Solution, block: Block, slack: float, score: np.ndarray, curvature: np.ndarray) -> float:
        """Write the block's scores and weights, and return its log-likelihood.

        A lead level whose own Newton step exceeds `slack` is first moved to its exact maximum, in place in `point`.
        Deep in a tail, joint steps would overshoot such a level or creep towards it, and hold up all the others.
        """
        family = self.sample.family
        y = self.sample.y[block.rows]
        weights = self.sample.weights[block.rows]
        index = point.index[block.rows]
        loglik = evaluate_rows(family, y, index, weights, expected=self.scoring, score=score, curvature=curvature)
        firsts = block.starts[:-1]
        astray = abs(np.add.reduceat(score, firsts)) > slack * family.scale * np.add.reduceat(curvature, firsts)
        if not astray.any():
            return loglik

        sizes = np.diff(block.starts)
        rows = np.flatnonzero(np.repeat(astray, sizes))
        starts = np.append(0, np.cumsum(sizes[astray], dtype=np.intp)).astype(np.uint32)
        shifts = concentrate_out(family, y[rows], index[rows], weights[rows], starts, jeffreys=False)
        point.effects[block.levels][astray] += shifts
        index[rows] += np.repeat(shifts, sizes[astray])
        return evaluate_rows(family, y, index, weights, expected=self.scoring, score=score, curvature=curvature)
