"""Compares numbers of which one was stored in single precision, where 0.1 is 0.10000000149.

The values decide, and not their type, since a column may have been widened on its way here.
"""

from typing import Any

import numpy as np

_EXACT_PARTS = 8  # whole numbers, halves, quarters and eighths are common in data, and are taken to be exact


def snap_to(values: np.ndarray, target: Any) -> np.ndarray:
    """The values, with `target` wherever either is the other's rounding to a float32. It is a number or a column."""
    target = np.asarray(target, float)
    with np.errstate(over="ignore", invalid="ignore"):
        rounded = target.astype(np.float32).astype(float)
        is_inexact = rounded * _EXACT_PARTS % 1 > 0
        if not is_inexact.any():
            return values
        is_same = (values == rounded) | (values.astype(np.float32) == target)
    return np.where(is_inexact & is_same, target, values)
