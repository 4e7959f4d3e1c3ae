"""The three covariances of the average partial effects. docs/method.md gives their formulas."""

from dataclasses import dataclass

import numpy as np

from skfe._arrays.problem import Problem, take
from skfe._arrays.timeline import Timeline
from skfe._effects.layout import Block
from skfe._infer.ape import Expansion
from skfe._infer.covariance import Sampling, repair, sum_of_squares
from skfe._solve.sample import Sample
from skfe._threads import each, total


@dataclass(frozen=True)
class Population:
    """What the APE is an average of."""

    form: str  # "population", "conditional" or "unrestricted"
    share: float  # a: the share of the population that is not in the sample
    timeline: Timeline | None  # given if regressors may respond to past outcomes, L > 0


def ape_covariance(
    expansion: Expansion, problem: Problem, sample: Sample, weights: np.ndarray, sampling: Sampling, of: Population
) -> tuple[np.ndarray, bool]:
    """The covariance, and whether it had to be repaired. `weights` covers all complete rows, where Δ̄ = Δ − δ."""
    n = weights.sum()
    V = sum_of_squares(expansion.influence, sample, sampling)
    if of.form == "population":
        V += of.share * _between_levels(expansion, problem, sample, weights, sampling)
    if of.form != "conditional" and of.timeline is not None:
        Q = _with_later_influence(expansion, sample, weights, of.timeline)
        V += of.share * (Q + Q.T)
    V, repaired = (V + V.T) / (2 * n**2), False
    if len(sampling.clusters) > 1 or (V.diagonal() < 0).any():
        scale = np.sqrt(sum_of_squares(expansion.influence, sample, Sampling("robust", [])).diagonal())
        V, repaired = repair(V, scale)
    return V, repaired


def _between_levels(
    expansion: Expansion, problem: Problem, sample: Sample, weights: np.ndarray, sampling: Sampling
) -> np.ndarray:
    """Σ over effects Σ over levels (ΣΔ̄)(ΣΔ̄)′ − (K − 1) ΣΔ̄Δ̄′. A removed row has Δ = 0."""
    mean = expansion.sum / weights.sum()
    sums = -np.outer(mean, problem.totals(weights))
    sums[:, sample.effects.levels] += sample.effects.totals(expansion.delta)

    def square(block: Block) -> tuple[np.ndarray, float]:
        w = take(weights, sample.rows[block.rows])
        centred = expansion.delta[:, block.rows] - mean[:, None] * w
        if sampling.repeats_rows:
            return (centred / sample.weights[block.rows]) @ centred.T, w.sum()
        return centred @ centred.T, w @ w

    squares, in_sample = total(square, sample.effects.blocks)
    removed = (weights.sum() if sampling.repeats_rows else weights @ weights) - in_sample
    return sums @ sums.T - (len(problem.codes) - 1) * (squares + removed * np.outer(mean, mean))


def _with_later_influence(expansion: Expansion, sample: Sample, weights: np.ndarray, timeline: Timeline) -> np.ndarray:
    """Q = Σᵢ Σ over s > t of Δ̄ᵢₜ Γᵢₛ′, by running sums within each unit."""
    order = np.argsort(timeline.keys, kind="stable")
    position = np.empty_like(order)
    position[order] = np.arange(len(order))
    sizes = np.bincount(timeline.unit)
    here, first = position[sample.rows], (np.cumsum(sizes) - sizes)[timeline.unit[sample.rows]]
    shares = take(weights, order) / weights.sum()
    earlier = np.empty_like(expansion.delta)

    def accumulate(p: int) -> None:
        running = np.zeros(len(order) + 1)
        np.multiply(shares, -expansion.sum[p], out=running[1:])
        running[1:][here] += expansion.delta[p]
        np.cumsum(running, out=running)
        np.subtract(running[here], running[first], out=earlier[p])

    each(accumulate, range(len(earlier)))
    return total(lambda block: (earlier[:, block.rows] @ expansion.influence(block).T,), sample.effects.blocks)[0]
