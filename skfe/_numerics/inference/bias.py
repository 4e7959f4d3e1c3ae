"""The leading bias terms B + C, written as sums over rows so that any number of effects adds up alike."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skfe._core.problem import Problem, constant
from skfe._core.shards import Shards
from skfe._numerics.inference.gravity import GravityLayout, gravity_bias_weights
from skfe._numerics.inference.information import Information
from skfe._numerics.solve.sample import Sample


class Pairs(NamedTuple):
    """The rows of a unit that are exactly l periods apart."""

    later: np.ndarray  # a mask
    earlier: np.ndarray


@dataclass(frozen=True)
class LagPairs:
    """What the spectral sum runs over, in the sample's rows."""

    level: np.ndarray  # each row's level of the unit effect
    n_periods: np.ndarray  # T of each row's unit
    pairs: tuple[Pairs, ...]  # for each lag up to the bandwidth
    n_units: int

    def paired_share(self, shards: Shards) -> float:
        """The share of rows, each unit's first apart, that have a pair."""
        is_paired = np.zeros(len(self.level), bool)
        for pairs in self.pairs:
            is_paired[pairs.later] = True
        return shards.count(is_paired) / max(shards.sum(len(self.level)) - self.n_units, 1)


@dataclass(frozen=True)
class BiasWeights:
    """What each row brings to the bias of any quantity."""

    leverage: np.ndarray  # h: the sum over effects of ρ/Σω in the row's level; ρ = 1 if the likelihood is right
    feedback: np.ndarray | None  # s: Σₗ τ(l) ∂l of the row l periods earlier, over the unit's Σω
    total: np.ndarray  # c = ½ z h + ω s


def find_lag_pairs(problem: Problem, sample: Sample, bandwidth: int) -> LagPairs | None:
    """Pair the rows of a unit that are up to `bandwidth` periods apart."""
    if not bandwidth or problem.timeline is None or problem.unit_effect is None:
        return None
    timeline = problem.timeline.subset(sample.rows)
    level = problem.codes[problem.unit_effect].take(sample.rows)
    n_periods = np.bincount(timeline.unit)
    longest_lag = int(np.ptp(timeline.ticks)) // timeline.step
    pairs = []
    for lag in range(1, min(bandwidth, longest_lag) + 1):
        earlier = timeline.find(lag)
        later = (earlier >= 0) & (level[earlier] == level)
        pairs.append(Pairs(later, earlier[later].astype(np.int32)))
    of_rows = n_periods.astype(np.int32)[timeline.unit]
    return LagPairs(level, of_rows, tuple(pairs), n_units=problem.shards.count(n_periods))


@dataclass(frozen=True)
class BiasTerms:
    """Which terms make up the bias."""

    lag_pairs: LagPairs | None = None
    measures_variance: bool = False  # take the scores' variance in each level from the residuals, and not from ω
    network: GravityLayout | None = None  # of a three-way gravity model


def find_bias_weights(information: Information, terms: BiasTerms) -> BiasWeights:
    if not information.sample.family.has_static_bias:
        # The terms in h cancel. Summed up, they would leave rounding errors that grow as the outcome's unit shrinks.
        leverage, total = constant(0.0, len(information.omega)), np.zeros(len(information.omega))
    elif terms.measures_variance:
        leverage, total = _with_measured_variance(information)
    else:
        leverage = information.sample.spread(1 / information.projection.totals)
        total = information.skew * leverage
    total /= 2
    feedback = find_feedback(information, terms.lag_pairs)
    if feedback is not None:
        total += information.omega * feedback
    return BiasWeights(leverage, feedback, total)


def find_score_bias(information: Information, bias_weights: BiasWeights, terms: BiasTerms) -> np.ndarray:
    """B + C = −Σ c·MZ, and for a scale what it has beyond the index."""
    if terms.network is not None:
        return -information.dot(gravity_bias_weights(information, terms.network))
    bias = -information.dot(bias_weights.total)
    if information.of_scale is not None:
        bias[-1] -= information.of_scale.information @ bias_weights.leverage / (2 * information.sample.family.scale)
    return bias


def _with_measured_variance(information: Information) -> tuple[np.ndarray, np.ndarray]:
    """h, and the sum over effects of z/Σω, with z = ρω(2κ + F″/F′) − 2κr.

    r is the squared score times J/(J − 1) in a level of J rows, and ρ = Σr/Σω there.
    """
    sample = information.sample
    bend = sample.family.score_bend(information.solution.index)
    leverage = np.zeros(len(sample.rows))
    skew = np.zeros(len(sample.rows))
    codes = sample.effects.codes()
    counts = np.all([np.bincount(level)[level] > 1 for level in codes], axis=0)  # a singleton tells no other level
    for level in codes:
        size = np.bincount(level, counts)[level]
        total = np.where(counts, np.bincount(level, counts * information.omega)[level], np.inf)
        r = information.score**2 * size / np.maximum(size - 1, 1)
        rho = np.bincount(level, r)[level] / total
        leverage += rho / total
        skew += (rho * (2 * bend * information.omega + information.skew) - 2 * bend * r) / total
    return leverage, skew


def find_feedback(information: Information, lag_pairs: LagPairs | None) -> np.ndarray | None:
    """The bias weight s of each row. τ = T/(T − l), and 1 where T ≤ l."""
    if lag_pairs is None:
        return None
    feedback = np.zeros(len(lag_pairs.level))
    for lag, pairs in enumerate(lag_pairs.pairs, start=1):
        T = lag_pairs.n_periods[pairs.later]
        tau = np.where(lag < T, T / np.maximum(T - lag, 1), 1.0)
        feedback[pairs.later] += tau * information.score[pairs.earlier]
    feedback /= np.bincount(lag_pairs.level, information.omega)[lag_pairs.level]
    return feedback
