"""Brings one column, from any library, into one of a few forms."""

from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from skfe.exceptions import DataError

Values = Any  # one column: a NumPy array, or a pandas extension array


def as_values(column: Any) -> Values:
    """A column as NumPy numbers, nullable integers, dates, a categorical, or text and objects."""
    if not isinstance(column, pd.Series | pd.Index | np.ndarray | list | tuple | pd.api.extensions.ExtensionArray):
        series = nw.from_native(column, series_only=True, pass_through=True)
        if isinstance(series, nw.Series):
            return from_narwhals(series)
        column = np.asarray(column)
    if isinstance(column, np.ndarray) and holds_numbers(column):
        return np.asarray(column)
    return _from_pandas(column if isinstance(column, pd.Series) else pd.Series(column, copy=False))


def holds_numbers(values: Values) -> bool:
    """Whether the type is boolean, integer or float."""
    return values.dtype.kind in "biuf"


def as_floats(values: Values) -> np.ndarray:
    """A column of numbers as floats, with NaN where it is missing."""
    if isinstance(values, np.ndarray):
        return values.astype(float, copy=False)
    return values.to_numpy(float, na_value=np.nan)


def read_vector(values: Any, name: str, n_rows: int) -> Values:
    """An argument that has one value for each row, such as y."""
    if np.ndim(values) != 1:
        raise DataError(f"{name} must be one-dimensional, but has the shape {np.shape(values)}.")
    column = as_values(values)
    if len(column) != n_rows:
        raise DataError(f"{name} has {len(column):,} values, but the data has {n_rows:,} rows.")
    return column


def take_or_missing(values: Values, rows: np.ndarray) -> Values:
    """values[rows], where row −1 gives a missing value."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "iu":
        values = pd.array(values)
    return pd.api.extensions.take(values, rows, allow_fill=True)


def from_narwhals(series: Any) -> Values:
    """A column of polars or pyarrow."""
    dtype = series.dtype
    if dtype == nw.Enum:
        return pd.Categorical(series.to_list(), dtype.categories, ordered=True)
    if dtype == nw.Categorical and series.implementation.is_pyarrow() and series.to_native().type.ordered:
        return from_dictionary(series)
    if dtype.is_integer() and series.null_count():
        return pd.arrays.IntegerArray(series.fill_null(0).to_numpy(), series.is_null().to_numpy())
    if dtype == nw.Datetime and dtype.time_zone:
        utc = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.array(utc).tz_localize("UTC").tz_convert(dtype.time_zone)
    if dtype.is_integer() or dtype.is_float() or dtype in (nw.Boolean, nw.String, nw.Date, nw.Datetime):
        return as_values(series.to_numpy())
    return as_values(pd.Series(series.to_list(), dtype=object))


def from_dictionary(series: Any) -> pd.Categorical:
    """A dictionary column of pyarrow, with its categories in their order."""
    return series.to_native().to_pandas().array


def _from_pandas(series: pd.Series) -> Values:
    if isinstance(series.dtype, np.dtype) and holds_numbers(series):
        return series.to_numpy()
    if isinstance(series.dtype, pd.ArrowDtype):
        return from_narwhals(nw.from_native(series.array.__arrow_array__(), series_only=True))
    if isinstance(series.dtype, pd.SparseDtype):
        return as_values(series.sparse.to_dense())
    if series.dtype == object and not any(isinstance(value, str) for value in series.iloc[:5]):
        series = _infer_objects(series)
    if holds_numbers(series) and not series.hasnans:
        return series.to_numpy(getattr(series.dtype, "numpy_dtype", None))
    if series.dtype.kind == "f":
        return as_floats(series)
    if series.dtype == object:
        return series.to_numpy()
    return series.array


def _infer_objects(series: pd.Series) -> pd.Series:
    """Python objects in the type that they have in common, if there is one."""
    missing = series.isna()
    kind = pd.api.types.infer_dtype(series[~missing])
    if kind in ("floating", "mixed-integer-float", "decimal", "empty"):
        return series.mask(missing, np.nan).astype(float)
    try:
        if kind in ("date", "datetime"):
            return pd.to_datetime(series)
        if kind in ("integer", "boolean", "period"):
            return pd.Series(pd.array(series.mask(missing, None).tolist()))
    except (OverflowError, TypeError, ValueError):
        pass  # integers beyond 64 bits and mixed time zones are still fine as labels
    return series
