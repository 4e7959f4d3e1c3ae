"""Two ways to get more out of a step, by a small Newton problem along it."""

import numpy as np

from skfe._numerics.solve.likelihood import evaluate_rows
from skfe._numerics.solve.sample import Solution
from skfe._numerics.solve.steps import Objective, Step

_ROWS_TO_JUDGE = 4096
_CANCELLED = 1e-3  # a level has no clear maximum if its curvatures sum to less than this share of their sizes


def stretch(objective: Objective, point: Solution, step: Step) -> float:
    """The best length of a step between 1 and 2, judged on a few thousand rows.

    Far from the optimum Newton's steps fall short, since the weights drop as the fit improves. Stretching the first
    ones saves a pass or two.
    """
    sample = objective.sample
    stride = len(point.index) // _ROWS_TO_JUDGE
    if stride % 2 == 0:  # an odd stride is less likely to pick the same period of every unit
        stride += 1
    y = np.ascontiguousarray(sample.y[::stride])
    weights = sample.weights[::stride]
    direction = step.index[::stride]
    score, curvature = np.empty((2, len(y)))
    length = 1.0
    for _ in range(2):
        index = point.index[::stride] + length * direction
        evaluate_rows(sample.family, y, index, weights, expected=objective.scoring, score=score, curvature=curvature)
        with np.errstate(all="ignore"):
            slope, curvature_along = sample.shards.sum((score @ direction, curvature @ direction**2))
            length += slope / curvature_along
        length = 1.0 if np.isnan(length) else float(np.clip(length, 1, 2))
    return length


def blend(objective: Objective, point: Solution, steps: list[Step]) -> Step:
    """The step by the observed Hessian, within the span of a scoring step and the last few steps.

    Where the likelihood is not concave, scoring alone creeps along flat ridges. Blending acts as conjugate gradients.
    """
    sample = objective.sample
    shards = sample.shards
    score, curvature = np.empty((2, len(sample.rows)))
    evaluate_rows(
        sample.family, sample.y, point.index, sample.weights, expected=False, score=score, curvature=curvature
    )
    betas = np.array([step.beta for step in steps])
    levels = np.array([step.effects for step in steps])
    directions = np.array([step.index for step in steps])

    # Along each direction, keep every level of the largest effect at its maximum.
    *cross_terms, net, gross = sample.effects.totals(np.vstack([directions * curvature, curvature, abs(curvature)]))
    has_maximum = (net > _CANCELLED * gross) & (np.arange(len(net)) < sample.effects.n_largest)
    adjustments = -np.divide(cross_terms, net, out=np.zeros_like(levels), where=has_maximum)
    levels += adjustments
    directions += [sample.spread(change) for change in adjustments]

    scale = np.sqrt(shards.sum(np.vecdot(directions, directions)))
    whole_length = np.sqrt(shards.sum(steps[0].index @ steps[0].index))
    if scale[0] < 0.01 * whole_length or not scale.all():  # only the largest effect has to move
        return steps[0]
    values, vectors = np.linalg.eigh(shards.sum((directions * curvature) @ directions.T) / np.outer(scale, scale))
    # Go uphill even where the likelihood is convex, and nowhere along what the steps have in common only by rounding.
    sizes = np.where(abs(values) > 1e-8 * abs(values).max(), abs(values), np.inf)
    shares = vectors @ (vectors.T @ (shards.sum(directions @ score) / scale) / sizes) / scale
    # Change no index by much more than the steps themselves do.
    trusted_reach = max(0.5, 1.5 * shards.max(abs(directions).max()))
    shares /= max(1, shards.max(abs(shares @ directions).max()) / trusted_reach)
    beta = shares @ betas
    change = shares @ levels
    return Step(beta, change, sample.combine(beta, change), steps[0].decrement)
