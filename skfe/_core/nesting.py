"""Whether one grouping of the rows lies within another."""

import numpy as np

_ROWS_TO_SCREEN = 5000  # the first rows nearly always say no


def find_strays(inner: np.ndarray, outer: np.ndarray) -> np.ndarray:
    """A mask of the rows whose value of `outer` is not that of the last row with the same `inner` code."""
    of_level = np.empty(int(inner.max(initial=0)) + 1, outer.dtype)
    of_level[inner] = outer
    return of_level[inner] != outer


def is_nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether rows with the same `inner` code always have the same value of `outer`."""
    return not any(find_strays(inner[rows], outer[rows]).any() for rows in (slice(_ROWS_TO_SCREEN), slice(None)))


def is_same_grouping(first: np.ndarray, second: np.ndarray) -> bool:
    return is_nested(first, second) and is_nested(second, first)
