"""Reads `by`: subgroups of the estimation data."""

import reprlib
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skfe._core.messages import listing
from skfe._design.data.frames import Frame
from skfe._design.data.labels import refuse_many_levels
from skfe._design.data.values import read_vector
from skfe.exceptions import ParameterError

_MANY = 100  # subgroups. Up to so many are never refused.
_MOST_WORK = 500_000_000  # subgroups × scenarios × rows, since each mean takes a pass over all rows
_USE_AT = "by takes categories: group the values first, as with pd.qcut. For results at chosen values, use at."


class Subgroups(NamedTuple):
    labels: pd.Index
    codes: np.ndarray  # of the complete rows


def columns_named_by(by: Any, columns: list[str]) -> list[str]:
    """For a Dask frame, whose subgroups cannot be given row by row."""
    if by is None:
        return []
    names = [by] if isinstance(by, str) else by
    if not isinstance(names, list | tuple) or not names or not all(name in columns for name in names):
        raise ParameterError("With a Dask frame, by must be the name of one of its columns, or a list of such names.")
    return list(names)


def find_subgroups(frame: Frame, by: Any, complete: np.ndarray, n_scenarios: int) -> Subgroups:
    """`by` is a column's name, a list of names, or a value for each row."""
    if isinstance(by, str):
        keys = pd.DataFrame({by: frame[by]})
    elif _is_list_of_names(by, frame):
        keys = pd.DataFrame({name: frame[name] for name in by})
    elif _is_one_dimensional(by):
        frame.warn_if_reordered(by, "by")
        keys = pd.DataFrame({getattr(by, "name", None) or "group": read_vector(by, "by", frame.n_rows)})
    else:
        raise ParameterError(
            f"by must be a column name, a list of names, or one value for each row, not {reprlib.repr(by)}."
        )
    try:
        grouped = keys[complete].groupby(list(keys), dropna=False, observed=True)
        codes = grouped.ngroup().to_numpy()
    except TypeError:
        raise ParameterError(f"by needs one label in each row, but {listing(keys)} holds lists or the like.") from None
    labels = grouped.size().index
    if frame.shards.are_several:
        refuse_many_levels(len(labels), "by")
        found = frame.shards.gather(labels.to_frame(index=False))
        in_all = pd.concat(found).groupby(list(keys), dropna=False, observed=True)
        first = sum(len(of_shard) for of_shard in found[: frame.shards.number])
        codes, labels = in_all.ngroup().to_numpy()[first + codes], in_all.size().index
    _refuse_many(labels, frame.shards.count(complete), n_scenarios)
    return Subgroups(labels, codes)


def _refuse_many(labels: pd.Index, n_rows: int, n_scenarios: int) -> None:
    if len(labels) <= _MANY:
        return
    levels = [labels.unique(k).dropna() for k in range(labels.nlevels)]
    has_amounts = any(level.dtype.kind == "f" and len(level) > _MANY and (level % 1 != 0).any() for level in levels)
    makes = f"{listing(labels.names)} makes {len(labels):,} subgroups of {n_rows:,} rows"
    if has_amounts or n_rows < 2 * len(labels):
        raise ParameterError(f"{makes}, as a continuous column does. {_USE_AT}")
    if len(labels) * n_scenarios * n_rows > _MOST_WORK:
        raise ParameterError(f"{makes}. Subgroups times scenarios times rows may be {_MOST_WORK:,} at most. {_USE_AT}")


def _is_list_of_names(by: Any, frame: Frame) -> bool:
    if not isinstance(by, list | tuple) or len(by) in (0, frame.n_rows):
        return False
    return all(isinstance(name, str) for name in by)


def _is_one_dimensional(by: Any) -> bool:
    try:
        return np.ndim(by) == 1
    except ValueError:  # lists of different lengths
        return False
