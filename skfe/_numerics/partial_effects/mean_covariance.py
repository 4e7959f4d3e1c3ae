"""The covariance of means of Δ, from each row's influence Γ and deviation Δ̄. docs/method.md gives the formulas."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skfe._core.problem import Problem, constant, take
from skfe._core.threads import each
from skfe._core.timeline import Timeline
from skfe._numerics.inference.cluster_counts import clusters_hold_levels
from skfe._numerics.inference.covariance import (
    Covariance,
    RunSums,
    Sampling,
    Squares,
    clustered_squares,
    on_all_rows,
    repair,
    squares_of_rows,
    squares_of_runs,
    sum_of_squares,
    sum_runs,
)
from skfe._numerics.inference.influence import Influence
from skfe._numerics.partial_effects.means import CorrectedMean, rows_without
from skfe._numerics.projection.layout import Block
from skfe._numerics.projection.sweeps import level_sums
from skfe._numerics.solve.sample import Sample


@dataclass(frozen=True)
class Population:
    """What a mean is an average of, and how its rows depend on each other."""

    form: str  # "population", "conditional" or "unrestricted"
    unsampled: float  # a: the share of the population that is not in the sample
    has_feedback: bool  # whether Δ̄ may correlate with a unit's later Γ
    clusters: Sampling  # the fit's
    units: Callable[[], Sampling]  # what subgroups and levels sample. Finding them takes a pass over the rows.
    dimensions: Sequence[Sampling] | None  # the groupings whose levels the APEs sample, if not the effects

    @property
    def samples_units(self) -> bool:
        return self.form == "population"

    def for_levels(self, problem: Problem) -> "Population":
        """For means of the outcome itself, most of whose Γ is the sum of the scores in each level of an effect.

        Those sums are zero. So if clusters hold whole levels, Γ cancels within them and shows no noise. The errors must
        then count in full how Δ differs between the clusters, as those of any clustered mean do.
        """
        if (self.samples_units and self.unsampled == 1) or not clusters_hold_levels(problem):
            return self
        return replace(self, form="population", unsampled=1.0, units=lambda: self.clusters)


SquaresBy = Callable[[Sampling], Squares]


def covariance_by_unit(population: Population, of_influence: SquaresBy, with_deviations: SquaresBy) -> Covariance:
    """Each sampled unit's Γ + Δ̄ is summed first, and then squared. A finite population leaves more of Γ alone."""
    share = population.unsampled if population.samples_units else 0.0
    parts = []
    if share < 1:
        parts.append((1 - share, of_influence(population.clusters)))
    if share > 0:
        parts.append((share, with_deviations(population.units())))
    V = np.sum([weight * squares.matrix for weight, squares in parts], axis=0)
    of_rows = np.sum([weight * squares.of_rows for weight, squares in parts], axis=0)
    return repair((V + V.T) / 2, scale=np.sqrt(of_rows))


def mean_covariance(mean: CorrectedMean, problem: Problem, population: Population, *, is_subgroup: bool) -> Covariance:
    """Partial effects over all rows have the paper's covariance. Subgroups and levels sample whole units."""
    are_levels = problem.are_levels
    of_levels = population.for_levels(problem) if are_levels.any() else population
    if are_levels.all() and of_levels.samples_units:
        return _over_units(mean, problem, of_levels)
    covariance = (_over_units if is_subgroup and population.samples_units else _over_effects)(mean, problem, population)
    if are_levels.any() and of_levels.samples_units:
        return covariance.with_entries_of(_over_units(mean, problem, of_levels), are_levels)
    return covariance


def mean_influence(mean: CorrectedMean, problem: Problem, population: Population) -> Influence:
    """Each complete row's Γ on the means, with its Δ̄ if the units are sampled."""
    if problem.are_levels.any():
        population = population.for_levels(problem)
    values, sampling = on_all_rows(mean.influence, mean.sample, problem.n_rows), population.clusters
    if population.samples_units:
        values, sampling = values + mean.deviation_by_row(), population.units()
    return Influence(values.T / mean.total_weight, problem.weights, sampling)


