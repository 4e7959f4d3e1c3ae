"""Codes for labels that occur in several shards of a panel, and so must be numbered alike in all."""

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from skfe._core.codes import look_up
from skfe._core.shards import Shards
from skfe._design.data.labels import encode, encode_integers
from skfe._design.data.values import Values, as_values
from skfe.exceptions import DataError

MOST_SHARED_LEVELS = 1_000_000  # a sum for each travels at every step


def refuse_many_levels(count: int, name: str) -> None:
    if count > MOST_SHARED_LEVELS:
        raise DataError(
            f"{name!r} has over {MOST_SHARED_LEVELS:,} levels. On a Dask frame only one effect may have that many, and "
            "no cluster but that effect. Use a coarser grouping, or collect the frame with .compute() on a machine "
            "that holds it."
        )


def encode_everywhere(values: Values, name: str, shards: Shards) -> tuple[np.ndarray, pd.Index]:
    """As `encode` would on the rows of all shards. One value for each label travels."""
    codes, labels = encode(values, name)
    if not shards.are_several:
        return codes, labels
    refuse_many_levels(len(labels), name)
    some_row = np.zeros(len(labels) + 1, np.intp)  # the last place takes the missing values
    some_row[codes] = np.arange(len(codes))
    examples = shards.gather(pd.Series(values[some_row[:-1]]))
    if isinstance(values, pd.Categorical):
        all_values = union_categoricals([own for own in examples if len(own)] or examples)
    else:
        all_values = as_values(pd.concat([own for own in examples if len(own)] or examples))
    all_codes, all_labels = encode(all_values, name)
    refuse_many_levels(len(all_labels), name)
    first = sum(len(own) for own in examples[: shards.number])
    return look_up(all_codes[first : first + len(labels)], codes, missing=-1), all_labels


def encode_integers_everywhere(values: np.ndarray, name: str, shards: Shards) -> tuple[np.ndarray, np.ndarray]:
    codes, present = encode_integers(values)
    refuse_many_levels(len(present), name)
    all_present = shards.union(present)
    return np.searchsorted(all_present, present)[codes], all_present
