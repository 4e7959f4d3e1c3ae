"""CorrelatedRandomEffects."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from skfe._design.design import Design
from skfe._design.roles import Request
from skfe._estimators.base.short_panel_estimator import ShortPanelEstimator
from skfe._families import LINKS
from skfe._models.model import Fitted, Model
from skfe._models.short_panels import RandomEffectsModel


class CorrelatedRandomEffects(ShortPanelEstimator):
    """A binary choice model for short panels, with unit effects that are normal given the regressors' means.

    The effect is α = z′δ + σu, and the likelihood integrates u out. It takes any link and any lags of the outcome.
    Other regressors must be strictly exogenous. No row is dropped for being perfectly classified.

    Parameters
    ----------
    formula : str, optional
        ``"y ~ lag(y) + x | id + time"``. The first effect is the unit; any others enter as dummies. With neither a
        formula nor a panel there are no units, and the fit is a pooled one on all columns.
    link : {"logit", "probit", "cloglog", "cauchit"}
    correlate : {"means", "periods", None}
        What z holds besides 1 and the initial outcomes: each regressor's mean, its value in each period (which needs a
        balanced panel), or nothing.
    panel : (unit, time), optional
        Column names. By default the first effect and the second.
    vcov : {"cluster", "hessian", "dyadic"}
        For the coefficients. The errors of partial effects are always clustered.
    cluster : str or list of str, optional
        Columns that group whole units. By default the unit.
    small_sample, ape, handle_unknown, context, tol, max_iter, n_threads, verbose
        As for :class:`BinaryChoiceFE`.

    Attributes
    ----------
    sigma_ : float
        The standard deviation of the effects, given z.
    effect_coef_ : Series
        δ. The other attributes are those of :class:`BinaryChoiceFE`; ``fixed_effects_`` has the effects after the unit.

    References
    ----------
    Mundlak (1978); Chamberlain (1980); Wooldridge (2005).
    """

    _unit_effect = "integrated"
    _leaning_on_normal_effects = ("coef", "ape")

    def __init__(
        self,
        formula: str | None = None,
        *,
        link: str = "logit",
        correlate: str | None = "means",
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

    def _request(self, ape: str | None) -> Request:
        request = super()._request(ape)
        if self.correlate == "periods":
            return replace(request, needs_time="correlate='periods'")
        return request

    def _model(self, design: Design, seed: int | None) -> Model:
        if not design.effects:
            return self._pooled_model(design, LINKS[self.link])
        return RandomEffectsModel(design, LINKS[self.link], self.correlate, self.vcov, self._control())

    def _further_attributes(self, fitted: Fitted) -> dict[str, Any]:
        if fitted.random_effects is None:
            return {"sigma_": 0.0, "effect_coef_": pd.Series(dtype=float)}
        return {"sigma_": fitted.random_effects.sigma, "effect_coef_": fitted.random_effects.coef}
