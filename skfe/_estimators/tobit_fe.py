"""TobitFE."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from skfe._core.messages import in_full, warn
from skfe._design.data.outcome import Range
from skfe._design.design import Design
from skfe._design.roles import Request
from skfe._estimators.base.fixed_effects_estimator import FixedEffectsRegressor
from skfe._families.family import Family
from skfe._families.tobit import Tobit
from skfe._numerics.corrected_fit import Options
from skfe.exceptions import DataWarning, ParameterError


class TobitFE(FixedEffectsRegressor):
    """A tobit with high-dimensional fixed effects, corrected for the bias of its coefficients and of σ.

    The latent outcome is the index plus a normal error. A value at or beyond a limit is censored there, in
    its lags too. ``predict`` and the partial effects are for the mean of the censored outcome; ``coef_`` is for the
    latent one.

    Parameters
    ----------
    formula : str, optional
    left, right : float or None
        The limits. None is no limit.
    bias_correction : {"auto", None, "abc1", "abc2", "abc3", "abc4"}
        "auto" is "abc1" with one to three effects, or "abc2" where that overshoots; else none.
    vcov : {"hessian", "opg", "robust", "cluster", "dyadic"}
        For the coefficients these use the observed Hessian.
    bandwidth, panel, cluster, small_sample, ape, ape_variance, n_population, ape_bias_rows
        As for :class:`BinaryChoiceFE`.
    handle_unknown, solver, context, tol, max_iter, n_threads, verbose
        Likewise.

    Attributes
    ----------
    sigma_ : float
        The error's standard deviation, corrected. The other attributes are those of :class:`BinaryChoiceFE`, less
        ``classes_``.
    """

    def __init__(
        self,
        formula: str | None = None,
        *,
        left: float | None = 0,
        right: float | None = None,
        bias_correction: str | None = "auto",
        bandwidth: int | str = "auto",
        panel: Sequence[str] | None = None,
        vcov: str = "hessian",
        cluster: str | Sequence[str] | None = None,
        small_sample: bool = False,
        ape: str | None = "auto",
        ape_variance: str = "population",
        n_population: float | None = None,
        ape_bias_rows: str = "all",
        handle_unknown: str = "average",
        solver: str = "auto",
        context: Mapping[str, Any] | None = None,
        tol: float = 1e-8,
        max_iter: int = 200,
        n_threads: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.formula = formula
        self.left = left
        self.right = right
        self.bias_correction = bias_correction
        self.bandwidth = bandwidth
        self.panel = panel
        self.vcov = vcov
        self.cluster = cluster
        self.small_sample = small_sample
        self.ape = ape
        self.ape_variance = ape_variance
        self.n_population = n_population
        self.ape_bias_rows = ape_bias_rows
        self.handle_unknown = handle_unknown
        self.solver = solver
        self.context = context
        self.tol = tol
        self.max_iter = max_iter
        self.n_threads = n_threads
        self.verbose = verbose

    def _limits(self) -> tuple[float, float]:
        left = -math.inf if self.left is None else float(self.left)
        right = math.inf if self.right is None else float(self.right)
        return left, right

    def _check_params(self) -> None:
        super()._check_params()
        left, right = self._limits()
        if not left < right:
            raise ParameterError(
                f"left must be below right, but they are {self.left!r} and {self.right!r}. For an upper limit alone, "
                "set left=None."
            )

    def _family(self) -> Family:
        return Tobit(*self._limits())

    def _request(self, ape: str | None) -> Request:
        return replace(super()._request(ape), outcome_range=Range(*self._limits(), censors=True))

    def _options(self, design: Design, correction: str | None, *, is_assessed: bool) -> Options:
        left, right = self._limits()
        y = design.problem.y
        if left < y.min() and y.max() < right:
            warn(
                f"No row is censored: the outcome runs from {in_full(y.min())} to {in_full(y.max())}, with "
                f"left={self.left!r} and right={self.right!r}. The coefficients are those of least squares; check the "
                "limits.",
                DataWarning,
            )
        return super()._options(design, correction, is_assessed=is_assessed)
