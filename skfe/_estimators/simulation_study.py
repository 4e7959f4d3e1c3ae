"""simulation_study."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier

from skfe._core.arguments import check, draw_seed
from skfe._estimators.base.fitting import unfrozen
from skfe._estimators.base.panel_estimator import PanelEstimator
from skfe._estimators.base.shared_help import with_shared_help
from skfe._models.resampling.study import Contestant, Study, tabulate
from skfe._models.resampling.workers import Workers
from skfe._results.report.cells import frame_key
from skfe._results.report.study_report import StudyReport, report_study
from skfe._results.results import Results
from skfe.exceptions import ParameterError


@with_shared_help
def simulation_study(
    truth: Any,
    estimators: Mapping[str, Any],
    data: Any,
    *,
    n_draws: int = 200,
    random_state: Any = None,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> StudyReport:
    """Find out how estimators fare on a panel like yours, by taking a fit for the truth.

    Each draw keeps the regressors and the initial outcomes, simulates the other outcomes, and refits every estimator.

    Parameters
    ----------
    truth : fitted skfe classifier
        The model from which outcomes are drawn.
    estimators : mapping
        Name → skfe estimator. Each is cloned, and need not be fitted. Terms are matched to the truth's by name, and
        coefficients are scored only under the truth's link.
    data : data frame
        The panel that gives the regressors and the initial outcomes.
    n_draws : int
        The number of simulated panels.

    Returns
    -------
    report
        It prints as text and shows as HTML, and has ``to_latex``, ``to_html`` and ``plot``. ``to_frame()`` has a row
        for each kind, term and estimator, and the columns truth, bias, spread, mean_error, coverage, doubted and
        n_draws.

    Examples
    --------
    >>> from skfe import BinaryChoiceFE, simulation_study
    >>> from skfe.datasets import make_dynamic_panel
    >>> panel, formula = make_dynamic_panel(random_state=1), "y ~ lag(y) + x | id + time"
    >>> truth = BinaryChoiceFE(formula).fit(panel)
    >>> estimators = {"MLE": BinaryChoiceFE(formula, bias_correction=None), "ABC1": BinaryChoiceFE(formula)}
    >>> study = simulation_study(truth, estimators, panel, n_draws=20, random_state=0)
    >>> study.to_frame().loc["coef"].loc["lag(y)"]["bias"].round(1).to_dict()
    {'MLE': -0.4, 'ABC1': -0.1}
    """
    check(n_draws=n_draws, random_state=random_state, n_jobs=n_jobs, verbose=verbose)
    truth = unfrozen(truth)
    if not (isinstance(truth, PanelEstimator) and is_classifier(truth)):
        raise ParameterError(
            f"truth must be a fitted skfe classifier, from which outcomes can be drawn, not {truth!r}."
        )
    if not isinstance(estimators, Mapping) or not estimators:
        raise ParameterError("estimators must map names to skfe estimators, as in {'ABC1': BinaryChoiceFE(formula)}.")
    contestants = {}
    for name, estimator in zip(estimators, map(unfrozen, estimators.values())):
        if not isinstance(estimator, PanelEstimator):
            raise ParameterError(
                f"estimators must hold skfe estimators with one estimate a term, but {name!r} is {estimator!r}."
            )
        params = estimator.get_params()
        contestants[frame_key(name)] = Contestant(
            partial(_fit, clone(estimator)), ape=params.get("ape", params.get("estimator__ape"))
        )

    forecast = truth.__skfe_forecast__(data)
    true_coef = truth.__skfe_results__().coef.values
    study = Study(forecast, true_coef, data, contestants, draw_seed(random_state))
    workers = Workers(n_jobs, n_threads=None, verbose=verbose)
    draws = workers.run(study.one_draw, range(n_draws), n_rows=forecast.frame.n_rows, label="Simulation")
    return report_study(tabulate([record for draw in draws for record in draw]), list(contestants), n_draws)


def _fit(estimator: PanelEstimator, data: Any, y: np.ndarray) -> Results:
    estimator = clone(estimator)
    if estimator.get_params().get("random_state", 0) is None:  # or the study could not be repeated
        estimator.set_params(random_state=0)
    return estimator.fit(data, y).__skfe_results__()
