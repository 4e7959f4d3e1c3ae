"""What the solver, the corrections and prediction may ask of a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

# The signs that a row's score can take as its index varies. With only one, the row's maximum is at infinity.
POSITIVE, NEGATIVE = 1, 2
EITHER_SIGN = POSITIVE | NEGATIVE

AT_LIMIT = 1e30  # stands for an infinite index, at which a mean is at its limit, and keeps the arithmetic finite


class RowTerms(NamedTuple):
    """One row's likelihood, and the derivatives of its logarithm l in the index.

    The likelihood is exp(exponent) · factor, with a factor between 1e-18 and 1. A sum of logarithms can then be
    taken as the logarithm of a product, which saves the dearest step of a pass over the rows.
    """

    exponent: float
    factor: float
    score: float  # ∂l
    observed: float  # −∂²l
    expected: float  # ω, the expectation of −∂²l
    skew: float  # z in the bias term; H F″ in a binary model
    growth: float  # ∂ω


RowFunction = Callable[[float, float, np.ndarray], RowTerms]  # of the outcome, the index and the family's constants


class ScaleTerms(NamedTuple):
    """The derivatives of some rows' log-likelihood that involve the scale σ. The last two may be expectations."""

    score: np.ndarray  # ∂l/∂σ
    cross: np.ndarray  # c = −∂²l/∂η∂σ
    curvature: np.ndarray  # d = −∂²l/∂σ²


class Mixture(NamedTuple):
    """Values that may be added to an index, and their probabilities."""

    nodes: np.ndarray
    masses: np.ndarray


def sum_in_logs(logs: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """log Σ mass · exp(log) over the nodes, which are the last axis."""
    peak = logs.max(axis=-1)
    return peak + np.log(np.einsum("...k,...k->...", np.exp(logs - peak[..., None]), masses))


class Range(NamedTuple):
    """The values that a numeric outcome may have."""

    low: float = -np.inf
    high: float = np.inf
    censors: bool = False  # a value beyond an end then counts as that end, and is no error


class Family(ABC):
    """The distribution of an outcome, given its index η. F(η) is its mean."""

    name: str
    title: str  # heads the summary
    link: str | None = None
    link_scale = 1.0  # roughly how much larger its coefficients are than a probit's
    error_variance: float | None = None  # of a binary outcome's latent error, if it has one
    outcome_range: Range | None = None  # None for an outcome with two values

    row_terms: RowFunction  # a `scalar` function, around which the kernels are compiled
    constants: np.ndarray = np.empty(0)  # what else that function needs, such as a scale or the limits of censoring

    is_canonical = False  # the observed and the expected weights are the same
    is_concave = True  # so that Newton's method is safe
    is_quadratic = False  # least squares: one Newton step is exact, and the residuals estimate the variance
    is_binary = False  # the outcome is 0 or 1
    has_any_variance = False  # only the mean need be right, so a score's variance need not be ω
    has_static_bias = True  # the effects bias the coefficients even without feedback
    drops_separated_rows = False  # all of them go; if not, only those that an effect or a dummy separates

    has_scale = False  # a parameter σ, which is estimated beside the coefficients
    scale = 1.0  # its value, which is also the unit of the index
    middle = 0.0  # an index at which a row is informative

    def with_constants(self, constants: np.ndarray) -> "Family":
        """The family of a saved model."""
        return self

    def with_scale(self, scale: float) -> "Family":
        raise NotImplementedError(f"The {self.name} model has no scale.")

    def scale_terms(self, y: np.ndarray, index: np.ndarray, *, expected: bool) -> ScaleTerms:
        raise NotImplementedError(f"The {self.name} model has no scale.")

    def facts(self, y: np.ndarray) -> dict[str, str]:
        """What a summary should state of this family and these outcomes."""
        return {}

    def score_signs(self, y: np.ndarray) -> np.ndarray:
        """The signs that each row's score can take, as bytes. A level with only one sign is uninformative."""
        return np.full(len(y), EITHER_SIGN, np.uint8)

    def likelihood_units(self, y: np.ndarray) -> np.ndarray | None:
        """If the log-likelihood grows with the outcome's unit, how much each row counts for."""
        return None

    def rough_index(self, y: np.ndarray, mean: float) -> np.ndarray | None:
        """An index near each outcome to start from, given their mean. None if zero is as good."""
        return None

    def loglik_constants(self, y: np.ndarray) -> np.ndarray | None:
        """The part of each row's log-likelihood that `row_terms` leaves out, if any."""
        return None

    def saturated_loglik(self, y: np.ndarray) -> np.ndarray | None:
        """Each row's log-likelihood, less that part, where its mean is its outcome. None if that is not defined."""
        return None

    def score_bend(self, index: np.ndarray) -> np.ndarray:
        """κ = ∂H/H, where the score is H(y − F)."""
        return np.zeros(len(index))

    @abstractmethod
    def mean(self, index: np.ndarray) -> np.ndarray:
        """F at each index."""

    @abstractmethod
    def mean_derivatives(self, index: np.ndarray) -> np.ndarray:
        """F′, F″ and F‴ at each index, shape (3, rows)."""

    def mean_and_derivatives(self, index: np.ndarray) -> np.ndarray:
        """F, F′ and F″, shape (3, rows)."""
        return np.vstack([self.mean(index), self.mean_derivatives(index)[:2]])

    def draw(self, index: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        """An outcome for each index, from a uniform random number each."""
        raise NotImplementedError(f"The {self.name} model does not say how its outcome is distributed.")

    # A prediction has the shape (parts, rows). Here its one part is the mean; a family may keep a more exact form.
    prediction_parts = 1

    def predict(self, index: np.ndarray, mixture: Mixture) -> np.ndarray:
        """The prediction when a draw from the mixture is added to each index."""
        means = sum(mass * self.mean(index + node) for node, mass in zip(mixture.nodes, mixture.masses))
        return np.atleast_2d(means)

    def average(self, cases: Iterable[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        """The prediction over several cases, taken one at a time. Each is a prediction, and its chance in each row."""
        return np.asarray(sum(chance * prediction for prediction, chance in cases))

    def predicted_mean(self, prediction: np.ndarray) -> np.ndarray:
        """The outcome's mean under a prediction."""
        return prediction[0]
