"""The methods that take data after the fit: margins and partial effects, and predictions."""

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import is_classifier
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from skfe._core.arguments import check, draw_seed
from skfe._core.messages import listing, warn
from skfe._core.threads import threads
from skfe._design.at_values import read_at
from skfe._design.data.outcome import BinaryOutcome, read_y
from skfe._design.data.weights import read_weights
from skfe._estimators.base.fitting import needs_classifier
from skfe._estimators.base.reporting import Reporting
from skfe._estimators.base.shared_help import with_shared_help
from skfe._models.averages import Averages, MeanKind, Question, warn_about_gaps
from skfe._models.subgroups import columns_named_by
from skfe._results.doubted import warn_of_doubts
from skfe._results.predict.distributions import make_forecast
from skfe._results.predict.forecast import Forecast
from skfe._results.predict.newdata import read_outcome
from skfe._results.report.display import Display
from skfe._results.report.margins_report import MarginsReport, report_margins
from skfe.exceptions import DataError, InferenceWarning

_NOTHING_TO_SCORE = "No row has both an outcome and a prediction, so there is nothing to score."


@with_shared_help
class PanelEstimator(Reporting):
    """docs/prediction.md gives the rules of prediction. A classifier's prediction is log(1 − p) above log p."""

    def margins(
        self,
        data: Any,
        at: Mapping[str, Any] | None = None,
        by: Any = None,
        *,
        contrast: str | None = None,
        y: Any = None,
        sample_weight: Any = None,
        alpha: float = 0.05,
        labels: Mapping[str, str] | None = None,
        digits: int | None = None,
    ) -> MarginsReport:
        """The corrected mean outcome of the estimation rows, with variables set to chosen values and within subgroups.

        Parameters
        ----------
        at : mapping
            A variable's name → a value, a list of values, a function of `data`, or a mapping of labels to those. Each
            combination is a scenario, as in ``{"married": [0, 1], "lag(union)": [0, 1]}``. A variable moves through
            every column that it enters. By default the margin is the observed mean.
        contrast : {None, "difference", "ratio"}
            Compare each later scenario with the first, within each subgroup. A ratio's interval and test are those of
            its logarithm.

        Returns
        -------
        report
            It prints as text and shows as HTML, and has ``to_latex``, ``to_html`` and ``plot``. ``to_frame()`` has the
            columns of :meth:`tidy`, indexed by the subgroups and then the variables.
        """
        check(alpha=alpha, contrast=contrast)
        display = Display(labels=labels, digits=digits)
        found = self._ask("margins", data, at, by, y, sample_weight, alpha, contrast)
        warn_of_doubts(found.own_doubts)
        index = found.table.index
        categories = [label for k in range(index.nlevels) for label in index.unique(k) if isinstance(label, str)]
        categories += found.first_scenario.to_frame().to_numpy(str).ravel().tolist()
        display = display.knowing([*self._known_names(), *map(str, index.names), *categories])
        return report_margins(
            found.table.drop(columns="n_obs"),
            self.__skfe_results__(),
            alpha,
            display,
            contrast=contrast,
            first_scenario=found.first_scenario,
            inherited=found.inherited,
            reasons=found.reasons,
            has_choice_sets=found.has_choice_sets,
        )

    def partial_effects(
        self,
        data: Any,
        by: Any = None,
        *,
        at: Mapping[str, Any] | None = None,
        y: Any = None,
        sample_weight: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Corrected average partial effects within subgroups of the estimation data, or at chosen values.

        Parameters
        ----------
        at : mapping
            The scenarios in which the effects are taken, such as ``{"age": [30, 40, 50]}``. See :meth:`margins`.

        Returns
        -------
        DataFrame
            The columns of :meth:`tidy` and each subgroup's complete rows, ``n_obs``, by subgroup, scenario and term.
        """
        check(alpha=alpha)
        return _as_frame(self._ask("effects", data, at, by, y, sample_weight, alpha))

    @available_if(needs_classifier)
    def long_run_effects(
        self, data: Any, by: Any = None, *, y: Any = None, sample_weight: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Corrected average effects on the probability at which the outcome settles, given one or two lags of it.

        A partial effect holds last period's outcome fixed. These let a lasting change work through the lag as well.

        Returns
        -------
        DataFrame
            The columns of :meth:`tidy`, for each subgroup and each variable but the lags. The last row has the mean
            "long-run probability".
        """
        check(alpha=alpha)
        self._warn_of_feedback("These effects hold")
        return _as_frame(self._ask("long run", data, None, by, y, sample_weight, alpha))

    def _warn_of_feedback(self, what_holds: str) -> None:
        check_is_fitted(self)
        names = self._internals.description.predetermined
        if names:
            message = f"{what_holds} {listing(names)} as given. The response of predetermined regressors is left out."
            warn(message, InferenceWarning)

    def _ask(
        self,
        kind: MeanKind,
        data: Any,
        at: Any,
        by: Any,
        y: Any,
        sample_weight: Any,
        alpha: float,
        contrast: str | None = None,
    ) -> Averages:
        """Means of Δ over the estimation data."""
        fit, as_fitted = self._frozen_fit(), self._as_fitted()
        ape = None if kind == "margins" else as_fitted._settings.ape or "auto"
        frame = None if self._is_for_cluster(data) else self._frame(data, reset=False)
        question = Question(fit, as_fitted._family(), kind, read_at(at, data, frame), by, alpha, contrast)
        if frame is None:
            source = as_fitted._source(data, y, sample_weight, ape)
            found = source.ask(question.in_shard, columns_named_by(by, list(data.columns)))
        else:
            with threads(as_fitted._settings.n_threads, frame.n_rows):
                found = question(frame, fit.design_on(frame, y, sample_weight, ape))
        warn_about_gaps(found.table)
        return found

    def __skfe_forecast__(self, X: Any) -> Forecast:
        """The fitted model facing new rows, at the effects as they were fitted. From that, outcomes are drawn."""
        with self._predicting(X) as (frame, handle_unknown):
            predictors = self._internals.predictors._replace(shrunk=None)
            return make_forecast(self._internals.fitted_design, predictors, frame, handle_unknown)

    @contextmanager
    def _forecasting(self, X: Any) -> Iterator[Forecast]:
        with self._predicting(X) as (frame, handle_unknown):
            yield make_forecast(self._internals.fitted_design, self._internals.predictors, frame, handle_unknown)

    def _coded(self, X: Any) -> np.ndarray:
        """A classifier's 0 or 1, or a regressor's mean."""
        with self._forecasting(X) as forecast:
            return forecast.likeliest() if is_classifier(self) else forecast.family.predicted_mean(forecast.predict())

    def _log_probabilities(self, X: Any) -> np.ndarray:
        """One row for each of ``classes_``."""
        with self._forecasting(X) as forecast:
            return forecast.predict()[self._internals.fitted_design.classes.class_order]

    def _probabilities(self, X: Any) -> np.ndarray:
        return np.exp(self._log_probabilities(X)).T

    def _log_odds(self, X: Any) -> np.ndarray:
        first, second = self._log_probabilities(X)
        return second - first

    def _for_each_row(self, X: Any, method: Callable[[Any, Any], np.ndarray], names: str | list[str]) -> Any:
        """A method's numbers. For a frame on the cluster they are a lazy column or frame, with these names."""
        if not self._is_for_cluster(X):
            return method(self, X)
        from skfe._dask.lazy_predictions import predict_lazily

        as_now = copy.copy(self)  # a later fit must not reach what is computed later
        columns = [names] if isinstance(names, str) else names
        lazy = predict_lazily(X, self._internals.fitted_design, partial(method, as_now), columns)
        return lazy[names] if isinstance(names, str) else lazy

    def predict(self, X: Any) -> np.ndarray:
        """Predict the likelier class or, for a regressor, the outcome's mean.

        Returns
        -------
        ndarray of shape (n_rows,)
            NaN for a row with a missing regressor. A model fitted on a Dask frame gives a lazy column for one.
        """
        coded = self._for_each_row(X, PanelEstimator._coded, "prediction")
        if not is_classifier(self):
            return coded
        classes = self._internals.fitted_design.classes
        if isinstance(coded, np.ndarray):
            return classes.decode(coded)
        return coded.map_partitions(_decode, classes, meta=(coded.name, classes.values.dtype))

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
        check_is_fitted(self)
        names = [str(label) for label in self._internals.fitted_design.classes.classes]
        return self._for_each_row(X, PanelEstimator._probabilities, names)

    @available_if(needs_classifier)
    def decision_function(self, X: Any) -> np.ndarray:
        """Predict the log-odds of ``classes_[1]``, whatever the link.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        return self._for_each_row(X, PanelEstimator._log_odds, "log_odds")

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The accuracy or, for a regressor, R², over the rows with an outcome and a prediction.

        Parameters
        ----------
        y : array of shape (n_rows,)
            By default the formula's left side in `X`. It is only compared with, never used for lags.
        sample_weight : column name or array of shape (n_rows,)
            The weights of the rows in the score.

        Returns
        -------
        float
        """
        if self._is_for_cluster(X):
            return self._score_on_cluster(X, y, sample_weight)
        rows = _rows_to_score(self, X, y, sample_weight)
        truth, predicted, weights = rows[rows[:, 2] > 0].T
        if not len(weights):
            raise DataError(_NOTHING_TO_SCORE)
        if is_classifier(self):
            return float(np.average(truth == predicted, weights=weights))
        from sklearn.metrics import r2_score  # slow to import, and seldom needed

        return float(r2_score(truth, predicted, sample_weight=weights))

    def _score_on_cluster(self, X: Any, y: Any, sample_weight: Any) -> float:
        from skfe._dask.lazy_predictions import score_lazily

        sums = score_lazily(X, self._internals.fitted_design, partial(_rows_to_score, self), y, sample_weight)
        if not sums.weight:
            raise DataError(_NOTHING_TO_SCORE)
        baseline = sums.weight if is_classifier(self) else sums.variation  # a wrong class has a squared error of 1
        return float(1 - sums.errors / baseline if baseline else not sums.errors)

    @available_if(needs_classifier)
    def simulate(self, data: Any, random_state: Any = None) -> np.ndarray:
        """Draw outcomes from the fitted model, period by period if it lags the outcome.

        Parameters
        ----------
        data : data frame or array of shape (n_rows, n_columns)
            A row with no earlier outcome to lag is an initial value and keeps its observed outcome. An unseen level
            gets the effect of a random fitted one.

        Returns
        -------
        ndarray of shape (n_rows,)
            Values of ``classes_``.
        """
        check(random_state=random_state)
        self._warn_of_feedback("The simulation holds")
        coded = self.__skfe_forecast__(data).simulate(np.random.default_rng(draw_seed(random_state))).y
        return self._internals.fitted_design.classes.decode(coded)


def _as_frame(found: Averages) -> pd.DataFrame:
    warn_of_doubts(found.inherited | found.own_doubts)
    return found.table


def binary_only(tags: Tags) -> Tags:
    tags.classifier_tags.multi_class = False
    return tags


def _decode(coded: pd.Series, outcome: BinaryOutcome) -> pd.Series:
    return pd.Series(outcome.decode(coded.to_numpy()), coded.index, name=coded.name)


def _rows_to_score(estimator: PanelEstimator, X: Any, y: Any, sample_weight: Any) -> np.ndarray:
    """The outcomes, the predictions and the weights. A row that lacks one of the first two has no weight."""
    predicted = estimator._coded(X)
    frame, fitted_design = estimator._frame(X, reset=False), estimator._internals.fitted_design
    frame.warn_if_reordered(y, "y")
    truth = read_outcome(fitted_design, frame) if y is None else fitted_design.outcome.code(read_y(y, frame.n_rows))
    if truth is None:
        raise DataError(f"score needs the outcome {fitted_design.outcome.name!r}: pass y, or have it in X.")
    weights = np.ones(len(truth))
    if sample_weight is not None:
        weights = read_weights(sample_weight, frame, has_outcome=~np.isnan(truth))
    return np.column_stack([truth, predicted, np.where(np.isnan(truth) | np.isnan(predicted), 0.0, weights)])
