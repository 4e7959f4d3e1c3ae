"""Cross-validation that respects time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.model_selection import BaseCrossValidator

from skfe._core.arguments import require, whole
from skfe._design.data.frames import Frame
from skfe._design.data.groupings import Grouping
from skfe._design.data.labels import encode
from skfe._design.data.panel import place
from skfe._design.data.periods import infer_clock
from skfe._design.data.values import read_vector
from skfe.exceptions import DataError

__all__ = ["PanelTimeSplit"]


class PanelTimeSplit(BaseCrossValidator):
    """Trains on earlier periods and tests on later ones, in a window that grows from split to split.

    Parameters
    ----------
    time : str or array of shape (n_rows,)
        The time column of `X`, or its values. Rows where it is missing are in no split.
    n_splits : int, default 3
        The number of splits.
    test_size : int, default None
        The periods in each test set. By default the test sets share at most the later half of the periods, since
        fixed effects need several to learn from.

    Examples
    --------
    >>> from skfe.datasets import make_dynamic_panel
    >>> from skfe.model_selection import PanelTimeSplit
    >>> panel = make_dynamic_panel(n_periods=10, random_state=0)
    >>> for train, test in PanelTimeSplit("time", n_splits=2, test_size=1).split(panel):
    ...     print("train up to", panel["time"].iloc[train].max(), "and test on", panel["time"].iloc[test].min())
    train up to 8 and test on 9
    train up to 9 and test on 10
    """

    def __init__(self, time: Any, n_splits: int = 3, *, test_size: int | None = None) -> None:
        self.time = time
        self.n_splits = n_splits
        self.test_size = test_size

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """The number of splits.

        Parameters
        ----------
        X, y, groups : default None
            Ignored.

        Returns
        -------
        int
        """
        return self.n_splits

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the positions of the training rows and of the test rows, for each split.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            The panel.
        y, groups : default None
            Ignored.

        Yields
        ------
        train, test : ndarray of int
        """
        require("n_splits", self.n_splits, whole(1))
        period, n_periods = self._periods(Frame(X))
        size = max(n_periods // (2 * self.n_splits), 1) if self.test_size is None else self.test_size
        require("test_size", size, whole(1))
        if self.n_splits * size >= n_periods:
            raise DataError(f"{self.n_splits} test sets of {size} leave none of the {n_periods} periods to train on.")
        for first in range(n_periods - self.n_splits * size, n_periods, size):
            yield (
                np.flatnonzero((period >= 0) & (period < first)),
                np.flatnonzero((period >= first) & (period < first + size)),
            )

    def _periods(self, frame: Frame) -> tuple[np.ndarray, int]:
        """Each row's period in order of time, or −1, and the number of periods."""
        if isinstance(self.time, str):
            name, values = self.time, frame[self.time]
        else:
            frame.warn_if_reordered(self.time, "time")
            name, values = "time", read_vector(self.time, "time", frame.n_rows)
        time = Grouping((name,), *encode(values, name))
        timeline = place(np.zeros(frame.n_rows, int), time, infer_clock(values, time.levels, name))
        return timeline.period, len(timeline.ticks)
