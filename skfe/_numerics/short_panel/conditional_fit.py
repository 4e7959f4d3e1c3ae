"""The conditional logit: Chamberlain's exact one, and Bartolucci and Nigro's second step for a lagged outcome.

A fixed-effects logit comes first. Its maximum exists exactly when the conditional one does, so it decides which terms
and rows are informative, and it gives a start.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from skfe._core.problem import Problem
from skfe._core.spells import Spells
from skfe._core.threads import total
from skfe._families.logit import Logit
from skfe._numerics.inference.influence import stack_on
from skfe._numerics.projection.linalg import independent
from skfe._numerics.short_panel.dense_newton import DRIFTING, Maximum, Search, invert, maximise
from skfe._numerics.short_panel.maximised import Maximised
from skfe._numerics.short_panel.recursion import ConditionalLikelihood, condition, condition_block
from skfe._numerics.short_panel.screening import CERTAIN, screen
from skfe._numerics.short_panel.spell_data import Coordinates, SpellData, lay_out
from skfe._numerics.short_panel.spell_fit import Task, separating_columns
from skfe._numerics.solve.concentration import concentrate_out
from skfe._numerics.solve.mle import Fit
from skfe._numerics.solve.sample import Parameters
from skfe.exceptions import DataError

_MOST_STATES = 100_000_000  # of one spell's recursion; each takes 8 or 16 bytes


@dataclass(frozen=True)
class Conditional:
    """θ holds the lag's coefficient if there is one, and then the parameters of `coordinates`."""

    static: Problem  # with spells for its first effect, and zeros for the lag's column
    pilot: Fit
    coordinates: Coordinates
    is_certain: np.ndarray  # rows that a dummy classifies perfectly
    theta: np.ndarray
    free: np.ndarray
    bread: np.ndarray
    influence: np.ndarray  # (spells, parameters)
    loglik: float
    loglik_null: float  # with all parameters zero
    n_iter: int
    converged: bool
    separating: tuple[int, ...]
    likelihood: Maximised  # of the last step


def fit_conditional(task: Task, lag_column: int | None) -> Conditional:
    screening = screen(task, dynamic=[] if lag_column is None else [lag_column])
    static, pilot, is_informative = screening.static, screening.fit, screening.is_informative
    coordinates = Coordinates.of(static, pilot.sample, first_effect=1)
    spells = task.spells.subset(is_informative)
    data = _lay_out_within(coordinates, spells, task.weights[is_informative], pilot.separation.keep[spells.rows])
    n_dense = data.dense.shape[1]

    task.control.announce("Maximising the conditional likelihood")
    start = _start(static, pilot, coordinates, mean_periods=len(data.y) / data.n_spells)
    likelihood = ConditionalLikelihood(data)
    at_start = likelihood(start)
    level_weights = data.sums(data.row_weights)[n_dense:]
    free = np.append(np.ones(n_dense, bool), independent(at_start.information[n_dense:, n_dense:], level_weights))
    search = Search(free, data.weights.sum(), task.control, small_step=3 * np.sqrt(task.control.tol))
    maximum = maximise(likelihood, start, search, at_start)
    at, scores = likelihood.near(maximum.theta)
    separating = set(pilot.separating or separating_columns(coordinates.basis, maximum.drifting[:n_dense]))

    to_coef = coordinates.basis.matrix
    if lag_column is not None:
        task.control.announce("Adding the lagged outcome")
        first_influence = scores @ invert(at.information, free)
        free = np.append(True, free)
        second = _SecondStep(data, maximum.theta, initial=task.problem.columns[lag_column][spells.first_rows])
        maximum = second.maximise(replace(search, free=free), after=maximum)
        likelihood = second.likelihood
        at, scores = likelihood.near(maximum.theta)
        to_coef = np.column_stack([np.arange(len(to_coef)) == lag_column, to_coef])
        scores = stack_on(first_influence, scores, second.response_to_first_step(maximum.theta))
        separating.update(separating_columns(coordinates.basis, maximum.drifting[1 : 1 + n_dense]))
        separating.update([lag_column] if abs(maximum.drifting[0]) > DRIFTING else [])

    bread = invert(at.information, free)
    influence = np.zeros((len(task.spells), len(free)))
    influence[is_informative] = scores @ bread
    scoring = partial(condition, initial=likelihood.initial)
    return Conditional(
        static=static,
        pilot=pilot,
        coordinates=coordinates,
        is_certain=screening.is_certain,
        theta=maximum.theta,
        free=free,
        bread=bread,
        influence=influence,
        loglik=at.loglik,
        loglik_null=_null_loglik(data),
        n_iter=maximum.n_iter,
        converged=maximum.converged and not separating,
        separating=tuple(sorted(separating)),
        likelihood=Maximised(spells, likelihood.data, maximum.theta, free, to_coef, scoring, has_correlates=False),
    )


