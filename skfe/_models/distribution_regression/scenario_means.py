"""The outcome's distribution under scenarios: at each threshold, a corrected average of probabilities."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skfe._core.changes import Change, Counterfactual
from skfe._core.messages import listing
from skfe._models.distribution_regression.thresholds import model_at, shown
from skfe._models.fixed_effects import FixedEffectsModel
from skfe._models.frozen_fit import other_data, require_same_estimates
from skfe._models.resampling.workers import Workers
from skfe._numerics.inference.covariance import Covariance
from skfe._numerics.inference.influence import Influence
from skfe._numerics.partial_effects.identification import identified_effects
from skfe._results.by_threshold import ThresholdResults
from skfe.exceptions import DataError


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
    influence: Influence


def find_scenario_means(
    model: FixedEffectsModel, results: ThresholdResults, counterfactuals: dict[str, Counterfactual], workers: Workers
) -> ScenarioMeans:
    """Repeat the fits that gave `results`, and average each scenario's probabilities."""
    problem = model.design.problem
    # Every column is named in every counterfactual, since a dropped one must change with those that it equals.
    unchanged = {j: np.zeros(1) for j in range(len(problem.columns))}
    change = Change(
        tuple(unchanged | counterfactual for counterfactual in counterfactuals.values()), base={}, is_level=True
    )
    # The fit has assessed the correction, and the bands hold the units fixed.
    options = replace(model.options, usual_bandwidth=None, ape_variance="conditional", ape_bias_rows="all")
    model = replace(model, design=replace(model.design, problem=replace(problem, changes=(change,))), options=options)
    thresholds = results.coef.values.index.tolist()
    average = partial(_average_at, model)

    parts = []
    for threshold, part in zip(thresholds, workers.run(average, thresholds, n_rows=problem.n_rows, label="Thresholds")):
        if part is None or part.n_obs_used != results.n_obs_used.loc[threshold]:
            raise other_data()
        coef, std_errors = (table.loc[threshold] for table in results.coef)
        require_same_estimates(coef, std_errors, part.coef[model.design.term_names.get_indexer(coef.index)])
        parts.append(part)
    _require_identified(model, list(counterfactuals), dict(zip(thresholds, parts)))

    side_by_side = np.stack([part.influence.values for part in parts], axis=2).reshape(problem.n_rows, -1)
    covariance = replace(parts[0].influence, values=side_by_side).covariance()
    samples_clusters = model.population().for_levels(problem).samples_units
    return ScenarioMeans(np.column_stack([part.values for part in parts]), covariance, samples_clusters)


def _average_at(numeric: FixedEffectsModel, threshold: float) -> _ThresholdMeans | None:
    model = model_at(numeric, threshold)
    fit = model.refit(start=None)
    if fit is None or not fit.converged:
        return None
    inference = model.infer(fit, groups=[None])
    problem, sample, (means,) = model.design.problem, fit.sample, inference.apes
    assert means.influence is not None
    return _ThresholdMeans(
        coef=inference.coef.values,
        n_obs_used=len(sample.rows),
        dropped=list(sample.basis.aliases),
        # On all rows: one that a dummy classifies keeps its outcome only as long as it keeps the dummy.
        is_identified=identified_effects(problem, sample.basis.aliases, np.arange(problem.n_rows)),
        values=means.values,
        influence=means.influence(),
    )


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
