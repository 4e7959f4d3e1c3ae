"""Reads columns of a Dask frame so that all partitions give them alike, whatever Dask has let differ between them."""

from contextlib import suppress
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

from skfe._design.data.frames import is_dask
from skfe._design.data.labels import refuse_many_levels
from skfe.exceptions import DataError

Y, WEIGHT = "__skfe_y__", "__skfe_weight__"  # the columns for what was passed beside the frame


def require_column(values: Any, name: str) -> dd.Series:
    if not (is_dask(values) and isinstance(values, dd.Series)):
        raise DataError(f"With a Dask frame, {name} must be a Dask column, such as df.w, and not {type(values)}.")
    return values


def with_arguments(data: Any, y: Any, sample_weight: Any) -> Any:
    """The frame with a column for y and one for the weights, where those were passed beside it."""
    if y is not None:
        data = data.assign(**{Y: require_column(y, "y")})
    if sample_weight is not None and not isinstance(sample_weight, str):
        data = data.assign(**{WEIGHT: require_column(sample_weight, "sample_weight")})
    return data


def select_columns(data: Any, columns: list[str]) -> Any:
    """Those of these columns that the frame has, some perhaps as levels of its index. The index itself stays."""
    levels = [name for name in data._meta.index.names if name in columns and name not in data.columns]
    if levels:
        data = data.map_partitions(_with_levels_as_columns, levels)
    columns = [name for name in columns if name in data.columns]
    # After categorize(), Dask fails to leave out a column that it was to convert.
    converted = [
        name for name in data.columns.difference(columns, sort=False) if _has_known_categories(data.dtypes[name])
    ]
    if converted:
        return data[[*columns, *converted]].map_partitions(pd.DataFrame.drop, columns=converted)
    return data[columns]


def _with_levels_as_columns(rows: pd.DataFrame, levels: list[str]) -> pd.DataFrame:
    unnamed = rows.rename_axis([None if name in levels else name for name in rows.index.names])
    return unnamed.assign(**{name: rows.index.get_level_values(name) for name in levels})


def _has_known_categories(dtype: Any) -> bool:
    return isinstance(dtype, pd.CategoricalDtype) and dd.utils.UNKNOWN_CATEGORIES not in dtype.categories


def read_columns(data: Any, columns: list[str]) -> Any:
    """In their declared types. Dask takes those from one partition, and does not check the others."""
    data = select_columns(data, list(dict.fromkeys(columns)))
    return data.map_partitions(_as_declared, data.dtypes.to_dict(), meta=data._meta, enforce_metadata=False)


def _as_declared(rows: pd.DataFrame, dtypes: dict[str, Any]) -> pd.DataFrame:
    return rows.assign(
        **{name: _as_type(rows[name], dtype) for name, dtype in dtypes.items() if rows[name].dtype != dtype}
    )


def _as_type(column: pd.Series, dtype: Any) -> pd.Series:
    """The same values. Numbers that the type cannot hold, such as NaN among integers, become floats."""
    if isinstance(dtype, pd.CategoricalDtype):
        if not _has_known_categories(dtype):
            return column.astype("category")
        if not column.dropna().isin(dtype.categories).all():
            raise DataError(f"A partition has values of {column.name!r} that are not among the categories of its type.")
        return column.astype(object).astype(dtype)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series(np.asarray(column), column.index, name=column.name)

    is_known = column.notna().to_numpy()
    wider = "boolean" if dtype.kind == "b" else "float64" if dtype.kind in "iuf" else dtype
    for candidate in (dtype, wider):
        with suppress(TypeError, ValueError), np.errstate(all="ignore"):
            converted = column.astype(candidate)
            is_same = np.asarray(converted[is_known], object) == np.asarray(column[is_known], object)
            if np.array_equal(converted.notna(), is_known) and is_same.all():
                return converted
    raise DataError(
        f"The Dask frame declares {column.name!r} to be of type {dtype}, but a partition holds other values, of type "
        f"{column.dtype}. Give it one type in all partitions, as with astype()."
    )


def with_common_categories(data: Any, names: list[str]) -> Any:
    """Give all partitions the categories that these columns would have once collected.

    Each file has its own, and their order picks the base level, and may order the periods.
    """
    found = {}
    for name in names:
        if isinstance(data.dtypes[name], pd.CategoricalDtype) and not data[name].cat.known:
            dtypes = [dask.delayed(_dtype_of)(values) for values in data[name].to_delayed()]
            found[name] = dask.delayed(_common_dtype)(dtypes, name)
    (common,) = dask.compute(found)
    return data.map_partitions(_with_dtypes, common, meta=_with_dtypes(data._meta, common)) if common else data


def _dtype_of(values: pd.Series) -> pd.CategoricalDtype | None:
    return values.astype("category").dtype if len(values) else None


def _common_dtype(of_partitions: list[pd.CategoricalDtype | None], name: str) -> pd.CategoricalDtype:
    dtypes = [dtype for dtype in of_partitions if dtype is not None] or [pd.CategoricalDtype([])]
    categories = dtypes[0].categories.append([dtype.categories for dtype in dtypes[1:]]).unique()
    refuse_many_levels(len(categories), name)
    if dtypes[0].ordered and any(dtype != dtypes[0] for dtype in dtypes):
        raise DataError(
            f"{name!r} is ordered, but its partitions have different categories. Set them all, as in "
            f"df.astype({{{name!r}: pd.CategoricalDtype([...], ordered=True)}})."
        )
    return pd.CategoricalDtype(categories, dtypes[0].ordered)


def _with_dtypes(rows: pd.DataFrame, dtypes: dict[str, pd.CategoricalDtype]) -> pd.DataFrame:
    """`astype(dtype)` would leave the same categories in another order as they are."""
    return rows.assign(
        **{name: rows[name].astype("category").cat.set_categories(dtype.categories) for name, dtype in dtypes.items()}
    )
