"""ConditionalLogit."""

from collections.abc import Mapping, Sequence
from typing import Any

from skfe._design.design import Design
from skfe._estimators.base.short_panel_estimator import ShortPanelEstimator
from skfe._families.logit import Logit
from skfe._models.model import Model
from skfe._models.short_panels import ConditionalModel


class ConditionalLogit(ShortPanelEstimator):
    """A logit for short panels, whose coefficients assume nothing about the unit effects.

    Without a lag of the outcome this is Chamberlain's conditional likelihood. With ``lag(y)`` it is Bartolucci and
    Nigro's pseudo-conditional one. Other regressors must be strictly exogenous. Partial effects and predictions hold
    the coefficients, and take the effects to be normal given the initial outcome and the regressors' means.

    Parameters
    ----------
    formula : str, optional
        ``"y ~ lag(y) + x | id + time"``. The first effect is the unit; any others enter as dummies. With neither a
        formula nor a panel there are no units, and the fit is a plain logit on all columns.
    panel : (unit, time), optional
        Column names. By default the first effect and the second.
    vcov : {"cluster", "hessian", "dyadic"}
        "hessian" is for a model without a lag. The errors of partial effects are always clustered.
    cluster : str or list of str, optional
        Columns that group whole units. By default the unit.
    ape : {"auto", "terms", None}
        With None, the distribution of the effects is fitted only when the model first predicts or is saved.
    small_sample, handle_unknown, context, tol, max_iter, n_threads, verbose
        As for :class:`BinaryChoiceFE`.

    Attributes
    ----------
    fixed_effects_ : dict of Series
        The effects after the unit.
    loglik_ : float
        The conditional log-likelihood. The other attributes are those of :class:`BinaryChoiceFE`.

    References
    ----------
    Chamberlain (1980); Bartolucci and Nigro (2012).
    """

    _unit_effect = "conditioned"
    _leaning_on_normal_effects = ("ape",)

    def __init__(
        self,
        formula: str | None = None,
        *,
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

    def _model(self, design: Design, seed: int | None) -> Model:
        if not design.effects:
            return self._pooled_model(design, Logit())
        return ConditionalModel(design, self.vcov, self._control())
