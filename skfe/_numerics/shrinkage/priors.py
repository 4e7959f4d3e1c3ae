"""A normal prior for the levels of an effect, by maximum likelihood on their grids, and the posteriors under it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from skfe._core.jit import Matrix, MatrixOut, Run, scalar, summing_kernel
from skfe._core.shards import Shards
from skfe._core.threads import each
from skfe._families.elementary import exp
from skfe._families.family import Mixture
from skfe._numerics.short_panel.dense_newton import Search, maximise
from skfe._numerics.short_panel.spell_data import Derivatives
from skfe._numerics.shrinkage.level_likelihoods import N_NODES, LevelGrids
from skfe._numerics.solve.steps import Control

N_POINTS = 5  # of the rule that stands for a posterior. It has the posterior's first nine moments.
_LEAST_SIGMA, _MOST_SIGMA = 0.01, 15.0
_MOST_GROWTH = 2.0  # of σ on one set of grids, which were placed for the σ before
_WEAK_PRECISION = 1e-3  # holds δ finite if, say, all who start with an event keep it
_LEVELS_AT_ONCE = 8192


@dataclass(frozen=True)
class Prior:
    """α = δ′z + σu."""

    z: np.ndarray  # (variables, levels), standardised, with a constant first
    delta: np.ndarray
    sigma: float

    @property
    def centres(self) -> np.ndarray:
        return self.delta @ self.z


class PosteriorMoments(NamedTuple):
    """Of u, for each level."""

    loglik: np.ndarray
    first: np.ndarray
    second: np.ndarray
    third: np.ndarray
    fourth: np.ndarray


def fit_prior(grids: LevelGrids, start: Prior, shards: Shards) -> Prior:
    """`shards` have the other levels. The parameters are the changes of δ, in units of σ, and of log σ."""

    def to_prior(theta: np.ndarray) -> Prior:
        return Prior(start.z, start.delta + start.sigma * theta[:-1], start.sigma * math.exp(theta[-1]))

    def likelihood(theta: np.ndarray) -> Derivatives:
        prior = to_prior(np.append(theta[:-1], np.clip(theta[-1], -5, 5)))
        loglik, m1, m2, m3, m4 = find_moments_of_u(grids, prior)
        z = start.z * (start.sigma / prior.sigma)
        information = np.empty((len(theta), len(theta)))
        information[:-1, :-1] = (z * (1 - (m2 - m1 * m1))) @ z.T
        information[-1, :-1] = information[:-1, -1] = z @ (2 * m1 - (m3 - m1 * m2))
        information[-1, -1] = np.sum(2 * m2 - (m4 - m2 * m2))
        total, gradient, information = shards.sum((loglik.sum(), np.append(z @ m1, np.sum(m2 - 1)), information))

        slopes = np.arange(1, len(prior.delta))
        gradient[slopes] -= _WEAK_PRECISION * start.sigma * prior.delta[1:]
        information[slopes, slopes] += _WEAK_PRECISION * start.sigma**2
        return Derivatives(total - _WEAK_PRECISION * prior.delta[1:] @ prior.delta[1:] / 2, gradient, information)

    n_parameters = len(start.delta) + 1
    bounds = np.append(np.full(n_parameters - 1, 2.0), math.log(_MOST_GROWTH))
    search = Search(
        np.ones(n_parameters, bool), shards.sum(len(grids.first)), Control(max_iter=15), 0.02, bounds=bounds
    )
    found = to_prior(np.clip(maximise(likelihood, np.zeros(n_parameters), search).theta, -bounds, bounds))
    return Prior(found.z, found.delta, float(np.clip(found.sigma, _LEAST_SIGMA, _MOST_SIGMA)))


def find_moments_of_u(grids: LevelGrids, prior: Prior) -> PosteriorMoments:
    moments = np.empty((len(grids.first), 5))
    _for_all_levels(_sum_powers, grids, prior, moments)
    return PosteriorMoments(moments[:, 0] - math.log(prior.sigma), *moments.T[1:])


def posteriors_on(grids: LevelGrids, prior: Prior) -> Mixture:
    """Each level's posterior of α, with the shape (levels, nodes)."""
    nodes = grids.first[:, None] + grids.step[:, None] * np.arange(N_NODES)
    u = (nodes - prior.centres[:, None]) / prior.sigma
    return Mixture(nodes, special.softmax(grids.loglik - u**2 / 2, axis=1))


