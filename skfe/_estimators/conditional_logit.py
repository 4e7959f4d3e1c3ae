"""ConditionalLogit."""

from collections.abc import Mapping, Sequence
from typing import Any

from skfe._design.design import Design
from skfe._estimators.base.shared_help import with_shared_help
from skfe._estimators.base.short_panel_estimator import ShortPanelEstimator
from skfe._families.family import Family
from skfe._families.logit import Logit
from skfe._models.model import Model
from skfe._models.short_panels import ConditionalModel, RandomEffectsModel


@with_shared_help
class ConditionalLogit(ShortPanelEstimator):
    """A logit for short panels and choice sets, whose coefficients assume nothing about the unit effects.

    Without a lag of the outcome this is Chamberlain's conditional likelihood, as in Stata's clogit and ``xtlogit, fe``.
    Regressors other than ``lag(y)`` must not respond to past outcomes. Partial effects and predictions hold the
    coefficients, and take the effects to be normal given the initial outcome and the regressors' means. Where each
    group has exactly one success, they are those of a choice model.

    With ``lag(y)`` it is Bartolucci and Nigro's pseudo-conditional likelihood, which is an approximation. In
    simulations with the PSID's regressors and a lag of 2.2, the children's coefficients are 15 to 31 % too large, where
    ``BinaryChoiceFE(bias_correction="afd")`` is within 3 %.

    Parameters
    ----------
    formula : str
        As in ``"y ~ lag(y) + x | id + time"``. The first effect is the unit; any others enter as dummies. With neither
        a formula nor a panel there are no units, and the fit is a plain logit on all columns.
    vcov : {"cluster", "hessian", "dyadic"}
        The coefficients' standard errors. "hessian" is for a model without a lag, and "dyadic" for a network. The
        errors of partial effects are always clustered.
    cluster : str or list of str
        The columns by which standard errors are clustered, by default the unit. A cluster must hold whole units.

    Attributes
    ----------
    $estimates
    $other_effects
    $sample
    $likelihood
    $classes
    $features

    References
    ----------
    Chamberlain (1980), "Analysis of Covariance with Qualitative Data". Bartolucci and Nigro (2012), "Pseudo Conditional
    Maximum Likelihood Estimation of the Dynamic Logit Model for Binary Panel Data".

    Examples
    --------
    Odds ratios from a panel of five periods:

    >>> from skfe import ConditionalLogit
    >>> from skfe.datasets import make_dynamic_panel
    >>> panel = make_dynamic_panel(n_units=1000, n_periods=5, random_state=1)
    >>> model = ConditionalLogit("y ~ lag(y) + x | id + time").fit(panel)
    >>> model.tidy(exponentiate=True)["estimate"].round(1).to_dict()
    {'lag(y)': 2.1, 'x': 6.0}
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

    def _family(self) -> Family:
        return Logit()

    def _model(self, design: Design, seed: int | None) -> Model:
        if not design.effects:
            return self._pooled_model(design)
        return ConditionalModel(design, self.vcov, self._control())

    def _model_for_further_lag(self, design: Design) -> Model:
        return self._differencing_model(design)

    def _stand_in_for_test(self, design: Design, vcov: str) -> Model | None:
        return RandomEffectsModel(design, Logit(), "means", vcov, self._control()) if design.is_dynamic else None
