"""What the solver is given."""

from dataclasses import dataclass

import numpy as np

from skfe._effects.sweeps import collect


@dataclass(frozen=True)
class Problem:
    """The arrays of all complete rows, in input order."""

    y: np.ndarray  # bool
    columns: tuple[np.ndarray, ...]
    offset: np.ndarray
    weights: np.ndarray
    codes: np.ndarray  # (effects, rows), numbering the levels of all effects in one sequence
    bounds: tuple[int, ...]  # effect k has the levels bounds[k]:bounds[k + 1]
    binary: tuple[bool, ...]  # which columns hold only 0 and 1
    intercept: int | None  # which column is the intercept

    @property
    def n_levels(self) -> int:
        return self.bounds[-1]

    def totals(self, values: np.ndarray) -> np.ndarray:
        """The sum of the values in each level."""
        sums, no_lead = np.zeros((1, self.n_levels)), np.zeros(1, np.uint32)
        collect(values[None], no_lead, self.codes, sums[:, :0], sums)
        return sums[0]


@dataclass(frozen=True)
class Control:
    """How to solve."""

    link: int
    solver: str
    tol: float
    max_iter: int
    verbose: int


def take(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """values[rows], except that a broadcast constant stays one."""
    return np.broadcast_to(values[:1], len(rows)) if values.strides == (0,) else values.take(rows)
