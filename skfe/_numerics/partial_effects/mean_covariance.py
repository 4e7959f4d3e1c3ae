"""The three covariances of the average partial effects. docs/method.md gives their formulas."""

from dataclasses import dataclass

import numpy as np

from skfe._core.problem import Problem, take
from skfe._core.threads import each
from skfe._core.timeline import Timeline
from skfe._numerics.inference.covariance import Covariance, Sampling, repair, sum_of_squares
from skfe._numerics.partial_effects.means import CorrectedMean
from skfe._numerics.projection.layout import Block
from skfe._numerics.projection.sweeps import level_sums


@dataclass(frozen=True)
class Population:
    """What the APE is an average of."""

    form: str  # "population", "conditional" or "unrestricted"
    unsampled: float  # a: the share of the population that is not in the sample
    has_feedback: bool  # whether regressors may respond to past outcomes


def ape_covariance(mean: CorrectedMean, problem: Problem, sampling: Sampling, population: Population) -> Covariance:
    """The covariance of the means. Δ̄ = Δ − δ covers all complete rows."""
    sample = mean.sample
    V = sum_of_squares(mean.influence, sample, sampling)
    if population.form == "population":
        V += population.unsampled * _between_levels(mean, problem, sampling)
    if population.form != "conditional" and population.has_feedback and problem.timeline is not None:
        Q = _with_later_influence(mean, problem.timeline)
        V += population.unsampled * (Q + Q.T)
    V = (V + V.T) / (2 * mean.total_weight**2)
    if sampling.clusters or (V.diagonal() <= 0).any():
        robust = sum_of_squares(mean.influence, sample, Sampling("robust"))
        return repair(V, scale=np.sqrt(robust.diagonal()) / mean.total_weight)
    return Covariance(V)


def _between_levels(mean: CorrectedMean, problem: Problem, sampling: Sampling) -> np.ndarray:
    """Σ over effects Σ over levels (ΣΔ̄)(ΣΔ̄)′ − (K − 1) ΣΔ̄Δ̄′."""
    sample, weights, delta = mean.sample, mean.weights, mean.plain
    sums = -np.outer(delta, level_sums(weights, problem.codes, problem.n_levels))
    removed = mean.removed
    for codes in problem.codes:
        np.add.at(sums.T, codes[removed.rows], removed.delta.T)
    sharing = problem.sharing
    sharing.merge(np.add, sums)
    sums[:, sample.effects.levels] += mean.level_sums
    local = sums[:, sharing.first : sharing.stop]
    shared = sums[:, sharing.shared(problem.n_levels)]
    over_levels = shared @ shared.T + problem.shards.sum(local @ local.T)

    with_weights = np.vstack([removed.delta, weights[removed.rows]])
    if sampling.repeats_rows:
        with_weights /= np.sqrt(weights[removed.rows])
    moments = mean.moments + problem.shards.sum(with_weights @ with_weights.T)

    to_centred = np.column_stack([np.eye(len(delta)), -delta])  # takes (Δ, weight) to Δ̄
    squares = to_centred @ moments @ to_centred.T
    whole_weight = mean.total_weight if sampling.repeats_rows else problem.shards.sum(weights @ weights)
    squares += (whole_weight - moments[-1, -1]) * np.outer(delta, delta)  # the other rows have Δ = 0
    return over_levels - (len(problem.codes) - 1) * squares


def _with_later_influence(mean: CorrectedMean, timeline: Timeline) -> np.ndarray:
    """Q = Σᵢ Σ over s > t of Δ̄ᵢₜ Γᵢₛ′, from a running sum of Δ̄ over the rows in the order of unit and time."""
    sample = mean.sample
    order = np.argsort(timeline.keys, kind="stable")
    position = np.empty_like(order)
    position[order] = np.arange(len(order))
    sizes = np.bincount(timeline.unit)
    sample_position = position[sample.rows]
    unit_start = (np.cumsum(sizes) - sizes)[timeline.unit[sample.rows]]
    weights = take(mean.weights, order)
    earlier = np.empty((len(mean.plain), len(sample.rows)))  # first Δ, then the sum of Δ̄ over the earlier rows

    def fill(block: Block) -> None:
        earlier[:, block.rows] = mean.delta(block)

    def accumulate(p: int) -> None:
        centred = -mean.plain[p] * weights
        centred[sample_position] += earlier[p]
        centred[position[mean.removed.rows]] += mean.removed.delta[p]
        before = np.append(0.0, np.cumsum(centred))
        earlier[p] = before[sample_position] - before[unit_start]

    sample.effects.each(fill)
    each(accumulate, range(len(earlier)))
    return sample.effects.total(lambda block: earlier[:, block.rows] @ mean.influence(block).T)
