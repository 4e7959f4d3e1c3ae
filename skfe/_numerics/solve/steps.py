"""The solver's settings, the likelihood at a trial point, the Newton or IWLS step from there, and the first point."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skfe._core.messages import say
from skfe._numerics.projection import sweeps
from skfe._numerics.projection.alternating_projections import AlternatingProjections
from skfe._numerics.projection.layout import Block
from skfe._numerics.projection.linalg import inverse, inverse_root, symmetric_products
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


class Hessian(NamedTuple):
    """[A B; B′ S], the Hessian of β and the other levels γ once the largest effect is swept out."""

    root: np.ndarray  # R, with R′R = A⁻¹
    U: np.ndarray  # RB
    projection: Projection  # which solves with S


@dataclass(frozen=True)
class Step:
    """A change of β, of the effects and of the index."""

    beta: np.ndarray
    effects: np.ndarray
    index: np.ndarray
    decrement: float  # twice the gain that it promises
    accurate: bool = True  # whether its linear system was solved as closely as was asked
    hessian: Hessian | None = None  # the one that it was solved with
    shared_change: float = np.inf  # the most that β and γ change any row's index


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
        level_score, level_curvature = np.empty((2, len(block.starts) - 1))
        sweeps.sum_levels(score, block.starts, level_score)
        sweeps.sum_levels(curvature, block.starts, level_curvature)
        is_far = abs(level_score) > slack * family.scale * level_curvature
        if not is_far.any():
            return loglik

        sizes = np.diff(block.starts)
        rows = np.flatnonzero(is_far.take(block.level))
        starts = np.append(0, np.cumsum(sizes[is_far], dtype=np.intp)).astype(np.uint32)
        shifts = concentrate_out(family, y[rows], index[rows], weights[rows], starts, jeffreys=False)
        point.effects[block.levels][is_far] += shifts
        index[rows] += np.repeat(shifts, sizes[is_far])
        return evaluate_rows(family, y, index, weights, expected=self.scoring, score=score, curvature=curvature)


def newton_trial(objective: Objective, point: Solution, slack: float, kept: Hessian | None = None) -> Trial:
    """Evaluate a point. With the largest effect swept out, the step solves [A B; B′ S][β; γ] = [a; b].

    The regressors and the score go through the pass together, and the score comes last. With the Hessian `kept` from an
    earlier point the regressors stay out of it. The largest effect always gets this point's own weights.
    """
    sample = objective.sample
    effects = sample.effects
    Z = sample.Z[: objective.n_free]
    swept = Z if kept is None else Z[:0]
    curvature = np.empty(effects.n_rows)
    means = effects.table(len(swept) + 1)

    def sums_of(block: Block) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        weights = curvature[block.rows]
        weighted = np.empty((len(means), block.size))
        loglik = objective.evaluate(point, block, slack, score=weighted[-1], curvature=weights)
        if not loglik > -1e200:  # a wild step, which the line search will refuse
            return -np.inf, np.zeros((len(means), effects.n_rest)), np.zeros((len(swept), len(swept))), np.zeros(len(Z))
        np.multiply(swept[:, block.rows], weights, out=weighted[:-1])
        level_sums = effects.eliminate(block, weights, weighted, means)
        return loglik, level_sums, symmetric_products(weighted[:-1], swept, block.rows), Z[:, block.rows] @ weighted[-1]

    loglik, level_sums, A, a = effects.total(sums_of)
    B, b = level_sums[:-1], level_sums[-1]
    level_steps = means[-1].copy()

    def step(accuracy: float) -> Step:
        projection = Projection(effects, curvature)
        totals = projection.totals
        hessian = kept
        if hessian is None:
            root = inverse_root(A)
            hessian = Hessian(root, root @ B, projection)

        # Eliminate β too. That leaves (S − U′U)γ = b − U′u, with one right-hand side.
        u = hessian.root @ a
        rhs = b - u @ hessian.U
        gain_of_levels, all_totals = effects.inner(np.array([level_steps**2, np.ones(len(totals))]), totals)
        eliminated_gain = u @ u + gain_of_levels
        likely_gain = eliminated_gain + (rhs / totals[effects.n_largest :]) @ rhs
        goal = accuracy**2 * likely_gain + 1e-26 * all_totals
        (gamma,) = hessian.projection.solve_rest(rhs[None], np.array([goal]), downdate=hessian.U)

        beta = (u - hessian.U @ gamma) @ hessian.root
        change = np.append(level_steps[: effects.n_largest], gamma)
        index, shared_change = _complete_step(sample, projection, beta, change)
        decrement = float(eliminated_gain + gamma @ rhs)
        return Step(beta, change, index, decrement, hessian.projection.accurate, hessian, shared_change)

    return Trial(point, loglik, step)


def _complete_step(
    sample: Sample, projection: Projection, beta: np.ndarray, change: np.ndarray
) -> tuple[np.ndarray, float]:
    """Let the largest effect's `change` follow β and γ, in place. Returns the index's change, and the shared change."""
    index = np.empty(len(sample.rows))
    gamma = change[sample.effects.n_largest :]

    def complete(block: Block) -> float:
        np.matmul(beta, sample.Z[: len(beta), block.rows], out=index[block.rows])
        weights, totals = projection.weights[block.rows], projection.totals[block.levels]
        return sweeps.complete_step(
            index[block.rows], gamma, weights, totals, block.starts, block.codes, change[block.levels]
        )

    return index, float(sample.shards.max(max(sample.effects.each(complete)))) / sample.family.scale


def iwls_trial(
    projections: AlternatingProjections, objective: Objective, point: Solution, slack: float, _kept: Hessian | None
) -> Trial:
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
