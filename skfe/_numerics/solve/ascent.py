"""The loop around either solver's steps: line search, convergence, and the signs of separation."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from skfe._families.family import NEGATIVE, POSITIVE, Family
from skfe._numerics.projection.alternating_projections import AlternatingProjections
from skfe._numerics.projection.layout import Block
from skfe._numerics.solve.acceleration import blend, stretch
from skfe._numerics.solve.sample import Sample, Solution
from skfe._numerics.solve.steps import Control, Hessian, Objective, Step, Trial, iwls_trial, newton_trial

# Newton decrements, per unit of the likelihood's size.
_FAR = 0.02  # above this, the first steps are stretched
_STALLED = 1e-9  # below this, a large step is a sign of separation
_FLAT = 1e-18  # below this, rounding rules

# Changes of the index, in the family's scale.
_LARGE_STEP = 1e-3
_AT_REST = 1e-6
_SETTLED, _STEADY = 5e-4, 0.5  # the Hessian is kept once its own parameters, and all, move less than these
_FIRST_SLACK, _LEAST_SLACK = 2.5, 1e-3  # a level that is further than this from its maximum is concentrated out

_EXACT, _FINE, _ROUGH = 1e-10, 1e-4, 1e-2  # relative accuracies of a step's linear solve
_NO_CHANGE = 1e-4  # as a share of the largest change of any row's index
_PLAIN_SCORING = 20  # steps in which to pick one of several local maxima, as any GLM routine would, before hurrying

# Of a point, the slack of `Objective.evaluate`, and an earlier Hessian to solve with.
Evaluate = Callable[[Solution, float, Hessian | None], Trial]


@dataclass(frozen=True)
class Ascent:
    """Where the iteration ended."""

    solution: Solution
    n_iter: int
    converged: bool
    drift: Step | None = None  # the last step, if the parameters still moved while the likelihood stood still
    separated: bool = False  # whether the drift proves that there is no maximum


def maximise(
    sample: Sample, control: Control, start: Solution, *, fix_beta: bool = False, least_gain: float | None = None
) -> Ascent:
    """Maximise the likelihood over β and the effects, or over the effects alone.

    The iteration has converged when the error left in any row's index is about `tol`. The square of a Newton step
    estimates that error; scoring converges linearly, so there the step itself must be small. Given a
    `least_gain`, it goes on until a step promises less than that, whether or not anything runs off to infinity.
    """
    family = sample.family
    scoring = control.solver == "pyhdfe" or not family.is_concave
    objective = Objective(sample, n_free=0 if fix_beta else len(sample.Z), scoring=scoring)
    evaluate: Evaluate = partial(newton_trial, objective)
    if control.solver == "pyhdfe":
        evaluate = partial(iwls_trial, AlternatingProjections(sample.effects), objective)
    if family.is_quadratic:
        step = evaluate(start, np.inf, None).step(_EXACT)
        return Ascent(_moved(sample, start, step), n_iter=1, converged=step.accurate)

    converges_linearly = scoring and not family.is_canonical
    small_change = control.tol if converges_linearly else np.sqrt(control.tol)
    least_slack = small_change if converges_linearly else _LEAST_SLACK
    size = sample.likelihood_size
    trial = evaluate(Solution(start.beta, start.effects.copy(), start.index.copy()), _FIRST_SLACK, None)
    change = 1.0
    kept_from: Step | None = None  # the last step, if its Hessian serves this one too
    last_steps: list[Step] = []
    for n_iter in range(1, control.max_iter + 1):
        if not np.isfinite(trial.loglik):
            break

        # Solve for the step, the more accurately the smaller the last one was.
        step = trial.step(float(np.clip(0.1 * change, _FINE, _ROUGH)))
        change = _largest_change(sample, step)
        control.announce(f"  step {n_iter}: log-likelihood {trial.loglik:.6f}, largest change {change:.1e}")
        if not np.isfinite(change):
            break

        # Stop at the maximum, or where the parameters go on moving and the likelihood no longer rises.
        if change < small_change and _error_of_kept(step, kept_from) < control.tol:
            return Ascent(_moved(sample, trial.point, step), n_iter, converged=True)
        if least_gain is not None:
            if step.decrement < least_gain:
                return Ascent(trial.point, n_iter, converged=True, drift=step)
        elif step.decrement < _STALLED * size and change > _LARGE_STEP:
            if _harms_no_row(sample, step, tolerance=_NO_CHANGE * change * family.scale):
                return Ascent(trial.point, n_iter, converged=False, drift=step, separated=True)
            if step.decrement < _FLAT * size:
                beta_is_at_rest = bool(abs(step.beta).max(initial=0) < _AT_REST * family.scale)
                return Ascent(trial.point, n_iter, converged=beta_is_at_rest, drift=step)

        # Improve the step where that pays, and take as much of it as the likelihood allows.
        slack = _slack(family, n_iter, least_slack)
        if not family.is_concave and n_iter > _PLAIN_SCORING:
            step = blend(objective, trial.point, [step, *last_steps[:2]])
            last_steps = [step, *last_steps[:2]]
            slack = small_change / 10
        length = stretch(objective, trial.point, step) if n_iter < 3 and step.decrement > _FAR * size else 1.0
        is_settled = step.shared_change < (_SETTLED if kept_from is None else kept_from.shared_change / 10)
        kept_from = step if is_settled and objective.n_free and not scoring and change < _STEADY else None
        better = _line_search(sample, evaluate, trial, step, length, slack, kept_from.hessian if kept_from else None)
        if better is None:
            break
        trial = better
    return Ascent(trial.point, n_iter, converged=False)


def _error_of_kept(step: Step, kept_from: Step | None) -> float:
    """With a kept Hessian, the steps shrink at a steady rate. What is left after this one is about the next."""
    if kept_from is None or not step.shared_change:
        return 0.0
    return step.shared_change**2 / max(kept_from.shared_change, step.shared_change)


def _slack(family: Family, n_iter: int, least: float) -> float:
    """Concentrate out only the outlying levels at first. If the likelihood is concave, later all that lag behind."""
    return max(_FIRST_SLACK * 0.2 ** max(n_iter - 2, 0), least) if family.is_concave else _FIRST_SLACK


def _largest_change(sample: Sample, step: Step) -> float:
    changes = sample.effects.each(lambda block: np.maximum(step.index[block.rows].max(), -step.index[block.rows].min()))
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
    sample: Sample, evaluate: Evaluate, current: Trial, step: Step, length: float, slack: float, kept: Hessian | None
) -> Trial | None:
    """Shorten the step until the likelihood does not fall by more than rounding.

    After three tries no level is concentrated out, since that can land on a lower one of several local maxima.
    """
    least_loglik = current.loglik - 1e-13 * abs(current.loglik) - 1e-15 * sample.likelihood_size
    for attempt in range(40):
        trial = evaluate(_moved(sample, current.point, step, length), slack if attempt < 3 else np.inf, kept)
        if trial.loglik >= least_loglik:
            return trial
        length = min(length / 2, 10 / _largest_change(sample, step))
    return None
