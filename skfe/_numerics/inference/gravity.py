"""Weidner and Zylkin's (2021) bias of the Poisson model with effects for the pair and for each country's years.

The pair's effect leaves no bias of its own. But it ties a pair's periods together, so that the noise in a country's
effects no longer cancels.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from skfe._core.problem import Problem
from skfe._core.shards import Shards, Sharing
from skfe._numerics.inference.information import Information
from skfe._numerics.projection.normalisation import Links


class Role(NamedTuple):
    """The exporters' effect or the importers', by the problem's levels."""

    level: np.ndarray  # of each complete row
    country: np.ndarray  # of each level, and of each of the pairs' levels


class GravityLayout(NamedTuple):
    pair_effect: int
    pair: np.ndarray  # each complete row's level
    roles: tuple[Role, ...]
    sharing: Sharing


def find_gravity_layout(problem: Problem, links: Links, candidates: Sequence[int]) -> GravityLayout | None:
    """The layout, if the three effects are those of a gravity model with one of the `candidates` for the pair.

    Their codes tell, whatever the columns are called: a country is what connects pairs through one of the other
    effects, and a period is what connects those two.
    """
    levels_of = [slice(first, stop) for first, stop in pairwise(problem.bounds)]
    for pair in candidates:
        others = [k for k in range(3) if k != pair]
        roles = tuple(Role(problem.codes[k], links[min(k, pair), max(k, pair)].component) for k in others)
        periods = links[others[0], others[1]]
        exporter, importer = (role.country[levels_of[pair]] for role in roles)
        countries = [role.country[levels_of[k]] for k, role in zip(others, roles)]
        has_several_of_each = all(np.ptp(labels) > 0 for labels in (*countries, periods.component[periods.later]))
        countries_tell_the_pair = len(np.unique(exporter * problem.n_levels + importer)) == len(exporter)
        if problem.shards.all(has_several_of_each and countries_tell_the_pair):
            return GravityLayout(pair, problem.codes[pair], roles, problem.sharing)
    return None


def gravity_bias_weights(information: Information, network: GravityLayout) -> np.ndarray:
    """c, such that the score's bias is −Σ c·MZ."""
    rows = information.sample.rows
    pair = network.pair[rows]
    bias_weight = np.zeros(len(rows))
    for role in network.roles:
        # A table with a row for each pair, country by country, and a column for each of the country's periods.
        level = role.level[rows]
        n_levels = len(role.country)
        is_used = network.sharing.merge(np.logical_or, np.bincount(level, minlength=n_levels) > 0)
        column, n_periods = _places_by_country(np.flatnonzero(is_used), role.country)
        line, n_pairs = _places_by_country(np.flatnonzero(np.bincount(pair)), role.country)
        line += (np.cumsum(n_pairs) - n_pairs)[role.country]
        shape = (n_pairs.sum(), n_periods.max())
        cell = line[pair] * shape[1] + column[level]
        mu = np.bincount(cell, information.omega, shape[0] * shape[1]).reshape(shape)
        residuals = np.bincount(cell, information.score, shape[0] * shape[1]).reshape(shape)

        cuts = np.cumsum(n_pairs[n_periods > 0])[:-1]
        table = np.vstack(_by_country(np.split(mu, cuts), np.split(residuals, cuts), network.sharing.shards))
        n_countries = len(cuts) + 1
        bias_weight += n_countries / max(n_countries - 1, 1) * table.ravel()[cell]
    return information.omega * bias_weight


def _places_by_country(levels: np.ndarray, country: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The number of each of these levels among those of its country, and how many each country has."""
    levels = levels[np.argsort(country[levels], kind="stable")]
    sizes = np.bincount(country[levels], minlength=len(country))
    places = np.zeros(len(country), np.intp)
    places[levels] = np.arange(len(levels)) - (np.cumsum(sizes) - sizes)[country[levels]]
    return places, sizes


def _by_country(mus: list[np.ndarray], residuals: list[np.ndarray], shards: Shards) -> list[np.ndarray]:
    """Qv − Q(Σvv′)Qθ for each pair of each country, with a column for each period. Q inverts Σ(diag μ − μθ′)."""
    shares = [mu / mu.sum(axis=1, keepdims=True) for mu in mus]
    totals = shards.sum(np.array([mu.sum(axis=0) for mu in mus]))
    overlaps = shards.sum(np.array([mu.T @ theta for mu, theta in zip(mus, shares)]))
    steps = [v @ _invert(total, overlap) for v, total, overlap in zip(residuals, totals, overlaps)]
    squares = shards.sum(np.array([step.T @ step for step in steps]))
    return [step - theta @ square for step, theta, square in zip(steps, shares, squares)]


def _invert(totals: np.ndarray, overlap: np.ndarray) -> np.ndarray:
    root = np.sqrt(np.where(totals > 0, totals, 1.0))
    values, vectors = np.linalg.eigh((np.diag(totals) - overlap) / root / root[:, None])  # whatever a period's size
    vectors = vectors[:, values > 1e-10] / root[:, None]
    return vectors / values[values > 1e-10] @ vectors.T