class _SecondStep:
    """A sequence has the weight exp(Σ yₜ xₜ′β + γ Σ yₜ₋₁ (yₜ − qₜ)), with the first step's probabilities q.

    Besides the pairs, γ thus multiplies a column −qₜ₊₁, which is zero in a spell's last row.
    """

    def __init__(self, static: SpellData, first_theta: np.ndarray, initial: np.ndarray) -> None:
        self.static = static
        self.initial = initial
        index = static.index(first_theta)
        starts = static.starts.astype(np.uint32)
        effects = concentrate_out(Logit(), static.y, index, np.ones(len(index)), starts, jeffreys=False)
        self.q = Logit().mean(index + np.repeat(effects, np.diff(starts)))
        self.data = replace(static, dense=np.column_stack([-_next_rows(self.q, static.starts), static.dense]))
        self.likelihood = ConditionalLikelihood(self.data, initial)

    def maximise(self, search: Search, after: Maximum) -> Maximum:
        start = np.append(0.0, after.theta)
        found = maximise(self.likelihood, start, search)
        return replace(found, n_iter=after.n_iter + found.n_iter, converged=after.converged and found.converged)

    def response_to_first_step(self, theta: np.ndarray) -> np.ndarray:
        """The derivative of this step's score in the first step's parameters, which reach it through q.

        With the statistics S, and R = Σ yₜ ∂qₜ₊₁, it is γ Cov(S, R), less R's own score in the row of γ. The recursion
        gives both if R's columns are put beside the others, with coefficients of zero.
        """
        n_dense = self.data.dense.shape[1]
        n_first = self.static.n_parameters
        is_added = np.zeros(len(theta) + n_first, bool)
        is_added[n_dense : n_dense + n_first] = True
        extended_theta = np.zeros(len(is_added))
        extended_theta[~is_added] = theta

        def of_block(spells: slice) -> np.ndarray:
            data = self.data.part(spells)
            slopes = _slopes_of_q(self.static.part(spells), self.q[self.data.rows_of(spells)])
            extended = replace(data, dense=np.hstack([data.dense, _next_rows(slopes, data.starts)]))
            at = condition_block(extended, extended_theta, self.initial[spells]).derivatives
            response = theta[0] * at.information[np.ix_(~is_added, is_added)]
            response[0] -= at.gradient[is_added]
            return response

        return total(of_block, self.data.blocks)


def _null_loglik(data: SpellData) -> float:
    """Without offsets, all orders of a spell's outcomes are equally likely."""
    if data.offset.any():
        return ConditionalLikelihood(data)(np.zeros(data.n_parameters)).loglik
    sizes, totals = np.diff(data.starts), np.add.reduceat(data.y, data.starts[:-1])
    return float(data.weights @ (np.log(sizes + 1) + special.betaln(totals + 1, sizes - totals + 1)))


def _slopes_of_q(data: SpellData, q: np.ndarray) -> np.ndarray:
    """∂q/∂θ as each spell's effect follows, shape (rows, parameters)."""
    spells = Spells(np.arange(len(q)), data.starts)
    omega = (q * (1 - q))[:, None]
    columns = data.with_dummies()
    means = spells.sums(omega * columns) / np.maximum(spells.sums(omega), 1e-300)
    return omega * (columns - means[spells.of_row])


def _next_rows(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The next row's values, and zero at the end of a spell."""
    shifted = np.roll(values, -1, axis=0)
    shifted[starts[1:] - 1] = 0.0
    return shifted


def _lay_out_within(coordinates: Coordinates, spells: Spells, weights: np.ndarray, keep: np.ndarray) -> SpellData:
    """A row that is not kept stays in its spell, since a lag may need it, but its outcome is made certain."""
    data = lay_out(coordinates, spells, weights)
    totals = spells.sums(data.y)
    n_states = spells.sizes * np.minimum(totals, spells.sizes - totals)
    if n_states.max() > _MOST_STATES:
        raise DataError(
            f"A unit of {spells.sizes[n_states.argmax()]:,} rows is too long for the conditional likelihood. With so "
            "many rows a unit, BinaryChoiceFE has no bias to speak of."
        )
    dense = data.dense
    dense -= np.repeat(dense[spells.starts[:-1]], spells.sizes, axis=0)  # only differences within a spell count
    dense[~keep] = 0.0
    return replace(data, dense=dense, offset=np.where(keep, data.offset, CERTAIN * (2 * data.y - 1)))


def _start(static: Problem, pilot: Fit, coordinates: Coordinates, mean_periods: float) -> np.ndarray:
    """The fixed-effects logit is too large by about T/(T − 1)."""
    coef, levels = pilot.sample.to_parameters(pilot.solution, static.n_levels)
    theta = coordinates.to_theta(Parameters(coef, levels[static.bounds[1] :]))
    return theta * (1 - 1 / mean_periods) if pilot.converged else np.zeros(len(theta))
