"""Writes pandas objects as Python's own types and NumPy arrays, and reads them back.

pandas' own pickles need not open under another version of pandas, nor its time zones without the library that made
them, and a module has none. A record here is a dict that is tagged with its kind.
"""

import importlib
from collections.abc import Callable
from datetime import datetime
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from skfe._design.data.dates import plain_zone

_TAG = "__record__"

_READERS: dict[str, Callable[..., Any]] = {
    "frame": lambda values, index, columns: pd.DataFrame(values, index, columns),
    "series": lambda values, index, name: pd.Series(values, index, name=name),
    "multiindex": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "index": lambda values, name: pd.Index(values, values.dtype, name=name, tupleize_cols=False),
    "categorical": lambda codes, categories, ordered: pd.Categorical.from_codes(codes, categories, ordered),
    "periods": lambda ordinals, freq: pd.PeriodIndex.from_ordinals(ordinals, freq=freq).array,
    "intervals": lambda left, right, closed: pd.arrays.IntervalArray.from_arrays(left, right, closed),
    "dates": lambda utc, zone: pd.array(utc).tz_localize("UTC").tz_convert(zone),
    "moment": lambda utc, zone: pd.Timestamp(utc, tz="UTC").tz_convert(zone),
    "objects": lambda values: np.fromiter(values, object, len(values)),
    "module": lambda name: importlib.import_module(name),
    "array": lambda values, dtype: pd.array(values, dtype=dtype),
}


def record(kind: str, /, **parts: Any) -> dict[str, Any]:
    return {_TAG: kind, **parts}


def to_plain(value: Any) -> Any:
    """The value with every pandas object in it, at any depth of dicts, lists and tuples, turned into a record."""
    if type(value) is dict:
        return {key: to_plain(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(to_plain(item) for item in value)
    if isinstance(value, pd.DataFrame | pd.Series | pd.Index):
        return to_plain(_labelled_record(value))
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return to_plain(_array_record(value))
    if isinstance(value, datetime) and value.tzinfo is not None:
        return record("moment", utc=pd.Timestamp(value).to_datetime64(), zone=plain_zone(value.tzinfo))
    if _may_hold_dates(value):
        return record("objects", values=to_plain(value.tolist()))
    if isinstance(value, ModuleType):
        return record("module", name=value.__name__)
    return value


def from_plain(value: Any) -> Any:
    """The inverse of `to_plain`. Records of other kinds stay dicts."""
    if type(value) in (list, tuple):
        return type(value)(from_plain(item) for item in value)
    if type(value) is not dict:
        return value
    parts = {key: from_plain(item) for key, item in value.items()}
    if parts.get(_TAG) not in _READERS:
        return parts
    kind = parts.pop(_TAG)
    return _READERS[kind](**parts)


def _may_hold_dates(value: Any) -> bool:
    is_objects = isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1
    return is_objects and pd.api.types.infer_dtype(value) in ("datetime", "mixed", "mixed-integer")


def _labelled_record(value: pd.DataFrame | pd.Series | pd.Index) -> dict[str, Any]:
    if isinstance(value, pd.DataFrame):
        return record("frame", values=value.to_numpy(), index=value.index, columns=value.columns)
    if isinstance(value, pd.Series):
        return record("series", values=value.to_numpy(), index=value.index, name=value.name)
    if isinstance(value, pd.MultiIndex):
        return record("multiindex", levels=list(value.levels), codes=list(value.codes), names=list(value.names))
    values = value.to_numpy() if isinstance(value.dtype, np.dtype) else value.array
    return record("index", values=values, name=value.name)


def _array_record(array: Any) -> dict[str, Any]:
    if isinstance(array, pd.Categorical):
        return record("categorical", codes=array.codes, categories=array.categories, ordered=array.ordered)
    if isinstance(array.dtype, pd.PeriodDtype):
        return record("periods", ordinals=array.asi8, freq=array.freqstr)
    if isinstance(array.dtype, pd.IntervalDtype):
        return record("intervals", left=array.left, right=array.right, closed=array.closed)
    if isinstance(array.dtype, pd.DatetimeTZDtype):
        return record("dates", utc=array.tz_convert(None).to_numpy(), zone=plain_zone(array.tz))
    values = array.to_numpy() if array.dtype.kind in "mM" else array.to_numpy(object, na_value=None)
    return record("array", values=values, dtype=str(array.dtype))
