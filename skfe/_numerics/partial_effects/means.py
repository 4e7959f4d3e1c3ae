"""Means of Δ over the complete rows: the estimate, its bias, and each row's influence Γ on it.

Partial effects, subgroups, margins, long-run effects and the scenarios of a distribution regression are all such means.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skfe._core.problem import Problem, take
from skfe._numerics.inference.bias import BiasWeights
from skfe._numerics.inference.covariance import Sampling, on_all_rows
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
    """The weighted mean of Δ in a group of rows, with all that its covariance needs.

    What has a value for each row is computed a block at a time, in the shape (means, rows), to save memory.
    """

    information: Information
    deltas: Deltas
    weights: np.ndarray  # of all complete rows; zero outside the group
    total_weight: float
    plain: np.ndarray  # δ: the mean of Δ, the removed rows' included
    bias: np.ndarray  # B + C, per unit of weight
    gradient: np.ndarray  # of the mean in the problem's coefficients, at a fixed index
    level_sums: np.ndarray  # ΣΔ in each level, as a table
    moments: np.ndarray  # Σvv′ for v = (Δ, weight); divided by the row's weight if that counts repeated rows
    slopes: np.ndarray  # J W⁻¹
    lever_table: np.ndarray  # the part of the lever that is constant in the levels
    kept_deltas: dict[int, np.ndarray]  # as in a `_Pass`
    removed: RemovedDeltas

    @property
    def sample(self) -> Sample:
        return self.information.sample

    @property
    def values(self) -> np.ndarray:
        return self.plain - self.bias

    def delta(self, block: Block) -> np.ndarray:
        """Δ, weighted."""
        distinct = self.kept_deltas.get(block.rows.start)
        if distinct is None:
            distinct = _terms_on(block, self.sample, self.deltas, self.information.solution.index, self.weights).delta
        values, are_margins = self.deltas.expand(distinct), self.deltas.problem.are_margins
        return values - np.outer(are_margins, self._residuals(block)) if are_margins.any() else values

    def lever(self, block: Block) -> np.ndarray:
        """Γ for each unit of a row's score."""
        return self.sample.effects.spread(self.lever_table, block, onto=self.slopes @ self.information.Z[:, block.rows])

    def influence(self, block: Block) -> np.ndarray:
        """Γ."""
        information, are_margins = self.information, self.deltas.problem.are_margins
        gamma = self.lever(block)
        gamma *= information.score[block.rows]
        if information.of_scale is not None:
            gamma += np.outer(self.slopes[:, -1], information.of_scale.score[block.rows])
        if are_margins.any():
            gamma[are_margins] += self._residuals(block)
        return gamma

    def _residuals(self, block: Block) -> np.ndarray:
        """A margin's y − F(η) is noise given the effects, so it counts with Γ and not with Δ."""
        sample = self.sample
        fitted = sample.family.mean(self.information.solution.index[block.rows])
        return (sample.y[block.rows] - fitted) * take(self.weights, sample.rows[block.rows])

    def deviation_by_row(self) -> np.ndarray:
        """Δ̄ = Δ − δ, weighted, for all complete rows."""
        deviations = on_all_rows(self.delta, self.sample, len(self.weights)) - np.outer(self.plain, self.weights)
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


class _Pass:
    """The one pass over the sample's rows. Beside its sums, it fills two tables for the largest effect's levels."""

    def __init__(
        self, information: Information, deltas: Deltas, weights: np.ndarray, bias_weights: BiasWeights | None
    ) -> None:
        self.information, self.deltas, self.weights, self.bias_weights = information, deltas, weights, bias_weights
        self.delta_sums = information.sample.effects.table(deltas.n_distinct)
        self.slope_means = information.sample.effects.table(deltas.n_distinct)
        self.kept_deltas: dict[
            int, np.ndarray
        ] = {}  # by a block's first row. The covariance of levels needs them again.

    def add_up(self, sampling: Sampling) -> _Sums:
        effects = self.information.sample.effects
        sums = _Sums(*effects.total(lambda block: self._sums_of(block, sampling)))
        self.delta_sums[:, effects.n_largest :] = sums.delta_by_level
        return sums

    def _sums_of(self, block: Block, sampling: Sampling) -> _Sums:
        information, sample = self.information, self.information.sample
        terms = _terms_on(block, sample, self.deltas, information.solution.index, self.weights)
        if self.deltas.problem.are_levels.any():
            self.kept_deltas[block.rows.start] = terms.delta.copy()
        with_weights = np.vstack([terms.delta, take(self.weights, sample.rows[block.rows])])
        if sampling.repeats_rows:
            with_weights /= np.sqrt(sample.weights[block.rows])

        bias = np.zeros(self.deltas.n_distinct)
        if self.bias_weights is not None:
            bias += terms.second @ self.bias_weights.leverage[block.rows] / 2
            if self.bias_weights.feedback is not None:
                bias += terms.first @ self.bias_weights.feedback[block.rows]

        squared_slopes = np.vecdot(terms.first, terms.first)  # before the next line changes them
        slopes_by_level = sample.effects.eliminate(block, information.omega[block.rows], terms.first, self.slope_means)
        return _Sums(
            delta=terms.delta.sum(axis=1),
            delta_by_level=sample.effects.collect(block, terms.delta, self.delta_sums),
            moments=symmetric_products(with_weights, with_weights),
            direct_bias=bias,
            gradient=terms.gradient,
            through_index=terms.first @ information.Z[:, block.rows].T,
            squared_slopes=squared_slopes,
            slopes_by_level=slopes_by_level,
        )


