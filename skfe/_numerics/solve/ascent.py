"""The loop around either solver's steps: line search, convergence, and the signs of separation."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from skfe._families.family import NEGATIVE, POSITIVE
from skfe._numerics.projection.alternating_projections import AlternatingProjections
from skfe._numerics.projection.layout import Block
from skfe._numerics.solve.acceleration import blend, stretch
from skfe._numerics.solve.sample import Sample, Solution
from skfe._numerics.solve.steps import Control, Objective, Step, Trial, iwls_trial, newton_trial

# Decrements per unit of the likelihood's size.
_STALLED = 1e-9  # below this, a large step is a sign of separation
_FLAT = 1e-18  # below this, rounding rules
_FAR = 0.02  # above this, the first steps are stretched

_PLAIN_SCORING = 20  # steps in which to pick one of several local maxima, as any GLM routine would, before hurrying
_FIRST_SLACK = 2.5

Evaluate = Callable[[Solution, float], Trial]  # of a point, and the slack of `Objective.evaluate`


@dataclass(frozen=True)
class Ascent:
    """Where the iteration ended."""

    solution: Solution
    n_iter: int
    converged: bool
    drift: Step | None = None  # the last step, if the parameters still moved while the likelihood stood still
    separated: bool = False  # whether the drift proves that there is no maximum


def maximise(
    sample: Sample, control: Control, start: Solution, *, hold_beta: bool = False, least_gain: float | None = None
) -> Ascent:
    """Maximise the likelihood over β and the effects, or over the effects alone.

    The iteration has converged when the error left in any row's index is about `tol`. The square of a Newton step
    estimates that error; scoring converges linearly, so there the step itself must be small. Given a
    `least_gain`, it goes on until a step promises less than that, whether or not anything runs off to infinity.
    """
    family = sample.family
    scoring = control.solver == "pyhdfe" or not family.is_concave
    objective = Objective(sample, n_free=0 if hold_beta else len(sample.Z), scoring=scoring)
    evaluate = _choose_solver(objective, control)
    if family.is_quadratic:
        step = evaluate(start, np.inf).step(1e-10)
        return Ascent(_moved(sample, start, step), n_iter=1, converged=step.accurate)

    is_slow = scoring and not family.is_canonical
    small = control.tol if is_slow else np.sqrt(control.tol)
    weight = sample.likelihood_size
    trial = evaluate(Solution(start.beta, start.effects.copy(), start.index.copy()), _FIRST_SLACK)
    largest = 1.0
    last_moves: list[Step] = []
    for n_iter in range(1, control.max_iter + 1):
        if not np.isfinite(trial.loglik):
            break
        step = trial.step(float(np.clip(0.1 * largest, 1e-4, 1e-2)))
        largest = _largest_change(sample, step)
        control.announce(f"  step {n_iter}: log-likelihood {trial.loglik:.6f}, largest change {largest:.1e}")
        if not np.isfinite(largest):
            break
        if largest < small:
            return Ascent(_moved(sample, trial.point, step), n_iter, converged=True)

        if least_gain is not None:
            if step.decrement < least_gain:
                return Ascent(trial.point, n_iter, converged=True, drift=step)
        elif step.decrement < _STALLED * weight and largest > 1e-3:
            if _harms_no_row(sample, step, tolerance=1e-4 * largest * family.scale):
                return Ascent(trial.point, n_iter, converged=False, drift=step, separated=True)
            if step.decrement < _FLAT * weight:
                beta_is_at_rest = bool(abs(step.beta).max(initial=0) < 1e-6 * family.scale)
                return Ascent(trial.point, n_iter, converged=beta_is_at_rest, drift=step)

        if family.is_concave:  # settle only outliers at first, and later every straggler
            slack = max(_FIRST_SLACK * 0.2 ** max(n_iter - 2, 0), small if is_slow else 1e-3)
        elif n_iter <= _PLAIN_SCORING:
            slack = _FIRST_SLACK
        else:
            step = blend(objective, trial.point, [step, *last_moves[:2]])
            last_moves = [step, *last_moves[:2]]
            slack = small / 10
        length = 1.0
        if n_iter < 3 and step.decrement > _FAR * weight:
            length = stretch(objective, trial.point, step)
        better = _line_search(sample, evaluate, trial, step, length, slack, rounding=1e-15 * weight)
        if better is None:
            break
        trial = better
    return Ascent(trial.point, n_iter, converged=False)


def _choose_solver(objective: Objective, control: Control) -> Evaluate:
    if control.solver == "pyhdfe":
        return partial(iwls_trial, AlternatingProjections(objective.sample.effects), objective)
    return partial(newton_trial, objective)


def _largest_change(sample: Sample, step: Step) -> float:
    changes = sample.effects.each(lambda block: abs(step.index[block.rows]).max())
    return float(sample.shards.max(np.max(changes))) / sample.family.scale


def _harms_no_row(sample: Sample, step: Step, tolerance: float) -> bool:
    """Whether no row's index moves against a sign that its score can take. Such a step could be taken for ever."""

    def harms(block: Block) -> bool:
        score_signs = sample.family.score_signs(sample.y[block.rows])
        change = step.index[block.rows]
        falls, rises = change <= -tolerance, change >= tolerance
        return bool((score_signs[falls] & POSITIVE).any() or (score_signs[rises] & NEGATIVE).any())

    return not sample.shards.any(any(sample.effects.each(harms)))


def _moved(sample: Sample, point: Solution, step: Step, length: float = 1.0) -> Solution:
    index = np.empty(len(sample.rows))

    def move(block: Block) -> None:
        np.multiply(step.index[block.rows], length, out=index[block.rows])
        index[block.rows] += point.index[block.rows]

    sample.effects.each(move)
    beta = point.beta + length * step.beta if len(step.beta) else point.beta
    return Solution(beta, point.effects + length * step.effects, index)


def _line_search(
    sample: Sample, evaluate: Evaluate, current: Trial, step: Step, length: float, slack: float, rounding: float
) -> Trial | None:
    """Shorten the step until the likelihood does not fall by more than rounding.

    After three tries no level is concentrated out, since that can land on a lower one of several local maxima.
    """
    for attempt in range(40):
        trial = evaluate(_moved(sample, current.point, step, length), slack if attempt < 3 else np.inf)
        if trial.loglik >= current.loglik - 1e-13 * abs(current.loglik) - rounding:
            return trial
        length = min(length / 2, 10 / _largest_change(sample, step))
    return None
