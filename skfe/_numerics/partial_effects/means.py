"""Means of Δ over the complete rows: the estimate, its bias, and each row's influence Γ on it.

Partial effects, subgroups, margins, long-run effects and the scenarios of a distribution regression are all such means.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skfe._core.problem import Problem, take
from skfe._numerics.inference.bias import BiasWeights
from skfe._numerics.inference.covariance import Sampling, Scores
from skfe._numerics.inference.information import TOLERANCE, Information
from skfe._numerics.partial_effects.deltas import Deltas, DeltaTerms
from skfe._numerics.partial_effects.long_run_deltas import deltas_of
from skfe._numerics.projection.layout import Block
from skfe._numerics.projection.linalg import symmetric_products
from skfe._numerics.solve.mle import Fit
from skfe._numerics.solve.sample import Sample


class RemovedDeltas(NamedTuple):
    """The perfectly classified rows whose Δ is not zero."""

    rows: np.ndarray
    delta: np.ndarray  # (effects, rows), weighted


@dataclass(frozen=True)
class CorrectedMean:
    """The weighted mean of Δ in a group of rows, with all that its covariance needs."""

    sample: Sample
    weights: np.ndarray  # of all complete rows; zero outside the group
    total_weight: float
    plain: np.ndarray  # δ: the mean of Δ, the removed rows' included
    bias: np.ndarray  # B + C, per unit of weight
    gradient: np.ndarray  # of the mean in the problem's coefficients, at a fixed index
    level_sums: np.ndarray  # ΣΔ in each level, as a table
    moments: np.ndarray  # Σvv′ for v = (Δ, weight); divided by the row's weight if that counts repeated rows
    delta: Scores  # Δ, weighted
    influence: Scores  # Γ
    lever: Scores  # Γ for each unit of a row's score
    removed: RemovedDeltas

    @property
    def values(self) -> np.ndarray:
        return self.plain - self.bias

    def influence_by_row(self) -> np.ndarray:
        """Γ for all complete rows. A removed row has none."""
        influence = np.zeros((len(self.plain), len(self.weights)))
        influence[:, self.sample.rows] = np.hstack(self.sample.effects.each(self.influence))
        return influence

    def deviation_by_row(self) -> np.ndarray:
        """Δ − δ, weighted, for all complete rows."""
        deviations = -np.outer(self.plain, self.weights)
        deviations[:, self.sample.rows] += np.hstack(self.sample.effects.each(self.delta))
        deviations[:, self.removed.rows] += self.removed.delta
        return deviations


class _Sums(NamedTuple):
    """What one pass over the sample's rows adds up. All but the gradient are of the distinct terms."""

    delta: np.ndarray
    delta_by_level: np.ndarray  # for the levels beside the largest effect's
    moments: np.ndarray
    direct_bias: np.ndarray  # Σ (½ h ∂²Δ + s ∂Δ)
    gradient: np.ndarray  # Σ ∂Δ/∂β at fixed η
    through_index: np.ndarray  # Σ ∂Δ Z, with the largest effect eliminated
    squared_slopes: np.ndarray  # Σ (∂Δ)², against which the projection's accuracy is measured
    slopes_by_level: np.ndarray  # Σ ∂Δ, with the largest effect eliminated


def plain_mean(problem: Problem, fit: Fit, weights: np.ndarray) -> np.ndarray:
    """The mean of Δ at a fit, with `weights` over all complete rows."""
    sample = fit.sample
    deltas = deltas_of(problem, sample.family, fit.coef)

    removed = _find_removed(deltas, sample, weights)
    total = _sum_over(sample, deltas, fit.solution.index, weights) + problem.shards.sum(removed.delta.sum(axis=1))
    return total / problem.shards.sum(weights.sum())


def _sum_over(sample: Sample, deltas: Deltas, index: np.ndarray, weights: np.ndarray) -> np.ndarray:
    def sum_of(block: Block) -> np.ndarray:
        rows = sample.rows[block.rows]
        return deltas.distinct_on(rows, index[block.rows], take(weights, rows)).delta.sum(axis=1)

    return deltas.expand(sample.effects.total(sum_of))


def outcome_means(problem: Problem, weights: np.ndarray) -> np.ndarray:
    """The part of each margin that is observed, and so has no bias. It is zero for any other mean."""
    if not problem.are_margins.any():
        return np.zeros(problem.n_partial_effects)
    total, total_weight = problem.shards.sum((problem.y @ weights, weights.sum()))
    return problem.are_margins * total / total_weight


def rows_without(sample: Sample, weights: np.ndarray) -> np.ndarray:
    """The rows that have a weight, but were removed from the sample."""
    is_removed = weights > 0
    is_removed[sample.rows] = False
    return np.flatnonzero(is_removed)


def _find_removed(deltas: Deltas, sample: Sample, weights: np.ndarray) -> RemovedDeltas:
    rows = np.empty(0, np.intp)
    if deltas.problem.are_levels.any():
        rows = rows_without(sample, weights)
    return RemovedDeltas(rows, deltas.at_limits(rows, weights[rows]))


