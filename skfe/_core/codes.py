"""Small operations on masks, and on integer codes in which −1 stands for a missing value."""

import numpy as np


def look_up(table: np.ndarray, codes: np.ndarray, missing: float) -> np.ndarray:
    """table[codes], where the code −1 gives `missing`."""
    return np.append(table, missing)[codes]


def any_of(masks: list[np.ndarray], n_rows: int) -> np.ndarray:
    """The rows that at least one of the masks marks."""
    marked = np.zeros(n_rows, bool)
    for mask in masks:
        marked |= mask
    return marked
