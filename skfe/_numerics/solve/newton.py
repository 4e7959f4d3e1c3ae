"""The tuned step: one pass over the rows gives the likelihood and the whole Newton system."""

import numpy as np

from skfe._numerics.projection.layout import Block
from skfe._numerics.projection.linalg import inverse_root
from skfe._numerics.projection.projection import Projection
from skfe._numerics.solve.sample import Solution
from skfe._numerics.solve.steps import Objective, Step, Trial


def newton_trial(objective: Objective, point: Solution, slack: float) -> Trial:
    """Evaluate a point. With the lead effect swept out, the step solves [A B; B′ S][β; γ] = [a; b].

    The regressors and the score go through the pass together, so the last row of each sum belongs to the score.
    """
    sample = objective.sample
    effects = sample.effects
    n_free = objective.n_free
    curvature = np.empty(effects.n_rows)
    means = effects.table(n_free + 1)

    def sums_of(block: Block) -> tuple[float, np.ndarray, np.ndarray]:
        z = sample.Z[:n_free, block.rows]
        weights = curvature[block.rows]
        weighted = np.empty((n_free + 1, block.size))
        loglik = objective.evaluate(point, block, slack, score=weighted[-1], curvature=weights)
        if not loglik > -1e200:  # a wild step, which the line search will refuse
            return -np.inf, np.zeros((n_free + 1, effects.n_rest)), np.zeros((n_free + 1, n_free))
        np.multiply(z, weights, out=weighted[:-1])
        level_sums = effects.eliminate(block, weights, weighted, means)
        return loglik, level_sums, weighted @ z.T

    loglik, level_sums, products = effects.total(sums_of)
    A, a = products[:-1], products[-1]
    B, b = level_sums[:-1], level_sums[-1]

    def step(accuracy: float) -> Step:
        projection = Projection(effects, curvature)
        totals = projection.totals

        # Eliminate β too. That leaves (S − U′U)γ = b − U′u, with one right-hand side.
        root = inverse_root(A)
        U, u = root @ B, root @ a
        rhs = b - u @ U
        gain_of_levels, all_totals = effects.inner(np.array([means[-1] ** 2, np.ones(len(totals))]), totals)
        eliminated_gain = u @ u + gain_of_levels
        likely_gain = eliminated_gain + (rhs / totals[effects.n_largest :]) @ rhs
        goal = accuracy**2 * likely_gain + 1e-26 * all_totals
        (gamma,) = projection.solve_rest(rhs[None], np.array([goal]), downdate=U)

        beta = (u - U @ gamma) @ root
        (change,) = projection.complete(means[-1:] - beta @ means[:-1], gamma[None])
        decrement = float(eliminated_gain + gamma @ rhs)
        return Step(beta, change, sample.combine(beta, change), decrement, projection.accurate)

    return Trial(point, loglik, step)
