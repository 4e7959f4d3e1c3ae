"""Weidner and Zylkin's (2021) bias of the Poisson model with effects for the pair and for each country's years.

The pair's effect leaves no bias of its own. But it ties a pair's periods together, so that the noise in a country's
effects no longer cancels.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from skfe._core.problem import Problem
from skfe._core.shards import Shards
from skfe._core.threads import each
from skfe._numerics.inference.information import Information
from skfe._numerics.projection.layout import Block
from skfe._numerics.projection.linalg import solve_pivoted
from skfe._numerics.projection.normalisation import Links


class Role(NamedTuple):
    """The exporters' effect or the importers', by the problem's levels."""

    levels: slice
    level: np.ndarray  # of each complete row
    country: np.ndarray  # of each level, and of each of the pairs' levels


class GravityLayout(NamedTuple):
    pair_effect: int
    pairs: slice  # that effect's levels
    pair: np.ndarray  # each complete row's level
    roles: tuple[Role, ...]


def find_gravity_layout(problem: Problem, links: Links, candidates: Sequence[int]) -> GravityLayout | None:
    """The layout, if the three effects are those of a gravity model with one of the `candidates` for the pair.

    Their codes tell, whatever the columns are called: a country is what connects pairs through one of the other
    effects, and a period is what connects those two.
    """
    levels_of = [slice(first, stop) for first, stop in pairwise(problem.bounds)]
    for pair in candidates:
        others = [k for k in range(3) if k != pair]
        roles = tuple(Role(levels_of[k], problem.codes[k], links[min(k, pair), max(k, pair)].component) for k in others)
        periods = links[others[0], others[1]]
        exporter, importer = (role.country[levels_of[pair]] for role in roles)
        countries = [role.country[levels_of[k]] for k, role in zip(others, roles)]
        has_several_of_each = all(np.ptp(labels) > 0 for labels in (*countries, periods.component[periods.later]))
        countries_tell_the_pair = len(np.unique(exporter * problem.n_levels + importer)) == len(exporter)
        if problem.shards.all(has_several_of_each and countries_tell_the_pair):
            return GravityLayout(pair, levels_of[pair], problem.codes[pair], roles)
    return None


class _Table(NamedTuple):
    """For one role: a line for each pair, country by country, and a column for each of the country's periods."""

    shape: tuple[int, int]
    first_cell: np.ndarray  # of each pair's line
    column: np.ndarray  # of each of the role's levels
    cuts: np.ndarray  # the lines at which a new country begins


def gravity_bias_weights(information: Information, network: GravityLayout) -> np.ndarray:
    """c, such that the score's bias is −Σ c·MZ."""
    effects = information.sample.effects
    is_used = np.zeros(len(network.roles[0].country), bool)
    is_used[effects.levels] = True
    bias_weight = np.zeros(effects.n_rows)
    for role in network.roles:
        bias_weight += _of_role(information, network, role, _lay_out(network, role, is_used))
    bias_weight *= information.omega
    return bias_weight


def _lay_out(network: GravityLayout, role: Role, is_used: np.ndarray) -> _Table:
    levels = np.flatnonzero(is_used)
    pairs, periods = (levels[(own.start <= levels) & (levels < own.stop)] for own in (network.pairs, role.levels))
    column, n_periods = _places_by_country(periods, role.country)
    line, n_pairs = _places_by_country(pairs, role.country)
    line += (np.cumsum(n_pairs) - n_pairs)[role.country]
    shape = (n_pairs.sum(), n_periods.max())
    return _Table(shape, line * shape[1], column, cuts=np.cumsum(n_pairs[n_periods > 0])[:-1])


def _of_role(information: Information, network: GravityLayout, role: Role, table: _Table) -> np.ndarray:
    """Each row's part of c/μ."""
    sample = information.sample
    cell = np.empty(len(sample.rows), np.intp)

    def find_cells(block: Block) -> None:
        rows = sample.rows[block.rows]
        cell[block.rows] = table.first_cell.take(network.pair.take(rows)) + table.column.take(role.level.take(rows))

    def by_country(values: np.ndarray) -> list[np.ndarray]:
        return np.split(np.bincount(cell, values, math.prod(table.shape)).reshape(table.shape), table.cuts)

    sample.effects.each(find_cells)
    mus, residuals = each(by_country, [information.omega, information.score])
    terms = np.vstack(_by_country(mus, residuals, sample.shards))
    terms *= len(mus) / max(len(mus) - 1, 1)
    return terms.take(cell)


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
    """Any generalised inverse serves. They differ by terms of a pair or of a country's period, which MZ ignores."""
    return solve_pivoted(np.diag(totals) - overlap, np.eye(len(totals)), np.where(totals > 0, totals, 1.0))
