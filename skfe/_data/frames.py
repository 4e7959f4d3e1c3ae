"""Reads columns by name from pandas, polars, pyarrow or an array, and never writes to any of them."""

import difflib
from collections.abc import Iterable
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from scipy import sparse

from skfe._messages import listing
from skfe.exceptions import DataError, FormulaError

Values = Any  # one column: a NumPy array, or a pandas extension array


class Frame:
    """The caller's data. Columns without text names are called x0, x1, …; a named index level counts as a column."""

    def __init__(self, data: Any, default_names: Iterable[str] | None = None) -> None:
        self._data = _as_table(data)
        labels = self._labels = list(self._data.columns)
        self.named = any(isinstance(label, str) for label in labels)
        self.names = [str(label) if self.named else f"x{j}" for j, label in enumerate(labels)]
        if default_names is not None and not self.named:
            self.names = list(default_names)
        self.width, self.n_rows = len(labels), len(self._data)
        levels = self._data.index.names if isinstance(self._data, pd.DataFrame) else []
        self.known = frozenset([*self.names, *(name for name in levels if isinstance(name, str))])

    def __getitem__(self, name: str) -> Values:
        if name not in self.known:
            raise unknown_column(name, self.known)
        if self.names.count(name) > 1:
            raise DataError(
                f"The data has {self.names.count(name)} columns named {name!r}. Rename or drop all but one."
            )
        if name not in self.names:
            return as_values(self._data.index.get_level_values(name))
        if isinstance(self._data, pd.DataFrame):
            return as_values(self._data[self._labels[self.names.index(name)]])
        return _from_narwhals(self._data.get_column(name))


def unknown_column(name: str, known: Iterable[str]) -> FormulaError:
    """The error for a column that is not there, with the likeliest cause."""
    names = sorted(known)
    joined = [column for column in names if name in column and any(mark in column for mark in ";\t|,")]
    nearest = sorted(names, key=lambda c: -difflib.SequenceMatcher(None, name.lower(), c.lower().strip()).ratio())
    hint = f"The nearest names are {listing(nearest[:3])}."
    if joined:
        hint = f"The column {joined[0]!r} holds several names: was the file read with the wrong separator?"
    elif sum(column.startswith("Unnamed: ") for column in names) > len(names) / 2:
        hint = "Most columns are unnamed: was the file read with the wrong header row or encoding?"
    return FormulaError(f"The data has no column {name!r}. {hint}")


def _as_table(data: Any) -> Any:
    if isinstance(data, pd.DataFrame):
        return data
    if sparse.issparse(data):
        raise DataError("Sparse input is not supported. Pass a dense frame, and put dummies right of the bar.")
    table = nw.from_native(data, eager_only=True, pass_through=True)
    if isinstance(table, nw.DataFrame):
        return table
    try:
        array = data if isinstance(data, dict) else np.asarray(data, dtype=object if isinstance(data, list) else None)
        if isinstance(array, dict) or array.ndim == 2 or array.dtype.names:
            return pd.DataFrame(array, copy=False)
    except (TypeError, ValueError) as error:
        raise DataError(f"X cannot be read as a table: {error}") from None
    raise DataError(
        f"X must be a data frame or a 2D array, not a {type(data).__name__} of shape {array.shape}. "
        "Reshape your data to one row for each observation, or collect a lazy frame."
    )


def as_values(column: Any) -> Values:
    """A column in one of few forms: NumPy numbers, nullable integers, dates, a categorical, or text and objects."""
    if not isinstance(column, pd.Series | pd.Index | np.ndarray | pd.Categorical | list | tuple):
        series = nw.from_native(column, series_only=True, pass_through=True)
        if isinstance(series, nw.Series):
            return _from_narwhals(series)
        column = column if isinstance(column, pd.api.extensions.ExtensionArray) else np.asarray(column)
    if isinstance(column, np.ndarray) and column.dtype.kind in "biuf":
        return np.asarray(column)
    series = column if isinstance(column, pd.Series) else pd.Series(column, copy=False)
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biuf":
        return series.to_numpy()
    if isinstance(series.dtype, pd.ArrowDtype):
        return _from_narwhals(nw.from_native(series.array.__arrow_array__(), series_only=True))
    if isinstance(series.dtype, pd.SparseDtype):
        return as_values(series.sparse.to_dense())
    if series.dtype == object and not any(isinstance(value, str) for value in series.iloc[:5]):
        series = _infer_objects(series)
    if series.dtype.kind in "biuf" and not series.hasnans:
        return series.to_numpy(getattr(series.dtype, "numpy_dtype", None))
    if series.dtype.kind == "f":
        return series.to_numpy(float, na_value=np.nan)
    return series.to_numpy() if series.dtype == object else series.array


def _infer_objects(series: pd.Series) -> pd.Series:
    missing = series.isna()
    kind = pd.api.types.infer_dtype(series[~missing])
    if kind in ("floating", "mixed-integer-float", "decimal", "empty"):
        return series.mask(missing, np.nan).astype(float)
    try:
        if kind in ("date", "datetime"):
            return pd.to_datetime(series)
        return (
            pd.Series(pd.array(series.mask(missing, None).tolist()))
            if kind in ("integer", "boolean", "period")
            else series
        )
    except (OverflowError, TypeError, ValueError):  # integers beyond 64 bits, mixed time zones: still fine as labels
        return series


def _from_narwhals(series: Any) -> Values:
    dtype = series.dtype
    if dtype == nw.Enum:
        return pd.Categorical(series.to_list(), dtype.categories, ordered=True)
    if dtype == nw.Categorical and series.implementation.is_pyarrow() and nw.is_ordered_categorical(series):
        return series.to_pandas().array
    if dtype.is_integer() and series.null_count():
        return pd.arrays.IntegerArray(series.fill_null(0).to_numpy(), series.is_null().to_numpy())
    if dtype == nw.Datetime:
        return as_values(series.dt.replace_time_zone(None).to_numpy())
    plain = dtype.is_integer() or dtype.is_float() or dtype in (nw.Boolean, nw.String, nw.Date)
    return as_values(series.to_numpy() if plain else pd.Series(series.to_list(), dtype=object))


def read_vector(values: Any, name: str, n_rows: int) -> Values:
    """An argument that has one value for each row, such as y."""
    if np.ndim(values) != 1:
        raise DataError(f"{name} must be one-dimensional, but has the shape {np.shape(values)}.")
    column = as_values(values)
    if len(column) != n_rows:
        raise DataError(f"{name} has {len(column):,} values, but the data has {n_rows:,} rows.")
    return column


def take(values: Values, rows: np.ndarray) -> Values:
    """values[rows], where row −1 gives a missing value."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "iu":
        values = pd.array(values)
    return pd.api.extensions.take(values, rows, allow_fill=True)
