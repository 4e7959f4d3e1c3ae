"""Reads sample weights."""

from typing import Any

import numpy as np
import pandas as pd

from skfe._core.messages import counted, listing
from skfe._design.data.frames import Frame
from skfe._design.data.values import as_floats, holds_numbers, read_vector
from skfe.exceptions import DataError


def read_weights(sample_weight: Any, frame: Frame, has_outcome: np.ndarray) -> np.ndarray:
    """The weights, given as values or as a column's name. They may be missing only where the outcome is too."""
    frame.warn_if_reordered(sample_weight, "sample_weight")
    if isinstance(sample_weight, str):
        sample_weight = frame[sample_weight]
    elif not hasattr(sample_weight, "__len__"):
        sample_weight = np.asarray(sample_weight)
    column = read_vector(sample_weight, "sample_weight", len(has_outcome))
    if not holds_numbers(column):
        raise DataError(f"sample_weight must hold numbers, but holds {listing(column[:3])}.")
    weights = np.where(pd.isna(column) & ~has_outcome, 0.0, as_floats(column))
    faults = {"missing": np.isnan(weights), "negative": weights < 0, "infinite": np.isinf(weights)}
    for fault, rows in faults.items():
        if rows.any():
            where = f"{counted(np.count_nonzero(rows), 'row')}, the first at position {rows.argmax()}"
            raise DataError(f"sample_weight is {fault} in {where}. Give a row the weight 0 to leave it out.")
    if not frame.shards.any(weights.any()):
        raise DataError("sample_weight must have a non-zero number, but all weights are zero.")
    return weights
