"""Integrates a normal effect σu out of each spell's likelihood.

Each spell gets an even grid of its own, which starts at the mode of its posterior and runs outwards until the integrand
is negligible. On such a grid the plain sum converges exponentially, as Gauss-Hermite rules do. But a unit that never
changes has a posterior with one long tail and one sharp edge, for which those need nodes in proportion to σ², and the
even grid only in proportion to σ.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from skfe._families.family import Family, RowFunction
from skfe._jit import CodeMatrix, Matrix, MatrixOut, Rows, RowsOut, Run, VectorOut, kernel
from skfe._spells.data import Derivatives, SpellData

_MOST_NODES = 2000  # on each side of a mode
_NODES_AT_ONCE = 4096
_PAIRS_AT_ONCE = 65_536  # of a row and a node
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


@dataclass(frozen=True)
class Grid:
    """How closely to integrate. Each level is finer than the one before."""

    level: int

    @property
    def spacing(self) -> float:
        """In units of the integrand's narrowest feature."""
        return 1.5 * 0.8**self.level

    @property
    def depth(self) -> float:
        """How far the log of the integrand falls before the grid ends."""
        return min(10.0 + 3 * self.level, 30.0)


@dataclass(frozen=True)
class Posterior:
    """That of u in some consecutive spells. The parameters are the data's θ, and then σ."""

    spells: slice
    data: SpellData  # of these spells
    index: np.ndarray  # at u = 0
    loglik: float
    node_starts: np.ndarray
    nodes: np.ndarray
    masses: np.ndarray
    scores: np.ndarray  # (spells, parameters), not weighted
    node_scores: np.ndarray  # (nodes, parameters): the score given u, less its mean
    curvature: np.ndarray  # (3, rows): the means of −∂²l times 1, u and u²

    def derivatives(self) -> Derivatives:
        """By Louis' identity, the information is its mean given u less the variance of the score given u."""
        data = self.data
        plain, times_u, times_square = self.curvature * data.row_weights
        cross = data.sums(times_u)
        given_u = np.block([[data.gram(plain), cross[:, None]], [cross, times_square.sum()]])
        node_weights = np.repeat(data.weights, np.diff(self.node_starts)) * self.masses
        scaled = self.node_scores * np.sqrt(node_weights)[:, None]
        return Derivatives(self.loglik, data.weights @ self.scores, given_u - scaled.T @ scaled)


def sharpness(family: Family) -> float:
    """Roughly the inverse of the distance in the index over which a row's likelihood turns."""
    return math.sqrt(2 * family.row_terms(1.0, 0.0, family.constants).expected)


def posteriors(
    family: Family, data: SpellData, spells: slice, theta: np.ndarray, grid: Grid, modes: np.ndarray
) -> Iterator[Posterior]:
    """The posteriors of a block, a few spells at a time. `modes` holds a guess for every spell, and is updated."""
    block = data.part(spells)
    index = block.index(theta[:-1])
    capacity = _NODES_AT_ONCE + 2 * _MOST_NODES + 1
    scratch = np.empty((2, np.diff(block.starts).max()))
    scores = np.zeros((block.n_spells, len(theta)))
    curvature = np.zeros((3, len(index)))
    done = 0
    while done < block.n_spells:
        node_starts = np.zeros(block.n_spells - done + 1, np.intp)
        nodes, masses = np.empty((2, capacity))
        node_scores = np.empty((capacity, len(theta)))
        count, loglik = _integrating_kernel(family.row_terms)(
            block.y,
            index,
            block.dense,
            block.codes,
            block.starts[done:],
            block.weights[done:],
            family.constants,
            theta[-1],
            sharpness(family),
            grid.spacing,
            grid.depth,
            modes[spells][done:],
            scratch,
            node_starts,
            nodes,
            masses,
            node_scores,
            scores[done:],
            curvature,
        )
        own = slice(done, done + count)
        rows = block.rows_of(own)
        used = slice(node_starts[count])
        yield Posterior(
            spells=slice(spells.start + own.start, spells.start + own.stop),
            data=block.part(own),
            index=index[rows],
            loglik=loglik,
            node_starts=node_starts[: count + 1],
            nodes=nodes[used],
            masses=masses[used],
            scores=scores[own],
            node_scores=node_scores[used],
            curvature=curvature[:, rows],
        )
        done += count


