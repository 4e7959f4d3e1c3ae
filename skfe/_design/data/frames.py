"""Reads columns by name from pandas, polars, pyarrow or an array, and never writes to any of them."""

import difflib
from collections.abc import Iterable
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from scipy import sparse

from skfe._core.messages import listing, warn
from skfe._core.shards import IN_MEMORY, Shards
from skfe._design.data.values import Values, as_values, from_dictionary, from_narwhals
from skfe.exceptions import DataError, DataWarning, FormulaError


class Frame:
    """The caller's data. Columns without text names are called x0, x1, …; a named index level counts as a column."""

    def __init__(self, data: Any, default_names: Iterable[str] | None = None, shards: Shards = IN_MEMORY) -> None:
        self.shards = shards  # of which this frame is one
        self._data = _as_table(data)
        self._labels = list(self._data.columns)
        self.n_rows = len(self._data)
        self.width = len(self._labels)
        self.named = any(isinstance(label, str) for label in self._labels)
        if self.named:
            self.names = [str(label) for label in self._labels]
        elif default_names is not None:
            self.names = list(default_names)
        else:
            self.names = [f"x{j}" for j in range(self.width)]
        index_names = self._data.index.names if isinstance(self._data, pd.DataFrame) else []
        self.known = frozenset(self.names) | {name for name in index_names if isinstance(name, str)}

    def require(self, name: str) -> None:
        if name not in self.known:
            raise unknown_column(name, self.known)

    def __getitem__(self, name: str) -> Values:
        self.require(name)
        count = self.names.count(name)
        if count > 1:
            raise DataError(f"The data has {count} columns named {name!r}. Rename or drop all but one.")
        if count == 0:
            return as_values(self._data.index.get_level_values(name))
        if isinstance(self._data, pd.DataFrame):
            return as_values(self._data[self._labels[self.names.index(name)]])
        if self._was_categorical(name):
            return from_dictionary(self._data.get_column(name))
        return from_narwhals(self._data.get_column(name))

    def warn_if_reordered(self, values: Any, name: str) -> None:
        """For an argument with a value for each row. It is matched by position, as everywhere in scikit-learn."""
        if not (isinstance(self._data, pd.DataFrame) and isinstance(values, pd.Series | pd.DataFrame)):
            return
        index, other = self._data.index, values.index
        if len(index) == len(other) and not index.equals(other) and index.isin(other).all() and other.isin(index).all():
            warn(
                f"The index of {name} has the labels of the data's index in another order. Rows are matched by "
                f"position. If the labels are meant, pass {name}.loc[X.index]; if not, {name}.to_numpy().",
                DataWarning,
            )

    def _was_categorical(self, name: str) -> bool:
        """Whether a pyarrow table has this column from a categorical of pandas.

        The order of any other dictionary that is not marked as ordered only tells which label came first.
        """
        if not (self._data.implementation.is_pyarrow() and self._data.schema[name] == nw.Categorical):
            return False
        columns = (self._data.to_native().schema.pandas_metadata or {}).get("columns", [])
        return any(column["name"] == name and column["pandas_type"] == "categorical" for column in columns)


def is_dask(data: Any) -> bool:
    """Whether this is one of Dask's frames or columns, found without importing Dask."""
    return hasattr(data, "__dask_graph__") and hasattr(data, "npartitions") and hasattr(data, "index")


def unknown_column(name: str, known: Iterable[str]) -> FormulaError:
    """The error for a column that is not there, with the likeliest cause."""

    def likeness(column: str) -> float:
        return difflib.SequenceMatcher(None, name.lower(), column.lower().strip()).ratio()

    names = sorted(known)
    joined = [column for column in names if name in column and any(mark in column for mark in ";\t|,")]
    if joined:
        hint = f"The column {joined[0]!r} holds several names: was the file read with the wrong separator?"
    elif sum(column.startswith("Unnamed: ") for column in names) > len(names) / 2:
        hint = "Most columns are unnamed: was the file read with the wrong header row or encoding?"
    else:
        hint = f"The nearest names are {listing(sorted(names, key=likeness, reverse=True)[:3])}."
    return FormulaError(f"The data has no column {name!r}. {hint}")


def _as_table(data: Any) -> Any:
    """A frame of pandas or of narwhals."""
    if isinstance(data, pd.DataFrame):
        return data
    if is_dask(data):
        return _as_table(data.compute())
    if sparse.issparse(data):
        raise DataError("Sparse input is not supported. Pass a dense frame, and put dummies right of the bar.")
    table = nw.from_native(data, eager_only=True, pass_through=True)
    if isinstance(table, nw.DataFrame):
        return table
    try:
        if isinstance(data, dict):
            return pd.DataFrame(data, copy=False)
        array = np.asarray(data, dtype=object if isinstance(data, list) else None)
        if array.ndim == 2 or array.dtype.names:
            return pd.DataFrame(array, copy=False)
    except (TypeError, ValueError) as error:
        raise DataError(f"X cannot be read as a table: {error}") from None
    raise DataError(
        f"X must be a data frame or a 2D array, not a {type(data).__name__} of shape {array.shape}. "
        "Reshape your data to one row for each observation, or collect a lazy frame."
    )
