"""The methods that the estimators share after the fit: inference, prediction and reports."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import ClassifierMixin, clone, is_classifier
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from skfe._core.arguments import check, draw_seed, one_of, require
from skfe._core.messages import listing, warn
from skfe._core.threads import threads
from skfe._design.build import build_design
from skfe._design.data.frames import Frame
from skfe._design.data.outcome import BinaryOutcome, read_y
from skfe._design.data.weights import read_weights
from skfe._design.formula.parsing import split_formula
from skfe._design.formula.restrictions import as_text, read_restrictions, with_terms_spelt_out
from skfe._estimators.base.fitting import Fitting, needs_classifier
from skfe._models.model import repeating_the_fit, require_same_fit
from skfe._models.subgroups import Averages, columns_named_by, warn_about_gaps
from skfe._results.event_paths import event_paths, with_periods_named
from skfe._results.predict.choices import ChoiceForecast
from skfe._results.predict.forecast import Forecast
from skfe._results.predict.newdata import read_outcome
from skfe._results.predict.shrunk import ShrunkForecast
from skfe._results.report import plots, wording
from skfe._results.report.summary import summarise
from skfe._results.report.table import Report
from skfe._results.results import Results
from skfe._results.time_axes import find_time_axes
from skfe.exceptions import DataError, InferenceWarning

_MAKETABLES_COLUMNS = {
    "estimate": "b",
    "std_error": "se",
    "statistic": "t",
    "p_value": "p",
    "conf_low": "ci95l",
    "conf_high": "ci95u",
}


class PanelEstimator(Fitting):
    """docs/prediction.md gives the rules of prediction. A classifier's prediction is log(1 − p) above log p."""

    def tidy(self, kind: str = "coef", alpha: float = 0.05) -> pd.DataFrame:
        """The estimates with their tests and intervals.

        Parameters
        ----------
        kind : {"coef", "ape"}
        alpha : float
            The intervals have the level 1 − alpha.

        Returns
        -------
        DataFrame
            One row for each term; the columns estimate, std_error, statistic, p_value, conf_low and conf_high.
        """
        check(alpha=alpha, kind=kind)
        return self.__skfe_results__().estimates(kind).tidy(alpha)

    def conf_int(self, alpha: float = 0.05, kind: str = "coef") -> pd.DataFrame:
        """The columns conf_low and conf_high of :meth:`tidy`.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 − alpha.
        kind : {"coef", "ape"}

        Returns
        -------
        DataFrame of shape (n_terms, 2)
        """
        return self.tidy(kind, alpha)[["conf_low", "conf_high"]]

    def wald_test(self, restrictions: str | Sequence[str], kind: str = "coef") -> pd.Series:
        """Test linear restrictions jointly.

        Parameters
        ----------
        restrictions : str or list of str
            Such as ``"x1 = x2, x3 = 0"`` or ``"2 * lag(y) + C(g)[T.b] = 1"``. A term alone is tested against zero.
            So are all columns of a term that has several, such as ``"C(g)"`` or ``"bs(x, df=4)"``, and all periods of
            an ``i()`` term in a range, such as ``"year < 1983"`` or ``"-4 <= rel < 0"``.
        kind : {"coef", "ape"}

        Returns
        -------
        Series
            The χ² ``statistic``, its degrees of freedom ``df``, and the ``p_value``. With ``small_sample`` that is
            from the F distribution of ``statistic / df``.
        """
        check(kind=kind)
        results = self.__skfe_results__()
        estimates = results.estimates(kind)
        names = estimates.values.index
        spec = self._internals.fitted_design.spec
        regressors = split_formula(self._settings.formula, self._settings.context).regressors
        text = with_terms_spelt_out(as_text(restrictions), spec, regressors, list(names))
        text = with_periods_named(text, spec.event_terms(), names)
        R, q = read_restrictions(text, list(names))
        return estimates.wald_test(R, q, results.description.fewest_clusters)

    def partial_effects(
        self, data: Any, by: Any = None, *, y: Any = None, sample_weight: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Corrected average partial effects within subgroups of the estimation data.

        A fitted model keeps no data, so this repeats the fit, and checks that it gives the same coefficients.

        Parameters
        ----------
        data, y, sample_weight
            What was passed to :meth:`fit`, in any order of the rows.
        by : column name, list of names, or array of shape (n_rows,), optional
            The subgroups. Rows where it is missing form one of their own.
        alpha : float
            The intervals have the level 1 − alpha.

        Returns
        -------
        DataFrame
            As :meth:`tidy`, indexed by subgroup and term, with each subgroup's complete rows in ``n_obs``.
        """
        table, _ = self._effects_by(data, by, y, sample_weight, alpha, long_run=False)
        return table

    @available_if(needs_classifier)
    def long_run_effects(
        self, data: Any, by: Any = None, *, y: Any = None, sample_weight: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Corrected average effects on the probability at which the outcome settles, in a model with one lag of it.

        A partial effect holds last period's outcome fixed. These let a lasting change work through the lag as well.

        Parameters
        ----------
        data, by, y, sample_weight, alpha
            As for :meth:`partial_effects`.

        Returns
        -------
        DataFrame
            As from :meth:`partial_effects`, without the lag, and with the mean "long-run probability" in the last row.
        """
        table, refitted = self._effects_by(data, by, y, sample_weight, alpha, long_run=True)
        if refitted.doubtful_terms:
            warn(
                f"Do not trust these long-run effects: they build on {listing(refitted.doubtful_terms)}, which the fit "
                "doubts. See doubtful_terms_, and use CorrelatedRandomEffects or ConditionalLogit on a short panel.",
                InferenceWarning,
            )
        return table

    def _effects_by(
        self, data: Any, by: Any, y: Any, sample_weight: Any, alpha: float, *, long_run: bool
    ) -> tuple[pd.DataFrame, Results]:
        """The table of effects by subgroup, and the results of the repeated fit."""
        results = self.__skfe_results__()
        check(alpha=alpha)
        self._check_params()
        ape = self._settings.ape or "auto"
        seed = self._internals.seed
        if self._is_for_cluster(data):
            names = columns_named_by(by, list(data.columns))
            work = Averages(partial(clone(self)._estimate, seed=seed), by, alpha, long_run)
            table, refitted = self._source(data, y, sample_weight, ape).ask(work, further_columns=names)
        else:
            frame = self._frame(data, reset=False)
            with threads(self._settings.n_threads, frame.n_rows):
                with repeating_the_fit():
                    design = build_design(self._request(ape), frame, y, sample_weight)
                table, refitted = Averages(partial(self._estimate, seed=seed), by, alpha, long_run)(frame, design)
        require_same_fit(results, refitted)
        warn_about_gaps(table)
        return table, refitted

    def __skfe_forecast__(self, X: Any, *, may_shrink: bool = False) -> Forecast:
        """The fitted model facing new rows. Outcomes are drawn at the fitted effects, which predictions may shrink."""
        check_is_fitted(self)
        handle_unknown = self._settings.handle_unknown
        check(handle_unknown=handle_unknown)
        frame = self._frame(X, reset=False)
        fitted_design, predictors = self._internals.fitted_design, self._internals.predictors
        with threads(self._settings.n_threads, vars(self)["n_obs_"]):
            if may_shrink and predictors.shrunk is not None:
                return ShrunkForecast(fitted_design, predictors.shrunk.get(), frame, handle_unknown)
            predictor = predictors.fitted.get()
        kind = ChoiceForecast if predictor.has_choice_sets else Forecast
        return kind(fitted_design, predictor, frame, handle_unknown)

    def _predict_coded(self, forecast: Forecast) -> np.ndarray:
        """A classifier's 0 or 1, or a regressor's mean."""
        with threads(self._settings.n_threads, forecast.frame.n_rows):
            return forecast.likeliest() if is_classifier(self) else forecast.family.predicted_mean(forecast.predict())

    def _log_probabilities(self, X: Any) -> np.ndarray:
        """One row for each of ``classes_``."""
        forecast = self.__skfe_forecast__(X, may_shrink=True)
        with threads(self._settings.n_threads, forecast.frame.n_rows):
            return forecast.predict()[self._internals.fitted_design.classes.class_order]

    def _probabilities(self, X: Any) -> np.ndarray:
        return np.exp(self._log_probabilities(X)).T

    def _log_odds(self, X: Any) -> np.ndarray:
        first, second = self._log_probabilities(X)
        return second - first

    def _coded(self, X: Any) -> np.ndarray:
        return self._predict_coded(self.__skfe_forecast__(X, may_shrink=True))

    def _lazily(self, X: Any, method: Callable[[Any, Any], np.ndarray], names: list[str]) -> Any:
        """A method's numbers for the rows of a Dask frame, as a Dask frame."""
        from skfe._dask.lazy_predictions import predict_lazily

        as_now = copy.copy(self)  # a later fit must not reach what is computed later
        return predict_lazily(X, self._internals.fitted_design, partial(method, as_now), names)

    def predict(self, X: Any) -> np.ndarray:
        """Predict the likelier class or, for a regressor, the outcome's mean.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)

        Returns
        -------
        ndarray of shape (n_rows,)
            NaN for a row with a missing regressor. A model fitted on a Dask frame gives a lazy column for one.
        """
        if self._is_for_cluster(X):
            lazy = self._lazily(X, PanelEstimator._coded, ["prediction"])["prediction"]
            if not is_classifier(self):
                return lazy
            classes = self._internals.fitted_design.classes
            return lazy.map_partitions(_decode, classes, meta=(lazy.name, classes.values.dtype))
        coded = self._coded(X)
        return self._internals.fitted_design.classes.decode(coded) if is_classifier(self) else coded

    @available_if(needs_classifier)
    def predict_proba(self, X: Any) -> np.ndarray:
        """Predict the probability of each class.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            Lags come from these rows, else from the training rows. An unknown lagged outcome is integrated out.

        Returns
        -------
        ndarray of shape (n_rows, 2)
            In the order of ``classes_``. NaN for a row with a missing regressor.
            A model fitted on a Dask frame gives a lazy frame for one, with the classes as text for its columns.
        """
        if self._is_for_cluster(X):
            names = [str(label) for label in self._internals.fitted_design.classes.classes]
            return self._lazily(X, PanelEstimator._probabilities, names)
        return self._probabilities(X)

    @available_if(needs_classifier)
    def decision_function(self, X: Any) -> np.ndarray:
        """Predict the log-odds of ``classes_[1]``, whatever the link.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        if self._is_for_cluster(X):
            return self._lazily(X, PanelEstimator._log_odds, ["log_odds"])["log_odds"]
        return self._log_odds(X)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The accuracy or, for a regressor, R², over the rows with an outcome and a prediction.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
        y : array of shape (n_rows,), optional
            By default the formula's left side in `X`. It is only compared with, never used for lags.
        sample_weight : column name or array of shape (n_rows,), optional

        Returns
        -------
        float
        """
        forecast = self.__skfe_forecast__(X, may_shrink=True)
        return score_predictions(self, forecast.frame, self._predict_coded(forecast), y, sample_weight)

    @available_if(needs_classifier)
    def simulate(self, data: Any, random_state: Any = None) -> np.ndarray:
        """Draw outcomes from the fitted model, period by period if it lags the outcome.

        Parameters
        ----------
        data : data frame or array of shape (n_rows, n_columns)
            A row with no earlier outcome to lag is an initial value and keeps its observed outcome. An unseen level
            gets the effect of a random fitted one.
        random_state : int, NumPy generator or None

        Returns
        -------
        ndarray of shape (n_rows,)
            Values of ``classes_``.
        """
        check(random_state=random_state)
        coded = self.__skfe_forecast__(data).simulate(np.random.default_rng(draw_seed(random_state))).y
        return self._internals.fitted_design.classes.decode(coded)

    def summary(self, alpha: float = 0.05) -> Report:
        """The model, its sample, its coefficients and its average partial effects.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 − alpha.

        Returns
        -------
        report
            It prints as text and shows as HTML, and has ``to_latex``, ``to_html`` and ``to_frame``.
        """
        check(alpha=alpha)
        return summarise(self.__skfe_results__(), alpha)

    def plot(self, kind: str = "coef", *, alpha: float = 0.05, ax: Any = None, show: str = "coef") -> Any:
        """Plot the estimates with their intervals, an event study, or the fixed effects. Needs matplotlib.

        Parameters
        ----------
        kind : {"coef", "ape", "event", "effects"}
            "event" draws each ``i()`` term by period, with its reference. "effects" draws period effects as a line,
            and others as a histogram.
        alpha : float
            The intervals have the level 1 − alpha.
        ax : matplotlib axes, optional
            For "effects", one for each effect.
        show : {"coef", "ape"}
            What "event" draws.

        Returns
        -------
        matplotlib axes, or an array of them for several effects
        """
        results = self.__skfe_results__()
        if kind == "effects":
            time_is_certain = self._settings.panel is not None or self._internals.fitted_design.history is not None
            return plots.plot_effects(results.fixed_effects, find_time_axes(results, time_is_certain), ax)
        require("kind", kind, one_of("coef", "ape", "event", "effects"))
        require("show", show, one_of("coef", "ape"))
        check(alpha=alpha)
        shown = show if kind == "event" else kind
        table = results.estimates(shown).tidy(alpha)
        label = f"{wording.AXIS_LABELS[shown]}, with {100 * (1 - alpha):g}% interval"
        if kind == "event":
            return plots.plot_events(event_paths(self._internals.fitted_design.spec.event_terms(), table), label, ax)
        return plots.plot_estimates({"": table}, label, ax)

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return self.__skfe_results__().coef.tidy(alpha=0.05).rename(columns=_MAKETABLES_COLUMNS)

    @property
    def __maketables_depvar__(self) -> str:
        return self.__skfe_results__().description.outcome

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self.__skfe_results__().fixed_effects) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        description = self.__skfe_results__().description
        return {"vcov_type": description.vcov, "clustervar": "+".join(description.clusters) or None}

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"n_used": "Observations used", "correction": "Bias correction"}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "n_used", "correction"]

    def __maketables_stat__(self, key: str) -> Any:
        results = self.__skfe_results__()
        criteria = results.description.criteria or {}
        statistics = {
            "N": results.n_obs,
            "n_used": results.n_obs_used,
            "ll": results.loglik,
            "aic": criteria.get("AIC"),
            "bic": criteria.get("BIC"),
            "correction": wording.correction(results),
            "se_type": wording.covariance(results, brief=True),
        }
        return statistics.get(key)


