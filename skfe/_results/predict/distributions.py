"""Faces new rows with a fit's predictors: one set of them, or one for each threshold of a distribution."""

from collections.abc import Sequence

import numpy as np

from skfe._design.data.frames import Frame
from skfe._design.design import FittedDesign
from skfe._results.predict.categories import read_rows_to_predict
from skfe._results.predict.choices import ChoiceForecast
from skfe._results.predict.deferred import Predictors
from skfe._results.predict.forecast import Forecast
from skfe._results.predict.newdata import NewRows
from skfe._results.predict.shrunk import ShrunkForecast


def make_forecast(
    fitted_design: FittedDesign, predictors: Predictors, frame: Frame, handle_unknown: str, rows: NewRows | None = None
) -> Forecast:
    """With the shrunk effects, if the predictors have any."""
    if predictors.shrunk is not None:
        return ShrunkForecast(fitted_design, predictors.shrunk.get(), frame, handle_unknown, rows)
    predictor = predictors.fitted.get()
    kind = ChoiceForecast if predictor.has_choice_sets else Forecast
    return kind(fitted_design, predictor, frame, handle_unknown, rows)


def predict_distributions(
    fitted_design: FittedDesign, predictors: Sequence[Predictors], frame: Frame, handle_unknown: str
) -> np.ndarray:
    """Probabilities of shape (rows, thresholds). The thresholds' fits may cross, so each row is sorted."""
    rows = read_rows_to_predict(fitted_design, frame)
    probabilities = np.empty((frame.n_rows, len(predictors)))
    for position, at_threshold in enumerate(predictors):
        forecast = make_forecast(fitted_design, at_threshold, frame, handle_unknown, rows)
        is_middle = position == len(predictors) // 2  # where the effects are known best
        probabilities[:, position] = forecast.family.predicted_mean(forecast.predict(warns=is_middle))
    return as_distributions(probabilities)


def as_distributions(values: np.ndarray) -> np.ndarray:
    """Each row within [0, 1], and rising."""
    return np.sort(np.clip(values, 0, 1), axis=1)
