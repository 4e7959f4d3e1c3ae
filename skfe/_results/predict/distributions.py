"""The conditional distribution of new rows."""

from collections.abc import Sequence

import numpy as np

from skfe._design.data.frames import Frame
from skfe._design.design import FittedDesign
from skfe._results.predict.forecast import Forecast
from skfe._results.predict.newdata import read_new_rows
from skfe._results.predict.predictor import Predictor


def predict_distributions(
    fitted_design: FittedDesign, predictors: Sequence[Predictor], frame: Frame, handle_unknown: str
) -> np.ndarray:
    """Probabilities of shape (rows, thresholds). The thresholds' fits may cross, so each row is sorted."""
    rows = read_new_rows(fitted_design, frame)
    probabilities = np.empty((frame.n_rows, len(predictors)))
    for position, predictor in enumerate(predictors):
        prediction = Forecast(fitted_design, predictor, frame, handle_unknown, rows).predict(warns=position == 0)
        probabilities[:, position] = predictor.family.predicted_mean(prediction)
    return as_distributions(probabilities)


def as_distributions(values: np.ndarray) -> np.ndarray:
    """Each row within [0, 1], and rising."""
    return np.sort(np.clip(values, 0, 1), axis=1)
