"""Lazy predictions for a Dask frame. Lags need its rows shuffled by unit; the result keeps its order and index."""

from collections.abc import Callable
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

from skfe._dask.sharding_plan import with_index_as_columns
from skfe._design.data.frames import Frame
from skfe._design.design import FittedDesign
from skfe._design.left_side import outcome_columns

_ROW = "__skfe_row__"
_PARTITION = 2**32  # a row's number is its partition's times this, plus its position there

_Predict = Callable[[pd.DataFrame], np.ndarray]


def predict_lazily(data: Any, fitted_design: FittedDesign, predict: _Predict, names: list[str]) -> Any:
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
    return _for_each_row(data, predict, meta, unit)


def _for_each_row(data: Any, predict: _Predict, meta: pd.DataFrame, unit: list[str]) -> Any:
    """Predict partition by partition. If a `unit` is named, `predict` sees all of a unit's rows together."""
    sent_once = dask.delayed(predict, traverse=False)
    indexed_meta = meta.set_axis(data._meta.index)
    if not unit:
        return data.map_partitions(_apply, sent_once, meta, meta=indexed_meta, align_dataframes=False)

    numbered = _number_rows(data)
    by_unit = numbered.shuffle(on=unit, ignore_index=True)
    meta_with_numbers = _with_numbers(meta, 0)
    found = by_unit.map_partitions(_apply_and_number, sent_once, meta, meta=meta_with_numbers, align_dataframes=False)
    in_order = found.set_index(_ROW, divisions=[number * _PARTITION for number in range(numbered.npartitions + 1)])
    pairs = zip(in_order.to_delayed(), numbered.to_delayed(), strict=True)
    partitions = [values.set_axis(rows.index) for values, rows in pairs]
    return dd.from_delayed(partitions, indexed_meta, numbered.divisions, verify_meta=False)


def _number_rows(data: Any) -> Any:
    """The frame with a column of row numbers. Its partitions are fixed from here on, though Dask likes to fuse them."""
    partitions = [dask.delayed(_with_numbers)(part, number) for number, part in enumerate(data.to_delayed())]
    divisions = data.divisions if len(partitions) == data.npartitions else None
    return dd.from_delayed(partitions, _with_numbers(data._meta, 0), divisions, verify_meta=False)


def _with_numbers(rows: pd.DataFrame, partition: int) -> pd.DataFrame:
    return rows.assign(**{_ROW: partition * _PARTITION + np.arange(len(rows), dtype=np.int64)})


def _apply(rows: pd.DataFrame, predict: _Predict, meta: pd.DataFrame) -> pd.DataFrame:
    predicted = pd.DataFrame(predict(rows), columns=meta.columns) if len(rows) else meta
    return predicted.set_axis(rows.index)


def _apply_and_number(rows: pd.DataFrame, predict: _Predict, meta: pd.DataFrame) -> pd.DataFrame:
    return _apply(rows.drop(columns=_ROW), predict, meta).assign(**{_ROW: rows[_ROW].to_numpy()})
