"""The loop around either solver's steps: line search, convergence, and the signs of separation."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from skfe._arrays.problem import Control
from skfe._solve.acceleration import blend, stretch
from skfe._solve.iwls import demeaner, iwls_trial
from skfe._solve.links import CAUCHIT, LOGIT
from skfe._solve.newton import newton_trial
from skfe._solve.sample import Sample, Solution
from skfe._solve.steps import Objective, Step, Trial

# Decrements per unit of weight: below the first a large step is a sign of separation, below the second rounding rules.
_STALLED, _FLAT = 1e-9, 1e-18
_PLAIN_SCORING = 20  # steps in which the cauchit picks its local maximum, as in any GLM routine, before it is hurried


@dataclass(frozen=True)
class Ascent:
    """Where the iteration ended. `drift` is the last step, if the parameters still moved while the fit stood still."""

    solution: Solution
    loglik: float
    n_iter: int
    converged: bool
    drift: Step | None = None
    separated: bool = False  # whether the drift proves that there is no maximum


def maximise(sample: Sample, control: Control, start: Solution, *, hold_beta: bool = False) -> Ascent:
    """Maximise the likelihood over β and the effects, or over the effects alone.

    The iteration has converged when the error left in any row's index is about `tol`. The square of a Newton step
    estimates that error; scoring converges linearly, so there the step itself must be small.
    """
    scoring = control.link == CAUCHIT or control.solver == "pyhdfe"
    objective = Objective(sample, control.link, 0 if hold_beta else len(sample.Z), scoring)
    method = partial(iwls_trial, demeaner(sample.effects)) if control.solver == "pyhdfe" else newton_trial
    linear = scoring and control.link != LOGIT
    small, weight = control.tol if linear else np.sqrt(control.tol), sample.weights.sum()

    trial = method(objective, Solution(start.beta, start.effects.copy(), start.index.copy()), _slack(0))
    largest, moves = 1.0, list[Step]()
    for n_iter in range(1, control.max_iter + 1):
        if not np.isfinite(trial.loglik):
            break
        step = trial.step(float(np.clip(0.1 * largest, 1e-4, 1e-2)))
        largest = max(step.index.max(), -step.index.min())
        if control.verbose:
            print(f"  step {n_iter}: log-likelihood {trial.loglik:.6f}, largest change {largest:.1e}", flush=True)
        if not np.isfinite(largest):
            break
        if largest < small:
            return Ascent(_moved(trial.point, step, 1.0), trial.loglik + step.decrement / 2, n_iter, True)
        if step.decrement < _STALLED * weight and largest > 1e-3:
            separated = bool(np.where(sample.y, step.index, -step.index).min() > -1e-4 * largest)
            if separated or step.decrement < _FLAT * weight:
                at_rest = not separated and bool(abs(step.beta).max(initial=0) < 1e-6)
                return Ascent(trial.point, trial.loglik, n_iter, at_rest, step, separated)
        slack = _slack(n_iter, small if linear else 1e-3)
        if control.link == CAUCHIT and n_iter > _PLAIN_SCORING:
            step, slack = blend(objective, trial.point, [step, *moves[:2]]), small / 10
            moves = [step, *moves[:2]]
        elif control.link == CAUCHIT:
            slack = _slack(0)
        length = stretch(objective, trial.point, step) if n_iter < 3 and step.decrement > 0.02 * weight else 1.0
        better = _line_search(partial(method, objective), trial, step, length, slack, weight)
        if better is None:
            break
        trial = better
    return Ascent(trial.point, trial.loglik, n_iter, False)


def _slack(n_iter: int, least: float = 0.0) -> float:
    """How far a level may lag before it is solved on its own: at first only outliers, later every straggler."""
    return max(2.5 * 0.2 ** max(n_iter - 2, 0), least)


def _moved(point: Solution, step: Step, length: float) -> Solution:
    beta = point.beta + length * step.beta if len(step.beta) else point.beta
    index = point.index + (step.index if length == 1 else length * step.index)
    return Solution(beta, point.effects + length * step.effects, index)


def _line_search(
    evaluate: Callable[[Solution, float], Trial], current: Trial, step: Step, length: float, slack: float, weight: float
) -> Trial | None:
    """Shorten the step until the likelihood does not fall by more than rounding.

    After three tries no level is settled, since under the cauchit that can land on a lower local maximum.
    """
    for attempt in range(40):
        trial = evaluate(_moved(current.point, step, length), slack if attempt < 3 else np.inf)
        if trial.loglik >= current.loglik * (1 + 1e-13) - 1e-15 * weight:
            return trial
        length = min(length / 2, 10 / abs(step.index).max())
    return None
