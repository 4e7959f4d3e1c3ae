"""The solver's settings, the likelihood at a trial point, the Newton or IWLS step from there, and the first point."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from skfe._core.messages import say
from skfe._numerics.projection.alternating_projections import AlternatingProjections
from skfe._numerics.projection.layout import Block
from skfe._numerics.projection.linalg import inverse, inverse_root
from skfe._numerics.projection.projection import Projection
from skfe._numerics.solve.concentration import concentrate_out
from skfe._numerics.solve.likelihood import evaluate_rows
from skfe._numerics.solve.sample import Parameters, Sample, Solution


@dataclass(frozen=True)
class Control:
    """How to solve."""

    solver: str = "auto"
    tol: float = 1e-8
    max_iter: int = 200
    verbose: int = 0

    def announce(self, message: str) -> None:
        if self.verbose:
            say(message)


@dataclass(frozen=True)
class Step:
    """A change of β, of the effects and of the index."""

    beta: np.ndarray
    effects: np.ndarray
    index: np.ndarray
    decrement: float  # twice the gain that it promises
    accurate: bool = True  # whether its linear system was solved as closely as was asked


@dataclass(frozen=True)
class Trial:
    """The likelihood at a point, and how to get the step from there, to a given relative accuracy."""

    point: Solution
    loglik: float
    step: Callable[[float], Step]


@dataclass(frozen=True)
class Objective:
    """The likelihood of a sample, as a function of the effects and the first `n_free` coefficients."""

    sample: Sample
    n_free: int
    scoring: bool  # whether steps use the expected weights ω in place of the observed ones

    def evaluate(self, point: Solution, block: Block, slack: float, score: np.ndarray, curvature: np.ndarray) -> float:
        """Write the block's scores and weights, and return its log-likelihood.

        A level of the largest effect is first concentrated out, in place in `point`, if its Newton step exceeds
        `slack`. Deep in a tail, joint steps would overshoot its maximum or creep towards it, and delay all the others.
        """
        family = self.sample.family
        y = self.sample.y[block.rows]
        weights = self.sample.weights[block.rows]
        index = point.index[block.rows]
        loglik = evaluate_rows(family, y, index, weights, expected=self.scoring, score=score, curvature=curvature)
        firsts = block.starts[:-1]
        is_far = abs(np.add.reduceat(score, firsts)) > slack * family.scale * np.add.reduceat(curvature, firsts)
        if not is_far.any():
            return loglik

        sizes = np.diff(block.starts)
        rows = np.flatnonzero(np.repeat(is_far, sizes))
        starts = np.append(0, np.cumsum(sizes[is_far], dtype=np.intp)).astype(np.uint32)
        shifts = concentrate_out(family, y[rows], index[rows], weights[rows], starts, jeffreys=False)
        point.effects[block.levels][is_far] += shifts
        index[rows] += np.repeat(shifts, sizes[is_far])
        return evaluate_rows(family, y, index, weights, expected=self.scoring, score=score, curvature=curvature)


def newton_trial(objective: Objective, point: Solution, slack: float) -> Trial:
    """Evaluate a point. With the largest effect swept out, the step solves [A B; B′ S][β; γ] = [a; b].

    The regressors and the score go through the pass together, so the last row of each sum belongs to the score.
    """
    sample = objective.sample
    effects = sample.effects
    n_free = objective.n_free
    curvature = np.empty(effects.n_rows)
    means = effects.table(n_free + 1)

    def sums_of(block: Block) -> tuple[float, np.ndarray, np.ndarray]:
        z = sample.Z[:n_free, block.rows]
        weights = curvature[block.rows]
        weighted = np.empty((n_free + 1, block.size))
        loglik = objective.evaluate(point, block, slack, score=weighted[-1], curvature=weights)
        if not loglik > -1e200:  # a wild step, which the line search will refuse
            return -np.inf, np.zeros((n_free + 1, effects.n_rest)), np.zeros((n_free + 1, n_free))
        np.multiply(z, weights, out=weighted[:-1])
        level_sums = effects.eliminate(block, weights, weighted, means)
        return loglik, level_sums, weighted @ z.T

    loglik, level_sums, products = effects.total(sums_of)
    A, a = products[:-1], products[-1]
    B, b = level_sums[:-1], level_sums[-1]

    def step(accuracy: float) -> Step:
        projection = Projection(effects, curvature)
        totals = projection.totals

        # Eliminate β too. That leaves (S − U′U)γ = b − U′u, with one right-hand side.
        root = inverse_root(A)
        U, u = root @ B, root @ a
        rhs = b - u @ U
        gain_of_levels, all_totals = effects.inner(np.array([means[-1] ** 2, np.ones(len(totals))]), totals)
        eliminated_gain = u @ u + gain_of_levels
        likely_gain = eliminated_gain + (rhs / totals[effects.n_largest :]) @ rhs
        goal = accuracy**2 * likely_gain + 1e-26 * all_totals
        (gamma,) = projection.solve_rest(rhs[None], np.array([goal]), downdate=U)

        beta = (u - U @ gamma) @ root
        (change,) = projection.complete(means[-1:] - beta @ means[:-1], gamma[None])
        decrement = float(eliminated_gain + gamma @ rhs)
        return Step(beta, change, sample.combine(beta, change), decrement, projection.accurate)

    return Trial(point, loglik, step)


def iwls_trial(projections: AlternatingProjections, objective: Objective, point: Solution, slack: float) -> Trial:
    """The paper's iteratively reweighted least squares: regress Mν on MZ with the weights ω, and update η."""
    sample = objective.sample
    score, omega = np.empty((2, len(sample.rows)))
    loglik = sample.effects.total(
        lambda block: objective.evaluate(point, block, slack, score[block.rows], omega[block.rows])
    )

    def step(_accuracy: float) -> Step:
        # ν = ∂l/ω overflows for a row far on the wrong side. Any positive weight leaves the optimum where it is.
        weights = np.maximum(omega, 1e-3 * abs(score) / sample.family.scale)
        nu = score / weights
        Z = sample.Z[: objective.n_free]
        demeaned = projections.demean(np.vstack([Z, nu]), weights)
        MZ, Mnu = demeaned[:-1], demeaned[-1]
        beta = inverse((MZ * weights) @ MZ.T) @ (MZ @ (weights * Mnu))
        index = nu - Mnu + beta @ MZ
        (change,), _ = Projection(sample.effects, sample.weights).fit((index - beta @ Z)[None], tol=1e-10)
        return Step(beta, change, sample.combine(beta, change), float(score @ index))

    return Trial(point, loglik, step)


@dataclass(frozen=True)
class _FromRoughIndex(Objective):
    """For an index that no parameters give. The step regresses the whole working response, so it is the parameters."""

    def evaluate(self, point: Solution, block: Block, slack: float, score: np.ndarray, curvature: np.ndarray) -> float:
        loglik = super().evaluate(point, block, slack, score, curvature)
        score += curvature * (point.index[block.rows] - self.sample.offset[block.rows])
        return loglik


def first_point(sample: Sample, start: Parameters | None) -> Solution:
    """The given start; else one Newton step from the family's rough index, as in any GLM routine; else zero."""
    if start is not None:
        return sample.to_solution(start)
    origin = sample.origin()
    rough = sample.family.rough_index(sample.y, mean=sample.shards.sum(sample.y @ sample.weights) / sample.total_weight)
    if rough is None:
        return origin
    objective = _FromRoughIndex(sample, n_free=len(sample.Z), scoring=True)
    step = newton_trial(objective, replace(origin, index=rough), slack=np.inf).step(1e-3)
    return Solution(step.beta, step.effects, step.index + sample.offset)
