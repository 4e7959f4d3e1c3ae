"""Decides which terms are doubtful. Each model measures the signs in its own way, and one rule judges them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skfe._core.problem import Problem
from skfe._core.spells import Spells
from skfe._design.design import Design
from skfe._families.family import Family
from skfe._models.reasons import Doubt, DoubtKind, Doubts, DropKind, find_drops
from skfe._numerics.corrected_fit import Estimate, Inference
from skfe._numerics.inference.cluster_counts import count_clusters_behind, count_equal_clusters
from skfe._numerics.inference.covariance import FEW_CLUSTERS, Sampling
from skfe._numerics.projection.basis import are_absorbed
from skfe._numerics.short_panel.spell_fit import SpellEstimates, SpellFit
from skfe._numerics.solve.separation import Separation

DOUBTFUL = 0.5  # standard errors of likely bias. Twice that, as a lag's partial effect has, leaves 83 % coverage.

FEW_BEHIND_A_TERM = 5  # effective clusters

_INFLATED = 0.6  # standard errors of bias, which leave 91 % coverage
_EXTREME = 1e8  # times a column's usual distance from its median. The square of that swamps double precision.
_ROWS_FOR_A_MEDIAN = 5_000


class Signs(NamedTuple):
    """What a model measured of its estimates. A name may occur twice, for a coefficient and for a partial effect."""

    names: list[str]
    n_behind: Sequence[float] | np.ndarray = ()  # the effective number of clusters or rows behind each, if measured
    counts_clusters: bool = True
    likely_bias: Sequence[float] | np.ndarray = ()  # in standard errors, if it was assessed
    n_equal_clusters: float = np.inf  # as how many the clusters count by their size
    without_reference: Sequence[str] = ()


def find_doubts(design: Design, signs: Signs) -> Doubts:
    """Term → why its interval should not be trusted. Of several reasons, the gravest comes last and stays."""
    # The fit leaves next to no residual in the few clusters that identify a term, such as a single treated one.
    few = DoubtKind.FEW_CLUSTERS if signs.counts_clusters else DoubtKind.FEW_ROWS
    doubts = {name: Doubt(few, count) for name, count in zip(signs.names, signs.n_behind) if count < FEW_BEHIND_A_TERM}
    largest_bias: dict[str, float] = {}
    for name, size in zip(signs.names, signs.likely_bias):
        if size > largest_bias.get(name, DOUBTFUL):
            largest_bias[name] = size
    doubts |= {name: Doubt(DoubtKind.REMAINING_BIAS, size) for name, size in largest_bias.items()}

    n_clusters = min(design.clusters.values(), default=0)  # if they are few by any count, they have their own warning
    if n_clusters >= 2 * FEW_CLUSTERS and signs.n_equal_clusters < np.clip(
        n_clusters / 4, FEW_CLUSTERS, 2 * FEW_CLUSTERS
    ):
        doubts |= dict.fromkeys(signs.names, Doubt(DoubtKind.UNEQUAL_CLUSTERS, signs.n_equal_clusters))
    doubts |= dict.fromkeys(signs.without_reference, Doubt(DoubtKind.LOST_REFERENCE))
    if design.ready_made_lag:  # if it has no estimate of its own, the doubt passes to those that are reported
        affected = [design.ready_made_lag] if design.ready_made_lag in signs.names else signs.names
        doubts |= dict.fromkeys(affected, Doubt(DoubtKind.READY_MADE_LAG))
    if design.has_one_way_outcome:
        doubts |= dict.fromkeys(signs.names, Doubt(DoubtKind.ONE_WAY_OUTCOME))
    return doubts


@np.errstate(over="ignore", invalid="ignore")  # a variance that overflows has a warning of its own
def signs_of_fit(design: Design, inference: Inference, sampling: Sampling, informative: np.ndarray) -> Signs:
    """For a model with a parameter for each level. `informative` is a mask of the rows used, less singletons."""
    fit, information = inference.fit, inference.profile.information
    names, combinations = as_combinations(design, inference.apes[0])
    without_reference = find_without_reference(design, fit.sample.basis.aliases, fit.separation)
    signs = Signs(names, counts_clusters=bool(sampling.clusters), without_reference=without_reference)
    if not fit.converged or not names:
        return signs
    # The model itself gives the variance of a rare term, unless the user has said that clusters have shocks.
    if sampling.clusters or not (sampling.repeats_rows or inference.coef.pivots is not None):
        signs = signs._replace(n_behind=count_clusters_behind(combinations, information, sampling))
    variances = np.vecdot(combinations @ np.nan_to_num(inference.coef.covariance.matrix), combinations)
    return signs._replace(
        likely_bias=find_likely_bias(inference, combinations, variances),
        n_equal_clusters=count_by_size(design, inference.family, informative),
    )


def find_likely_bias(inference: Inference, combinations: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """What the correction leaves in some combinations of the coefficients, in their standard errors."""
    if inference.remaining_bias is None:
        return np.zeros(len(combinations))
    return inference.remaining_bias.size(combinations) / np.sqrt(np.where(variances > 0, variances, np.inf))


def count_by_size(design: Design, family: Family, mask: np.ndarray) -> float:
    """Where a row counts for as much as its outcome, a few large clusters can outweigh any number of small ones."""
    problem = design.problem
    units = family.likelihood_units(problem.y)
    if units is None:
        return np.inf
    rows = np.flatnonzero(mask)
    return count_equal_clusters((units * problem.weights)[rows], rows, Sampling.of(problem, "cluster"))


def find_without_reference(design: Design, aliases: dict[int, np.ndarray], separation: Separation) -> list[str]:
    """Terms that stand in for one that is collinear only without the perfectly predicted rows.

    So do all periods of an event study whose reference period has only zeros. A category that takes the place of its
    base is no such case, since the others are as well compared with it.
    """
    problem, spec = design.problem, design.spec
    drops = find_drops(design, aliases, separation)
    of_events = {j for columns in spec.indicator_columns.values() for j in columns}
    names: list[str] = []
    for j, alias in aliases.items():
        drop = drops[spec.names[j]]
        if drop.kind is not DropKind.COLLINEAR or (drop.replaces_base and j not in of_events):
            continue
        combination = np.sum([alias[k] * problem.columns[k] for k in np.flatnonzero(alias).tolist()], axis=0)
        if problem.shards.any(not separation.keep.all()) and not _are_alike(problem, problem.columns[j], combination):
            names += drop.partners
    return names


def _are_alike(problem: Problem, column: np.ndarray, other: np.ndarray) -> bool:
    """Whether they differ by no more than the effects, on all complete rows."""
    if problem.shards.std(column - other) <= 1e-3 * problem.shards.std(column):
        return True
    return bool(are_absorbed([column - other], problem.codes, problem.n_levels, problem.sharing)[0])


def doubts_of_extension(design: Design, fit: SpellFit) -> Doubts:
    """Random effects' estimates that move when z is extended."""
    if fit.move_with_trends is None:
        return {}
    moves = moves_in_errors(design, fit, fit.move_with_trends)
    return {name: Doubt(DoubtKind.OMITTED_CORRELATES, size) for name, size in moves if size > DOUBTFUL}


