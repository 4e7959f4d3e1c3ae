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
    climb = _Climb(sample, control, fix_beta, least_gain)
    if sample.family.is_quadratic:
        step = climb.evaluate(start, np.inf, None).step(_EXACT)
        return Ascent(_moved(sample, start, step), n_iter=1, converged=step.accurate)

    trial = climb.evaluate(Solution(start.beta, start.effects.copy(), start.index.copy()), _FIRST_SLACK, None)
    for n_iter in range(1, control.max_iter + 1):
        if not np.isfinite(trial.loglik):
            break
        step = climb.find_step(trial, n_iter)
        if end := climb.verdict(trial, step, n_iter):
            return end
        better = climb.take_step(trial, step, n_iter)
        if better is None:
            break
        trial = better
    return Ascent(trial.point, n_iter, converged=False)


class _Climb:
    """The parts of an iteration, and what one leaves for the next. Every branch is on values that all shards share."""

    def __init__(self, sample: Sample, control: Control, fix_beta: bool, least_gain: float | None) -> None:
        self.sample = sample
        self.control = control
        self.least_gain = least_gain
        scoring = control.solver == "pyhdfe" or not sample.family.is_concave
        self.objective = Objective(sample, n_free=0 if fix_beta else len(sample.Z), scoring=scoring)
        self.evaluate: Evaluate = partial(newton_trial, self.objective)
        if control.solver == "pyhdfe":
            self.evaluate = partial(iwls_trial, AlternatingProjections(sample.effects), self.objective)
        converges_linearly = scoring and not sample.family.is_canonical
        self.small_change = control.tol if converges_linearly else np.sqrt(control.tol)
        self.least_slack = self.small_change if converges_linearly else _LEAST_SLACK

        self.change = 1.0  # the most that the latest step moves any row's index
        self.kept_from: Step | None = None  # the last step, if its Hessian serves this one too
        self.last_steps: list[Step] = []

    def find_step(self, trial: Trial, n_iter: int) -> Step:
        """Solve for the step, the more accurately the smaller the last one was."""
        step = trial.step(float(np.clip(0.1 * self.change, _FINE, _ROUGH)))
        self.change = _largest_change(self.sample, step)
        self.control.announce(f"  step {n_iter}: log-likelihood {trial.loglik:.6f}, largest change {self.change:.1e}")
        return step

    def verdict(self, trial: Trial, step: Step, n_iter: int) -> Ascent | None:
        """The end, if this is the maximum, or if the parameters go on moving and the likelihood no longer rises."""
        sample, scale = self.sample, self.sample.family.scale
        if not np.isfinite(self.change):
            return Ascent(trial.point, n_iter, converged=False)
        if self.change < self.small_change and _error_of_kept(step, self.kept_from) < self.control.tol:
            return Ascent(_moved(sample, trial.point, step), n_iter, converged=True)
        if self.least_gain is not None:
            if step.decrement < self.least_gain:
                return Ascent(trial.point, n_iter, converged=True, drift=step)
        elif step.decrement < _STALLED * sample.likelihood_size and self.change > _LARGE_STEP:
            if _harms_no_row(sample, step, tolerance=_NO_CHANGE * self.change * scale):
                return Ascent(trial.point, n_iter, converged=False, drift=step, separated=True)
            if step.decrement < _FLAT * sample.likelihood_size:
                beta_is_at_rest = bool(abs(step.beta).max(initial=0) < _AT_REST * scale)
                return Ascent(trial.point, n_iter, converged=beta_is_at_rest, drift=step)
        return None

    def take_step(self, trial: Trial, step: Step, n_iter: int) -> Trial | None:
        """Improve the step where that pays, and take as much of it as the likelihood allows. None if that is none."""
        sample, objective = self.sample, self.objective
        slack = _slack(sample.family, n_iter, self.least_slack)
        if not sample.family.is_concave and n_iter > _PLAIN_SCORING:
            step = blend(objective, trial.point, [step, *self.last_steps[:2]])
            self.last_steps = [step, *self.last_steps[:2]]
            slack = self.small_change / 10
        is_far = n_iter < 3 and step.decrement > _FAR * sample.likelihood_size
        length = stretch(objective, trial.point, step) if is_far else 1.0
        self.kept_from = step if self._may_keep_hessian(step) else None
        return self._line_search(trial, step, length, slack)

    def _may_keep_hessian(self, step: Step) -> bool:
        is_settled = step.shared_change < (_SETTLED if self.kept_from is None else self.kept_from.shared_change / 10)
        return is_settled and self.change < _STEADY and self.objective.n_free > 0 and not self.objective.scoring

    def _line_search(self, current: Trial, step: Step, length: float, slack: float) -> Trial | None:
        """Shorten the step until the likelihood does not fall by more than rounding.

        After three tries no level is concentrated out, since that can land on a lower one of several local maxima.
        """
        sample = self.sample
        kept = self.kept_from.hessian if self.kept_from else None
        least_loglik = current.loglik - 1e-13 * abs(current.loglik) - 1e-15 * sample.likelihood_size
        for attempt in range(40):
            trial = self.evaluate(_moved(sample, current.point, step, length), slack if attempt < 3 else np.inf, kept)
            if trial.loglik >= least_loglik:
                return trial
            length = min(length / 2, 10 / _largest_change(sample, step))
        return None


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
