"""How predetermined regressors respond to the past, and the part of them that belongs to the spell.

The model is xₜ₊₁ = A (xₜ, yₜ) + B wₜ₊₁ + c + noise. It is fitted by two-stage least squares in forward orthogonal
deviations (Arellano and Bover 1995), which remove each spell's constant c. A *step* leads from a row to the next.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from skfe._core.changes import Counterfactual
from skfe._core.problem import Problem
from skfe._core.spells import Spells
from skfe._numerics.projection.linalg import Spectrum
from skfe._numerics.short_panel.correlates import Correlate, Correlates
from skfe._numerics.short_panel.spell_fit import NormalEffects, Task

_BY_CHANCE = 0.01  # the level of the test of the earlier state
_SPANNED = 1e-9  # a variable goes if the others leave less than this share of its squares
_ROUNDING = 1e-7  # of a column's spread. A unit part that varies less is that of an exact equation, as for lag(x).


class Solved(NamedTuple):
    coef: np.ndarray  # (the state and then w, regressors)
    influence: np.ndarray  # (spells, the state and then w, regressors)


@dataclass(frozen=True)
class Steps:
    """The arrays of the model of feedback, by row in the order of the spells."""

    spells: Spells
    x: np.ndarray
    y: np.ndarray
    w: np.ndarray  # with the dummies

    @classmethod
    def of(cls, problem: Problem, spells: Spells, named: list[int], exogenous: list[int]) -> "Steps":
        rows = spells.rows
        w = np.zeros((len(rows), len(exogenous) + problem.n_levels - problem.bounds[1]))
        for k, j in enumerate(exogenous):
            w[:, k] = problem.columns[j][rows]
        for codes in problem.codes[1:]:
            w[np.arange(len(rows)), len(exogenous) + codes[rows] - problem.bounds[1]] = 1.0
        return cls(spells, np.column_stack([problem.columns[j][rows] for j in named]), problem.y[rows], w)

    @property
    def state(self) -> np.ndarray:
        return np.column_stack([self.x, self.y])

    @property
    def two_states(self) -> np.ndarray:
        """With the state before. A spell's first row has none, and takes its own x, which z holds anyway."""
        before, first = np.roll(self.state, 1, axis=0), self.spells.starts[:-1]
        before[first, :-1], before[first, -1] = self.x[first], self.y.mean()
        return np.hstack([self.state, before])

    def right_side(self, state: np.ndarray) -> np.ndarray:
        """Each spell's mean of the state and of the next row's w, over its steps."""
        return self._mean_of_steps(np.hstack([state, np.roll(self.w, -1, axis=0)]))

    def unit_parts(self, state: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """ĉ, with the shape (spells, regressors). It is zero for a spell of one row."""
        return self._mean_of_steps(np.roll(self.x, -1, axis=0)) - self.right_side(state) @ coef

    def solve(self, state: np.ndarray, weights: np.ndarray, first_step: int) -> Solved | None:
        """From each spell's step of this number on. None if no spell has two such steps."""
        spells = self.spells
        position = np.arange(len(self.y)) - spells.starts[spells.of_row]
        rows = np.flatnonzero((position >= first_step) & (position < spells.sizes[spells.of_row] - 1))
        spell, n_before = spells.of_row[rows], position[rows] - first_step
        n_after = spells.sizes[spell] - 2 - position[rows]
        has_later = n_after > 0
        if not has_later.any():
            return None

        # Centred, so that the running sums lose no digits.
        state, w, x = (values - values.mean(axis=0) for values in (state[rows], self.w[rows + 1], self.x[rows + 1]))
        target, of_w = (_forward_deviations(values, n_after)[has_later] for values in (x, w))
        regressors = np.hstack([_forward_deviations(state, n_after)[has_later], of_w])
        from_earlier = _backward_deviations(state, n_before)
        instruments = np.column_stack([state[has_later], from_earlier[has_later], of_w, np.ones(len(target))])
        spell, row_weights = spell[has_later], weights[spell[has_later], None]

        spread = np.concatenate([state.std(axis=0), w.std(axis=0)])
        spread_of_instruments = np.concatenate([state.std(axis=0), spread, [1.0]])
        projection = _inverse_of_squares(instruments, row_weights, spread_of_instruments)
        explained = instruments @ (projection @ (instruments.T @ (row_weights * regressors)))
        levers = row_weights * explained @ _inverse_of_squares(explained, row_weights, spread)
        coef = levers.T @ target
        starts = np.flatnonzero(np.diff(spell, prepend=-1))
        influence = np.zeros((len(spells), *coef.shape))
        for k, residuals in enumerate((target - regressors @ coef).T):
            influence[spell[starts], :, k] = np.add.reduceat(levers * residuals[:, None], starts)
        return Solved(coef, influence)

    def _mean_of_steps(self, by_row: np.ndarray) -> np.ndarray:
        by_row[self.spells.starts[1:] - 1] = 0.0
        return self.spells.sums(by_row) / np.maximum(self.spells.sizes - 1, 1)[:, None]


@dataclass(frozen=True)
class Feedback:
    """The first step of random effects with predetermined regressors."""

    named: list[int]  # the problem's columns that are x
    exogenous: list[int]  # and those that are w
    steps: Steps
    solved: Solved
    with_earlier_state: np.ndarray | None  # how ĉ changes with that in the model, if it matters beyond chance

    @property
    def correlates(self) -> Correlates:
        """What z holds in place of the means of x."""
        steps, parts = self.steps, self.steps.unit_parts(self.steps.state, self.solved.coef)
        spells, has_steps = steps.spells, steps.spells.sizes > 1
        found = {Correlate("first", j): steps.x[spells.starts[:-1], k] for k, j in enumerate(self.named)}
        found[Correlate("single", source=-1)] = 1.0 * ~has_steps
        for k, j in enumerate(self.named):
            if parts[has_steps, k].std() > _ROUNDING * steps.x[:, k].std():
                found[Correlate("unit part", j)] = parts[:, k]
        terms = [term for term, values in found.items() if values.min() < values.max()]
        return Correlates(terms, np.array([found[term] for term in terms]).reshape(len(terms), len(spells)))

    def unit_parts_with(self, problem: Problem, changed: Counterfactual) -> dict[int, np.ndarray]:
        """Each named column's ĉ, if some columns had other values in all periods."""
        columns = tuple(np.broadcast_to(changed.get(j, own), problem.n_rows) for j, own in enumerate(problem.columns))
        steps = Steps.of(replace(problem, columns=columns), self.steps.spells, self.named, self.exogenous)
        return dict(zip(self.named, steps.unit_parts(steps.state, self.solved.coef).T))

    @property
    def shifts(self) -> np.ndarray:
        """The variables of the spells along which ĉ moves: with the coefficients, and then with the earlier state."""
        right_side = self.steps.right_side(self.steps.state)
        return right_side if self.with_earlier_state is None else np.hstack([right_side, self.with_earlier_state])

    def along_shifts(self, correlates: Correlates, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """As coefficients of the `shifts`: each spell's influence on z′δ, and what the earlier state adds to z′δ."""
        by_term = dict(zip(correlates.terms, delta))
        of_parts = np.array([by_term.get(Correlate("unit part", j), 0.0) for j in self.named])
        influence = -self.solved.influence @ of_parts
        if self.with_earlier_state is None:
            return influence, None
        return np.pad(influence, [(0, 0), (0, len(of_parts))]), np.append(np.zeros(influence.shape[1]), of_parts)

    def on_scores_of_z(self, correlates: Correlates, gradient: np.ndarray) -> np.ndarray:
        """Each spell's influence on the scores of δ, in which ĉ is also the factor. `gradient` is along the shifts."""
        influence = np.zeros((len(self.steps.spells), len(correlates.terms)))
        for position, term in enumerate(correlates.terms):
            if term.kind == "unit part":
                on_coef = self.solved.influence[:, :, self.named.index(term.source)]
                influence[:, position] = -on_coef @ gradient[: on_coef.shape[1]]
        return influence


def fit_feedback(task: Task, named: list[int], exogenous: list[int]) -> Feedback | None:
    """None if no spell has three rows."""
    steps = Steps.of(task.problem, task.spells, named, exogenous)
    solved = steps.solve(steps.state, task.weights, first_step=0)
    if solved is None:
        return None
    larger, change = steps.solve(steps.two_states, task.weights, first_step=1), None
    if larger is not None and _earlier_state_matters(task, steps, larger):
        change = steps.unit_parts(steps.two_states, larger.coef) - steps.unit_parts(steps.state, solved.coef)
    return Feedback(named, exogenous, steps, solved, change)


def for_unseen_units(effects: NormalEffects, correlates: Correlates, weights: np.ndarray) -> NormalEffects:
    """ĉ holds a unit's later outcomes, so a prediction must not use it. The rest of z explains what it can of ĉ′δ."""
    values = correlates.values[[correlates.terms.index(term) for term in effects.terms]]
    is_known = np.array([term.kind not in ("unit part", "single") for term in effects.terms], bool)
    unknown = effects.delta[~is_known] @ values[~is_known]
    means = np.average(values[is_known], axis=1, weights=weights)
    known = values[is_known].T - means
    slopes = _inverse_of_squares(known, weights[:, None], known.std(axis=0)) @ (known.T @ (weights * unknown))
    centre = np.average(unknown, weights=weights)
    variance = np.average((unknown - centre - known @ slopes) ** 2, weights=weights)
    shift = centre - means @ slopes
    return replace(
        effects,
        constant=effects.constant + shift,
        terms=[term for term, stays in zip(effects.terms, is_known) if stays],
        delta=effects.delta[is_known] + slopes,
        sigma=float(np.sqrt(effects.sigma**2 + variance)),
        nodes=effects.nodes - shift,
    )


def _earlier_state_matters(task: Task, steps: Steps, larger: Solved) -> bool:
    """Wald's test in all equations together, with each variable in its standard deviations."""
    spread = np.maximum(steps.state.std(axis=0), np.finfo(float).tiny)
    earlier, scale = slice(len(spread), 2 * len(spread)), spread[:, None] / spread[:-1]
    coef = (larger.coef[earlier] * scale).ravel()
    influence = (larger.influence[:, earlier] * scale).reshape(len(steps.spells), -1)
    covariance = task.estimate(coef, influence).covariance.matrix
    standardised = coef @ Spectrum.of(covariance, np.ones(len(coef))).directions(floor=_ROUNDING**2)
    return bool(special.chdtrc(len(standardised), standardised @ standardised) < _BY_CHANCE)


def _forward_deviations(values: np.ndarray, n_after: np.ndarray) -> np.ndarray:
    """From the mean of the spell's later steps, scaled so that independent noise stays so. Zero in its last step."""
    sums = np.cumsum(values, axis=0)
    later = (sums[np.arange(len(values)) + n_after] - sums) / np.maximum(n_after, 1)[:, None]
    return np.sqrt(n_after / (n_after + 1))[:, None] * (values - later)


def _backward_deviations(values: np.ndarray, n_before: np.ndarray) -> np.ndarray:
    """From the mean of the spell's earlier steps. Zero in its first step."""
    sums = np.cumsum(values, axis=0) - values
    earlier = (sums - sums[np.arange(len(values)) - n_before]) / np.maximum(n_before, 1)[:, None]
    return (values - earlier) * (n_before > 0)[:, None]


def _inverse_of_squares(variables: np.ndarray, weights: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """A generalised inverse of the weighted squares. What is negligible beside a variable's `spread` is left out."""
    scale = np.where(spread > 0, spread, 1.0) * np.sqrt(weights.sum())
    directions = Spectrum.of(variables.T @ (weights * variables), scale).directions(floor=_SPANNED)
    return directions @ directions.T
