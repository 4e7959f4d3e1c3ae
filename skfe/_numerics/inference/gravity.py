"""Weidner and Zylkin's (2021) bias of the Poisson model with effects for the pair and for each country's years.

The pair's effect leaves no bias of its own. But it ties a pair's periods together, so that the noise in a country's
effects no longer cancels.
"""

from typing import NamedTuple

import numpy as np

from skfe._core.problem import Problem
from skfe._core.shards import Shards, Sharing
from skfe._numerics.inference.information import Information
from skfe._numerics.projection.normalisation import link_effects


class Role(NamedTuple):
    """The exporters' effect or the importers', by the problem's levels."""

    level: np.ndarray  # of each complete row
    country: np.ndarray  # of each level, and of each of the pairs' levels


class GravityLayout(NamedTuple):
    pair: np.ndarray  # each complete row's level
    roles: tuple[Role, ...]
    sharing: Sharing


def find_network(problem: Problem, pair_effect: int) -> GravityLayout | None:
    """The network, if the three effects are those of a gravity model with this one for the pair.

    Their codes tell, whatever the columns are called: a country is what connects pairs through one of the other
    effects, and a period is what connects those two.
    """
    links = link_effects(problem, np.ones(problem.n_rows, bool), np.ones(problem.n_levels, bool))
    others = tuple(k for k in range(3) if k != pair_effect)
    roles = tuple(Role(problem.codes[k], links[min(k, pair_effect), max(k, pair_effect)].component) for k in others)
    periods = links[others[0], others[1]]

    pairs = slice(problem.bounds[pair_effect], problem.bounds[pair_effect + 1])
    exporter, importer = (role.country[pairs] for role in roles)
    of_levels = [role.country[problem.bounds[k] : problem.bounds[k + 1]] for k, role in zip(others, roles)]
    has_several_of_each = all(np.ptp(own) > 0 for own in (*of_levels, periods.component[periods.later]))
    countries_tell_the_pair = len(np.unique(exporter * problem.n_levels + importer)) == len(exporter)
    if problem.shards.all(has_several_of_each and countries_tell_the_pair):
        return GravityLayout(problem.codes[pair_effect], roles, problem.sharing)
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
    pushes = [v @ _invert(*own) for v, own in zip(residuals, zip(totals, overlaps))]
    squares = shards.sum(np.array([push.T @ push for push in pushes]))
    return [push - theta @ square for push, theta, square in zip(pushes, shares, squares)]


def _invert(totals: np.ndarray, overlap: np.ndarray) -> np.ndarray:
    root = np.sqrt(np.where(totals > 0, totals, 1.0))
    values, vectors = np.linalg.eigh((np.diag(totals) - overlap) / root / root[:, None])  # whatever a period's size
    vectors = vectors[:, values > 1e-10] / root[:, None]
    return vectors / values[values > 1e-10] @ vectors.T
