"""Solves the sum of the spells' moments for zero, by Newton's method from the pilot."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from skfe._core.threads import total
from skfe._numerics.differencing.batches import Batch, row_likelihoods
from skfe._numerics.differencing.chain_means import GroupMeans, sum_chain_effects
from skfe._numerics.differencing.moments import find_moments
from skfe._numerics.short_panel.posterior_means import EffectSums
from skfe._numerics.solve.steps import Control

_MOST_BLOCKS = 64  # each adds up a Jacobian of its own
_MANY_PARAMETERS = 200
_WELL_CONDITIONED = 1e-11  # the least reciprocal of a condition number
_MOST_STEPS = 40
_MOST_HALVINGS = 6
_LONGEST_STEP = 1.0  # the parameters are of order one
_SHORTEST_TELLING = 3  # rows of a spell that tell the lags' coefficients. In simulations more lags need no more.


class Equations(NamedTuple):
    """The weighted moments at some θ."""

    by_spell: np.ndarray  # (spells, parameters)
    jacobian: np.ndarray  # of their sum
    of_short_spells: np.ndarray  # the part of that which comes from spells too short to tell the lag's coefficient
    groups: list[EffectSums]  # empty unless the partial effects were asked for


@dataclass(frozen=True)
class Root:
    theta: np.ndarray
    at: Equations  # one small step before θ
    inverse: np.ndarray  # of minus their Jacobian
    n_iter: int
    converged: bool


def sum_moments(
    batches: list[Batch], weights: np.ndarray, theta: np.ndarray, group_means: GroupMeans | None
) -> Equations:
    """One pass over the spells, which have these weights."""
    n_parameters = len(theta)
    by_spell = np.zeros((len(weights), n_parameters))
    n_groups, n_effects = (len(group_means.group_weights), len(group_means.deltas[0])) if group_means else (0, 0)
    effects = np.zeros((n_groups, len(weights), n_effects))

    def of_block(block: list[Batch]) -> tuple[np.ndarray, ...]:
        jacobians = np.zeros((2, n_parameters, n_parameters))  # of the long spells, and of the short ones
        effect_jacobians = np.zeros((n_groups, n_effects, n_parameters))
        gradients = np.zeros((n_groups, n_effects, len(block[0].setting.problem.columns)))
        for batch in block:
            loadings = batch.loadings()
            index = batch.index(loadings, theta)
            likelihoods = row_likelihoods(batch.setting.family, index)
            moments = find_moments(batch, loadings, likelihoods)

            parameters = loadings.parameters
            weighted = weights[batch.spells, None, None] * loadings.of_directions
            by_spell[np.ix_(batch.spells, parameters)] = (moments.values[:, None] @ weighted)[:, 0]
            jacobian = np.tensordot(weighted, moments.jacobian @ loadings.of_directions, axes=([0, 1], [0, 1]))
            jacobians[int(batch.rows.shape[1] < _SHORTEST_TELLING)][np.ix_(parameters, parameters)] += jacobian
            if group_means:
                for g, sums in enumerate(sum_chain_effects(batch, loadings, index, likelihoods, moments, group_means)):
                    effects[g, batch.spells] = sums.by_spell
                    effect_jacobians[g][:, parameters] += sums.jacobian
                    gradients[g] += sums.gradient
        return jacobians, effect_jacobians, gradients

    n_blocks = min(len(batches), _MOST_BLOCKS, max(2, 20_000_000 // max(n_parameters, 1) ** 2))
    jacobians, effect_jacobians, gradients = total(of_block, [batches[k::n_blocks] for k in range(n_blocks)])
    groups = [EffectSums(*parts) for parts in zip(effects, effect_jacobians, gradients)]
    return Equations(by_spell, jacobians.sum(axis=0), jacobians[1], groups)


def find_root(equations: Callable[[np.ndarray, bool], Equations], free: np.ndarray, control: Control) -> Root:
    """`equations` takes θ, and whether to average the partial effects as well. That is for the last pass.

    The error left after a step is less than its square, and the estimator depends far more than that on its pilot. So
    the search ends with a step below 30√tol, and expects to when the step before was small enough.
    """
    last_step = 30 * np.sqrt(control.tol)
    theta = np.zeros(len(free))
    at, is_averaged = equations(theta, False), False
    for n_iter in range(1, min(control.max_iter, _MOST_STEPS) + 1):
        inverse = _invert(at.jacobian, free)
        step = inverse @ at.by_spell.sum(axis=0)
        size = np.linalg.norm(step)
        control.announce(f"  step {n_iter}: change {size:.1e}")
        if size < last_step and is_averaged:
            return Root(theta + step, at, inverse, n_iter, converged=True)

        step /= max(1, size / _LONGEST_STEP)
        is_averaged = size < 4 * np.sqrt(last_step)
        for _ in range(_MOST_HALVINGS):
            trial = equations(theta + step, is_averaged)
            if size < last_step or np.linalg.norm(inverse @ trial.by_spell.sum(axis=0)) < size:
                break
            step /= 2
        else:
            break
        theta, at = theta + step, trial
    at = equations(theta, True)
    return Root(theta, at, _invert(at.jacobian, free), n_iter, converged=False)


def _invert(jacobian: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Minus its inverse among the free parameters. A direction without information gets a huge variance."""
    inverse = np.zeros_like(jacobian)
    among_free = -jacobian[np.ix_(free, free)]
    if len(among_free) > _MANY_PARAMETERS:  # elimination is much quicker, where every direction has information
        factors, pivots, failed = lapack.dgetrf(among_free)
        if not failed and lapack.dgecon(factors, np.linalg.norm(among_free, 1))[0] > _WELL_CONDITIONED:
            inverse[np.ix_(free, free)] = lapack.dgetrs(factors, pivots, np.eye(len(factors)))[0]
            return inverse
    left, values, right = np.linalg.svd(among_free)
    inverse[np.ix_(free, free)] = right.T / np.maximum(values, 1e-13 * values.max(initial=1e-100)) @ left.T
    return inverse