def plain_mean(fit: Fit, weights: np.ndarray) -> np.ndarray:
    """The mean of Δ at a fit, with `weights` over all complete rows."""
    problem, sample = fit.problem, fit.sample
    deltas = deltas_of(problem, sample.family, fit.coef)

    removed = _find_removed(deltas, sample, weights)
    total = _sum_over(sample, deltas, fit.solution.index, weights) + problem.shards.sum(removed.delta.sum(axis=1))
    return total / problem.shards.sum(weights.sum())


def _terms_on(block: Block, sample: Sample, deltas: Deltas, index: np.ndarray, weights: np.ndarray) -> DeltaTerms:
    rows = sample.rows[block.rows]
    return deltas.distinct_on(rows, index[block.rows], take(weights, rows))


def _sum_over(sample: Sample, deltas: Deltas, index: np.ndarray, weights: np.ndarray) -> np.ndarray:
    sums = sample.effects.total(lambda block: _terms_on(block, sample, deltas, index, weights).delta.sum(axis=1))
    return deltas.expand(sums)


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
    if deltas is None:
        deltas = deltas_of(problem, sample.family, information.coef)
    over_rows = _Pass(information, deltas, weights, bias_weights)
    sums = over_rows.add_up(sampling)
    psi = _project_psi(information, sums, over_rows.slope_means)

    bias = sums.direct_bias
    if bias_weights is not None:
        bias += sample.effects.inner(psi, sample.effects.totals(bias_weights.total[None])[0])
    slopes = _jacobian(information, deltas, sums, weights) @ information.bread
    removed = _find_removed(deltas, sample, weights)
    total_weight = problem.shards.sum(weights.sum())
    return CorrectedMean(
        information=information,
        deltas=deltas,
        weights=weights,
        total_weight=total_weight,
        plain=(deltas.expand(sums.delta) + problem.shards.sum(removed.delta.sum(axis=1))) / total_weight,
        bias=deltas.expand(bias) / total_weight,
        gradient=sums.gradient / total_weight,
        level_sums=deltas.expand(over_rows.delta_sums),
        moments=_expand_moments(deltas, sums.moments),
        slopes=slopes,
        lever_table=-(slopes @ information.table + deltas.expand(psi)),
        kept_deltas=over_rows.kept_deltas,
        removed=removed,
    )


def _project_psi(information: Information, sums: _Sums, slope_means: np.ndarray) -> np.ndarray:
    """The table that gives PΨ."""
    sample, projection = information.sample, information.projection
    mean_omega = sample.shards.sum(information.omega.sum()) / sample.effects.n_rows_in_all
    rest = projection.solve_rest(sums.slopes_by_level, goal=TOLERANCE**2 * sums.squared_slopes / mean_omega)
    return -projection.complete(slope_means, rest)


def _jacobian(information: Information, deltas: Deltas, sums: _Sums, weights: np.ndarray) -> np.ndarray:
    """J."""
    of_rest = information.table[:, information.sample.effects.n_largest :]
    through_index = sums.through_index - sums.slopes_by_level @ of_rest.T  # Σ ∂Δ MZ
    jacobian = sums.gradient @ information.to_coef + deltas.expand(through_index)
    if information.of_scale is not None:
        jacobian[:, -1] += _through_scale(deltas.problem, information, weights)
    return jacobian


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
