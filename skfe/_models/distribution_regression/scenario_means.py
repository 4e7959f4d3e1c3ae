"""The outcome's distribution under scenarios: at each threshold, a corrected average of probabilities."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skfe._core.changes import Change, Counterfactual
from skfe._core.messages import listing
from skfe._core.problem import Problem
from skfe._models.distribution_regression.thresholds import model_at, shown
from skfe._models.fixed_effects import FixedEffectsModel
from skfe._models.model import is_same_fit, other_data
from skfe._models.resampling.workers import Workers
from skfe._numerics.inference.covariance import Covariance, Sampling, repair, squares_of_rows
from skfe._numerics.partial_effects.identification import identified_effects
from skfe._numerics.partial_effects.means import corrected_mean
from skfe._results.by_threshold import ThresholdResults
from skfe.exceptions import DataError

_MUCH_OF_A_LEVEL = 0.2  # clustered sums of Γ lose about this share of their variance, if a cluster holds it


@dataclass(frozen=True)
class ScenarioMeans:
    values: np.ndarray  # (scenarios, thresholds)
    covariance: Covariance  # of the values, row after row
    samples_clusters: bool


@dataclass(frozen=True)
class _ThresholdMeans:
    coef: np.ndarray
    n_obs_used: int
    dropped: list[int]  # the columns without a coefficient
    is_identified: np.ndarray  # this and the next have an entry for each scenario
    values: np.ndarray
    influence: np.ndarray  # (scenarios, complete rows)


def require_same_rows(model: FixedEffectsModel, results: ThresholdResults) -> None:
    design = model.design
    if design.problem.n_rows != results.n_obs or not results.coef.values.columns.isin(design.term_names).all():
        raise other_data()


def find_scenario_means(
    model: FixedEffectsModel, results: ThresholdResults, counterfactuals: dict[str, Counterfactual], workers: Workers
) -> ScenarioMeans:
    """Repeat the fits that gave `results`, and average each scenario's probabilities."""
    problem = model.design.problem
    model = replace(model, options=replace(model.options, usual_bandwidth=None))  # the fit has assessed the correction
    # Every column is named in every counterfactual, since a dropped one must change with those that it equals.
    unchanged = {j: np.zeros(1) for j in range(len(problem.columns))}
    change = Change(
        tuple(unchanged | counterfactual for counterfactual in counterfactuals.values()), base={}, is_level=True
    )
    samples_clusters = _clusters_hold_levels(problem)
    thresholds = results.coef.values.index.tolist()
    average = partial(_average_at, model, change, samples_clusters)

    parts = []
    for threshold, part in zip(thresholds, workers.run(average, thresholds, n_rows=problem.n_rows, label="Thresholds")):
        if part is None or not _is_same_fit(model, results, threshold, part):
            raise other_data()
        parts.append(part)
    _require_identified(model, list(counterfactuals), dict(zip(thresholds, parts)))

    influence = np.stack([part.influence for part in parts], axis=1).reshape(-1, problem.n_rows)
    covariance = _covariance(influence, problem, Sampling.of(problem, model.options.vcov))
    return ScenarioMeans(np.column_stack([part.values for part in parts]), covariance, samples_clusters)


def _average_at(
    numeric: FixedEffectsModel, change: Change, samples_clusters: bool, threshold: float
) -> _ThresholdMeans | None:
    model = model_at(numeric, threshold)
    fit = model.refit(start=None)
    if fit is None or not fit.converged:
        return None
    inference = model.infer(fit, groups=[None])
    problem = replace(model.design.problem, changes=(change,))
    sample = fit.sample
    bias_weights = inference.profile.bias_weights if inference.correction else None
    sampling = Sampling.of(problem, model.options.vcov)
    mean = corrected_mean(problem, inference.profile.information, bias_weights, problem.weights, sampling)
    influence = mean.influence_by_row()
    if samples_clusters:
        influence += mean.deviation_by_row()
    return _ThresholdMeans(
        coef=inference.coef.values,
        n_obs_used=len(sample.rows),
        dropped=list(sample.basis.aliases),
        # On all rows: one that a dummy classifies keeps its outcome only as long as it keeps the dummy.
        is_identified=identified_effects(problem, sample.basis.aliases, np.arange(problem.n_rows)),
        values=mean.values,
        influence=influence / mean.total_weight,
    )


def _clusters_hold_levels(problem: Problem) -> bool:
    """Whether a row's cluster holds much of the rest of its level, in some effect.

    A level's scores sum to zero, so Γ then cancels within the clusters: by unit, the observed distribution would get
    no error at all. The errors must count how Δ differs between the clusters too, as those of any clustered mean do.
    """
    for clusters in problem.clusters:
        for levels in problem.codes.astype(np.int64):
            cells = levels * (int(clusters.max()) + 1) + clusters
            _, cell, sizes = np.unique(cells, return_inverse=True, return_counts=True)
            if np.mean((sizes[cell] - 1) / np.bincount(levels)[levels]) > _MUCH_OF_A_LEVEL:
                return True
    return False


def _covariance(influence: np.ndarray, problem: Problem, sampling: Sampling) -> Covariance:
    squares = squares_of_rows(influence, problem.weights, sampling)
    return repair(squares, scale=np.linalg.norm(influence, axis=1)) if sampling.clusters else Covariance(squares)


def _is_same_fit(model: FixedEffectsModel, results: ThresholdResults, threshold: float, part: _ThresholdMeans) -> bool:
    coef, std_errors = (table.loc[threshold] for table in results.coef)
    repeated = part.coef[model.design.term_names.get_indexer(coef.index)]
    return part.n_obs_used == results.n_obs_used.loc[threshold] and is_same_fit(coef, std_errors, repeated)


def _require_identified(model: FixedEffectsModel, scenarios: list[str], parts: dict[float, _ThresholdMeans]) -> None:
    for k, name in enumerate(scenarios):
        lacking = {threshold: part.dropped for threshold, part in parts.items() if not part.is_identified[k]}
        if lacking:
            terms = model.design.term_names[sorted(set().union(*lacking.values()))]
            advice = " Or fit without those thresholds." if len(lacking) < len(parts) else ""
            raise DataError(
                f"The scenario {name!r} needs a coefficient that is not identified at the threshold {shown(lacking)}, "
                f"where the fit dropped {listing(terms)}. See dropped_terms_, and leave such terms as they are.{advice}"
            )
