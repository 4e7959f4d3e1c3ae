"""Reads `by`: subgroups of the estimation data."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skfe._design.data.frames import Frame
from skfe._design.data.labels import refuse_many_levels
from skfe._design.data.values import read_vector
from skfe.exceptions import ParameterError


class Subgroups(NamedTuple):
    labels: pd.Index
    masks: list[np.ndarray]  # over the complete rows


def columns_named_by(by: Any, columns: list[str]) -> list[str]:
    """For a Dask frame, whose subgroups cannot be given row by row."""
    if by is None:
        return []
    names = [by] if isinstance(by, str) else by
    if not isinstance(names, list | tuple) or not names or not all(name in columns for name in names):
        raise ParameterError("With a Dask frame, by must be the name of one of its columns, or a list of such names.")
    return list(names)


def find_subgroups(frame: Frame, by: Any, complete: np.ndarray) -> Subgroups:
    """`by` is a column's name, a list of names, or a value for each row."""
    if isinstance(by, str):
        keys = pd.DataFrame({by: frame[by]})
    elif _is_list_of_names(by, frame):
        keys = pd.DataFrame({name: frame[name] for name in by})
    elif np.ndim(by) == 1:
        frame.warn_if_reordered(by, "by")
        keys = pd.DataFrame({getattr(by, "name", None) or "group": read_vector(by, "by", frame.n_rows)})
    else:
        raise ParameterError(f"by must be a column name, a list of names, or one value for each row, not {by!r}.")
    grouped = keys[complete].groupby(list(keys), dropna=False, observed=True)
    codes = grouped.ngroup().to_numpy()
    labels = grouped.size().index
    if frame.shards.are_several:
        refuse_many_levels(len(labels), "by")
        found = frame.shards.gather(labels.to_frame(index=False))
        in_all = pd.concat(found).groupby(list(keys), dropna=False, observed=True)
        first = sum(len(of_shard) for of_shard in found[: frame.shards.number])
        codes, labels = in_all.ngroup().to_numpy()[first + codes], in_all.size().index
    return Subgroups(labels, [codes == g for g in range(len(labels))])


def _is_list_of_names(by: Any, frame: Frame) -> bool:
    if not isinstance(by, list | tuple) or len(by) in (0, frame.n_rows):
        return False
    return all(isinstance(name, str) for name in by)
