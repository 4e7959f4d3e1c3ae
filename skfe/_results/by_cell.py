"""What a staggered design leaves beside the results of its mean effect."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from skfe._design.design import FittedDesign


class CellResults(NamedTuple):
    means: dict[tuple[str, str | None], pd.DataFrame]  # by scale and key: estimate, std_error, n_obs and n_behind
    pre_trend: pd.Series | None
    # The rest is for prediction.
    design: FittedDesign  # of the model with a term for each cell
    treatment: str
    unit_effect: int  # its position among the formula's two
    periods: pd.Index
    cohort_of_unit: np.ndarray
    cell_of: np.ndarray
    predictions: np.ndarray  # for each cell: its mean if it has no terms, infinite if it has no effect, and else NaN
