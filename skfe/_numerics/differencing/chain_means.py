"""A spell's partial effects, Σₖ dₖaₖ Σₜ E[Δₜ | αₖ]. The expectation runs over the lagged outcome, a Markov chain."""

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

    deltas: Sequence[Deltas]  # for each value of the lag
    group_weights: Sequence[np.ndarray]  # for each group, by row


class _Chain(NamedTuple):
    """Each by (spells, nodes, periods, lag)."""

    chance_of_lag: np.ndarray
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
        mass = row_weights * moments.masses[..., None, None] * chain.chance_of_lag
        mass[abs(mass) < _LEAST_WEIGHT] = _LEAST_WEIGHT
        terms = [
            deltas.on(rows, index[..., lag].ravel(), mass[..., lag].ravel()) for lag, deltas in enumerate(means.deltas)
        ]
        shape = (n_effects, *index.shape)
        delta = np.stack([of_lag.delta for of_lag in terms], axis=-1).reshape(shape) * (row_weights / mass)
        slopes = np.stack([of_lag.first for of_lag in terms], axis=-1).reshape(shape).sum(axis=2)
        if len(terms) > 1:
            slopes += np.einsum("ik,eiktl->eitl", moments.masses, _through_later_lags(delta, chain))

        by_node = np.einsum("eiktl,iktl->iek", delta, chain.chance_of_lag)
        in_directions = by_node @ moments.mass_slopes
        in_directions += slopes.reshape(n_effects, n_spells, -1).swapaxes(0, 1) @ loadings.of_indices
        groups.append(
            EffectSums(
                by_spell=np.vecdot(by_node, moments.masses[:, None]),
                jacobian=(in_directions @ loadings.of_directions).sum(axis=0),
                gradient=np.sum([of_lag.gradient for of_lag in terms], axis=0),
            )
        )
    return groups


def _follow_chain(batch: Batch, likelihoods: RowLikelihoods) -> _Chain:
    chance_of_event = np.exp(likelihoods.log_chances[..., 1])
    chance_of_lag = np.ones(chance_of_event.shape)
    if chance_of_event.shape[3] > 1:
        lag = np.full(chance_of_event.shape[:2], float(batch.initial))
        for t in range(chance_of_event.shape[2]):
            chance_of_lag[:, :, t, 0], chance_of_lag[:, :, t, 1] = 1 - lag, lag
            lag = (1 - lag) * chance_of_event[:, :, t, 0] + lag * chance_of_event[:, :, t, 1]
    return _Chain(chance_of_lag, chance_of_event, chance_of_event * likelihoods.scores[..., 1])


def _through_later_lags(delta: np.ndarray, chain: _Chain) -> np.ndarray:
    """How an index moves the later periods' Δ, by moving the chance of their lags."""
    persistence = chain.chance_of_event[..., 1] - chain.chance_of_event[..., 0]
    of_lag = delta[..., 1] - delta[..., 0]
    of_event = np.zeros(of_lag.shape)  # what an event in a period adds to all later ones
    for t in range(of_lag.shape[-1] - 1, 0, -1):
        of_event[..., t - 1] = of_lag[..., t] + persistence[..., t] * of_event[..., t]
    return of_event[..., None] * (chain.chance_of_lag * chain.density)
