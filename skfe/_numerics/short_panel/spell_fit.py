"""What the short-panel estimators find, and their covariances from each spell's influence."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skfe._core.problem import Problem
from skfe._core.spells import Spells
from skfe._numerics.corrected_fit import Estimate, Groups
from skfe._numerics.inference.covariance import Covariance, Sampling
from skfe._numerics.inference.influence import Influence, stack_on
from skfe._numerics.partial_effects.deltas import Deltas
from skfe._numerics.projection.basis import Basis
from skfe._numerics.short_panel.correlates import Correlate, Correlates
from skfe._numerics.short_panel.dense_newton import DRIFTING
from skfe._numerics.short_panel.integrated_likelihood import Integrated
from skfe._numerics.short_panel.maximised import Maximised
from skfe._numerics.short_panel.posterior_means import Averaging, EffectSums, PosteriorSums
from skfe._numerics.solve.sample import Parameters
from skfe._numerics.solve.separation import Separation
from skfe._numerics.solve.steps import Control


def clusters_of(problem: Problem, spells: Spells) -> list[np.ndarray]:
    """Each spell's, in each dimension. By default they are the units."""
    return [codes[spells.first_rows].astype(np.intp) for codes in problem.clusters or [problem.codes[0]]]


@dataclass(frozen=True)
class Task:
    """A problem whose first effect is the unit. All further effects are dummies."""

    problem: Problem
    spells: Spells
    clusters: Sequence[np.ndarray]  # each spell's, in each dimension
    vcov: str
    control: Control

    @property
    def weights(self) -> np.ndarray:
        """Each spell's weight."""
        return np.ascontiguousarray(self.problem.weights[self.spells.first_rows])

    def averaging(self, deltas: Deltas, groups: Groups) -> Averaging | None:
        if not len(deltas):
            return None
        rows = self.spells.rows
        return Averaging(deltas, rows, [self.problem.weights_within(group)[rows] for group in groups])

    def coefficients(self, coef: np.ndarray, bread: np.ndarray, influence: np.ndarray, to_coef: np.ndarray) -> Estimate:
        """`to_coef` takes the leading parameters to the problem's coefficients."""
        leading = slice(to_coef.shape[1])
        estimate = self.estimate(coef, influence[:, leading] @ to_coef.T)
        if self.vcov == "hessian":
            return replace(estimate, covariance=Covariance(to_coef @ bread[leading, leading] @ to_coef.T))
        return estimate

    def estimate(self, values: np.ndarray, by_spell: np.ndarray, gradient: np.ndarray | None = None) -> Estimate:
        """With the sandwich of each spell's influence on the values."""
        influence = Influence(by_spell, self.weights, Sampling(self.vcov, self.clusters))
        return Estimate(values, influence.covariance(), gradient=gradient, influence=lambda: influence)

    def partial_effects(
        self, found: list[EffectSums], groups: Groups, influence: np.ndarray, to_coef: np.ndarray
    ) -> list[Estimate]:
        """Stack Σₜ E[Δ | y] − T·APE on the scores.

        `influence` is each spell's on the parameters of the sums, and `to_coef` maps the first of those to the
        problem's coefficients.
        """
        if not found:
            return [Estimate(np.empty(0), Covariance(np.empty((0, 0)))) for _ in groups]
        estimates = []
        for group, sums in zip(groups, found):
            weights = self.spells.sums(self.problem.weights_within(group)[self.spells.rows])
            values = sums.by_spell.sum(axis=0) / weights.sum()
            jacobian = sums.jacobian.copy()
            jacobian[:, : to_coef.shape[1]] += sums.gradient @ to_coef
            on_sums = stack_on(influence, sums.by_spell - np.outer(weights, values), jacobian)
            estimates.append(self.estimate(values, on_sums / weights.sum(), sums.gradient / weights.sum()))
        return estimates


@dataclass(frozen=True)
class NormalEffects:
    """α = constant + z′δ + σu, and each spell's posterior of α less the constant."""

    constant: float
    terms: list[Correlate]
    delta: np.ndarray
    sigma: float
    node_counts: np.ndarray
    nodes: np.ndarray
    masses: np.ndarray
    converged: bool


def normal_effects(
    correlates: Correlates,
    kept: np.ndarray,
    delta: np.ndarray,
    constant: float,
    found: Integrated,
    summary: PosteriorSums,
) -> NormalEffects:
    """`delta` is for all correlates, with zero for those that are not `kept`."""
    return NormalEffects(
        constant=constant,
        terms=[correlates.terms[k] for k in kept],
        delta=delta[kept],
        sigma=found.sigma,
        node_counts=summary.node_counts,
        nodes=np.repeat(delta @ correlates.values, summary.node_counts) + found.sigma * summary.nodes,
        masses=summary.masses,
        converged=found.maximum.converged,
    )


@dataclass(frozen=True)
class StepOne:
    """What a fit of δ and σ needs of a conditional logit. It shares no memory with the input, so that it can wait."""

    starts: np.ndarray
    weights: np.ndarray
    y: np.ndarray
    index: np.ndarray  # without the spell's effect, and less `shift`
    shift: float
    correlates: Correlates
    control: Control


@dataclass(frozen=True)
class SpellEstimates:
    """What every estimator that works spell by spell finds."""

    coef: Estimate  # for all of the problem's columns
    kept: np.ndarray
    aliases: dict[int, np.ndarray]  # as in a basis
    apes: list[Estimate]
    separation: Separation
    n_iter: int
    converged: bool
    likelihood: Maximised  # the one in which the assumptions are checked


@dataclass(frozen=True)
class SpellFit(SpellEstimates):
    """The maximum of a likelihood without the unit's effect."""

    levels: np.ndarray  # of the dummies
    loglik: float
    loglik_null: float
    n_params: int  # of that likelihood
    is_one_step: bool  # else that likelihood holds earlier estimates fixed, and compares with no other
    separating: tuple[int, ...]
    for_prediction: Parameters  # finite, with the levels of the dummies
    effects: NormalEffects | StepOne | None  # the second if they have yet to be fitted; None for choice sets
    shift_for_prediction: float = 0.0  # of the index, which goes with a stand-in for a base category
    without_own_variation: tuple[int, ...] = ()  # random effects' columns that vary within spells only as others do
    separating_correlates: tuple[Correlate, ...] = ()
    move_with_trends: np.ndarray | None = None  # of random effects' coefficients, if z lacks trends or spreads
    move_with_earlier_state: np.ndarray | None = None  # the same, if the model of feedback lacks that
    effects_for_prediction: NormalEffects | None = None  # if z holds outcomes that a prediction must not use
    ancillary: Estimate | None = None  # of random effects: their mean where z is zero, δ and σ


def separating_columns(basis: Basis, drift: np.ndarray) -> tuple[int, ...]:
    """The columns whose coefficients run off when the solver's β drifts like this."""
    speed = abs(basis.to_coef(drift)) * basis.spread
    return tuple(np.flatnonzero(speed > max(1e-2 * speed.max(initial=0), DRIFTING / 10)).tolist())
