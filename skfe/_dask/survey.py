"""What must be known of a Dask frame's labels before it is cut. Each function reads only the columns that it needs."""

from typing import Any

import dask
import numpy as np
import pandas as pd

from skfe._design.data.groupings import Columns
from skfe._design.data.shared_labels import refuse_many_levels
from skfe.exceptions import DataError

_HASHES = 16_384  # of each grouping. Fewer levels are counted exactly, and more to within about 2 %.


def count_levels(data: Any, groupings: list[Columns]) -> dict[Columns, float]:
    """Roughly. Dask's own `nunique_approx` takes as long as the fit."""
    counts = []
    for columns in groupings:
        partitions = data[list(columns)].to_delayed()
        counts.append(dask.delayed(_count_from_hashes)([dask.delayed(_smallest_hashes)(rows) for rows in partitions]))
    return dict(zip(groupings, dask.compute(*counts)))


def _smallest_hashes(rows: pd.DataFrame) -> np.ndarray:
    hashes = np.sort(pd.util.hash_pandas_object(rows, index=False))
    return np.append(hashes[:1], hashes[1:][hashes[1:] > hashes[:-1]][: _HASHES - 1])


def _count_from_hashes(of_partitions: list[np.ndarray]) -> float:
    """The more levels there are, the closer their hashes lie."""
    hashes = np.unique(np.concatenate(of_partitions))
    if len(hashes) < _HASHES:
        return len(hashes)
    return _HASHES * 2.0**64 / float(hashes[_HASHES - 1])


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
