"""One last pass over the posteriors, for all that inference and prediction need of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skfe._core.jit import Matrix, MatrixOut, Rows, Run, Vector, VectorOut, kernel, summing_kernel
from skfe._core.threads import each
from skfe._families.family import Family
from skfe._numerics.partial_effects.deltas import Deltas
from skfe._numerics.short_panel.grids import Grid
from skfe._numerics.short_panel.quadrature import Posterior, posteriors
from skfe._numerics.short_panel.spell_data import Derivatives, SpellData


class Averaging(NamedTuple):
    """The partial effects to average."""

    deltas: Deltas
    rows: np.ndarray  # the problem's, in the order of the data's
    group_weights: Sequence[np.ndarray]  # for each group, in that order too


class EffectSums(NamedTuple):
    """Weighted sums of E[Δ | y] in one group."""

    by_spell: np.ndarray  # (spells, effects)
    jacobian: np.ndarray  # (effects, parameters): of their total, through the index and the posterior
    gradient: np.ndarray  # (effects, columns): of their total in the problem's coefficients, at a fixed index


@dataclass(frozen=True)
class PosteriorSums:
    loglik: float
    information: np.ndarray
    scores: np.ndarray  # (spells, parameters), weighted
    node_counts: np.ndarray  # for each spell
    nodes: np.ndarray
    masses: np.ndarray
    groups: list[EffectSums]

    def derivatives(self) -> Derivatives:
        return Derivatives(self.loglik, self.scores.sum(axis=0), self.information)

    def without_first(self, n_parameters: int) -> "PosteriorSums":
        rest = slice(n_parameters, None)
        groups = [sums._replace(jacobian=sums.jacobian[:, rest]) for sums in self.groups]
        return replace(self, information=self.information[rest, rest], scores=self.scores[:, rest], groups=groups)


def sum_posteriors(
    family: Family, data: SpellData, theta: np.ndarray, grid: Grid, modes: np.ndarray, averaging: Averaging | None
) -> PosteriorSums:
    def of_posterior(posterior: Posterior) -> PosteriorSums:
        derivatives = posterior.derivatives()
        groups = []
        if averaging is not None:
            groups = _sum_effects(posterior, averaging, data.rows_of(posterior.spells))
        return PosteriorSums(
            loglik=derivatives.loglik,
            information=derivatives.information,
            scores=posterior.scores(),
            node_counts=np.diff(posterior.node_starts),
            nodes=posterior.nodes,
            masses=posterior.masses.copy(),
            groups=groups,
        )

    def of_block(spells: slice) -> PosteriorSums:
        return _join([of_posterior(part) for part in posteriors(family, data, spells, theta, grid, modes)])

    return _join(each(of_block, data.blocks))


def _join(parts: list[PosteriorSums]) -> PosteriorSums:
    groups = [
        EffectSums(
            by_spell=np.concatenate([sums.by_spell for sums in group]),
            jacobian=np.sum([sums.jacobian for sums in group], axis=0),
            gradient=np.sum([sums.gradient for sums in group], axis=0),
        )
        for group in zip(*(part.groups for part in parts))
    ]
    return PosteriorSums(
        loglik=sum(part.loglik for part in parts),
        information=sum((part.information for part in parts[1:]), start=parts[0].information),
        scores=np.concatenate([part.scores for part in parts]),
        node_counts=np.concatenate([part.node_counts for part in parts]),
        nodes=np.concatenate([part.nodes for part in parts]),
        masses=np.concatenate([part.masses for part in parts]),
        groups=groups,
    )


def _sum_effects(posterior: Posterior, averaging: Averaging, rows: slice) -> list[EffectSums]:
    """Δ is evaluated for every pair of a row and a node of its spell.

    The derivative of E[Δ | y] is the mean derivative of Δ, plus the covariance of Δ with the score given u.
    """
    data = posterior.data
    nodes_of_row = np.repeat(np.diff(posterior.node_starts), np.diff(data.starts))
    problem_rows = np.repeat(averaging.rows[rows], nodes_of_row)
    root_masses = np.sqrt(posterior.masses) + 1e-300
    deltas = averaging.deltas
    n_effects = deltas.n_distinct

    groups = []
    for weights in averaging.group_weights:
        pair_weights = np.empty(len(problem_rows))
        _weigh_pairs(weights[rows], posterior.masses, data.starts, posterior.node_starts, pair_weights)
        terms = deltas.distinct_on(problem_rows, posterior.pair_index, pair_weights)
        by_node = np.zeros((n_effects, len(posterior.nodes)))
        by_row = np.empty((n_effects, len(data.y)))
        through_sigma = np.zeros(n_effects)
        _sum_pairs(
            terms.delta,
            terms.first,
            posterior.nodes,
            data.starts,
            posterior.node_starts,
            by_node,
            by_row,
            through_sigma,
        )
        scaled = by_node / root_masses
        through_varying = np.column_stack([[data.sums(slopes) for slopes in by_row], through_sigma])
        through_varying += scaled @ posterior.node_scores[1:].T
        through_shift = np.add.reduceat(by_row, data.starts[:-1], axis=1)
        through_shift += np.add.reduceat(scaled * posterior.node_scores[0], posterior.node_starts[:-1], axis=1)
        jacobian = np.hstack([through_shift @ data.constants, through_varying])
        by_spell = np.add.reduceat(by_node, posterior.node_starts[:-1], axis=1)
        groups.append(EffectSums(deltas.expand(by_spell).T, deltas.expand(jacobian), terms.gradient))
    return groups


@kernel
def _weigh_pairs(weights: Vector, masses: Run, starts: Rows, node_starts: Rows, pair_weights: VectorOut) -> None:
    pair = np.uintp(0)
    for i in range(len(starts) - 1):
        start, count = np.uintp(node_starts[i]), np.uintp(node_starts[i + 1] - node_starts[i])
        for r in range(starts[i], starts[i + 1]):
            weight = weights[r]
            for q in range(count):
                pair_weights[pair + q] = weight * masses[start + q]
            pair += count


@summing_kernel
def _sum_pairs(
    delta: Matrix,
    slope: Matrix,
    nodes: Run,
    starts: Rows,
    node_starts: Rows,
    by_node: MatrixOut,
    by_row: MatrixOut,
    through_sigma: VectorOut,
) -> None:
    """For each effect: Δ by node, its slope in the index by row, and the sum of that slope times u."""
    for p in range(len(delta)):
        pair = np.uintp(0)
        for i in range(len(starts) - 1):
            start, count = np.uintp(node_starts[i]), np.uintp(node_starts[i + 1] - node_starts[i])
            for r in range(starts[i], starts[i + 1]):
                plain = times_u = 0.0
                for q in range(count):
                    by_node[p, start + q] += delta[p, pair + q]
                    plain += slope[p, pair + q]
                    times_u += slope[p, pair + q] * nodes[start + q]
                by_row[p, r] = plain
                through_sigma[p] += times_u
                pair += count