def doubts_of_late_feedback(design: Design, fit: SpellFit, predetermined: Sequence[str]) -> Doubts:
    """The named regressors and what else moves, if the state before the last belongs in the model of feedback."""
    if fit.move_with_earlier_state is None:
        return {}
    moved = [name for name, size in moves_in_errors(design, fit, fit.move_with_earlier_state) if size > DOUBTFUL]
    names, combinations = as_combinations(design, fit.apes[0])
    needs_one = combinations[:, design.spec.regressors_made_of(predetermined)].any(axis=1)
    named = [names[k] for k in np.flatnonzero(needs_one)]
    return dict.fromkeys([*named, *moved], Doubt(DoubtKind.LATE_FEEDBACK)) if moved else {}


def moves_in_errors(design: Design, fit: SpellEstimates, move: np.ndarray) -> list[tuple[str, float]]:
    """How far each coefficient and partial effect goes in its standard errors, if the coefficients move so."""
    names, combinations = as_combinations(design, fit.apes[0])
    errors = np.sqrt(abs(fit.coef.covariance.of_combinations(combinations).matrix.diagonal()))
    return list(zip(names, abs(combinations @ move) / np.where(errors > 0, errors, np.inf)))


def doubts_of_variation(design: Design, fit: SpellFit) -> Doubts:
    """Random effects' estimates that need the coefficient of a column such as age beside the years' effects."""
    names, combinations = as_combinations(design, fit.apes[0])
    needs_one = combinations[:, list(fit.without_own_variation)].any(axis=1)
    return {names[k]: Doubt(DoubtKind.NO_OWN_VARIATION) for k in np.flatnonzero(needs_one)}


def doubts_of_sparse_levels(design: Design, spells: Spells, fit: SpellEstimates) -> Doubts:
    """Only the unit's effect is removed. Each other level takes one of the comparisons that the rows allow.

    That inflates every coefficient by about the share of the comparisons that the levels take.
    """
    problem = design.problem
    totals = spells.sums(problem.y[spells.rows])
    changing = spells.subset((totals > 0) & (totals < spells.sizes))
    n_levels = sum(len(np.unique(codes[changing.rows])) - 1 for codes in problem.codes[1:])
    share = max(n_levels, 0) / max(len(changing.rows) - len(changing) - n_levels, 1)
    sizes = moves_in_errors(design, fit, share * fit.coef.values)[: len(design.term_names)]
    return {name: Doubt(DoubtKind.SPARSE_LEVELS, size) for name, size in sizes if size > _INFLATED}


def doubts_of_extremes(design: Design, fit: SpellEstimates) -> Doubts:
    """All estimates, if a column's largest value leaves its ordinary ones too few digits in the sums that it is in."""
    problem = design.problem
    for j in fit.kept.tolist():
        column = problem.columns[j]
        some = np.unique(column[:: max(1, len(column) // _ROWS_FOR_A_MEDIAN)])  # a spline is 0 in many rows
        centre = np.median(some)
        distances = abs(some[some != centre] - centre)
        if len(distances):
            ratio = max(column.max() - centre, centre - column.min()) / np.quantile(distances, 0.5, method="lower")
            if ratio > _EXTREME:
                doubt = Doubt(DoubtKind.EXTREME_VALUE, ratio, cause=design.spec.names[j])
                return dict.fromkeys(as_combinations(design, fit.apes[0])[0], doubt)
    return {}


def as_combinations(design: Design, ape: Estimate) -> tuple[list[str], np.ndarray]:
    """The names of the coefficients and the partial effects, and the combination of coefficients that makes each."""
    names = list(design.term_names)
    if ape.gradient is None:
        return names, np.eye(len(names))
    return names + list(design.ape_names), np.vstack([np.eye(len(names)), ape.gradient])
