"""The tuned step: one pass over the rows gives the likelihood and the whole Newton system."""

import numpy as np

from skfe._effects.layout import Block
from skfe._effects.linalg import inverse_root
from skfe._effects.projection import Projection
from skfe._solve.sample import Solution
from skfe._solve.steps import Objective, Step, Trial
from skfe._threads import total


def newton_trial(objective: Objective, point: Solution, slack: float) -> Trial:
    """Evaluate a point. With the lead effect swept out, the step solves [A B; B′ S][β; γ] = [a; b]."""
    sample, effects, n_free = objective.sample, objective.sample.effects, objective.n_free
    curvature, means = np.empty(effects.n_rows), effects.table(n_free + 1)

    def reduce(block: Block) -> tuple[float, np.ndarray, np.ndarray]:
        z, w = sample.Z[:n_free, block.rows], curvature[block.rows]
        weighted = np.empty((n_free + 1, block.size))  # w·z above the score
        loglik = objective.evaluate(point, block, slack, weighted[-1], w)
        if not loglik > -1e200:  # a wild step, which the line search will refuse
            return -np.inf, np.zeros((n_free + 1, effects.n_rest)), np.zeros((n_free + 1, n_free))
        np.multiply(z, w, out=weighted[:-1])
        return loglik, effects.eliminate(block, w, weighted, means), weighted @ z.T

    loglik, sums, products = total(reduce, effects.blocks)

    def step(accuracy: float) -> Step:
        projection, root = Projection(effects, curvature), inverse_root(products[:-1])
        U, u = root @ sums[:-1], root @ products[-1]  # β is eliminated too, which leaves one right-hand side
        rhs = sums[-1:] - u @ U
        settled = u @ u + (projection.totals * means[-1]) @ means[-1]
        size = settled + (rhs / projection.totals[effects.n_lead :]) @ rhs[0]
        rest = projection.solve_rest(rhs, accuracy**2 * size + 1e-26 * projection.totals.sum(), U)
        beta = (u - U @ rest[0]) @ root
        change = projection.complete(means[-1:] - beta @ means[:-1], rest)[0]
        return Step(beta, change, sample.combine(beta, change), float(settled + rest[0] @ rhs[0]))

    return Trial(point, loglik, step)
