"""The three covariances of the average partial effects. docs/method.md gives their formulas."""

from dataclasses import dataclass

import numpy as np

from skfe._core.problem import Problem, take
from skfe._core.threads import each
from skfe._core.timeline import Timeline
from skfe._numerics.inference.covariance import Covariance, Sampling, repair, sum_of_squares
from skfe._numerics.partial_effects.means import Expansion
from skfe._numerics.projection.layout import Block
from skfe._numerics.projection.sweeps import level_sums
from skfe._numerics.solve.sample import Sample


@dataclass(frozen=True)
class Population:
    """What the APE is an average of."""

    form: str  # "population", "conditional" or "unrestricted"
    unsampled: float  # a: the share of the population that is not in the sample
    has_feedback: bool  # whether regressors may respond to past outcomes


def ape_covariance(
    expansion: Expansion,
    problem: Problem,
    sample: Sample,
    weights: np.ndarray,
    sampling: Sampling,
    population: Population,
) -> Covariance:
    """The covariance of the averages. `weights` covers all complete rows, and so does Δ̄ = Δ − δ."""
    V = sum_of_squares(expansion.influence, sample, sampling)
    if population.form == "population":
        V += population.unsampled * _between_levels(expansion, problem, sample, weights, sampling)
    if population.form != "conditional" and population.has_feedback and problem.timeline is not None:
        Q = _with_later_influence(expansion, sample, weights, problem.timeline)
        V += population.unsampled * (Q + Q.T)
    V = (V + V.T) / (2 * expansion.weight**2)
    if sampling.clusters or (V.diagonal() <= 0).any():
        robust = sum_of_squares(expansion.influence, sample, Sampling("robust"))
        return repair(V, scale=np.sqrt(robust.diagonal()) / expansion.weight)
    return Covariance(V)


def _between_levels(
    expansion: Expansion, problem: Problem, sample: Sample, weights: np.ndarray, sampling: Sampling
) -> np.ndarray:
    """Σ over effects Σ over levels (ΣΔ̄)(ΣΔ̄)′ − (K − 1) ΣΔ̄Δ̄′."""
    mean = expansion.sum / expansion.weight
    sums = -np.outer(mean, level_sums(weights, problem.codes, problem.n_levels))
    removed = expansion.removed
    for codes in problem.codes:
        np.add.at(sums.T, codes[removed.rows], removed.delta.T)
    sharing = problem.sharing
    sharing.merge(np.add, sums)
    sums[:, sample.effects.levels] += expansion.level_sums
    own = sums[:, sharing.first : sharing.stop]
    shared = sums[:, sharing.shared(problem.n_levels)]
    over_levels = shared @ shared.T + problem.shards.sum(own @ own.T)

    with_weights = np.vstack([removed.delta, weights[removed.rows]])
    if sampling.repeats_rows:
        with_weights /= np.sqrt(weights[removed.rows])
    moments = expansion.moments + problem.shards.sum(with_weights @ with_weights.T)

    to_centred = np.column_stack([np.eye(len(mean)), -mean])  # takes (Δ, weight) to Δ̄
    squares = to_centred @ moments @ to_centred.T
    whole_weight = expansion.weight if sampling.repeats_rows else problem.shards.sum(weights @ weights)
    squares += (whole_weight - moments[-1, -1]) * np.outer(mean, mean)  # the other rows have Δ = 0
    return over_levels - (len(problem.codes) - 1) * squares


def _with_later_influence(expansion: Expansion, sample: Sample, weights: np.ndarray, timeline: Timeline) -> np.ndarray:
    """Q = Σᵢ Σ over s > t of Δ̄ᵢₜ Γᵢₛ′, from a running sum of Δ̄ over the rows in the order of unit and time."""
    order = np.argsort(timeline.keys, kind="stable")
    position = np.empty_like(order)
    position[order] = np.arange(len(order))
    sizes = np.bincount(timeline.unit)
    own_position = position[sample.rows]
    unit_start = (np.cumsum(sizes) - sizes)[timeline.unit[sample.rows]]
    shares = take(weights, order) / expansion.weight
    earlier = np.empty((len(expansion.sum), len(sample.rows)))  # first Δ, then the sum of Δ̄ over the earlier rows

    def fill(block: Block) -> None:
        earlier[:, block.rows] = expansion.delta(block)

    def accumulate(p: int) -> None:
        centred = -expansion.sum[p] * shares
        centred[own_position] += earlier[p]
        centred[position[expansion.removed.rows]] += expansion.removed.delta[p]
        before = np.append(0.0, np.cumsum(centred))
        earlier[p] = before[own_position] - before[unit_start]

    sample.effects.each(fill)
    each(accumulate, range(len(earlier)))
    return sample.effects.total(lambda block: earlier[:, block.rows] @ expansion.influence(block).T)
