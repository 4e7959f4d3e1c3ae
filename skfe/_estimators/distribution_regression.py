"""DistributionRegression."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted

from skfe._core.arguments import at_most, check, require, whole
from skfe._core.messages import listing, warn
from skfe._core.threads import threads
from skfe._design.data.frames import Frame
from skfe._design.design import Design, FittedDesign
from skfe._design.roles import Request
from skfe._estimators.base.attributes import attributes_by_threshold, results_by_threshold
from skfe._estimators.base.meta import Wrapper
from skfe._estimators.base.panel_estimator import PanelEstimator
from skfe._estimators.base.reporting import Reporting
from skfe._estimators.base.shared_help import with_shared_help
from skfe._estimators.binary_choice_fe import BinaryChoiceFE
from skfe._families.family import Range
from skfe._models.assumptions import Refitting
from skfe._models.distribution_regression.bands import Multipliers, find_quantile_effects, invert, make_bands
from skfe._models.distribution_regression.regression import Regression, model_at, regress
from skfe._models.distribution_regression.scenario_means import find_scenario_means
from skfe._models.distribution_regression.scenarios import read_scenarios
from skfe._models.distribution_regression.thresholds import (
    QUANTILES,
    THRESHOLDS,
    choose_thresholds,
    in_order,
    require_static,
)
from skfe._models.fixed_effects import FixedEffectsModel
from skfe._models.model import Fitted
from skfe._results.by_threshold import Bands, ThresholdResults
from skfe._results.doubted import among, warn_of_doubts
from skfe._results.predict.distributions import predict_distributions
from skfe._results.report import plots, wording
from skfe._results.report.display import Display, Patterns, ratio_name
from skfe._results.report.table import Report
from skfe._results.report.threshold_reports import (
    DistributionReport,
    QuantileReport,
    report_distributions,
    report_quantile_effects,
    shown_by_threshold,
    summarise_thresholds,
)
from skfe._results.storage.internals import Internals
from skfe.exceptions import DataError, InferenceWarning, ParameterError

_MOST_THRESHOLDS = 1000
_MOST_QUANTILES = 10_000


@with_shared_help
class DistributionRegression(RegressorMixin, Wrapper):
    """Models the whole distribution of a numeric outcome, by a corrected binary model at each of many thresholds.

    The event at the threshold c is that the outcome is at most c, so a negative coefficient means higher outcomes.
    The method is after Chernozhukov, Fernández-Val and Weidner (2024).

    Parameters
    ----------
    estimator : BinaryChoiceFE
        Its formula has the continuous or count outcome on the left. The regressors must be strictly exogenous, so it
        can have neither a lagged outcome nor a bandwidth. Its ``bias_correction="auto"`` is "abc1" at every threshold.
    thresholds : int or list of float
        A number of evenly spaced quantiles of the outcome, so by default 5 %, 10 %, …, 95 %. Or values of the outcome.
        There may be up to 1,000.
    n_draws : int
        The multiplier draws behind the uniform bands.
    random_state : int or NumPy generator
        A seed gives the same bands for any `n_jobs`, and for any order of the rows.

    Attributes
    ----------
    thresholds_ : ndarray of shape (n_thresholds,)
        Those that could be fitted, in rising order.
    coef_, std_errors_, mle_coef_ : DataFrame of shape (n_thresholds, n_terms)
        NaN where a threshold does not identify a term. The last is uncorrected.
    ape_, ape_std_errors_ : DataFrame of shape (n_thresholds, n_effects)
        The average partial effects on the probability of the event; None with ``ape=None``.
    fixed_effects_ : dict of DataFrame
        Each effect's values, by threshold and level.
    bias_correction_ : str or None
        The correction that was applied.
    n_obs_ : int
        The complete rows.
    n_obs_used_ : Series of shape (n_thresholds,)
        Those that are not perfectly classified.
    dropped_thresholds_ : dict
        Why a threshold is absent from ``thresholds_``.
    dropped_terms_, doubtful_terms_ : dict
        Why a term has no coefficient, or should not be trusted, and at which thresholds unless at all.
    converged_ : bool
        False if a threshold was dropped because its fit separated or did not converge.
    $features

    Examples
    --------
    >>> import numpy as np
    >>> from skfe import BinaryChoiceFE, DistributionRegression
    >>> from skfe.datasets import make_dynamic_panel
    >>> panel, rng = make_dynamic_panel(random_state=1), np.random.default_rng(0)
    >>> panel["wage"] = panel["x"] + rng.logistic(size=len(panel))
    >>> model = DistributionRegression(BinaryChoiceFE("wage ~ x | id + time"), thresholds=[-1, 0, 1]).fit(panel)
    >>> model.coef_["x"].round(2).to_dict()  # negative, since x raises the wage
    {-1.0: -0.88, 0.0: -0.92, 1.0: -0.97}
    """

    _wraps = (BinaryChoiceFE,)
    estimator: BinaryChoiceFE
    thresholds_: np.ndarray

    score = PanelEstimator.score  # of the predicted median

    check_assumptions = Reporting.check_assumptions

    def __init__(
        self,
        estimator: BinaryChoiceFE,
        *,
        thresholds: int | Sequence[float] = 19,
        n_draws: int = 9999,
        random_state: Any = None,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.thresholds = thresholds
        self.n_draws = n_draws
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def distributions(
        self,
        data: Any,
        scenarios: Mapping[str, Any] | None = None,
        *,
        y: Any = None,
        sample_weight: Any = None,
        alpha: float = 0.05,
    ) -> DistributionReport:
        """The outcome's corrected distribution under scenarios, with a band that covers all of them at once.

        This repeats the fits on `data`, and checks that they give the same coefficients.

        Parameters
        ----------
        scenarios : mapping
            Name → the rows of `data` with other regressors, such as ``data.assign(union=1)``. By default `data` itself.

        Returns
        -------
        report
            It prints as text and shows as HTML, and has ``to_latex``, ``to_html`` and ``plot``. ``to_frame()`` has a
            row for each scenario and threshold, and the columns estimate, std_error, conf_low and conf_high.
        """
        if scenarios is None:
            scenarios = {"observed": data}
        if not isinstance(scenarios, Mapping) or not scenarios or not all(isinstance(name, str) for name in scenarios):
            raise ParameterError("scenarios must map names to frames, as in {'all in': data.assign(union=1)}.")
        return report_distributions(self._results(), self._bands(data, scenarios, y, sample_weight, alpha))

    def quantile_effects(
        self,
        data: Any,
        baseline: Any,
        changed: Any,
        quantiles: Sequence[float] = (0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8),
        *,
        y: Any = None,
        sample_weight: Any = None,
        alpha: float = 0.05,
    ) -> QuantileReport:
        """How the outcome's quantiles differ between two scenarios, with a band that covers all of them at once.

        A quantile is the least threshold at which the distribution reaches its level, and the band allows for that
        rounding. More thresholds make the estimate finer and the band narrower.

        Parameters
        ----------
        baseline : data frame
            The first scenario, such as ``data.assign(union=0)`` or `data` itself.
        changed : data frame
            The second, such as ``data.assign(union=1)``.
        quantiles : list of float
            Their levels, between 0 and 1.

        Returns
        -------
        report
            It prints as text and shows as HTML, and has ``to_latex``, ``to_html`` and ``plot``. ``to_frame()`` has a
            row for each quantile, and the columns baseline, changed, estimate, conf_low, conf_high and
            beyond_thresholds. The last marks a quantile that may lie outside the thresholds' range.
        """
        _refuse_too_many(_MOST_QUANTILES, "quantiles", quantiles)
        require("quantiles", quantiles, QUANTILES)
        bands = self._bands(data, {"baseline": baseline, "changed": changed}, y, sample_weight, alpha)
        table = find_quantile_effects(bands, in_order(quantiles))
        if table.beyond_thresholds.any():
            warn(
                f"Do not trust the effect at the quantile {listing(table.index[table.beyond_thresholds])}: it may lie "
                "beyond the first or the last threshold. Fit with thresholds further out.",
                InferenceWarning,
            )
        return report_quantile_effects(self._results(), bands, table)

    def tidy(self, kind: str = "coef", alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        """The estimates with their tests and intervals, each of which holds for its own threshold.

        Parameters
        ----------
        kind : {"coef", "ape"}
            The coefficients or the average partial effects.

        Returns
        -------
        DataFrame
            The columns estimate, std_error, statistic, p_value, conf_low and conf_high, by threshold and term.
        """
        check(kind=kind, alpha=alpha)
        results = self._results()
        table = shown_by_threshold(results, kind, alpha, Display(exponentiate))
        warn_of_doubts(among(results.doubtful_terms, table.index.unique("term")))
        return table

    def summary(
        self,
        alpha: float = 0.05,
        kind: str = "coef",
        *,
        exponentiate: bool = False,
        keep: Patterns = None,
        drop: Patterns = None,
        labels: Mapping[str, str] | None = None,
        digits: int | None = None,
    ) -> Report:
        """The model, its sample, and each term's estimates over the thresholds.

        Parameters
        ----------
        kind : {"coef", "ape"}
            The coefficients or the average partial effects.

        Returns
        -------
        report
            It prints as text and shows as HTML, and has ``to_latex``, ``to_html`` and ``to_frame``.
        """
        check(kind=kind, alpha=alpha)
        display = Display(exponentiate, keep, drop, labels, digits).knowing(self._known_names())
        return summarise_thresholds(self._results(), kind, alpha, display)

    def plot(
        self,
        kind: str = "coef",
        *,
        alpha: float = 0.05,
        ax: Any = None,
        exponentiate: bool = False,
        keep: Patterns = None,
        drop: Patterns = None,
        labels: Mapping[str, str] | None = None,
    ) -> Any:
        """Plot each term's estimates and intervals against the threshold. Needs matplotlib.

        Parameters
        ----------
        kind : {"coef", "ape"}
            The coefficients or the average partial effects.

        Returns
        -------
        array of matplotlib axes
        """
        check(kind=kind, alpha=alpha)
        results, display = self._results(), Display(exponentiate, keep, drop, labels).knowing(self._known_names())
        table = plots.with_doubts(shown_by_threshold(results, kind, alpha, display), results.doubtful_terms)
        name = ratio_name(kind, results.description) if exponentiate else wording.AXIS_LABELS[kind]
        label = f"{name},\nwith {100 * (1 - alpha):g}% pointwise interval"
        return plots.plot_thresholds(table, results.description.outcome, label, display, ax)

    def predict_distribution(self, X: Any) -> np.ndarray:
        """Predict the probability that the outcome is at most each threshold.

        Returns
        -------
        ndarray of shape (n_rows, n_thresholds)
            Each row is sorted, so that it rises along ``thresholds_``. NaN for a row with a missing regressor.
        """
        with self._predicting(X) as (frame, handle_unknown):
            return predict_distributions(
                self._internals.fitted_design, self._internals.by_threshold, frame, handle_unknown
            )

    def predict(self, X: Any) -> np.ndarray:
        """Predict the outcome's median: the least threshold with a probability of one half or more, else the last.

        Returns
        -------
        ndarray of shape (n_rows,)
            NaN for a row with a missing regressor.
        """
        distributions = self.predict_distribution(X)
        return np.where(np.isnan(distributions[:, 0]), np.nan, invert(distributions, self.thresholds_, level=0.5))

    def _request(self, ape: str | None) -> Request:
        return replace(super()._request(ape), outcome_range=Range())

    def _design(self, frame: Frame, y: Any, sample_weight: Any, ape: str | None) -> Design:
        design = super()._design(frame, y, sample_weight, ape)
        require_static(design)
        return design

    def _model(self, design: Design, seed: int | None) -> FixedEffectsModel:
        """The wrapped estimator's, on a design that still has the numeric outcome."""
        correction = "abc1" if self.estimator.bias_correction == "auto" else self.estimator.bias_correction
        return self.estimator._unfitted({"bias_correction": correction}).__skfe_recipe__().model(design)

    def _estimate(self, frame: Frame, design: Design, seed: int | None) -> Regression:
        model, thresholds = self._model(design, seed), choose_thresholds(self.thresholds, design)
        return regress(model, thresholds, self._workers(), small_sample=self.estimator.small_sample)

    def _refitting(self, frame: Frame, design: Design, y: Any, sample_weight: Any) -> Refitting:
        """The binary model at the middle threshold."""
        twin, threshold = self._as_fitted(), float(self.thresholds_[len(self.thresholds_) // 2])

        def estimate(extended: Design) -> Fitted:
            return model_at(twin._model(extended, seed=None), threshold).estimate([None])

        return Refitting(design, estimate, self._results().description, subject=f"at the threshold {threshold:.6g}")

    def _keep(self, frame: Frame, fitted_design: FittedDesign, fitted: Regression, seed: int | None) -> None:
        self._set_attributes(frame, attributes_by_threshold(fitted.results))
        predictors, description = fitted.predictors, fitted.results.description
        self._internals = Internals(
            self._copy_of_params(), fitted_design, predictors[0], description, seed, by_threshold=predictors
        )

    _coded = predict

    def _check_params(self) -> None:
        super()._check_params()
        if whole(1).accepts(self.thresholds):
            require("thresholds", self.thresholds, whole(1, _MOST_THRESHOLDS))
        _refuse_too_many(_MOST_THRESHOLDS, "thresholds", self.thresholds)
        require("thresholds", self.thresholds, THRESHOLDS)
        if self.estimator.bandwidth not in ("auto", 0):
            raise ParameterError(
                "Distribution regression needs strictly exogenous regressors, so the estimator's bandwidth must be "
                f"'auto' or 0, not {self.estimator.bandwidth!r}."
            )

    def _results(self) -> ThresholdResults:
        check_is_fitted(self)
        return results_by_threshold(self, self._internals)

    def _scenario(self, name: str, scenario: Any) -> Frame:
        try:
            return self._frame(scenario, reset=False)
        except ValueError as error:
            raise DataError(
                f"The scenario {name!r} must be the data's rows with other regressors, as data.assign(x=1) is. {error}"
            ) from None

    def _bands(self, data: Any, scenarios: Mapping[str, Any], y: Any, sample_weight: Any, alpha: float) -> Bands:
        fit, as_fitted, seed = self._frozen_fit(), self._as_fitted(), self._internals.seed
        check(alpha=alpha, n_jobs=self.n_jobs, verbose=self.verbose)
        frame = self._frame(data, reset=False)
        frames = {name: frame if rows is data else self._scenario(name, rows) for name, rows in scenarios.items()}
        with threads(as_fitted._settings.n_threads, frame.n_rows):
            design = fit.design_on(frame, y, sample_weight, ape=None)
        counterfactuals = read_scenarios(design, as_fitted._formula(), frame, frames)
        assert seed is not None
        multipliers = Multipliers(as_fitted.n_draws, seed, fit.results.description.test_df)
        found = find_scenario_means(as_fitted._model(design, seed), fit.results, counterfactuals, as_fitted._workers())
        return make_bands(design, fit.results, counterfactuals, found, multipliers, alpha)


def _refuse_too_many(most: int, name: str, values: Any) -> None:
    """Before their rule reads every one."""
    if isinstance(values, Collection) and getattr(values, "ndim", 1) == 1:
        at_most(most, name, values)
