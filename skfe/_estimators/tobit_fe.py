"""TobitFE."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from skfe._estimators.base.fixed_effects_estimator import FixedEffectsRegressor
from skfe._estimators.base.shared_help import with_shared_help
from skfe._families.family import Family
from skfe._families.tobit import Tobit
from skfe.exceptions import ParameterError


@with_shared_help
class TobitFE(FixedEffectsRegressor):
    """A tobit with fixed effects, corrected for the bias of its coefficients and of σ.

    The latent outcome is the index plus a normal error. A value at or beyond a limit is censored there, in its lags
    too. ``predict`` and the partial effects are for the mean of the censored outcome; ``coef_`` is for the latent one.

    Parameters
    ----------
    formula : str
        As in ``"hours ~ wage + lag(hours) | id + time"``. None takes all columns of `X` and an intercept.
    left : float or None
        The lower limit. None is no limit.
    right : float or None
        The upper limit.
    vcov : {"hessian", "opg", "robust", "cluster", "dyadic"}
        The standard errors: from the observed Hessian, from the outer product of the gradients, robust, or clustered.
        "dyadic" lets two rows of a network correlate when they share a node.

    Attributes
    ----------
    sigma_ : float
        The standard deviation of the latent error, corrected.
    $estimates
    $fixed_effects
    $sample
    $likelihood
    $features

    Examples
    --------
    >>> import numpy as np
    >>> from skfe import TobitFE
    >>> from skfe.datasets import make_dynamic_panel
    >>> panel, rng = make_dynamic_panel(random_state=1), np.random.default_rng(0)
    >>> panel["hours"] = np.maximum(panel["x"] + rng.normal(size=len(panel)), 0)
    >>> model = TobitFE("hours ~ x | id + time").fit(panel)
    >>> model.coef_.round(2).to_dict()
    {'x': 0.99}
    >>> print(f"{model.sigma_:.2f}")
    1.00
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