class BinaryClassifier(ClassifierMixin, PanelEstimator):
    score = PanelEstimator.score  # not the mixin's, which needs y and cannot skip rows

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


def _decode(coded: pd.Series, outcome: BinaryOutcome) -> pd.Series:
    return pd.Series(outcome.decode(coded.to_numpy()), coded.index, name=coded.name)


def score_predictions(estimator: Fitting, frame: Frame, predicted: np.ndarray, y: Any, sample_weight: Any) -> float:
    """A classifier's accuracy or a regressor's R², for coded predictions of the frame's rows."""
    fitted_design = estimator._internals.fitted_design
    frame.warn_if_reordered(y, "y")
    truth = read_outcome(fitted_design, frame) if y is None else fitted_design.outcome.code(read_y(y, frame.n_rows))
    if truth is None:
        raise DataError(f"score needs the outcome {fitted_design.outcome.name!r}: pass y, or have it in X.")
    known = ~np.isnan(truth) & ~np.isnan(predicted)
    weights = np.ones(len(truth))
    if sample_weight is not None:
        weights = read_weights(sample_weight, frame, has_outcome=~np.isnan(truth))
    if not weights[known].any():
        raise DataError("No row has both an outcome and a prediction, so there is nothing to score.")
    if not is_classifier(estimator):
        from sklearn.metrics import r2_score  # slow to import, and seldom needed

        return float(r2_score(truth[known], predicted[known], sample_weight=weights[known]))
    return float(np.average(truth[known] == predicted[known], weights=weights[known]))
