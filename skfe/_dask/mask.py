"""`sample_mask_` of a Dask frame.

Rows with the same values in all used columns share their fate. So the workers keep a 64-bit hash of each row that the
fit left out, and the mask looks rows up among those. Unlike a position, that holds however Dask cuts and orders them.
"""

from collections.abc import Sequence
from typing import Any

import dask
import numpy as np
import pandas as pd

from skfe._design.data.labels import LARGEST_EXACT
from skfe._design.data.values import as_floats, as_values, holds_numbers

_MISSING = np.uint64(1)  # not 0, which is the hash of the number 0


def hashes_of(rows: pd.DataFrame) -> np.ndarray:
    by_column = pd.DataFrame({k: _hashes_of_column(rows[name]) for k, name in enumerate(rows)}, copy=False)
    return pd.util.hash_pandas_object(by_column, index=False, categorize=False).to_numpy()


def _hashes_of_column(column: pd.Series) -> np.ndarray:
    """They must not depend on the type, which in one partition may be integers and in the next floats."""
    values = as_values(np.asarray(column) if isinstance(column.dtype, pd.CategoricalDtype) else column)
    if holds_numbers(values):
        hashes = pd.util.hash_array(as_floats(values))
        if values.dtype.kind in "iu":
            is_long = abs(as_floats(values)) > LARGEST_EXACT
            hashes[is_long] = pd.util.hash_array(np.asarray(values[is_long], values.dtype.kind + "8"))
    else:
        labels = pd.Series(values.as_unit("us") if values.dtype.kind in "mM" else values)
        hashes = pd.util.hash_pandas_object(labels, index=False).to_numpy()
    return np.where(pd.isna(values), _MISSING, hashes)


def mask_without(used_columns: Any, left_out: Sequence[Any]) -> Any:
    """`left_out` has each shard's future of hashes."""
    in_all = dask.delayed(_sorted)(list(left_out))
    meta = pd.Series(index=used_columns._meta.index, dtype=bool, name="sample_mask")
    return used_columns.map_partitions(_is_not_among, in_all, meta=meta, align_dataframes=False)


def _sorted(of_shards: list[np.ndarray]) -> np.ndarray:
    return np.sort(np.concatenate(of_shards))


def _is_not_among(rows: pd.DataFrame, left_out: np.ndarray) -> pd.Series:
    mask = np.ones(len(rows), bool)
    if len(left_out):
        hashes = hashes_of(rows)
        mask = left_out.take(np.searchsorted(left_out, hashes), mode="clip") != hashes
    return pd.Series(mask, rows.index, name="sample_mask")
