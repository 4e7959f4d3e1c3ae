"""Weidner and Zylkin's (2021) bias of the Poisson model with effects for the pair and for each country's years.

The pair's effect leaves no bias of its own. But it ties a pair's periods together, so that the noise in a country's
effects no longer cancels.
"""

from typing import NamedTuple

import numpy as np

from skfe._arrays.problem import Problem
from skfe._effects.normalisation import link_effects
from skfe._infer.information import Information


class Network(NamedTuple):
    """Each complete row's place, as codes."""

    pair: np.ndarray
    period: np.ndarray
    countries: tuple[np.ndarray, np.ndarray]  # in either role


def find_network(problem: Problem, pair_effect: int) -> Network | None:
    """The places of the rows, if the three effects are those of a gravity model with this one for the pair.

    Their codes tell, whatever the columns are called: a country is what connects pairs through one of the other
    effects, and a period is what connects those two.
    """
    links = link_effects(problem, np.ones(problem.n_rows, bool), np.ones(problem.n_levels, bool))

    def component(first: int, second: int) -> np.ndarray:
        roots = links[min(first, second), max(first, second)].component
        return (np.cumsum(roots == np.arange(len(roots))) - 1)[roots][problem.codes[first]]

    one, other = (k for k in range(3) if k != pair_effect)
    network = Network(
        pair=problem.codes[pair_effect],
        period=component(one, other),
        countries=(component(pair_effect, one), component(pair_effect, other)),
    )
    if any(codes.min() == codes.max() for codes in (network.period, *network.countries)):
        return None
    return network


def gravity_loading(information: Information, network: Network) -> np.ndarray:
    """c, such that the score's bias is −Σ c·MZ."""
    rows = information.sample.rows
    pair = _numbered(network.pair[rows])
    period = _numbered(network.period[rows])
    shape = (pair.max() + 1, period.max() + 1)
    cell = np.ravel_multi_index((pair, period), shape)
    mu = np.bincount(cell, information.omega, shape[0] * shape[1]).reshape(shape)
    residuals = np.bincount(cell, information.score, shape[0] * shape[1]).reshape(shape)

    by_cell = np.zeros(shape)
    for countries in network.countries:
        country = np.empty(shape[0], np.intp)
        country[pair] = countries[rows]
        order = np.argsort(country, kind="stable")
        pairs_by_country = np.split(order, np.flatnonzero(np.diff(country[order])) + 1)
        count = len(pairs_by_country)
        for own in pairs_by_country:
            by_cell[own] += count / max(count - 1, 1) * _of_country(mu[own], residuals[own])
    return information.omega * by_cell.ravel()[cell]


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


def _numbered(codes: np.ndarray) -> np.ndarray:
    """From zero, without gaps."""
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]
