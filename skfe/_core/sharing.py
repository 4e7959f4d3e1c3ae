"""Which levels a shard of a panel has to itself, and which it shares with the others."""

from dataclasses import dataclass

import numpy as np

from skfe._core.shards import combined, is_sharded


@dataclass(frozen=True)
class Sharing:
    """The shards are cut by one effect, so each has its own levels of that. It has all levels of the other effects.

    Those have the same order in every shard. Their *common* numbers leave out the shard's own levels.
    """

    effect: int | None = None  # None without shards, or without effects
    first: int = 0  # the own levels are first:stop
    stop: int = 0

    def shared(self, n_levels: int) -> np.ndarray:
        return np.r_[: self.first, self.stop : n_levels]

    def merge(self, how: np.ufunc, by_level: np.ndarray) -> np.ndarray:
        """Combine all shards' values of the shared levels, which are on the last axis, in place."""
        if is_sharded():
            shared = self.shared(by_level.shape[-1])
            by_level[..., shared] = combined(how, by_level[..., shared])
        return by_level

    def to_common(self, levels: np.ndarray) -> np.ndarray:
        return np.where(levels < self.first, levels, levels - (self.stop - self.first))


NOT_SHARDED = Sharing()