def corrected_mean(
    problem: Problem,
    information: Information,
    bias_weights: BiasWeights | None,
    weights: np.ndarray,
    sampling: Sampling,
    deltas: Deltas | None = None,
) -> CorrectedMean:
    """The paper's expansion of ΣΔ, with Ψ = −∂Δ/ω and the bias weights h, s and c of `BiasWeights`:

    B + C = Σ (c PΨ + ½ h ∂²Δ + s ∂Δ),    Γ = (J W⁻¹ MZ − PΨ) ∂l,    J = Σ (∂Δ/∂β at fixed η + ∂Δ MZ).

    Ψ is only ever projected, which needs ωΨ = −∂Δ, so nothing is divided by a weight that has underflowed.
    Δ is that of the problem's changes, unless other `deltas` are given.
    """
    sample = information.sample
    effects = sample.effects
    if deltas is None:
        deltas = deltas_of(problem, sample.family, information.coef)
    delta_sums = effects.table(deltas.n_distinct)
    means = effects.table(deltas.n_distinct)
    has_levels = problem.are_levels.any()
    kept_deltas: dict[int, np.ndarray] = {}  # by a block's first row. The covariance of levels needs them again.

    def terms_of(block: Block) -> DeltaTerms:
        rows = sample.rows[block.rows]
        return deltas.distinct_on(rows, information.solution.index[block.rows], take(weights, rows))

    def sums_of(block: Block) -> _Sums:
        terms = terms_of(block)
        if has_levels:
            kept_deltas[block.rows.start] = terms.delta.copy()
        rest_sums = effects.collect(block, terms.delta, delta_sums)
        with_weights = np.vstack([terms.delta, take(weights, sample.rows[block.rows])])
        if sampling.repeats_rows:
            with_weights /= np.sqrt(sample.weights[block.rows])
        moments = symmetric_products(with_weights, with_weights)
        bias = np.zeros(deltas.n_distinct)
        if bias_weights is not None:
            bias += terms.second @ bias_weights.leverage[block.rows] / 2
            if bias_weights.feedback is not None:
                bias += terms.first @ bias_weights.feedback[block.rows]
        squares = np.vecdot(terms.first, terms.first)
        slope_sums = effects.eliminate(block, information.omega[block.rows], terms.first, means)
        through_index = terms.first @ information.Z[:, block.rows].T
        sums = terms.delta.sum(axis=1)
        return _Sums(sums, rest_sums, moments, bias, terms.gradient, through_index, squares, slope_sums)

    sums = _Sums(*effects.total(sums_of))
    delta_sums[:, effects.n_largest :] = sums.delta_by_level

    projection = information.projection
    mean_omega = problem.shards.sum(information.omega.sum()) / effects.n_rows_in_all
    rest = projection.solve_rest(sums.slopes_by_level, goal=TOLERANCE**2 * sums.squared_slopes / mean_omega)
    psi = -projection.complete(means, rest)  # PΨ = D·psi
    bias = sums.direct_bias
    if bias_weights is not None:
        bias += effects.inner(psi, effects.totals(bias_weights.total[None])[0])

    through_index = sums.through_index - sums.slopes_by_level @ information.table[:, effects.n_largest :].T  # Σ ∂Δ MZ
    jacobian = sums.gradient @ information.to_coef + deltas.expand(through_index)
    if information.of_scale is not None:
        jacobian[:, -1] += _through_scale(problem, information, weights)
    slopes = jacobian @ information.bread
    table = -(slopes @ information.table + deltas.expand(psi))

    are_margins = problem.are_margins

    def residuals(block: Block) -> np.ndarray:
        """A margin's y − F(η) is noise given the effects, so it counts with Γ and not with Δ."""
        fitted = sample.family.mean(information.solution.index[block.rows])
        return (sample.y[block.rows] - fitted) * take(weights, sample.rows[block.rows])

    def delta(block: Block) -> np.ndarray:
        values = deltas.expand(kept_deltas[block.rows.start] if kept_deltas else terms_of(block).delta)
        return values - np.outer(are_margins, residuals(block)) if are_margins.any() else values

    def lever(block: Block) -> np.ndarray:
        return effects.spread(table, block, onto=slopes @ information.Z[:, block.rows])

    def influence(block: Block) -> np.ndarray:
        gamma = lever(block)
        gamma *= information.score[block.rows]
        if information.of_scale is not None:
            gamma += np.outer(slopes[:, -1], information.of_scale.score[block.rows])
        if are_margins.any():
            gamma[are_margins] += residuals(block)
        return gamma

    removed = _find_removed(deltas, sample, weights)
    total_weight = problem.shards.sum(weights.sum())
    return CorrectedMean(
        sample=sample,
        weights=weights,
        total_weight=total_weight,
        plain=(deltas.expand(sums.delta) + problem.shards.sum(removed.delta.sum(axis=1))) / total_weight,
        bias=deltas.expand(bias) / total_weight,
        gradient=sums.gradient / total_weight,
        level_sums=deltas.expand(delta_sums),
        moments=_expand_moments(deltas, sums.moments),
        delta=delta,
        influence=influence,
        lever=lever,
        removed=removed,
    )


def _expand_moments(deltas: Deltas, moments: np.ndarray) -> np.ndarray:
    """In both directions. The last row and column are the weight's."""
    by_rows = np.vstack([deltas.expand(moments[:-1]), moments[-1]])
    return np.vstack([deltas.expand(by_rows.T[:-1]), by_rows.T[-1]])


def _through_scale(problem: Problem, information: Information, weights: np.ndarray) -> np.ndarray:
    """Σ ∂Δ/∂σ − ∂Δ c/ω: what the scale does to ΣΔ beyond its column, by a central difference."""
    sample = information.sample
    step = 1e-5 * sample.family.scale

    def total_at(change: float) -> np.ndarray:
        deltas = deltas_of(problem, sample.family.with_scale(sample.family.scale + change), information.coef)
        index = information.solution.index - change * information.Z[-1]
        return _sum_over(sample, deltas, index, weights)

    return (total_at(step) - total_at(-step)) / (2 * step)
