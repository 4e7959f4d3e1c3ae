"""The distribution of the effects that a row has not been seen in: that of their fitted levels, or a normal one."""

from collections.abc import Sequence

import numpy as np

from skfe._families.family import Family, Mixture
from skfe._numerics.short_panel.grids import sharpness

_MOST_NODES = 512
_BIN_WIDTH = 0.05


def sum_of_draws(effects: Sequence[np.ndarray]) -> Mixture:
    """The distribution of a sum with one random level from each effect."""
    total = Mixture(nodes=np.zeros(1), masses=np.ones(1))
    for levels in effects:
        draw = _compress(levels, np.full(len(levels), 1 / len(levels)))
        total = _compress(np.add.outer(total.nodes, draw.nodes).ravel(), np.outer(total.masses, draw.masses).ravel())
    return total


def normal_mixture(sigma: float, family: Family) -> Mixture:
    """An even grid, close enough for the sharper of the normal law and the link."""
    spacing = 0.7 / np.hypot(1, sigma * sharpness(family))
    u = spacing * np.arange(-np.ceil(6 / spacing), np.ceil(6 / spacing) + 1)
    density = np.exp(-u * u / 2)
    return Mixture(sigma * u, density / density.sum())


def _compress(nodes: np.ndarray, masses: np.ndarray) -> Mixture:
    """Two-point Gauss quadrature within narrow bins. It keeps three moments, so a probability changes by under 1e-8."""
    if len(nodes) <= _MOST_NODES:
        return Mixture(nodes, masses)
    _, bins = np.unique(np.floor(nodes / _BIN_WIDTH), return_inverse=True)
    mass = np.bincount(bins, masses)
    mean = np.bincount(bins, masses * nodes) / mass
    variance = np.bincount(bins, masses * (nodes - mean[bins]) ** 2) / mass
    third_moment = np.bincount(bins, masses * (nodes - mean[bins]) ** 3) / mass
    centre = third_moment / (2 * np.maximum(variance, 1e-24))
    reach = np.sqrt(centre**2 + variance) + 1e-300
    upper_share = np.clip((1 - centre / reach) / 2, 0, 1)
    return Mixture(
        nodes=np.append(mean + centre + reach, mean + centre - reach),
        masses=np.append(mass * upper_share, mass * (1 - upper_share)),
    )
