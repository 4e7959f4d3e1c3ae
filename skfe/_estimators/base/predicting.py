"""The prediction methods that the estimators share."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import is_classifier
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from skfe._core.arguments import check, draw_seed
from skfe._core.threads import threads
from skfe._design.data.frames import Frame
from skfe._design.data.outcome import BinaryOutcome, read_y
from skfe._design.data.weights import read_weights
from skfe._estimators.base.fitting import Fitting, needs_classifier
from skfe._results.predict.forecast import Forecast
from skfe._results.predict.newdata import read_outcome
from skfe._results.predict.predictor import Predictor
from skfe.exceptions import DataError


class Predicting(Fitting):
    """docs/prediction.md gives the rules. A classifier's prediction is log(1 − p) above log p."""

    def __skfe_forecast__(self, X: Any) -> Forecast:
        """The fitted model facing new rows."""
        check_is_fitted(self)
        handle_unknown = self._settings.handle_unknown
        check(handle_unknown=handle_unknown)
        frame = self._frame(X, reset=False)
        return Forecast(self._internals.fitted_design, self._predictor(), frame, handle_unknown)

    def _predictor(self) -> Predictor:
        with threads(self._settings.n_threads, vars(self)["n_obs_"]):
            return self._internals.predictor.get()

    def _predict_coded(self, forecast: Forecast) -> np.ndarray:
        """A classifier's 0 or 1, or a regressor's mean."""
        prediction = forecast.predict()
        if not is_classifier(self):
            return forecast.family.predicted_mean(prediction)
        other, event = prediction
        return np.where(np.isnan(event), np.nan, event > other)

    def _log_probabilities(self, X: Any) -> np.ndarray:
        """One row for each of ``classes_``."""
        return self.__skfe_forecast__(X).predict()[self._internals.fitted_design.classes.class_order]

    def _probabilities(self, X: Any) -> np.ndarray:
        return np.exp(self._log_probabilities(X)).T

    def _log_odds(self, X: Any) -> np.ndarray:
        first, second = self._log_probabilities(X)
        return second - first

    def _coded(self, X: Any) -> np.ndarray:
        return self._predict_coded(self.__skfe_forecast__(X))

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
            lazy = self._lazily(X, Predicting._coded, ["prediction"])["prediction"]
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
            return self._lazily(X, Predicting._probabilities, names)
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
            return self._lazily(X, Predicting._log_odds, ["log_odds"])["log_odds"]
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
        forecast = self.__skfe_forecast__(X)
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
