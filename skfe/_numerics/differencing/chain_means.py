"""A spell's partial effects, Σₖ dₖaₖ Σₜ E[Δₜ | αₖ]. The expectation runs over the states, a Markov chain."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skfe._numerics.differencing.batches import Batch, Loadings, RowLikelihoods
from skfe._numerics.differencing.moments import Moments
from skfe._numerics.partial_effects.deltas import Deltas
from skfe._numerics.short_panel.posterior_means import EffectSums

_LEAST_WEIGHT = 1e-150  # Δ comes weighted, and is divided by its weight again


class GroupMeans(NamedTuple):
    """The partial effects to average."""

    deltas: Sequence[Deltas]  # for each state
    group_weights: Sequence[np.ndarray]  # for each group, by row


class _Chain(NamedTuple):
    """Each by (spells, nodes, periods, state)."""

    chance_of_state: np.ndarray
    chance_of_event: np.ndarray
    density: np.ndarray  # of that chance in the index


def sum_chain_effects(
    batch: Batch,
    loadings: Loadings,
    index: np.ndarray,
    likelihoods: RowLikelihoods,
    moments: Moments,
    means: GroupMeans,
) -> list[EffectSums]:
    """For each group. The Jacobian is in the parameters of the loadings."""
    chain = _follow_chain(batch, likelihoods)
    n_spells, n_effects = len(batch.spells), len(means.deltas[0])
    rows = np.broadcast_to(batch.rows[:, None], index.shape[:3]).ravel()
    groups = []
    for weights in means.group_weights:
        row_weights = weights[batch.rows][:, None, :, None]
        mass = row_weights * moments.masses[..., None, None] * chain.chance_of_state
        mass[abs(mass) < _LEAST_WEIGHT] = _LEAST_WEIGHT
        terms = [
            deltas.on(rows, index[..., state].ravel(), mass[..., state].ravel())
            for state, deltas in enumerate(means.deltas)
        ]
        shape = (n_effects, *index.shape)
        delta = np.stack([of_state.delta for of_state in terms], axis=-1).reshape(shape) * (row_weights / mass)
        slopes = np.stack([of_state.first for of_state in terms], axis=-1).reshape(shape).sum(axis=2)
        if len(terms) > 1:
            slopes += np.einsum("ik,eiktl->eitl", moments.masses, _through_later_lags(delta, chain))

        by_node = np.einsum("eiktl,iktl->iek", delta, chain.chance_of_state)
        in_directions = by_node @ moments.mass_slopes
        in_directions += slopes.reshape(n_effects, n_spells, -1).swapaxes(0, 1) @ loadings.of_indices
        groups.append(
            EffectSums(
                by_spell=np.vecdot(by_node, moments.masses[:, None]),
                jacobian=(in_directions @ loadings.of_directions).sum(axis=0),
                gradient=np.sum([of_state.gradient for of_state in terms], axis=0),
            )
        )
    return groups


def _follow_chain(batch: Batch, likelihoods: RowLikelihoods) -> _Chain:
    """The states 2m and 2m + 1 differ in their oldest outcome. A zero takes both to m, and an event to m + half."""
    chance_of_event = np.exp(likelihoods.log_chances[..., 1])
    n_periods, n_states = chance_of_event.shape[2:]
    half = n_states // 2
    chance_of_state = np.zeros(chance_of_event.shape)
    chance_of_state[..., batch.initial] = 1.0
    for t in range(n_periods - 1):
        for m in range(half):
            even, odd = chance_of_state[:, :, t, 2 * m], chance_of_state[:, :, t, 2 * m + 1]
            to_event = even * chance_of_event[:, :, t, 2 * m] + odd * chance_of_event[:, :, t, 2 * m + 1]
            chance_of_state[:, :, t + 1, m], chance_of_state[:, :, t + 1, m + half] = even + odd - to_event, to_event
    return _Chain(chance_of_state, chance_of_event, chance_of_event * likelihoods.scores[..., 1])


def _through_later_lags(delta: np.ndarray, chain: _Chain) -> np.ndarray:
    """How an index moves the later periods' Δ, by moving the chance of their states."""
    n_periods, n_states = delta.shape[-2:]
    half = n_states // 2
    of_event = np.zeros(delta.shape)  # what an event in a period and a state adds to all later periods
    ahead = [delta[..., -1, state] for state in range(n_states)]  # the expected sum of Δ from a state on
    for t in range(n_periods - 2, -1, -1):
        later, ahead = ahead, []
        for m in range(half):
            gain = later[m + half] - later[m]
            for state in (2 * m, 2 * m + 1):
                of_event[..., t, state] = gain
                ahead.append(delta[..., t, state] + later[m] + chain.chance_of_event[..., t, state] * gain)
    of_event *= chain.chance_of_state * chain.density
    return of_event
