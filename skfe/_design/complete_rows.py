"""Keeps track of which rows are complete, and of why the others went."""

import numpy as np

from skfe._core.shards import Shards
from skfe.exceptions import DataError


class CompleteRows:
    """A mask over the input that narrows step by step. A row counts under the first reason that applies."""

    def __init__(self, n_rows: int, shards: Shards) -> None:
        self._shards = shards
        self.mask = np.ones(n_rows, bool)
        self.count = n_rows
        self._count_in_all = self._shards.sum(n_rows)  # over all shards
        self.dropped: dict[str, int] = {}

    def drop(self, reason: str, culprits: dict[str, np.ndarray], advice: str = "") -> None:
        """Drop the rows that any of the named masks marks. `advice` ends the error if none is left."""
        marked = {name: mask for name, mask in culprits.items() if mask.any()}
        local_counts = [np.count_nonzero(marked[name] & self.mask) if name in marked else 0 for name in culprits]
        counts = {name: count for name, count in zip(culprits, self._shards.sum(np.array(local_counts, int))) if count}
        for mask in marked.values():
            self.mask &= ~mask
        before = self._count_in_all
        self.count = int(np.count_nonzero(self.mask))
        self._count_in_all = int(self._shards.sum(self.count))
        if self._count_in_all < before:
            self.dropped[reason] = self.dropped.get(reason, 0) + before - self._count_in_all
        if not self._shards.have_rows(self.count):
            worst = sorted(counts, key=lambda name: -counts[name])[:4]
            detail = ", ".join(f"{name!r} in {counts[name]:,}" for name in worst)
            raise DataError(f"No row is complete: the last {before:,} went for {reason} ({detail}).{advice}")

    def selection(self) -> np.ndarray | slice:
        """The complete rows; a slice if that is all of them, so that nothing is copied."""
        return np.flatnonzero(self.mask) if self.dropped else slice(None)

    def expand(self, mask: np.ndarray) -> np.ndarray:
        """A mask over the complete rows, as one over the input."""
        expanded = np.zeros_like(self.mask)
        expanded[self.mask] = mask
        return expanded
