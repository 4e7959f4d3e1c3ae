"""Averages a probability over the fitted levels of the effects that a row has not been seen in."""

from collections.abc import Sequence

import numpy as np

from skfe._solve.links import log_probabilities

_MOST_NODES, _BIN_WIDTH = 512, 0.05
_CHUNK = 1 << 20  # rows times nodes

Mixture = tuple[np.ndarray, np.ndarray]  # values and their probabilities


def sum_of_draws(effects: Sequence[np.ndarray]) -> Mixture:
    """The distribution of a sum with one random level from each effect."""
    nodes, masses = np.zeros(1), np.ones(1)
    for levels in effects:
        own_nodes, own_masses = _compress(levels, np.full(len(levels), 1 / len(levels)))
        nodes, masses = _compress(np.add.outer(nodes, own_nodes).ravel(), np.outer(masses, own_masses).ravel())
    return nodes, masses


def _compress(nodes: np.ndarray, masses: np.ndarray) -> Mixture:
    """Two-point Gauss quadrature within narrow bins. It keeps three moments, so a probability moves by under 1e-8."""
    if len(nodes) <= _MOST_NODES:
        return nodes, masses
    _, bins = np.unique(np.floor(nodes / _BIN_WIDTH), return_inverse=True)
    mass = np.bincount(bins, masses)
    mean = np.bincount(bins, masses * nodes) / mass
    variance, third = (np.bincount(bins, masses * (nodes - mean[bins]) ** power) / mass for power in (2, 3))
    centre = third / (2 * np.maximum(variance, 1e-24))
    reach = np.sqrt(centre**2 + variance) + 1e-300
    upper = np.clip((1 - centre / reach) / 2, 0, 1)
    return np.append(mean + centre + reach, mean + centre - reach), np.append(mass * upper, mass * (1 - upper))


def log_mean_probabilities(link: int, index: np.ndarray, mixture: Mixture) -> np.ndarray:
    """The logs of the mean of 1 − F and of F over the mixture, shape (2, rows)."""
    nodes, masses = mixture
    if len(nodes) == 1:
        return log_probabilities(link, index + nodes[0])
    out, size = np.empty((2, len(index))), max(1, _CHUNK // len(nodes))
    for first in range(0, len(index), size):
        logs = log_probabilities(link, np.add.outer(index[first : first + size], nodes).ravel()).reshape(
            2, -1, len(nodes)
        )
        peak = logs.max(axis=2)
        out[:, first : first + size] = peak + np.log(np.exp(logs - peak[:, :, None]) @ masses)
    return out
