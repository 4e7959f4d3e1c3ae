"""The analytical corrections. With b = W⁻¹(B + C) and the profile score s, they solve

ABC1: β = β̂ − b(β̂);  ABC2: β = β̂ − b(β);  ABC3: s(β) = (B + C)(β̂);  ABC4: s(β) = (B + C)(β).

For least squares, ABC1 is Hahn and Kuersteiner's correction.
A family's scale is corrected along with β, as its last entry.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import NoConvergence, brentq, broyden1

from skfe._core.shards import cached_sum
from skfe._numerics.inference.bias import BiasTerms, BiasWeights, find_bias_weights, find_score_bias
from skfe._numerics.inference.information import Information, information_at
from skfe._numerics.projection.linalg import inverse
from skfe._numerics.solve.ascent import maximise
from skfe._numerics.solve.sample import Sample, Solution
from skfe._numerics.solve.steps import Control

ITERATED = ("abc2", "abc3", "abc4")
OVERSHOOT = 1 / 3  # the share of ABC1's correction that ABC2 may take back
_NO_CORRECTION = 1e-7  # a change of the index that is too small to speak of
_FARTHEST = 100  # from the MLE, in standard deviations of the regressors, before an iteration counts as lost


@dataclass(frozen=True)
class Profile:
    """The information at some β, with the effects re-estimated there, and the bias terms that follow."""

    information: Information
    terms: BiasTerms
    converged: bool = True  # whether every iteration got this far

    @property
    def beta(self) -> np.ndarray:
        return self.information.theta

    @cached_sum
    def bias_weights(self) -> BiasWeights:
        return find_bias_weights(self.information, self.terms)

    @cached_sum
    def score_bias(self) -> np.ndarray:
        return find_score_bias(self.information, self.bias_weights, self.terms)

    @property
    def bias(self) -> np.ndarray:
        """b."""
        return self.information.bread @ self.score_bias

    def moved_to(self, beta: np.ndarray, control: Control) -> "Profile":
        """The profile at another β."""
        return _refit(*self.first_order(beta), self.information.table, self.terms, control)

    def first_order(self, beta: np.ndarray) -> tuple[Sample, Solution]:
        """The sample with this scale, and the point with this β and with the effects where they are to first order."""
        here = self.information
        sample = here.sample
        if sample.family.has_scale:
            sample = sample.with_scale(float(beta[-1]))
        return sample, sample.at(beta[: len(sample.Z)], here.solution.effects - (beta - self.beta) @ here.table)


def _refit(sample: Sample, start: Solution, table: np.ndarray, terms: BiasTerms, control: Control) -> Profile:
    """The paper's offset algorithm: refit the effects at a fixed β. `table` is the projection at the last β."""
    if sample.family.is_quadratic:  # the first order is exact
        return Profile(information_at(sample, start, nearby=table), terms)
    ascent = maximise(sample, control, start, fix_beta=True)
    return Profile(information_at(sample, ascent.solution, nearby=table), terms, ascent.converged)


class Corrector:
    """Takes ABC1's step from the MLE, and iterates from there on request."""

    def __init__(self, at_mle: Callable[[], Profile], control: Control) -> None:
        mle = at_mle()
        terms = mle.terms
        self._family = mle.information.sample.family
        self.control = control
        self.mle_beta = mle.beta
        self.mle_loglik = mle.information.loglik
        self.score_bias_at_mle = mle.score_bias
        self.first_step = -mle.bias
        self._metric = inverse(mle.information.bread)  # W
        if abs(self.first_step).max(initial=0) < control.tol * self._family.scale:  # as in a static Poisson model
            self.first_step = np.zeros(len(mle.beta))
            self.abc1 = mle
        else:
            sample, start = mle.first_order(mle.beta + self.first_step)
            table = mle.information.table
            del mle  # its five numbers a row would add to the peak of memory, which comes next
            self.abc1 = _refit(sample, start, table, terms, control)
        self._latest = self.abc1

    @property
    def second_step(self) -> np.ndarray:
        """The next step towards ABC2, b(β̂) − b(β̃)."""
        return -self.first_step - self.abc1.bias

    def share_taken_back(self, change: np.ndarray) -> float:
        """How much of ABC1's correction a change of β undoes, in the metric W."""
        if abs(self.first_step).max(initial=0) < _NO_CORRECTION * self._family.scale:
            return 0.0
        size = self.first_step @ self._metric @ self.first_step
        return float(-change @ self._metric @ self.first_step / size)

    @property
    def may_overshoot(self) -> bool:
        """ABC2 takes back less than the second step does, so this settles most cases at no cost."""
        return not self.abc1.converged or self.share_taken_back(self.second_step) > OVERSHOOT

    def iterate(self, method: str) -> Profile | None:
        """ABC2, ABC3 or ABC4, or None if the iteration fails."""
        if not len(self.mle_beta):
            return self.abc1
        self._latest = self.abc1
        try:
            with np.errstate(all="ignore"):
                length = self._balanced_length() if method == "abc2" and self.may_overshoot else 1.0
                root = broyden1(
                    lambda beta: self._next_step(method, beta),
                    self.mle_beta + length * self.first_step,
                    alpha=length,
                    f_tol=max(10 * self.control.tol, 1e-9) * self._family.scale,
                    maxiter=self.control.max_iter,
                    line_search=None,
                )
                return self._at(root)
        except (NoConvergence, ValueError, OverflowError):
            return None

    def _balanced_length(self) -> float:
        """The part of ABC1's step after which ABC2's next step goes neither on nor back.

        Where ABC1 overshoots, full steps swing about the solution, and may swing ever wider. This brackets the
        solution along ABC1's direction instead, and the length that it finds is also the right damping from there on.
        """

        def goes_back(length: float) -> float:
            if length == 0:
                return -1.0
            try:
                return self.share_taken_back(self._next_step("abc2", self.mle_beta + length * self.first_step))
            except NoConvergence:  # so far out that not even the effects can be fitted
                return 1.0

        return float(brentq(goes_back, 0, 1, xtol=1e-6, rtol=0.02))

    def _next_step(self, method: str, beta: np.ndarray) -> np.ndarray:
        """The plain iteration's next step, which is zero at the solution."""
        at = self._at(beta)
        if method == "abc2":
            return self.mle_beta - at.bias - beta
        score_bias = self.score_bias_at_mle if method == "abc3" else at.score_bias
        return at.information.bread @ (at.information.total_score() - score_bias)

    def _at(self, beta: np.ndarray) -> Profile:
        if not abs(beta - self.mle_beta).max() < _FARTHEST * self._family.scale:
            raise NoConvergence
        if self._family.has_scale and beta[-1] <= 0:
            raise NoConvergence
        at = self._latest
        if not np.array_equal(beta, at.beta):
            at = at.moved_to(beta.copy(), self.control)
        if not at.converged:
            raise NoConvergence
        self._latest = at
        return at
