"""What the links of a binary outcome share."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable
from functools import reduce

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from skfe._core.jit import scalar
from skfe._families.family import NEGATIVE, Family, Mixture, sum_in_logs

_CHUNK = 1 << 20  # rows times nodes that are evaluated at once

# Many rows are interpolated between the multiples of this step, as far out as this index.
_TABLE_STEP = 1 / 64
_TABLE_REACH = 16


class BinaryFamily(Family):
    """P(y = 1) = F(η). A prediction is log(1 − p) above log p, which keeps the log-odds exact in the tails."""

    is_binary = True
    prediction_parts = 2

    def __init__(self) -> None:
        self.link = self.name
        self.title = f"{self.name.capitalize()} model"

    @abstractmethod
    def log_probabilities(self, index: np.ndarray) -> np.ndarray:
        """log(1 − F) stacked on log F."""

    def score_signs(self, y: np.ndarray) -> np.ndarray:
        return NEGATIVE - y.astype(np.uint8)  # POSITIVE is one less than NEGATIVE

    def saturated_loglik(self, y: np.ndarray) -> np.ndarray:
        return -special.entr(y) - special.entr(1 - y)

    def draw(self, index: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        return (uniform < self.mean(index)).astype(float)

    def predict(self, index: np.ndarray, mixture: Mixture) -> np.ndarray:
        if len(mixture.nodes) == 1:
            return self.log_probabilities(index + mixture.nodes[0])
        grid = np.arange(-_TABLE_REACH, _TABLE_REACH + _TABLE_STEP, _TABLE_STEP)
        if len(index) < 2 * len(grid):
            return self._mix(index, mixture)
        spline = CubicSpline(grid, self._mix(grid, mixture), axis=1)
        prediction = np.minimum(spline(index), 0.0)
        outside = np.flatnonzero(abs(index) > _TABLE_REACH)
        prediction[:, outside] = self._mix(index[outside], mixture)
        return prediction

    def _mix(self, index: np.ndarray, mixture: Mixture) -> np.ndarray:
        """The prediction, from every node at every index."""
        prediction = np.empty((2, len(index)))
        size = max(1, _CHUNK // len(mixture.nodes))
        for first in range(0, len(index), size):
            rows = slice(first, first + size)
            logs = self.log_probabilities(np.add.outer(index[rows], mixture.nodes))
            prediction[:, rows] = sum_in_logs(logs, mixture.masses)
        return prediction

    def average(self, cases: Iterable[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):  # a case may have no chance, and a row no prediction
            return reduce(np.logaddexp, (np.log(chance) + prediction for prediction, chance in cases))

    def predicted_mean(self, prediction: np.ndarray) -> np.ndarray:
        return np.exp(prediction[1])


class CompiledLink(BinaryFamily):
    """A link with a kernel that writes F and its first three derivatives in one pass."""

    fill_curve: Callable[..., None]

    def mean_derivatives(self, index: np.ndarray) -> np.ndarray:
        return self._curve(index)[1:]

    def mean_and_derivatives(self, index: np.ndarray) -> np.ndarray:
        return self._curve(index)[:3]

    def _curve(self, index: np.ndarray) -> np.ndarray:
        out = np.empty((4, len(index)))
        self.fill_curve(np.ascontiguousarray(index, float), out)
        return out


@scalar
def hit_and_miss(z: float, tail: float) -> tuple[float, float]:
    """F(z) and F(−z) of a symmetric link, from the smaller of the two.

    This has no `if`, because the outcomes would make the branch unpredictable and the loop much slower.
    """
    is_right = 0.5 + math.copysign(0.5, z)
    signed_tail = math.copysign(tail, z)
    return is_right - signed_tail, (1 - is_right) + signed_tail


@scalar
def weight_growth(score: float, expected: float, bend: float) -> float:
    """∂ω, given `bend` = F″/F′. It follows from ω = −∂l(y) ∂l(1 − y)."""
    return 0.0 if score == 0 else expected * (2 * bend - score + expected / score)
