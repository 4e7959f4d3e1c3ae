"""The leading bias terms B + C, written as sums over rows so that any number of effects adds up alike."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skfe._arrays.problem import Problem
from skfe._infer.information import Information
from skfe._solve.sample import Sample


class Pairs(NamedTuple):
    """The rows of a unit that are exactly l periods apart, and τ(l) for each pair."""

    later: np.ndarray
    earlier: np.ndarray
    tau: np.ndarray


@dataclass(frozen=True)
class Spectrum:
    """What the spectral sum runs over, in the sample's rows."""

    level: np.ndarray  # each row's level of the unit effect
    pairs: tuple[Pairs, ...]  # for each lag up to the bandwidth
    n_units: int

    @property
    def paired_share(self) -> float:
        """The share of rows, each unit's first apart, that have a pair."""
        is_paired = np.zeros(len(self.level), bool)
        for pairs in self.pairs:
            is_paired[pairs.later] = True
        return np.count_nonzero(is_paired) / max(len(self.level) - self.n_units, 1)


@dataclass(frozen=True)
class Loadings:
    """What each row brings to the bias of any quantity."""

    leverage: np.ndarray  # h: the sum over effects of 1/Σω in the row's level
    feedback: np.ndarray | None  # s: Σₗ τ(l) ∂l of the row l periods earlier, over the unit's Σω
    total: np.ndarray  # c = ½ z h + ω s


def find_spectrum(problem: Problem, sample: Sample, bandwidth: int) -> Spectrum | None:
    """Pair the rows of a unit that are up to `bandwidth` periods apart. τ = T/(T − l), and 1 where T ≤ l."""
    if not bandwidth or problem.timeline is None or problem.unit_effect is None:
        return None
    timeline = problem.timeline.subset(sample.rows)
    level = problem.codes[problem.unit_effect].take(sample.rows).astype(np.intp)
    n_periods = np.bincount(timeline.unit)
    longest_lag = int(np.ptp(timeline.ticks)) // timeline.step
    pairs = []
    for lag in range(1, min(bandwidth, longest_lag) + 1):
        earlier = timeline.find(lag)
        later = np.flatnonzero((earlier >= 0) & (level[earlier] == level))
        T = n_periods[timeline.unit[later]]
        tau = np.where(lag < T, T / np.maximum(T - lag, 1), 1.0)
        pairs.append(Pairs(later, earlier[later], tau))
    return Spectrum(level, tuple(pairs), n_units=int(np.count_nonzero(n_periods)))


def find_loadings(information: Information, spectrum: Spectrum | None) -> Loadings:
    leverage = information.sample.spread(1 / information.projection.totals)
    total = information.skew * leverage
    total /= 2
    feedback = find_feedback(information, spectrum)
    if feedback is not None:
        total += information.omega * feedback
    return Loadings(leverage, feedback, total)


def find_feedback(information: Information, spectrum: Spectrum | None) -> np.ndarray | None:
    """The loading s of each row."""
    if spectrum is None:
        return None
    feedback = np.zeros(len(spectrum.level))
    for pairs in spectrum.pairs:
        feedback[pairs.later] += pairs.tau * information.score[pairs.earlier]
    feedback /= np.bincount(spectrum.level, information.omega)[spectrum.level]
    return feedback
