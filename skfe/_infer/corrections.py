"""The analytical corrections ABC1 to ABC4. For least squares, ABC1 is Hahn and Kuersteiner's correction."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import NoConvergence, broyden1

from skfe._infer.bias import Spectrum, score_bias
from skfe._infer.information import Information, information_at
from skfe._solve.ascent import maximise
from skfe._solve.steps import Control

ITERATED = ("abc2", "abc3", "abc4")
_FARTHEST = 100  # from the MLE, in standard deviations of the regressors, before an iteration counts as lost


@dataclass(frozen=True)
class Profile:
    """The information at some β, with the effects re-estimated there, and whether every iteration got that far."""

    information: Information
    converged: bool = True


def profile(near: Information, control: Control, beta: np.ndarray) -> Profile:
    """The paper's offset algorithm: refit the effects at a fixed β, from where they would be to first order."""
    sample = near.sample
    start = sample.at(beta, near.solution.effects - (beta - near.solution.beta) @ near.table)
    if sample.family.is_quadratic:  # the first order is exact
        return Profile(information_at(sample, start))
    ascent = maximise(sample, control, start, hold_beta=True)
    return Profile(information_at(sample, ascent.solution), ascent.converged)


def correct(method: str, mle: Information, control: Control, spectrum: Spectrum | None) -> Profile:
    """Apply an analytical correction. With b = W⁻¹(B + C) and the profile score s:

    ABC1: β = β̂ − b(β̂);  ABC2: β = β̂ − b(β);  ABC3: s(β) = (B + C)(β̂);  ABC4: s(β) = (B + C)(β).

    If an iteration fails, ABC1 is returned as not converged.
    """
    bias_at_mle = score_bias(mle, spectrum)
    first = profile(mle, control, mle.solution.beta - mle.bread @ bias_at_mle)
    if method not in ITERATED or not len(mle.bread) or not first.converged:
        return first
    latest = first

    def move_to(beta: np.ndarray) -> Information:
        nonlocal latest
        if not np.array_equal(beta, latest.information.solution.beta):
            if not abs(beta - mle.solution.beta).max() < _FARTHEST:
                raise NoConvergence
            latest = profile(latest.information, control, beta.copy())
        if not latest.converged:
            raise NoConvergence
        return latest.information

    def next_step(beta: np.ndarray) -> np.ndarray:
        """The plain iteration's next step, which is zero at the solution."""
        at = move_to(beta)
        bias = bias_at_mle if method == "abc3" else score_bias(at, spectrum)
        if method == "abc2":
            return mle.solution.beta - at.bread @ bias - beta
        return at.bread @ (at.dot(at.score) - bias)

    start = first.information.solution.beta
    tol = max(10 * control.tol, 1e-9)
    try:
        with np.errstate(all="ignore"):
            move_to(broyden1(next_step, start, alpha=1.0, f_tol=tol, maxiter=control.max_iter, line_search=None))
    except (NoConvergence, ValueError, OverflowError):
        return Profile(first.information, converged=False)
    return latest