@cache
def _integrating_kernel(row_terms: RowFunction) -> Callable[..., tuple[int, float]]:
    @kernel
    def integrate(
        y: Run,
        index: Run,
        dense: Matrix,
        codes: CodeMatrix,
        starts: Rows,
        weights: Run,
        constants: Run,
        sigma: float,
        sharpness: float,
        spacing: float,
        depth: float,
        modes: VectorOut,
        scratch: MatrixOut,
        node_starts: RowsOut,
        nodes: VectorOut,
        masses: VectorOut,
        node_scores: MatrixOut,
        scores: MatrixOut,
        curvature: MatrixOut,
    ) -> tuple[int, float]:
        """Integrate spells until enough nodes are filled. Returns their number, and their log-likelihood."""
        n_dense = dense.shape[1]
        n_parameters = scores.shape[1]
        loglik = 0.0
        node = 0
        n_pairs = 0
        for i in range(len(weights)):
            first = starts[i]
            size = starts[i + 1] - first

            # Find the mode roughly, by Newton's steps within a bracket.
            mode = modes[i]
            low, high = -math.inf, math.inf
            precision = 1.0
            for _ in range(100):
                slope = -mode
                precision = 1.0
                for r in range(first, first + size):
                    terms = row_terms(y[r], index[r] + sigma * mode, constants)
                    slope += sigma * terms.score
                    precision += sigma * sigma * max(terms.observed, terms.expected)
                if not slope * slope > 0.25 * precision:  # within half a standard deviation
                    break
                if slope > 0:
                    low = mode
                else:
                    high = mode
                mode += slope / precision
                if not math.isinf(high - low) and abs(mode - (low + high) / 2) > 0.4 * (high - low):
                    mode = (low + high) / 2
            modes[i] = mode
            step = spacing / math.sqrt(precision + (sharpness * sigma) ** 2)

            # Walk to the right from the mode, and then to the left.
            peak = 0.0
            total = 0.0
            for direction in (1, -1):
                for distance in range(0 if direction == 1 else 1, _MOST_NODES + 1):
                    u = mode + direction * distance * step
                    height = -u * u / 2
                    product = 1.0
                    for t in range(size):
                        terms = row_terms(y[first + t], index[first + t] + sigma * u, constants)
                        if product < 1e-200:
                            height += math.log(product)
                            product = 1.0
                        height += terms.exponent
                        product *= terms.factor
                        scratch[0, t] = terms.score
                        scratch[1, t] = terms.observed
                    height += math.log(product)
                    if distance == 0:
                        peak = height
                    elif not height > peak - depth:
                        break
                    mass = math.exp(height - peak)
                    total += mass
                    nodes[node] = u
                    masses[node] = mass
                    for k in range(n_parameters):
                        node_scores[node, k] = 0.0
                    score_sum = 0.0
                    for t in range(size):
                        r = first + t
                        score = scratch[0, t]
                        score_sum += score
                        for k in range(n_dense):
                            node_scores[node, k] += score * dense[r, k]
                        for e in range(codes.shape[1]):
                            node_scores[node, n_dense + codes[r, e]] += score
                        curvature[0, r] += mass * scratch[1, t]
                        curvature[1, r] += mass * u * scratch[1, t]
                        curvature[2, r] += mass * u * u * scratch[1, t]
                    node_scores[node, n_parameters - 1] = u * score_sum
                    node += 1

            loglik += weights[i] * (peak + math.log(total * step) - _LOG_ROOT_TWO_PI)
            node_starts[i + 1] = node
            for own in range(node_starts[i], node):
                masses[own] /= total
                for k in range(n_parameters):
                    scores[i, k] += masses[own] * node_scores[own, k]
            for own in range(node_starts[i], node):
                for k in range(n_parameters):
                    node_scores[own, k] -= scores[i, k]
            for r in range(first, first + size):
                for power in range(3):
                    curvature[power, r] /= total
            n_pairs += size * (node - node_starts[i])
            if node >= _NODES_AT_ONCE or n_pairs >= _PAIRS_AT_ONCE:
                return i + 1, loglik
        return len(weights), loglik

    return integrate
