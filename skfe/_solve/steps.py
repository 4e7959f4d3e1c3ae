"""What the two solvers share: the likelihood at a trial point, and the form of a step from it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from skfe._effects.layout import Block
from skfe._solve.likelihood import NO_SKEW, row_terms, settle_levels
from skfe._solve.sample import Sample, Solution


@dataclass(frozen=True)
class Step:
    """A change of β, of the effects and of the index. The decrement is twice the gain that it promises."""

    beta: np.ndarray
    effects: np.ndarray
    index: np.ndarray
    decrement: float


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
    link: int
    n_free: int
    scoring: bool  # whether steps use the expected weights ω in place of the observed ones

    def evaluate(self, point: Solution, block: Block, slack: float, score: np.ndarray, curvature: np.ndarray) -> float:
        """Write the block's scores and weights, and return its log-likelihood.

        A lead level whose own Newton step exceeds `slack` is first moved to its exact maximum, in place in `point`.
        Deep in a tail, joint steps would overshoot such a level or creep towards it, and hold up all the others.
        """
        y, weights, index = self.sample.y[block.rows], self.sample.weights[block.rows], point.index[block.rows]
        loglik = row_terms(self.link, y, index, weights, self.scoring, score, curvature, NO_SKEW)
        firsts = block.starts[:-1]
        astray = abs(np.add.reduceat(score, firsts)) > slack * np.add.reduceat(curvature, firsts)
        if not astray.any():
            return loglik
        sizes = np.diff(block.starts)
        rows = np.flatnonzero(np.repeat(astray, sizes))
        starts = np.append(0, np.cumsum(sizes[astray], dtype=np.intp)).astype(np.uint32)
        before, after = index[rows], index[rows]
        settle_levels(self.link, y[rows], after, weights[rows], starts, False)
        point.effects[block.levels][astray] += (after - before)[starts[:-1]]
        index[rows] = after
        return row_terms(self.link, y, index, weights, self.scoring, score, curvature, NO_SKEW)
