"""Lazy predictions for a Dask frame."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skfe._dask.row_order import for_each_row
from skfe._dask.sharding_plan import with_index_as_columns
from skfe._design.data.frames import Frame
from skfe._design.design import FittedDesign
from skfe._design.left_side import outcome_columns


@dataclass(frozen=True)
class _AsFrame:
    predict: Callable[[pd.DataFrame], np.ndarray]
    names: list[str]

    def __call__(self, rows: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame(self.predict(rows), columns=self.names)


def predict_lazily(
    data: Any, fitted_design: FittedDesign, predict: Callable[[pd.DataFrame], np.ndarray], names: list[str]
) -> Any:
    """A Dask frame of numbers. Dask can align and save columns only under names that are text.

    `predict` sees a partition, which has whole units if there are lags.
    """
    empty = Frame(data._meta)
    needed = [key.column for key in fitted_design.spec.inputs if key.lag == 0]
    needed += [name for effect in fitted_design.effects for name in effect.columns]
    unit = []
    if fitted_design.history is not None:
        unit = list(fitted_design.history.unit_columns)
        needed += [*unit, fitted_design.history.time_column]
    for name in needed:
        empty.require(name)
    scope = fitted_design.spec.scope
    lagged = [*fitted_design.schema, *(outcome_columns(scope.outcome, empty, scope.context) if scope.outcome else [])]
    data = with_index_as_columns(data, list(dict.fromkeys([*needed, *lagged])))
    meta = pd.DataFrame(np.empty((0, len(names))), columns=names)
    return for_each_row(data, _AsFrame(predict, names), meta, unit)
