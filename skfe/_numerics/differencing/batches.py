"""Spells of one length and one initial state, laid out side by side with their grid of effects.

The parameters θ are changes from the pilot's: first those of the coefficients, in an orthonormal basis, and then those
of the dummies' levels. Columns without a lagged outcome are centred in each spell, so that a change of θ leaves the
grid where the spell's effect is. A row whose outcome is all but sure at every node has next to no weight in that
centre. Otherwise one large value would swing the other rows of its spell off the grid.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from skfe._core.problem import Problem
from skfe._core.spells import Spells
from skfe._core.threads import each
from skfe._families.family import Family
from skfe._families.rows import terms_of
from skfe._numerics.differencing.outcome_sequences import (
    LONGEST_LISTED,
    OutcomeSequences,
    count_sequences,
    draw_sequences,
    list_sequences,
)

_GRID_REACH = 4.0  # standard deviations of the prior
_LEAST_LOG_CHANCE = -65.0  # below this a row's likelihood is held constant. A product of ten then cannot underflow.
_ENTRIES_AT_ONCE = 120_000  # spells times nodes times sequences
_MOST_SPELLS = 256
_LONG_SPELL = 50  # periods


@dataclass(frozen=True)
class Setting:
    """What all batches share. Arrays by row are in the problem's order."""

    family: Family
    states: tuple[Problem, ...]  # the problem in each state of the lagged outcomes, or a static one alone
    dynamic: list[int]  # the regressors that use the lagged outcome
    to_coef: np.ndarray  # (regressors, leading parameters)
    pilot_index: np.ndarray  # (rows, states), with the prior mean of the spell's effect
    nearness: np.ndarray  # each row's weight in its spell's centre
    sigma: float  # of the prior
    ridge: float  # λ

    @property
    def problem(self) -> Problem:
        return self.states[0]

    @property
    def n_parameters(self) -> int:
        return self.to_coef.shape[1] + self.problem.n_levels - self.problem.bounds[1]


class Loadings(NamedTuple):
    """How θ reaches a batch's indices, in two steps.

    A spell has few *directions*: one for the index of each period, and one for the coefficient of each regressor that
    uses the lagged outcome. Derivatives are taken in those, however many parameters there are. In a long spell that
    few parameters reach, those take the place of the periods.
    """

    parameters: np.ndarray  # those that reach the batch
    of_directions: np.ndarray  # (spells, directions, those parameters)
    of_states: np.ndarray  # (spells, periods × states, dynamic regressors): what a state adds to each, against state 0
    of_indices: np.ndarray  # (spells, periods × states, directions)
    of_periods: np.ndarray  # (spells, periods, parameters) if those are directions, and else empty in its last axis


class RowLikelihoods(NamedTuple):
    """Each by (spells, nodes, periods, state, outcome)."""

    log_chances: np.ndarray
    scores: np.ndarray
    curvatures: np.ndarray


@dataclass(frozen=True)
class Batch:
    setting: Setting
    spells: np.ndarray
    rows: np.ndarray  # (spells, periods)
    initial: int  # the state in the first period
    nodes: np.ndarray
    log_prior: np.ndarray
    sequences: OutcomeSequences

    def loadings(self) -> Loadings:
        setting, rows = self.setting, self.rows
        problem = setting.problem
        (n_spells, n_periods), n_dynamic = rows.shape, len(setting.dynamic)
        n_leading = setting.to_coef.shape[1]

        columns = np.zeros((n_spells, n_periods, len(problem.columns)))
        for j, column in enumerate(problem.columns):
            columns[..., j] = column[rows]
        of_states = np.zeros((n_spells, n_periods, len(setting.states), n_dynamic))
        for state in range(1, len(setting.states)):
            for position, j in enumerate(setting.dynamic):
                of_states[..., state, position] = setting.states[state].columns[j][rows] - columns[..., j]
        shares = setting.nearness[rows][:, None]
        shares /= shares.sum(axis=2, keepdims=True)
        means = shares @ columns
        means[..., setting.dynamic] = 0.0

        codes = problem.codes[1:, rows]
        levels = np.unique(codes)
        dummies = (codes[..., None] == levels).sum(axis=0)

        of_directions = np.zeros((n_spells, n_periods + n_dynamic, n_leading + len(levels)))
        of_directions[:, :n_periods, :n_leading] = (columns - means) @ setting.to_coef
        of_directions[:, :n_periods, n_leading:] = dummies - shares @ dummies
        of_directions[:, n_periods:, :n_leading] = setting.to_coef[setting.dynamic]

        parameters = np.append(np.arange(n_leading), n_leading + levels.astype(np.intp) - problem.bounds[1])
        if n_periods > max(_LONG_SPELL, 2 * len(parameters)) and len(parameters):
            to_periods = of_periods = of_directions[:, :n_periods].copy()
            themselves = np.tile(np.eye(len(parameters)), (n_spells, 1, 1))
            of_directions = np.concatenate([themselves, of_directions[:, n_periods:]], axis=1)
        else:
            to_periods, of_periods = np.eye(n_periods)[None], np.empty((n_spells, n_periods, 0))

        n_static, n_directions = to_periods.shape[2], of_directions.shape[1]
        of_indices = np.zeros((n_spells, n_periods, len(setting.states), n_directions))
        of_indices[..., :n_static] = to_periods[:, :, None]
        of_indices[..., n_static:] = of_states
        of_indices = of_indices.reshape(n_spells, -1, n_directions)
        by_index = of_states.reshape(n_spells, of_indices.shape[1], n_dynamic)
        return Loadings(parameters, of_directions, by_index, of_indices, of_periods)

    def index(self, loadings: Loadings, theta: np.ndarray) -> np.ndarray:
        """By (spells, nodes, periods, state)."""
        at_pilot = self.setting.pilot_index[self.rows]
        change = loadings.of_indices @ (loadings.of_directions @ theta[loadings.parameters])[..., None]
        return _at_nodes(at_pilot + change.reshape(at_pilot.shape), self.nodes)


