"""How much bias an analytical correction is likely to leave. docs/method.md gives the rule and its grounds."""

from dataclasses import dataclass

import numpy as np

from skfe._core.problem import Problem
from skfe._numerics.inference.bias import LagPairs, find_feedback
from skfe._numerics.inference.corrections import Corrector
from skfe._numerics.inference.information import Information

_CARRY_OVER = 2.0  # calibrated on simulated panels of 4 to 30 periods


@dataclass(frozen=True)
class RemainingBias:
    """Three signs of a remaining bias, each as a change of the problem's coefficients."""

    second_step: np.ndarray  # what the correction would do next
    carried_over: np.ndarray  # the feedback bias that persistence carries beyond the first order
    bandwidth_gap: np.ndarray  # what the usual bandwidth would have corrected and the chosen one did not

    def size(self, combinations: np.ndarray) -> np.ndarray:
        """The likely bias of each linear combination of the coefficients."""
        beyond_first_order = abs(combinations @ self.second_step) + abs(combinations @ self.carried_over)
        return np.maximum(beyond_first_order, abs(combinations @ self.bandwidth_gap))


def find_remaining_bias(problem: Problem, corrector: Corrector, usual: LagPairs | None) -> RemainingBias:
    """`usual` holds the lag pairs of the automatic bandwidth, which may be those of the correction."""
    at = corrector.abc1
    information = at.information
    corrected_feedback = _feedback_score(information, at.bias_weights.feedback)
    feedback = corrected_feedback
    if usual is not at.terms.lag_pairs:
        feedback = _feedback_score(information, find_feedback(information, usual))

    carried_over = np.zeros(len(feedback))
    if usual is not None and usual.pairs and problem.timeline is not None:
        sample = information.sample
        periods = sample.effects.n_rows_in_all / usual.n_units
        # The feedback score sums, over the units, how much a row's regressors respond to its earlier surprises.
        # Times β, that is how much of a surprise returns in later outcomes.
        beta = information.solution.beta
        persistence = abs(beta @ feedback[: len(beta)]) * periods / sample.total_weight
        if sample.family.has_any_variance:
            persistence /= information.dispersion
        informative_share = sample.total_weight / problem.total_weight
        share = _CARRY_OVER * persistence / (informative_share * np.sqrt(periods))
        if not sample.family.is_binary:
            share = max(share, _share_missed(persistence, len(usual.pairs), periods))
        carried_over = share * feedback

    to_coef = information.to_coef
    return RemainingBias(
        second_step=to_coef @ corrector.second_step * _share_of_second_step(problem, corrector),
        carried_over=to_coef @ information.bread @ carried_over,
        bandwidth_gap=to_coef @ information.bread @ (feedback - corrected_feedback),
    )


def _share_of_second_step(problem: Problem, corrector: Corrector) -> float:
    """How much of the second step is bias.

    With three effects ABC1 is far closer to the truth than ABC2. What it leaves is about a third step: the second one
    times the rate at which the steps shrink.
    """
    if (
        len(problem.codes) < 3
        or not corrector.abc1.information.sample.family.has_static_bias
        or corrector.may_overshoot
    ):
        return 1.0
    return abs(corrector.share_taken_back(corrector.second_step))


def _share_missed(persistence: float, bandwidth: int, periods: float) -> float:
    """What a spectral sum misses of an autoregression's bias, as a share of what it finds.

    It leaves out the lags beyond the bandwidth L, and each lag that it has loses 1/T to the estimated effect. In a
    binary model the bias without feedback offsets much of that.
    """
    rates = np.linspace(0, 0.95, 96)
    returned = rates * (1 - rates**bandwidth) / (1 - rates)  # within L periods, of a surprise that fades at that rate
    beyond = np.interp(persistence, returned, rates) ** bandwidth
    return float(beyond / (1 - beyond) + bandwidth / periods)


def _feedback_score(information: Information, feedback: np.ndarray | None) -> np.ndarray:
    """Σ ω s MZ: the spectral sum's part of the score's bias."""
    if feedback is None:
        return np.zeros(len(information.bread))
    return information.dot(information.omega * feedback)
