"""The paper's step: iteratively reweighted least squares, demeaned by alternating projections."""

import numpy as np

from skfe._numerics.projection.alternating_projections import AlternatingProjections
from skfe._numerics.projection.linalg import inverse
from skfe._numerics.projection.projection import Projection
from skfe._numerics.solve.sample import Solution
from skfe._numerics.solve.steps import Objective, Step, Trial


def iwls_trial(projections: AlternatingProjections, objective: Objective, point: Solution, slack: float) -> Trial:
    """Evaluate a point. The step regresses Mν on MZ with the weights ω, and its fitted values update η."""
    sample = objective.sample
    score, omega = np.empty((2, len(sample.rows)))
    loglik = sample.effects.total(
        lambda block: objective.evaluate(point, block, slack, score[block.rows], omega[block.rows])
    )

    def step(_accuracy: float) -> Step:
        # ν = ∂l/ω overflows for a row far on the wrong side. Any positive weight leaves the optimum where it is.
        weights = np.maximum(omega, 1e-3 * abs(score) / sample.family.scale)
        nu = score / weights
        Z = sample.Z[: objective.n_free]
        demeaned = projections.demean(np.vstack([Z, nu]), weights)
        MZ, Mnu = demeaned[:-1], demeaned[-1]
        beta = inverse((MZ * weights) @ MZ.T) @ (MZ @ (weights * Mnu))
        index = nu - Mnu + beta @ MZ
        (change,), _ = Projection(sample.effects, sample.weights).fit((index - beta @ Z)[None], tol=1e-10)
        return Step(beta, change, sample.combine(beta, change), float(score @ index))

    return Trial(point, loglik, step)
