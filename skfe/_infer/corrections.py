"""The analytical corrections ABC1 to ABC4, and the Hahn-Kuersteiner correction of least squares."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import NoConvergence, broyden1

from skfe._arrays.problem import Control
from skfe._infer.bias import Spectrum, score_bias
from skfe._infer.information import Information, binary_information, linear_information
from skfe._solve.ascent import maximise
from skfe._solve.sample import Solution


@dataclass(frozen=True)
class Profile:
    """The information at some β, with the effects re-estimated there, and whether every iteration got that far."""

    information: Information
    converged: bool


def _along_profile(information: Information, beta: np.ndarray) -> Solution:
    """Move to β and let the effects follow to first order, which is exact for least squares."""
    at = information.solution
    return information.sample.at(beta, at.effects - (beta - at.beta) @ information.table)


def profile(information: Information, control: Control, beta: np.ndarray) -> Profile:
    """The paper's offset algorithm: refit the effects at a fixed β."""
    ascent = maximise(information.sample, control, _along_profile(information, beta), hold_beta=True)
    return Profile(binary_information(information.sample, control.link, ascent.solution), ascent.converged)


def linear_profile(information: Information, beta: np.ndarray) -> Profile:
    return Profile(linear_information(information.sample, _along_profile(information, beta)), True)


def one_step(information: Information, spectrum: Spectrum | None) -> np.ndarray:
    """β̂ − b(β̂), with b = W⁻¹(B + C): ABC1, or for least squares the Hahn-Kuersteiner correction."""
    return information.solution.beta - information.bread @ score_bias(information, spectrum)


def correct(method: str, mle: Information, control: Control, spectrum: Spectrum | None) -> Profile:
    """Apply an analytical correction. With s the profile score, the iterated ones solve

    ABC2: β = β̂ − b(β);  ABC3: s(β) = (B + C)(β̂);  ABC4: s(β) = (B + C)(β).

    If that fails, ABC1 is returned as not converged.
    """
    first = profile(mle, control, one_step(mle, spectrum))
    if method == "abc1" or not len(mle.bread) or not first.converged:
        return first
    latest, bias_at_mle = first, score_bias(mle, spectrum)

    def excess(beta: np.ndarray) -> np.ndarray:
        """The plain iteration's next step, which is zero at the solution."""
        nonlocal latest
        if not np.array_equal(beta, latest.information.solution.beta):
            if not abs(beta - mle.solution.beta).max() < 100:  # in standard deviations of the regressors
                raise NoConvergence
            latest = profile(latest.information, control, beta.copy())
        at = latest.information
        if not latest.converged:
            raise NoConvergence
        bias = bias_at_mle if method == "abc3" else score_bias(at, spectrum)
        if method == "abc2":
            return mle.solution.beta - at.bread @ bias - beta
        return at.bread @ (at.dot(at.score) - bias)

    try:
        with np.errstate(all="ignore"):
            start, tol = first.information.solution.beta, max(10 * control.tol, 1e-9)
            excess(broyden1(excess, start, alpha=1.0, f_tol=tol, maxiter=control.max_iter, line_search=None))
    except (NoConvergence, ValueError, OverflowError):
        return Profile(first.information, False)
    return latest