def _over_effects(mean: CorrectedMean, problem: Problem, population: Population) -> Covariance:
    """The paper's: the levels of every effect are sampled, and Δ̄ = Δ − δ covers all complete rows."""
    sampling = population.clusters
    V, of_rows = sum_of_squares(mean.influence, mean.sample, sampling)
    if population.samples_units and population.dimensions is None:
        V = V + population.unsampled * _between_levels(mean, problem, sampling)
    elif population.samples_units and population.dimensions is not None:
        V = V + population.unsampled * _between_clusters(mean, population.dimensions)
    if population.form != "conditional" and population.has_feedback and problem.timeline is not None:
        Q = _with_later_influence(mean, problem, problem.timeline)
        V = V + population.unsampled * (Q + Q.T)

    V = (V + V.T) / 2
    of_sums = repair(V, scale=np.sqrt(of_rows)) if sampling.clusters or (V.diagonal() <= 0).any() else Covariance(V)
    return of_sums._replace(matrix=of_sums.matrix / mean.total_weight**2)


def _over_units(mean: CorrectedMean, problem: Problem, population: Population) -> Covariance:
    def with_deviations(units: Sampling) -> Squares:
        units = _without_constants(units, mean.weights > 0)
        if units.clusters:
            return squares_of_runs(_sum_influence_and_deviation(mean, problem, units), units)
        by_row = on_all_rows(mean.influence, mean.sample, problem.n_rows) + mean.deviation_by_row()
        return squares_of_rows(by_row, problem.weights, units)

    of_sums = covariance_by_unit(population, partial(sum_of_squares, mean.influence, mean.sample), with_deviations)
    return of_sums._replace(matrix=of_sums.matrix / mean.total_weight**2)


def _sum_influence_and_deviation(mean: CorrectedMean, problem: Problem, sampled: Sampling) -> list[RunSums]:
    sample = mean.sample

    def of_block(block: Block) -> RunSums:
        rows = sample.rows[block.rows]
        values = mean.influence(block) + mean.delta(block)
        values -= np.outer(mean.plain, take(mean.weights, rows))
        return sum_runs(values, rows, sampled)

    # A removed row's Δ is its outcome in a level, and else zero.
    rows = rows_without(sample, mean.weights)
    parts = np.array([problem.y[rows], np.ones(len(rows))]) * mean.weights[rows]
    to_deviations = np.column_stack([problem.are_levels, -mean.plain])
    removed = sum_runs(parts, rows, sampled)
    squares = np.vecdot(to_deviations @ (parts @ parts.T), to_deviations)
    return [*sample.effects.each(of_block), RunSums(to_deviations @ removed.sums, removed.first_rows, squares)]


def _without_constants(sampled: Sampling, in_subgroup: np.ndarray) -> Sampling:
    """A level that holds the whole subgroup is not sampled, and its sums would be zero. Its rows count one by one."""
    shards = sampled.shards
    clusters = list(sampled.clusters)
    for k in range(len(clusters)):
        if sampled.count_clusters(k, in_subgroup) > 1:
            continue
        level = clusters[k][in_subgroup].max(initial=-1)
        is_local = k in sampled.local_clusters
        rows = np.flatnonzero(clusters[k] == (level if is_local else shards.max(level)))
        first_new = max(codes.max() for codes in clusters) + 1
        if not is_local:
            first_new = shards.max(first_new) + sum(shards.gather(len(rows))[: shards.number])
        clusters[k] = clusters[k].astype(np.intp)
        clusters[k][rows] = first_new + np.arange(len(rows))
    return replace(sampled, clusters=clusters)


