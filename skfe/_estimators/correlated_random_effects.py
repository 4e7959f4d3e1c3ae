"""CorrelatedRandomEffects."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from skfe._design.design import Design
from skfe._design.roles import Request
from skfe._estimators.base.shared_help import with_shared_help
from skfe._estimators.base.short_panel_estimator import ShortPanelEstimator
from skfe._families import LINKS
from skfe._families.family import Family
from skfe._models.model import Fitted, Model
from skfe._models.short_panels import RandomEffectsModel
from skfe.exceptions import ParameterError


@with_shared_help
class CorrelatedRandomEffects(ShortPanelEstimator):
    """A logit or probit for short panels, with unit effects that are normal given the regressors' means.

    A unit's effect is z′δ + σu, where z describes the unit and u is standard normal. The likelihood integrates u out.
    The model takes any lags of the outcome. Other regressors may respond to past outcomes only if they are named as
    `predetermined`. Units whose outcome never changes stay in the fit. With ``correlate=None`` and no lag, this is
    Stata's ``xtlogit, re`` or xtprobit.

    Parameters
    ----------
    formula : str
        As in ``"y ~ lag(y) + x | id + time"``. The first effect is the unit; any others enter as dummies. With neither
        a formula nor a panel there are no units, and the fit is a pooled one on all columns.
    correlate : {"means", "periods", None}
        What z holds besides 1 and the initial outcomes: each regressor's mean, its value in each period (which needs a
        balanced panel), or nothing.
    predetermined : list of str
        The variables that may respond to the last outcome. A name covers each term that it enters. In place of their
        means, z holds their first values and the unit's constants in a linear model of that feedback.
    vcov : {"cluster", "hessian", "dyadic"}
        The coefficients' standard errors. "dyadic" is for a network. Those of partial effects are always clustered.
    cluster : str or list of str
        The columns by which standard errors are clustered, by default the unit. A cluster must hold whole units.

    Attributes
    ----------
    sigma_ : float
        σ, the standard deviation of the unit effects given z.
    effect_coef_ : Series
        δ, the coefficients of z.
    $estimates
    $other_effects
    $sample
    $likelihood
    $classes
    $features

    References
    ----------
    Mundlak (1978), "On the Pooling of Time Series and Cross Section Data". Wooldridge (2005), "Simple Solutions to the
    Initial Conditions Problem in Dynamic, Nonlinear Panel Data Models with Unobserved Heterogeneity".

    Examples
    --------
    The true coefficients of this panel of five periods are 0.5 and 1.

    >>> from skfe import CorrelatedRandomEffects
    >>> from skfe.datasets import make_dynamic_panel
    >>> panel = make_dynamic_panel(n_units=1000, n_periods=5, random_state=1)
    >>> model = CorrelatedRandomEffects("y ~ lag(y) + x | id + time", link="probit").fit(panel)
    >>> model.coef_.round(2).to_dict()
    {'lag(y)': 0.38, 'x': 1.01}
    >>> model.std_errors_.round(2).to_dict()
    {'lag(y)': 0.06, 'x': 0.04}
    """

    _unit_effect = "integrated"
    _leaning_on_normal_effects = ("coef", "ape")

    def __init__(
        self,
        formula: str | None = None,
        *,
        link: str = "logit",
        correlate: str | None = "means",
        predetermined: str | Sequence[str] | None = None,
        panel: Sequence[str] | None = None,
        vcov: str = "cluster",
        cluster: str | Sequence[str] | None = None,
        small_sample: bool = False,
        ape: str | None = "auto",
        handle_unknown: str = "average",
        context: Mapping[str, Any] | None = None,
        tol: float = 1e-8,
        max_iter: int = 200,
        n_threads: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.formula = formula
        self.link = link
        self.correlate = correlate
        self.predetermined = predetermined
        self.panel = panel
        self.vcov = vcov
        self.cluster = cluster
        self.small_sample = small_sample
        self.ape = ape
        self.handle_unknown = handle_unknown
        self.context = context
        self.tol = tol
        self.max_iter = max_iter
        self.n_threads = n_threads
        self.verbose = verbose

    def _family(self) -> Family:
        return LINKS[self.link]

    @property
    def _predetermined(self) -> tuple[str, ...]:
        names = [self.predetermined] if isinstance(self.predetermined, str) else self.predetermined
        return tuple(dict.fromkeys(names or ()))

    def _check_params(self) -> None:
        super()._check_params()
        if self._predetermined and self.correlate != "means":
            raise ParameterError(f"predetermined= needs correlate='means', not {self.correlate!r}.")

    def _request(self, ape: str | None) -> Request:
        request = super()._request(ape)
        if self.correlate == "periods":
            return replace(request, needs_time="correlate='periods'")
        return replace(request, needs_time="predetermined=") if self._predetermined else request

    def _model(self, design: Design, seed: int | None) -> Model:
        if not design.effects:
            return self._pooled_model(design)
        return RandomEffectsModel(
            design, self._family(), self.correlate, self.vcov, self._control(), self._predetermined
        )

    def _model_for_checks(self, design: Design) -> Model:
        """The added columns' means must be in z, or a test would find that the effects go with the regressors."""
        return self._unfitted({"correlate": self.correlate or "means"})._model(design, seed=None)

    def _further_attributes(self, fitted: Fitted) -> dict[str, Any]:
        if fitted.random_effects is None:
            return {"sigma_": 0.0, "effect_coef_": pd.Series(dtype=float)}
        return {"sigma_": fitted.random_effects.sigma, "effect_coef_": fitted.random_effects.coef}
