"""Each spell's posterior on its grid, with the derivatives of its likelihood.

The family is evaluated for every *pair* of a row and a node of its spell. Pairs are listed row by row.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from skfe._core.jit import CodeMatrix, Matrix, MatrixOut, Rows, Run, VectorOut, kernel, summing_kernel
from skfe._families.family import Family
from skfe._families.rows import FACTORS_AT_ONCE, terms_of
from skfe._numerics.short_panel.grids import EvenGrids, Grid, place_nodes
from skfe._numerics.short_panel.spell_data import Derivatives, SpellData

_PAIRS_AT_ONCE = 150_000
_SPARSE = 30  # parameters for each one that a spell touches, from which on a sparse product is quicker
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


@dataclass(frozen=True)
class Posterior:
    """The posterior of u in some consecutive spells. The parameters are the data's θ, and then σ.

    A constant column does nothing but shift the index of the whole spell. So derivatives are first taken in the spell's
    *own* parameters: that shift, the varying parameters, and σ.
    """

    spells: slice
    data: SpellData  # of these spells
    loglik: float
    node_starts: np.ndarray
    nodes: np.ndarray
    masses: np.ndarray
    pair_index: np.ndarray
    own_scores: np.ndarray  # (spells, own parameters), not weighted
    node_scores: np.ndarray  # (own parameters, nodes): the score given u less its mean, times the root of the mass
    curvature: np.ndarray  # (3, rows): the means of −∂²l times 1, u and u²
    with_shift: np.ndarray  # (spells, own parameters): each spell's information between its shift and these

    def scores(self) -> np.ndarray:
        """Each spell's weighted score, shape (spells, parameters)."""
        weighted = self.own_scores * self.data.weights[:, None]
        return np.hstack([weighted[:, :1] * self.data.constants, weighted[:, 1:]])

    def derivatives(self) -> Derivatives:
        """By Louis' identity, the information is its mean given u less the variance of the score given u."""
        data = self.data
        constant, varying = slice(data.constants.shape[1]), slice(data.constants.shape[1], -1)
        others = slice(varying.start, None)
        information = np.empty((data.n_parameters + 1, data.n_parameters + 1))

        plain, times_u, times_square = self.curvature * data.row_weights
        information[varying, varying] = data.gram(plain)
        information[-1, others] = information[others, -1] = np.append(data.sums(times_u), times_square.sum())
        node_scores = self.node_scores[1:]
        if (data.weights != 1).any():
            node_scores = node_scores * np.repeat(np.sqrt(data.weights), np.diff(self.node_starts))
        n_touched = data.dense.shape[1] + data.codes.shape[1] * np.diff(data.starts).max() + 1
        if len(node_scores) > _SPARSE * n_touched:
            is_touched = np.flatnonzero(node_scores != 0)
            positions = np.divmod(is_touched, node_scores.shape[1])
            touched = sparse.csr_array((node_scores.take(is_touched), positions), shape=node_scores.shape)
            information[others, others] -= (touched @ touched.T).toarray()
        else:
            information[others, others] -= node_scores @ node_scores.T

        weighted = data.constants.T * data.weights
        information[constant, constant] = (weighted * self.with_shift[:, 0]) @ data.constants
        information[constant, others] = weighted @ self.with_shift[:, 1:]
        information[others, constant] = information[constant, others].T
        gradient = np.append(weighted @ self.own_scores[:, 0], data.weights @ self.own_scores[:, 1:])
        return Derivatives(self.loglik, gradient, information)


def posteriors(
    family: Family, data: SpellData, spells: slice, theta: np.ndarray, grid: Grid, modes: np.ndarray
) -> Iterator[Posterior]:
    """The posteriors of a block, as many spells at a time as fit the cache. The block's `modes` are updated."""
    block = data.part(spells)
    index = block.index(theta[:-1])
    with np.errstate(all="ignore"):
        nodes = place_nodes(family, block, index, theta[-1], grid, modes[spells])
    pairs_before = np.append(0, np.cumsum(nodes.counts * np.diff(block.starts)))
    n_parts = int(np.ceil(pairs_before[-1] / _PAIRS_AT_ONCE))
    cuts = np.unique(np.searchsorted(pairs_before, np.linspace(0, pairs_before[-1], n_parts + 1)))
    for first, last in pairwise(cuts.tolist()):
        part = slice(first, last)
        place = slice(spells.start + first, spells.start + last)
        grids = EvenGrids(nodes.first[part], nodes.step[part], nodes.counts[part])
        yield _posterior(family, place, block.part(part), index[block.rows_of(part)], theta[-1], grids)


def _posterior(
    family: Family, spells: slice, data: SpellData, index: np.ndarray, sigma: float, grids: EvenGrids
) -> Posterior:
    node_starts = np.append(0, np.cumsum(grids.counts))
    n_nodes = node_starts[-1]
    nodes = np.empty(n_nodes)
    pair_y, pair_index = np.empty((2, grids.counts @ np.diff(data.starts)))
    _pair_up(data.y, index, data.starts, node_starts, grids.first, grids.step, sigma, nodes, pair_y, pair_index)
    terms = terms_of(family, pair_y, pair_index)

    masses, products = np.empty((2, n_nodes))
    log_sums = np.empty(data.n_spells)
    _weigh_nodes(terms.exponent, terms.factor, data.starts, node_starts, nodes, products, masses, log_sums)
    loglik = data.weights @ (log_sums + np.log(grids.step) - _LOG_ROOT_TWO_PI)

    scores, with_shift = np.zeros((2, data.n_spells, data.n_varying + 2))
    node_scores = np.zeros((data.n_varying + 2, n_nodes))
    curvature = np.empty((3, len(index)))
    _differentiate(
        terms.score,
        terms.curvature,
        data.dense,
        data.codes,
        data.starts,
        node_starts,
        nodes,
        masses,
        np.sqrt(masses),
        np.empty(grids.counts.max()),
        scores,
        node_scores,
        curvature,
        with_shift,
    )
    return Posterior(
        spells, data, loglik, node_starts, nodes, masses, pair_index, scores, node_scores, curvature, with_shift
    )


