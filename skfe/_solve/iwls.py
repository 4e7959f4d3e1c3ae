"""The paper's step: iteratively reweighted least squares, demeaned by pyhdfe's alternating projections."""

import warnings
from typing import Any

import numpy as np
import pyhdfe

from skfe._effects.layout import Effects
from skfe._effects.linalg import inverse
from skfe._effects.projection import Projection
from skfe._solve.sample import Solution
from skfe._solve.steps import Objective, Step, Trial


def _ids(effects: Effects) -> np.ndarray:
    """One column for each effect. pyhdfe refuses a later effect that has a single level, which adds nothing."""
    lead = np.repeat(np.arange(effects.n_lead), np.concatenate([np.diff(block.starts) for block in effects.blocks]))
    others = np.hstack([block.codes for block in effects.blocks])
    return np.column_stack([lead, *(codes for codes in others if np.ptp(codes))])


def degrees_of_freedom(effects: Effects) -> int:
    """The rank of D by pyhdfe's pairwise count: exact for one or two effects, else an upper bound."""
    return int(pyhdfe.create(_ids(effects), drop_singletons=False).degrees) if effects.n_lead else 0


def demeaner(effects: Effects) -> Any:
    """pyhdfe's algorithm for these effects, or None if there are none."""
    if not effects.n_lead:
        return None
    ids = _ids(effects)
    options = {"tol": 1e-11, "iteration_limit": 10_000} if ids.shape[1] > 1 else None
    return pyhdfe.create(ids, drop_singletons=False, compute_degrees=False, options=options)


def iwls_trial(algorithm: Any, objective: Objective, point: Solution, slack: float) -> Trial:
    """Evaluate a point. The step regresses Mν on MZ with the weights ω, and its fitted values update η."""
    sample, effects = objective.sample, objective.sample.effects
    score, omega = np.empty((2, effects.n_rows))
    loglik = sum(objective.evaluate(point, b, slack, score[b.rows], omega[b.rows]) for b in effects.blocks)

    def step(_accuracy: float) -> Step:
        # ν = ∂l/ω overflows for a row far on the wrong side. Any positive weight leaves the optimum where it is.
        weights = np.maximum(omega, 1e-3 * abs(score))
        Z, nu = sample.Z[: objective.n_free], score / weights
        demeaned = np.column_stack([Z.T, nu])
        if algorithm is not None:
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a rough step is still a step
                demeaned = algorithm.residualize(demeaned, weights[:, None], errors="warn")
        MZ, Mnu = demeaned[:, :-1].T, demeaned[:, -1]
        beta = inverse((MZ * weights) @ MZ.T) @ (MZ @ (weights * Mnu))
        index = nu - Mnu + beta @ MZ
        change, _ = Projection(effects, sample.weights).fit((index - beta @ Z)[None], tol=1e-10)
        return Step(beta, change[0], sample.combine(beta, change[0]), float(score @ index))

    return Trial(point, loglik, step)
