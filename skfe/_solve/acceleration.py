"""Two ways to get more out of a step, by a small Newton problem along it."""

import numpy as np

from skfe._solve.likelihood import NO_SKEW, row_terms
from skfe._solve.sample import Solution
from skfe._solve.steps import Objective, Step


def stretch(objective: Objective, point: Solution, step: Step) -> float:
    """The best length of a step, judged on a few thousand rows.

    Far from the optimum Newton's steps fall short, since the weights drop as the fit improves. Stretching the first
    ones saves a pass or two.
    """
    some = slice(None, None, len(point.index) // 4096 | 1)
    y, weights = np.ascontiguousarray(objective.sample.y[some]), objective.sample.weights[some]
    index, direction, length = point.index[some], step.index[some], 1.0
    score, curvature = np.empty((2, len(y)))
    for _ in range(2):
        row_terms(objective.link, y, index + length * direction, weights, objective.scoring, score, curvature, NO_SKEW)
        with np.errstate(all="ignore"):
            length = float(np.fmin(np.fmax(length + score @ direction / (curvature @ direction**2), 1), 2))
    return length


def blend(objective: Objective, point: Solution, steps: list[Step]) -> Step:
    """The step by the observed Hessian, within the span of a scoring step and the last few moves.

    Scoring alone creeps along the cauchit's flat ridges; this makes conjugate gradients of it.
    """
    sample, effects = objective.sample, objective.sample.effects
    score, curvature = np.empty((2, effects.n_rows))
    row_terms(objective.link, sample.y, point.index, sample.weights, False, score, curvature, NO_SKEW)
    beta, levels, index = (np.array([getattr(step, part) for step in steps]) for part in ("beta", "effects", "index"))

    # Along each direction, keep every lead level at its maximum.
    sums = effects.totals(np.vstack([index * curvature, curvature, abs(curvature)]))
    concave = (sums[-2] > 1e-3 * sums[-1]) & (np.arange(sums.shape[1]) < effects.n_lead)
    follow = -np.divide(sums[:-2], sums[-2], out=np.zeros_like(levels), where=concave)
    levels, index = levels + follow, index + np.array([sample.combine(np.empty(0), row) for row in follow])

    scale = np.linalg.norm(index, axis=1)
    if scale[0] < 0.01 * np.linalg.norm(steps[0].index) or not scale.all():  # only the lead levels have to move
        return steps[0]
    values, vectors = np.linalg.eigh((index * curvature) @ index.T / np.outer(scale, scale))
    # Go uphill even where the likelihood is convex, and nowhere along what the steps have in common only by rounding.
    sizes = np.where(abs(values) > 1e-8 * abs(values).max(), abs(values), np.inf)
    shares = vectors @ (vectors.T @ (index @ score / scale) / sizes) / scale
    shares /= max(1, abs(shares @ index).max() / max(0.5, 1.5 * abs(index).max()))  # trust it only nearby
    beta, levels = shares @ beta, shares @ levels
    return Step(beta, levels, sample.combine(beta, levels), steps[0].decrement)
