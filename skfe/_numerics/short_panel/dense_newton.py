"""Newton's method for a likelihood with few enough parameters to hold its whole Hessian."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from skfe._numerics.short_panel.spell_data import Derivatives, Likelihood
from skfe._numerics.solve.steps import Control

_FLAT = 1e-12  # the likelihood is flat if twice the gain that a step promises, per unit of weight, is less
DRIFTING = 1e-2  # a step this large on a flat likelihood leads to infinity
_MANY_PARAMETERS = 200
_WELL_CONDITIONED = 1e-11  # the least reciprocal of a condition number


@dataclass(frozen=True)
class Search:
    """What is searched, and how closely. The parameters are of order one."""

    free: np.ndarray  # a mask of the parameters; the others stay as they start
    weight: float  # of all spells
    control: Control
    small_step: float  # the search ends after a step that is smaller than this
    noise: float = 1e-13  # the numerical error of the log-likelihood, per unit of weight
    bounds: np.ndarray | float = np.inf  # a parameter that is beyond ± its bound, and heads on, counts as infinite


@dataclass(frozen=True)
class Maximum:
    theta: np.ndarray
    n_iter: int
    converged: bool  # apart from the parameters that run off to infinity
    first_step: float  # the first step's largest relative change, or zero if it gained nothing
    drifting: np.ndarray  # the last step if parameters run off to infinity along it, else zero


def maximise(likelihood: Likelihood, theta: np.ndarray, search: Search, at_start: Derivatives | None = None) -> Maximum:
    """Take Newton steps from θ, halving each until the likelihood does not fall by more than its noise."""
    at = at_start or likelihood(theta)
    first_step = np.inf
    no_drift = np.zeros(len(theta))
    for n_iter in range(1, search.control.max_iter + 1):
        step = invert(at.information, search.free) @ at.gradient
        largest = float((abs(step) / np.maximum(abs(theta), 1)).max(initial=0))
        is_flat = step @ at.gradient < _FLAT * search.weight
        search.control.announce(f"  step {n_iter}: log-likelihood {at.loglik:.6f}, largest change {largest:.1e}")
        drift = step if abs(step).max(initial=0) > DRIFTING else no_drift
        if n_iter == 1:
            first_step = 0.0 if is_flat else largest
        if largest < search.small_step:
            return Maximum(theta + step, n_iter, True, first_step, no_drift)
        if is_flat:
            return Maximum(theta, n_iter, True, first_step, drift)
        if ((abs(theta) > search.bounds) & (theta * step > 0)).any():
            return Maximum(theta, n_iter, False, first_step, drift)

        step *= min(1, 2 / largest)  # far from the maximum the Hessian may be nearly singular
        for _ in range(30):
            trial = likelihood(theta + step)
            if trial.loglik >= at.loglik - search.noise * (search.weight + abs(at.loglik)):
                break
            step /= 2
        else:
            break
        theta = theta + step
        at = trial
    return Maximum(theta, n_iter, False, first_step, no_drift)


def invert(information: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The inverse among the free parameters, and zero for the others.

    Eigenvalues count by their size, so that a step goes uphill even where the likelihood is not concave. One that is
    lost in rounding is raised, so that a direction without information gets a huge variance and never a small one.
    """
    among_free = information[np.ix_(free, free)]
    scale = np.sqrt(np.maximum(abs(among_free.diagonal()), 1e-16 * abs(among_free).max(initial=1e-100)))
    scaled = among_free / scale / scale[:, None]
    inverse = np.zeros_like(information)
    if len(scaled) > _MANY_PARAMETERS:  # Cholesky's factor is much quicker, where no eigenvalue needs mending
        factor, failed = lapack.dpotrf(scaled)
        if not failed and lapack.dpocon(factor, np.linalg.norm(scaled, 1))[0] > _WELL_CONDITIONED:
            upper = lapack.dpotri(factor)[0]
            inverse[np.ix_(free, free)] = (upper + np.triu(upper, 1).T) / scale / scale[:, None]
            return inverse
    values, vectors = np.linalg.eigh(scaled)
    vectors /= scale[:, None]
    inverse[np.ix_(free, free)] = (vectors / np.maximum(abs(values), 1e-13)) @ vectors.T
    return inverse