def _at_nodes(index: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    return index[:, None] + nodes[:, None, None]


def row_likelihoods(family: Family, index: np.ndarray) -> RowLikelihoods:
    terms = terms_of(family, np.tile([0.0, 1.0], index.size), np.repeat(index, 2))
    log_chances = terms.exponent + np.log(terms.factor)
    is_possible = log_chances > _LEAST_LOG_CHANCE
    parts = (np.maximum(log_chances, _LEAST_LOG_CHANCE), terms.score * is_possible, terms.curvature * is_possible)
    return RowLikelihoods(*(part.reshape(*index.shape, 2) for part in parts))


def find_nearness(family: Family, pilot_index: np.ndarray, sigma: float) -> np.ndarray:
    """1 for a row whose outcome is open somewhere on the grid, and falling fast with the distance beyond that."""
    reach = _GRID_REACH * sigma + family.link_scale
    return (reach / np.maximum(abs(pilot_index).min(axis=1), reach)) ** 6


def count_work(spells: Spells) -> int:
    """The rows of a fixed-effects fit that would be about as much work."""
    return int(np.sum(2 ** np.minimum(spells.sizes, LONGEST_LISTED)))


def make_batches(setting: Setting, spells: Spells, initial: np.ndarray) -> list[Batch]:
    """`initial` has each spell's state in its first row."""
    if len(setting.states) == 1:  # the rows may come in any order, which must not change the draws
        keys = [setting.problem.y[spells.rows], setting.pilot_index[spells.rows, 0], spells.of_row]
        spells = Spells(spells.rows[np.lexsort(keys)], spells.starts)

    def make(piece: tuple[int, np.ndarray]) -> Batch:
        number, chosen = piece
        n_periods, state = int(spells.sizes[chosen[0]]), int(initial[chosen[0]])
        rows = spells.rows[spells.starts[chosen, None] + np.arange(n_periods)]
        nodes, log_prior = _grid(setting, n_periods)
        y = setting.problem.y[rows]
        if n_periods <= LONGEST_LISTED:
            sequences = list_sequences(y, state, len(setting.states))
        else:
            at_pilot = row_likelihoods(setting.family, _at_nodes(setting.pilot_index[rows], nodes))
            sequences = draw_sequences(y, state, at_pilot.log_chances, log_prior, np.random.default_rng(number))
        return Batch(setting, chosen, rows, state, nodes, log_prior, sequences)

    return each(make, list(enumerate(_alike(setting, spells, initial))))


def _alike(setting: Setting, spells: Spells, initial: np.ndarray) -> Iterator[np.ndarray]:
    """The spells of each batch. Their order seeds the draws, so it depends on their contents, not on their labels."""
    position = np.arange(len(spells.rows)) - spells.starts[spells.of_row]
    contents = setting.pilot_index[spells.rows, 0] + setting.problem.y[spells.rows] / math.pi
    kinds = len(setting.states) * spells.sizes + initial
    order = np.lexsort([spells.sums(contents * (9 + np.sin(position))), kinds])
    for of_kind in np.split(order, np.flatnonzero(np.diff(kinds[order])) + 1):
        n_periods = int(spells.sizes[of_kind[0]])
        entries = len(_grid(setting, n_periods)[0]) * count_sequences(n_periods)
        size = np.clip(_ENTRIES_AT_ONCE // entries, 1, _MOST_SPELLS)
        yield from np.array_split(of_kind, math.ceil(len(of_kind) / size))


def _grid(setting: Setting, n_periods: int) -> tuple[np.ndarray, np.ndarray]:
    """Even nodes, closer than a spell of this length can tell effects apart, and the logs of their normal weights."""
    sigma = setting.sigma
    spacing = min(1.3 * setting.family.link_scale / math.sqrt(n_periods), sigma / 2)
    u = np.linspace(-_GRID_REACH, _GRID_REACH, math.ceil(2 * _GRID_REACH * sigma / spacing - 1e-9) + 1)
    return sigma * u, special.log_softmax(-u * u / 2)
