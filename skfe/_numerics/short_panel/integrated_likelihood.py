"""Maximises the likelihood with a normal effect integrated out, on ever finer grids until the estimates stand still."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skfe._core.threads import total
from skfe._families.family import Family
from skfe._numerics.short_panel.dense_newton import DRIFTING, Maximum, Search, maximise
from skfe._numerics.short_panel.grids import Grid, sharpness
from skfe._numerics.short_panel.quadrature import posteriors
from skfe._numerics.short_panel.spell_data import Derivatives, Likelihood, SpellData
from skfe._numerics.solve.steps import Control

LARGEST_SIGMA = 60.0  # σ counts as infinite above this, and as zero below its inverse
_FINEST_LEVEL = 12
_EXACT_AT_ZERO = Grid(5)
_STEPS_ON_A_GRID = 40
_PILOT_SPELLS = 4000  # so many spells of a large panel are fitted first, for a start


@dataclass(frozen=True)
class Integrated:
    """The maximum, whose last parameter is σ."""

    maximum: Maximum
    free: np.ndarray
    grid: Grid  # one that is fine enough
    modes: np.ndarray

    @property
    def sigma(self) -> float:
        return float(self.maximum.theta[-1])


def fit_integrated(
    family: Family, data: SpellData, start: np.ndarray, free: np.ndarray, control: Control
) -> Integrated:
    """`start` and the mask `free` are for the data's parameters, without σ."""
    has_repeats = len(data.y) > data.n_spells  # else nothing but the link's shape would tell σ
    theta = np.append(start, 1 / sharpness(family) if has_repeats else 0.0)
    free = np.append(free, has_repeats)
    n_iter = 0
    if has_repeats:
        found = _from_pilot(family, data, theta, free, control) or _refine(family, data, theta, free, control)
        if found.maximum.drifting[-1] > -DRIFTING and found.sigma > 1 / LARGEST_SIGMA:
            return found
        theta = found.maximum.theta
        n_iter = found.maximum.n_iter

    # The maximum is at σ = 0, so fit the pooled model.
    free = np.append(free[:-1], False)
    modes = np.zeros(data.n_spells)
    search = Search(free, data.weights.sum(), control, small_step=np.sqrt(control.tol))
    pooled = maximise(partial(integrate, family, data, _EXACT_AT_ZERO, modes), np.append(theta[:-1], 0.0), search)
    return Integrated(replace(pooled, n_iter=n_iter + pooled.n_iter), free, _EXACT_AT_ZERO, modes)


def _from_pilot(
    family: Family, data: SpellData, theta: np.ndarray, free: np.ndarray, control: Control
) -> Integrated | None:
    """A few thousand spells of a large panel give a start, and show which grid is fine enough. None if that fails."""
    nth = data.n_spells // _PILOT_SPELLS
    if nth < 4:
        return None
    pilot = _refine(family, data.every(nth), theta, free, replace(control, verbose=0, max_iter=30))
    if not pilot.maximum.converged or pilot.maximum.drifting.any():
        return None
    modes = np.zeros(data.n_spells)
    rough = climb(family, data, pilot.maximum.theta, free, Grid(0), modes, control, small_step=0.2)
    grid = Grid(max(pilot.grid.level - 1, 1))  # the one that the pilot's last grid confirmed
    maximum = climb(family, data, rough.theta, free, grid, modes, control, small_step=50 * np.sqrt(control.tol))
    if not maximum.converged:
        return None
    return Integrated(replace(maximum, n_iter=rough.n_iter + maximum.n_iter), free, grid, modes)


def _refine(family: Family, data: SpellData, theta: np.ndarray, free: np.ndarray, control: Control) -> Integrated:
    """The grid gets finer as the steps get smaller. It is fine enough once a finer one changes no estimate."""
    modes = np.zeros(data.n_spells)
    n_iter = 0
    for level in range(_FINEST_LEVEL + 1):
        remaining = replace(control, max_iter=min(control.max_iter - n_iter, _STEPS_ON_A_GRID))
        small_step = max(0.2 / 100**level, np.sqrt(control.tol))
        maximum = climb(family, data, theta, free, Grid(level), modes, remaining, small_step)
        theta = maximum.theta
        n_iter += maximum.n_iter
        converged = level > 0 and maximum.converged and maximum.first_step < 3 * np.sqrt(control.tol)
        if converged or n_iter >= control.max_iter or not 1 / LARGEST_SIGMA < theta[-1] < LARGEST_SIGMA:
            break
    return Integrated(replace(maximum, n_iter=n_iter, converged=converged), free, Grid(level), modes)


def climb(
    family: Family,
    data: SpellData,
    theta: np.ndarray,
    free: np.ndarray,
    grid: Grid,
    modes: np.ndarray,
    control: Control,
    small_step: float,
) -> Maximum:
    """Newton's method on one grid."""
    control.announce(f"Integrating on grid {grid.level}")
    bounds = np.append(np.full(data.n_parameters, np.inf), np.log(LARGEST_SIGMA))
    search = Search(free, data.weights.sum(), control, small_step, noise=np.exp(-grid.depth), bounds=bounds)
    likelihood = partial(_in_log_sigma, partial(integrate, family, data, grid, modes))
    maximum = maximise(likelihood, np.append(theta[:-1], np.log(theta[-1])), search)
    return replace(maximum, theta=np.append(maximum.theta[:-1], np.exp(maximum.theta[-1])))


def _in_log_sigma(likelihood: Likelihood, theta: np.ndarray) -> Derivatives:
    """The search moves log σ. In σ itself the slope at zero is always zero, and would pass for a maximum."""
    sigma = np.exp(theta[-1])
    at = likelihood(np.append(theta[:-1], sigma))
    scale = np.append(np.ones(len(theta) - 1), sigma)
    information = at.information * np.outer(scale, scale)
    information[-1, -1] -= sigma * at.gradient[-1]
    return Derivatives(at.loglik, at.gradient * scale, information)


def integrate(family: Family, data: SpellData, grid: Grid, modes: np.ndarray, theta: np.ndarray) -> Derivatives:
    def of_block(spells: slice) -> tuple[float, np.ndarray, np.ndarray]:
        loglik = 0.0
        gradient = np.zeros(len(theta))
        information = np.zeros((len(theta), len(theta)))
        for posterior in posteriors(family, data, spells, theta, grid, modes):
            part = posterior.derivatives()
            loglik += part.loglik
            gradient += part.gradient
            information += part.information
        return loglik, gradient, information

    with np.errstate(over="ignore", invalid="ignore"):  # a wild step, which the line search will refuse
        return Derivatives(*total(of_block, data.blocks))