def _between_clusters(mean: CorrectedMean, dimensions: Sequence[Sampling]) -> np.ndarray:
    """As `_between_levels`, for other groupings than the effects."""
    deviations = mean.deviation_by_row()
    over_rows = dimensions[0].shards.sum(deviations @ deviations.T)
    return sum(clustered_squares(deviations, dimension) for dimension in dimensions) - (len(dimensions) - 1) * over_rows


def _between_levels(mean: CorrectedMean, problem: Problem, sampling: Sampling) -> np.ndarray:
    """Σ over effects Σ over levels (ΣΔ̄)(ΣΔ̄)′ − (K − 1) ΣΔ̄Δ̄′."""
    sample, weights, delta = mean.sample, mean.weights, mean.plain
    sums = -np.outer(delta, level_sums(weights, problem.codes, problem.n_levels))
    removed = mean.removed
    for codes in problem.codes:
        np.add.at(sums.T, codes[removed.rows], removed.delta.T)
    sharing = problem.sharing
    sharing.merge(np.add, sums)
    sums[:, sample.effects.levels] += mean.level_sums
    local = sums[:, sharing.first : sharing.stop]
    shared = sums[:, sharing.shared(problem.n_levels)]
    over_levels = shared @ shared.T + problem.shards.sum(local @ local.T)

    with_weights = np.vstack([removed.delta, weights[removed.rows]])
    if sampling.repeats_rows:
        with_weights /= np.sqrt(weights[removed.rows])
    moments = mean.moments + problem.shards.sum(with_weights @ with_weights.T)

    to_centred = np.column_stack([np.eye(len(delta)), -delta])  # takes (Δ, weight) to Δ̄
    squares = to_centred @ moments @ to_centred.T
    whole_weight = mean.total_weight if sampling.repeats_rows else problem.shards.sum(weights @ weights)
    squares += (whole_weight - moments[-1, -1]) * np.outer(delta, delta)  # the other rows have Δ = 0
    return over_levels - (len(problem.codes) - 1) * squares


def _with_later_influence(mean: CorrectedMean, problem: Problem, timeline: Timeline) -> np.ndarray:
    """Q = Σᵢ Σ over s > t of Δ̄ᵢₜ Γᵢₛ′. Outside the sample Γ is zero, and Δ is a level's outcome or else zero."""
    sample = mean.sample
    (earlier_weight,) = timeline.sums_before(mean.weights[None])
    earlier_outcome = constant(0.0, problem.n_rows)
    if len(mean.removed.rows):
        outcome = np.zeros(problem.n_rows)
        outcome[mean.removed.rows] = (problem.y * mean.weights)[mean.removed.rows]
        (earlier_outcome,) = timeline.sums_before(outcome[None])

    def of_blocks(blocks: Sequence[Block]) -> np.ndarray:
        rows = sample.rows[blocks[0].rows.start : blocks[-1].rows.stop]
        earlier_deltas = timeline.subset(rows).sums_before(np.hstack(each(mean.delta, blocks)))
        Q = np.zeros((len(mean.plain), len(mean.plain)))
        for block in blocks:
            own = slice(block.rows.start - blocks[0].rows.start, block.rows.stop - blocks[0].rows.start)
            influence = mean.influence(block).T
            Q += earlier_deltas[:, own] @ influence
            Q += np.outer(problem.are_levels, earlier_outcome[rows[own]] @ influence)
            Q -= np.outer(mean.plain, earlier_weight[rows[own]] @ influence)
        return Q

    if _keeps_units_whole(sample, timeline):
        return sample.effects.total(lambda block: of_blocks([block]))
    return problem.shards.sum(of_blocks(sample.effects.blocks))


def _keeps_units_whole(sample: Sample, timeline: Timeline) -> bool:
    """Whether each unit's rows lie in one block, as they do where the unit is the largest effect."""
    is_seen = np.zeros(timeline.unit.max() + 1, bool)
    for block in sample.effects.blocks:
        units = timeline.unit[sample.rows[block.rows]]
        if is_seen[units].any():
            return False
        is_seen[units] = True
    return True
