"""The leading bias terms B + C, written as sums over rows so that any number of effects adds up alike."""

from dataclasses import dataclass

import numpy as np

from skfe._arrays.problem import Problem
from skfe._arrays.timeline import Timeline
from skfe._infer.information import Information
from skfe._solve.sample import Sample


@dataclass(frozen=True)
class Spectrum:
    """The pairs of the spectral sum, in the sample's rows."""

    level: np.ndarray  # each row's level of the unit effect
    pairs: tuple[tuple[np.ndarray, np.ndarray, np.ndarray], ...]  # for each lag l: later rows, earlier rows, τ(l)


def find_spectrum(
    problem: Problem, sample: Sample, timeline: Timeline | None, unit_effect: int | None, bandwidth: int
) -> Spectrum | None:
    """Pair the rows of a unit that are exactly l ≤ L periods apart. τ = T/(T − l), and 1 where T ≤ l."""
    if not bandwidth or timeline is None or unit_effect is None:
        return None
    timeline, level = timeline.subset(sample.rows), problem.codes[unit_effect].take(sample.rows).astype(np.intp)
    periods = np.bincount(timeline.unit)[timeline.unit]
    pairs = []
    for lag in range(1, min(bandwidth, int(np.ptp(timeline.ticks)) // timeline.step) + 1):
        earlier = timeline.find(lag)
        later = np.flatnonzero((earlier >= 0) & (level[earlier] == level))
        T = periods[later]
        pairs.append((later, earlier[later], np.where(lag < T, T / np.maximum(T - lag, 1), 1.0)))
    return Spectrum(level, tuple(pairs))


@dataclass(frozen=True)
class Loadings:
    """What each row brings to the bias of any quantity."""

    leverage: np.ndarray  # h: the sum over effects of 1/Σω in the row's level
    feedback: np.ndarray | None  # s: Σₗ τ(l) ∂l of the row l periods earlier, over the unit's Σω
    total: np.ndarray  # c = ½ H F″ h + ω s


def loadings(information: Information, spectrum: Spectrum | None) -> Loadings:
    omega = information.projection.weights
    leverage = information.sample.combine(np.empty(0), 1 / information.projection.totals)
    total = information.skew * leverage
    total /= 2
    if spectrum is None:
        return Loadings(leverage, None, total)
    feedback = np.zeros(len(omega))
    for later, earlier, tau in spectrum.pairs:
        feedback[later] += tau * information.score[earlier]
    feedback /= np.bincount(spectrum.level, omega)[spectrum.level]
    return Loadings(leverage, feedback, total + omega * feedback)


def score_bias(information: Information, spectrum: Spectrum | None) -> np.ndarray:
    """B + C = −Σ c·MZ."""
    return -information.dot(loadings(information, spectrum).total)
