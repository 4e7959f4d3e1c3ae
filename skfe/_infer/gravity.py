"""Weidner and Zylkin's (2021) bias of the Poisson model with effects for the pair and for each country's years.

The pair's effect leaves no bias of its own. But it ties a pair's periods together, so that the noise in a country's
effects no longer cancels.
"""

from typing import NamedTuple

import numpy as np

from skfe._arrays.problem import Problem
from skfe._effects.normalisation import link_effects
from skfe._infer.information import Information


class Role(NamedTuple):
    """The exporters' effect or the importers', by the problem's levels."""

    level: np.ndarray  # of each complete row
    country: np.ndarray  # of each level, and of each of the pairs' levels


class Network(NamedTuple):
    pair: np.ndarray  # each complete row's level
    roles: tuple[Role, ...]


def find_network(problem: Problem, pair_effect: int) -> Network | None:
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
    has_several_of_each = all(np.ptp(own) > 0 for own in (exporter, importer, periods.component[periods.later]))
    countries_tell_the_pair = len(np.unique(exporter * problem.n_levels + importer)) == len(exporter)
    return Network(problem.codes[pair_effect], roles) if has_several_of_each and countries_tell_the_pair else None


def gravity_loading(information: Information, network: Network) -> np.ndarray:
    """c, such that the score's bias is −Σ c·MZ."""
    rows = information.sample.rows
    pair = network.pair[rows]
    loading = np.zeros(len(rows))
    for role in network.roles:
        # A table with a row for each pair, country by country, and a column for each of the country's periods.
        level = role.level[rows]
        line, sizes = _places_by_country(pair, role.country)
        line[pair] += (np.cumsum(sizes) - sizes)[role.country[pair]]
        column, n_periods = _places_by_country(level, role.country)
        shape = (sizes.sum(), n_periods.max())
        cell = line[pair] * shape[1] + column[level]
        mu = np.bincount(cell, information.omega, shape[0] * shape[1]).reshape(shape)
        residuals = np.bincount(cell, information.score, shape[0] * shape[1]).reshape(shape)

        cuts = np.cumsum(sizes[sizes > 0])[:-1]
        table = np.vstack([_of_country(*own) for own in zip(np.split(mu, cuts), np.split(residuals, cuts))])
        n_countries = len(cuts) + 1
        loading += n_countries / max(n_countries - 1, 1) * table.ravel()[cell]
    return information.omega * loading


def _places_by_country(codes: np.ndarray, country: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each level's number among those of its country that the codes hold, and how many each country has."""
    present = np.flatnonzero(np.bincount(codes))
    present = present[np.argsort(country[present], kind="stable")]
    sizes = np.bincount(country[present])
    places = np.zeros(len(country), np.intp)
    places[present] = np.arange(len(present)) - (np.cumsum(sizes) - sizes)[country[present]]
    return places, sizes


def _of_country(mu: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Qv − Q(Σvv′)Qθ for each of its pairs, with a column for each period. Q inverts Σ(diag μ − μθ′)."""
    shares = mu / mu.sum(axis=1, keepdims=True)
    totals = mu.sum(axis=0)
    root = np.sqrt(np.where(totals > 0, totals, 1.0))
    scaled = (np.diag(totals) - mu.T @ shares) / root / root[:, None]  # so that a period's size does not matter
    values, vectors = np.linalg.eigh(scaled)
    vectors = vectors[:, values > 1e-10] / root[:, None]
    pushes = residuals @ (vectors / values[values > 1e-10]) @ vectors.T
    return pushes - shares @ (pushes.T @ pushes)
