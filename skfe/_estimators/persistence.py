"""Turns a fitted estimator into plain data under a format number, and back.

The state holds only Python's own types and NumPy arrays: no class of skfe's inside and no pandas object, since both
change between versions. A record is a dict tagged with its kind. To change what a record holds, or what its fields
mean, raise FORMAT and add a migration that rewrites the plain data of the format before; keep that format's fixture.
"""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from skfe._arrays.timeline import Timeline
from skfe._data.panel import History
from skfe._data.periods import Clock
from skfe._design.design import Blueprint
from skfe._design.outcome import Outcome
from skfe._families import FAMILIES
from skfe._formula.spec import Column, Factor, Spec
from skfe._predict.forecast import Predictor
from skfe.exceptions import SkfeError

FORMAT = 1
MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}  # format → its state in the next format

_TAG = "__record__"
_RECORDS: dict[str, type] = {
    "blueprint": Blueprint,
    "clock": Clock,
    "column": Column,
    "factor": Factor,
    "history": History,
    "outcome": Outcome,
    "spec": Spec,
    "timeline": Timeline,
}
_KINDS = {cls: kind for kind, cls in _RECORDS.items()}
_PANDAS: dict[str, Callable[..., Any]] = {
    "frame": lambda values, index, columns: pd.DataFrame(values, index, columns),
    "series": lambda values, index, name: pd.Series(values, index, name=name),
    "multiindex": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "index": lambda values, name: pd.Index(values, values.dtype, name=name, tupleize_cols=False),
    "categorical": lambda codes, categories, ordered: pd.Categorical.from_codes(codes, categories, ordered),
    "periods": lambda ordinals, freq: pd.PeriodIndex.from_ordinals(ordinals, freq=freq).array,
    "intervals": lambda left, right, closed: pd.arrays.IntervalArray.from_arrays(left, right, closed),
    "dates": lambda utc, zone: pd.array(utc).tz_localize("UTC").tz_convert(zone),
    "predictor": lambda link, **parts: Predictor(FAMILIES[link or "linear"], **parts),
    "array": lambda values, dtype: pd.array(values, dtype=dtype),
}


def save(params: dict[str, Any], attributes: dict[str, Any]) -> dict[str, Any]:
    """The state. Hyperparameters are the caller's own objects, and stay as they are."""
    return {"format": FORMAT, "params": params, "attributes": _encode(attributes)}


def load(state: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The hyperparameters and the other attributes."""
    saved = state.get("format")
    if not isinstance(saved, int) or not 1 <= saved <= FORMAT:
        raise SkfeError(
            f"This model was saved in format {saved}, by a newer skfe than this one, which reads formats up to "
            f"{FORMAT}. Upgrade skfe to open it."
        )
    for version in range(saved, FORMAT):
        state = MIGRATIONS[version](state)
    return state["params"], _decode(state["attributes"])


def _record(kind: str, /, **parts: Any) -> dict[str, Any]:
    return {_TAG: kind, **_encode(parts)}


def _encode(value: Any) -> Any:
    if isinstance(value, Predictor):
        return _record(
            "predictor", link=value.family.link, coef=value.coef, levels=value.levels, constant=value.constant
        )
    if type(value) in _KINDS:
        return _record(_KINDS[type(value)], **{field.name: getattr(value, field.name) for field in fields(value)})
    if type(value) is dict:
        return {key: _encode(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_encode, value))
    if isinstance(value, pd.DataFrame):
        return _record("frame", values=value.to_numpy(), index=value.index, columns=value.columns)
    if isinstance(value, pd.Series):
        return _record("series", values=value.to_numpy(), index=value.index, name=value.name)
    if isinstance(value, pd.MultiIndex):
        return _record("multiindex", levels=list(value.levels), codes=list(value.codes), names=list(value.names))
    if isinstance(value, pd.Index):
        return _record(
            "index", values=value.to_numpy() if isinstance(value.dtype, np.dtype) else value.array, name=value.name
        )
    return _encode_array(value) if isinstance(value, pd.api.extensions.ExtensionArray) else value


def _encode_array(array: Any) -> dict[str, Any]:
    if isinstance(array, pd.Categorical):
        return _record("categorical", codes=array.codes, categories=array.categories, ordered=array.ordered)
    if isinstance(array.dtype, pd.PeriodDtype):
        return _record("periods", ordinals=array.asi8, freq=array.freqstr)
    if isinstance(array.dtype, pd.IntervalDtype):
        return _record("intervals", left=array.left, right=array.right, closed=array.closed)
    if isinstance(array.dtype, pd.DatetimeTZDtype):
        return _record("dates", utc=array.tz_convert(None).to_numpy(), zone=array.tz)
    values = array.to_numpy() if array.dtype.kind in "mM" else array.to_numpy(object, na_value=None)
    return _record("array", values=values, dtype=str(array.dtype))


def _decode(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_decode, value))
    if type(value) is not dict:
        return value
    parts = {key: _decode(item) for key, item in value.items() if key != _TAG}
    return (_RECORDS | _PANDAS)[value[_TAG]](**parts) if _TAG in value else parts
