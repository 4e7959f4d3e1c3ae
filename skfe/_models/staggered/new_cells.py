"""Places new rows in the fitted cells, so that the wrapped estimator can predict them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from skfe._core.codes import look_up
from skfe._core.messages import counted, warn
from skfe._design.adoption import CONTROL, first_treated, read_treatment
from skfe._design.data.frames import Frame
from skfe._design.design import FittedDesign
from skfe._models.staggered.cell_fit import cell_frame
from skfe._results.by_cell import CellResults
from skfe._results.predict.categories import read_rows_to_predict
from skfe.exceptions import PredictionWarning


class NewCells(NamedTuple):
    frame: pd.DataFrame  # of the rows that the wrapped estimator predicts
    rows: np.ndarray  # their mask
    others: np.ndarray  # the other rows' mean outcomes, or NaN


def place_rows(fitted_design: FittedDesign, cells: CellResults, frame: Frame) -> NewCells:
    """A known unit keeps its cohort. With the treatment at 0, a row is predicted as untreated."""
    new = read_rows_to_predict(fitted_design, frame)
    unit, time = new.effects[cells.unit_effect], new.effects[1 - cells.unit_effect]
    n_periods = len(cells.periods)
    period = look_up(time.positions_in(cells.periods), time.codes, missing=-1)
    treated = read_treatment(frame, cells.treatment)
    known = new.fitted_level[cells.unit_effect]
    cohorts = np.where(known >= 0, cells.cohort_of_unit[known], first_treated(treated, unit, period, n_periods))
    cohort = look_up(cohorts, unit.codes, missing=n_periods)

    cell = np.where(period >= 0, cells.cell_of[cohort, period], CONTROL)
    cell[(treated == 0) & (period >= cohort)] = CONTROL
    others = np.append(cells.predictions, np.nan)[cell]
    has_no_effect = (treated == 1) & ((cell == CONTROL) | (period < cohort) | np.isinf(others))
    lacking = ~new.usable | np.isnan(treated) | has_no_effect
    if lacking.any():
        warn(
            f"The prediction is NaN in {counted(np.count_nonzero(lacking), 'row')}: they lack a value, have a "
            "category that no complete row of the fit had, or are treated in a cohort and period for which "
            "the fit has no effect.",
            PredictionWarning,
        )
    rows = ~lacking & ~np.isfinite(others)
    spec = fitted_design.spec
    columns = spec.build({key: values[rows] for key, values in new.inputs.items()}, list(range(len(spec.columns))))
    fitted_unit = look_up(known, unit.codes, missing=-1)
    of_rows = cell_frame(columns, fitted_unit[rows], cohort[rows], period[rows], cell[rows])
    return NewCells(of_rows, rows, np.where(lacking, np.nan, others))