def summarise_posteriors(grids: LevelGrids, prior: Prior) -> Mixture:
    """Gauss' rule for each level's posterior of α, with the shape (levels, points)."""
    rules = np.empty((len(grids.first), 2 * N_POINTS))
    _for_all_levels(_find_gauss_rules, grids, prior, rules)
    return Mixture(prior.centres[:, None] + prior.sigma * rules[:, :N_POINTS], rules[:, N_POINTS:].copy())


def _for_all_levels(kernel: Callable[..., None], grids: LevelGrids, prior: Prior, out: np.ndarray) -> None:
    first, step = (grids.first - prior.centres) / prior.sigma, grids.step / prior.sigma

    def fill(start: int) -> None:
        levels = slice(start, start + _LEVELS_AT_ONCE)
        kernel(grids.loglik[levels], first[levels], step[levels], np.empty((3, N_NODES)), out[levels])

    each(fill, range(0, len(first), _LEVELS_AT_ONCE))


@scalar
def _weigh(loglik: np.ndarray, i: int, first: float, step: float, work: np.ndarray) -> float:
    """Write a level's nodes and masses to the first two rows of `work`. Returns the log of the integrand's sum."""
    peak, total = -1e300, 0.0
    for k in range(work.shape[1]):
        work[0, k] = first + np.int32(k) * step
        work[1, k] = loglik[i, k] - work[0, k] ** 2 / 2
        peak = work[1, k] if work[1, k] > peak else peak
    for k in range(work.shape[1]):
        work[1, k] = exp(work[1, k] - peak) + 1e-14  # so that no posterior has fewer nodes than a rule has points
        total += work[1, k]
    for k in range(work.shape[1]):
        work[1, k] *= 1 / total
    return peak + math.log(total)


@summing_kernel
def _sum_powers(loglik: Matrix, first: Run, step: Run, work: MatrixOut, out: MatrixOut) -> None:
    for i in range(len(first)):
        out[i, 0] = _weigh(loglik, i, first[i], step[i], work)
        m1 = m2 = m3 = m4 = 0.0
        for k in range(work.shape[1]):
            u, mass = work[0, k], work[1, k]
            m1 += mass * u
            m2 += mass * u * u
            m3 += mass * u * u * u
            m4 += mass * u * u * u * u
        out[i, 1], out[i, 2], out[i, 3], out[i, 4] = m1, m2, m3, m4


@summing_kernel
def _find_gauss_rules(loglik: Matrix, first: Run, step: Run, work: MatrixOut, out: MatrixOut) -> None:
    """The points are the roots of the posterior's orthogonal polynomial, whose recurrence comes from Stieltjes' method.

    All is in steps of the grid. Newton's method finds the roots from the greatest down, dividing out those it has.
    """
    shifts, ratios, norms = np.empty(N_POINTS), np.empty(N_POINTS), np.empty(N_POINTS)
    for i in range(len(first)):
        _weigh(loglik, i, first[i], step[i], work)
        for k in range(work.shape[1]):
            work[0, k], work[2, k] = 1.0, 0.0  # the polynomial of this degree, and the one before
        for degree in range(N_POINTS):
            norm = moment = 0.0
            for k in range(work.shape[1]):
                norm += work[1, k] * work[0, k] ** 2
                moment += work[1, k] * work[0, k] ** 2 * np.int32(k)
            shift, ratio = moment / norm, norm / norms[degree - 1] if degree else 0.0
            shifts[degree], ratios[degree], norms[degree] = shift, ratio, norm
            for k in range(work.shape[1]):
                work[0, k], work[2, k] = (np.int32(k) - shift) * work[0, k] - ratio * work[2, k], work[0, k]

        x = N_NODES - 1.0
        for point in range(N_POINTS):
            change, squares = 1.0, 0.0
            while abs(change) > 1e-6:
                value, before, slope, slope_before, squares = 1.0, 0.0, 0.0, 0.0, 0.0
                for degree in range(N_POINTS):
                    squares += value * value / norms[degree]
                    slope, slope_before = value + (x - shifts[degree]) * slope - ratios[degree] * slope_before, slope
                    value, before = (x - shifts[degree]) * value - ratios[degree] * before, value
                for found in range(point):
                    slope -= value / (x - out[i, found])
                change = value / slope
                x -= change
            out[i, point], out[i, N_POINTS + point] = x, 1 / squares
            x -= 0.5  # a node lies between any two roots
        total = out[i, N_POINTS:].sum()
        for point in range(N_POINTS):
            out[i, point] = first[i] + step[i] * out[i, point]
            out[i, N_POINTS + point] /= total
