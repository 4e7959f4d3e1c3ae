"""The conditional distribution of new rows."""

from collections.abc import Sequence

import numpy as np

from skfe._design.data.frames import Frame
from skfe._design.design import FittedDesign
from skfe._results.predict.deferred import Predictors
from skfe._results.predict.forecast import Forecast
from skfe._results.predict.newdata import read_new_rows
from skfe._results.predict.shrunk import ShrunkForecast


def predict_distributions(
    fitted_design: FittedDesign, predictors: Sequence[Predictors], frame: Frame, handle_unknown: str
) -> np.ndarray:
    """Probabilities of shape (rows, thresholds). The thresholds' fits may cross, so each row is sorted."""
    rows = read_new_rows(fitted_design, frame)
    probabilities = np.empty((frame.n_rows, len(predictors)))
    for position, at_threshold in enumerate(predictors):
        if at_threshold.shrunk is None:
            forecast = Forecast(fitted_design, at_threshold.fitted.get(), frame, handle_unknown, rows)
        else:
            forecast = ShrunkForecast(fitted_design, at_threshold.shrunk.get(), frame, handle_unknown, rows)
        probabilities[:, position] = forecast.family.predicted_mean(forecast.predict(warns=position == 0))
    return as_distributions(probabilities)


def as_distributions(values: np.ndarray) -> np.ndarray:
    """Each row within [0, 1], and rising."""
    return np.sort(np.clip(values, 0, 1), axis=1)
