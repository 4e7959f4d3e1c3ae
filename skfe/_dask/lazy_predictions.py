"""Lazy predictions for a Dask frame. Lags need its rows shuffled by unit; the result keeps its order and index."""

from collections.abc import Callable, Sequence
from typing import Any

import dask
import dask.dataframe as dd
import distributed
import numpy as np
import pandas as pd

from skfe._core.messages import Held, holding
from skfe._dask.partitions import WEIGHT, Y, read_columns, with_arguments
from skfe._dask.waiting import connected, running_workers
from skfe._design.data.frames import Frame
from skfe._design.design import FittedDesign
from skfe._design.left_side import outcome_columns

_ROW = "__skfe_row__"
_PARTITION = 2**32  # a row's number is its partition's times this, plus its position there

_Predict = Callable[[pd.DataFrame], np.ndarray]


def predict_lazily(
    data: Any, fitted_design: FittedDesign, predict: _Predict, names: list[str], further: Sequence[str] = ()
) -> Any:
    """A Dask frame of numbers. Dask can align and save columns only under names that are text.

    `predict` sees a partition, which has whole units if there are lags. It has the model's columns, and the
    `further` ones.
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
    data = read_columns(data, [*needed, *lagged, *further])
    meta = pd.DataFrame(np.empty((0, len(names))), columns=names)
    return _for_each_row(data, predict, meta, unit)


def score_lazily(
    data: Any, fitted_design: FittedDesign, compare: Callable[..., np.ndarray], y: Any, sample_weight: Any
) -> pd.Series:
    """The weighted sums that a score needs.

    `compare` takes a partition, its y and its weights. It gives each row's outcome, prediction and weight.
    """
    data = with_arguments(data, y, sample_weight)
    weight_name = [sample_weight] if isinstance(sample_weight, str) else []
    further = [Y, WEIGHT, *weight_name]

    def of_partition(rows: pd.DataFrame) -> np.ndarray:
        return compare(rows, rows.get(Y), rows.get(WEIGHT, *weight_name))

    with connected() as client:
        running_workers(client)
        rows = predict_lazily(data, fitted_design, of_partition, ["y", "predicted", "weight"], further)
        sums = pd.DataFrame(dask.compute(*map(dask.delayed(_sums_for_score), rows.to_delayed())))
    total = sums.weight.sum()
    between = sums.weight @ (sums.y - sums.weight @ sums.y / total) ** 2 if total else 0.0
    return pd.Series({"weight": total, "errors": sums.errors.sum(), "variation": sums.variation.sum() + between})


def _sums_for_score(rows: pd.DataFrame) -> dict[str, float]:
    """The weight, the outcome's mean, and the sums of squares around the prediction and around that mean."""
    y, predicted, weights = rows[rows.weight > 0].to_numpy().T
    mean = np.average(y, weights=weights) if len(y) else 0.0
    errors, variation = weights @ (y - predicted) ** 2, weights @ (y - mean) ** 2
    return {"weight": weights.sum(), "y": mean, "errors": errors, "variation": variation}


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
    messages: Held = []
    with holding(messages):
        predicted = pd.DataFrame(predict(rows), columns=meta.columns) if len(rows) else meta
    for text, category in messages:
        distributed.warn(text, category)  # on the client too
    return predicted.set_axis(rows.index)


def _apply_and_number(rows: pd.DataFrame, predict: _Predict, meta: pd.DataFrame) -> pd.DataFrame:
    return _apply(rows.drop(columns=_ROW), predict, meta).assign(**{_ROW: rows[_ROW].to_numpy()})