@kernel
def _pair_up(
    y: Run,
    index: Run,
    starts: Rows,
    node_starts: Rows,
    first: Run,
    step: Run,
    sigma: float,
    nodes: VectorOut,
    pair_y: VectorOut,
    pair_index: VectorOut,
) -> None:
    pair = np.uintp(0)  # unsigned positions let the compiler vectorise the loops over the nodes
    for i in range(len(first)):
        start, count = np.uintp(node_starts[i]), np.uintp(node_starts[i + 1] - node_starts[i])
        for q in range(count):
            nodes[start + q] = first[i] + q * step[i]
        for r in range(starts[i], starts[i + 1]):
            outcome, base = y[r], index[r]
            for q in range(count):
                pair_y[pair + q] = outcome
                pair_index[pair + q] = base + sigma * nodes[start + q]
            pair += count


@kernel
def _weigh_nodes(
    exponent: Run,
    factor: Run,
    starts: Rows,
    node_starts: Rows,
    nodes: Run,
    products: VectorOut,
    masses: VectorOut,
    log_sums: VectorOut,
) -> None:
    """Each node's posterior mass, and the log of the sum of each spell's integrand over its nodes."""
    pair = np.uintp(0)
    for i in range(len(log_sums)):
        start, count = np.uintp(node_starts[i]), np.uintp(node_starts[i + 1] - node_starts[i])
        for node in range(start, start + count):
            masses[node] = -(nodes[node] ** 2) / 2  # in logs, for now
            products[node] = 1.0
        for t in range(starts[i + 1] - starts[i]):
            if t > 0 and t % FACTORS_AT_ONCE == 0:
                for node in range(start, start + count):
                    masses[node] += math.log(products[node])
                    products[node] = 1.0
            for q in range(count):
                masses[start + q] += exponent[pair + q]
                products[start + q] *= factor[pair + q]
            pair += count

        peak = -math.inf
        for node in range(start, start + count):
            peak = max(peak, masses[node])
        total = 0.0
        for node in range(start, start + count):
            masses[node] = products[node] * math.exp(masses[node] - peak)
            total += masses[node]
        for node in range(start, start + count):
            masses[node] /= total
        log_sums[i] = peak + math.log(total)


@summing_kernel
def _differentiate(
    score: Run,
    bend: Run,
    dense: Matrix,
    codes: CodeMatrix,
    starts: Rows,
    node_starts: Rows,
    nodes: Run,
    masses: Run,
    root_masses: Run,
    centred: VectorOut,
    scores: MatrixOut,
    node_scores: MatrixOut,
    curvature: MatrixOut,
    with_shift: MatrixOut,
) -> None:
    """From each pair's ∂l and −∂²l, fill the arrays of a `Posterior`. `centred` is room for one row's pairs."""
    n_dense = dense.shape[1]
    of_shift, of_sigma = 0, len(node_scores) - 1
    first_pair = np.uintp(0)
    for i in range(len(scores)):
        start, count = np.uintp(node_starts[i]), np.uintp(node_starts[i + 1] - node_starts[i])

        # The shift and σ move all rows alike, so they need only the sum of the rows' scores.
        pair = first_pair
        for _ in range(starts[i], starts[i + 1]):
            for q in range(count):
                node_scores[of_shift, start + q] += score[pair + q]
            pair += count
        mean = mean_times_u = covariance = 0.0
        for node in range(start, start + count):
            mean += masses[node] * node_scores[of_shift, node]
            mean_times_u += masses[node] * node_scores[of_shift, node] * nodes[node]
        for node in range(start, start + count):
            total = node_scores[of_shift, node]
            node_scores[of_shift, node] = (total - mean) * root_masses[node]
            node_scores[of_sigma, node] = (total * nodes[node] - mean_times_u) * root_masses[node]
            covariance += node_scores[of_shift, node] * node_scores[of_sigma, node]
        scores[i, of_shift] = mean
        scores[i, of_sigma] = mean_times_u
        with_shift[i, of_sigma] = -covariance

        pair = first_pair
        for r in range(starts[i], starts[i + 1]):
            mean = covariance = plain = times_u = times_square = 0.0
            for q in range(count):
                mean += masses[start + q] * score[pair + q]
                covariance += root_masses[start + q] * score[pair + q] * node_scores[of_shift, start + q]
                weighted = masses[start + q] * bend[pair + q]
                plain += weighted
                times_u += weighted * nodes[start + q]
                times_square += weighted * nodes[start + q] * nodes[start + q]
            curvature[0, r] = plain
            curvature[1, r] = times_u
            curvature[2, r] = times_square
            with_shift[i, of_shift] += plain - covariance
            with_shift[i, of_sigma] += times_u

            for q in range(count):
                centred[q] = (score[pair + q] - mean) * root_masses[start + q]
            for k in range(n_dense + codes.shape[1]):
                parameter = 1 + (k if k < n_dense else n_dense + codes[r, k - n_dense])
                slope = dense[r, k] if k < n_dense else 1.0
                scores[i, parameter] += slope * mean
                with_shift[i, parameter] += slope * (plain - covariance)
                for q in range(count):
                    node_scores[parameter, start + q] += slope * centred[q]
            pair += count
        first_pair = pair
