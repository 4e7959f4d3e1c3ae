"""BinaryChoiceFE."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from sklearn.base import ClassifierMixin
from sklearn.utils import Tags

from skfe._design.design import Design
from skfe._design.roles import Request
from skfe._estimators.base.fixed_effects_estimator import FixedEffectsEstimator
from skfe._estimators.base.panel_estimator import PanelEstimator, binary_only
from skfe._estimators.base.shared_help import with_shared_help
from skfe._families import LINKS
from skfe._families.family import Family
from skfe._models.differencing import DifferencingModel
from skfe._models.model import Model
from skfe.exceptions import ParameterError

if TYPE_CHECKING:
    from skfe._dask.source import Source


@with_shared_help
class BinaryChoiceFE(ClassifierMixin, FixedEffectsEstimator):
    """A logit or probit with fixed effects, corrected for its incidental parameter bias.

    Each effect is estimated from few rows, and that noise biases maximum likelihood. The default correction removes
    most of the bias from about 15 periods on. For shorter panels set ``bias_correction="afd"``. A fit warns of
    estimates that should not be trusted, and lists them in ``doubtful_terms_``.

    Parameters
    ----------
    formula : str
        The outcome, the regressors, and right of the bar any number of fixed effects, as in
        ``"y ~ x + lag(y) | id + time"``. None takes all columns of `X` and an intercept.
    bias_correction : {"auto", None, "abc1", "abc2", "abc3", "abc4", "afd"}
        "abc1", the first analytical bias correction, subtracts an estimate of the bias once; "abc2" to "abc4" iterate.
        "auto" is "abc1" with one to three effects, or "abc2" where that overshoots; with more effects it is None,
        which is plain maximum likelihood. "afd", approximate functional differencing, is for short panels. It needs
        regressors that do not respond to past outcomes, apart from the outcome's first three lags.
    vcov : {"hessian", "opg", "robust", "cluster", "dyadic"}
        The standard errors: from the inverse Hessian, from the outer product of the gradients, robust, or clustered.
        "dyadic" lets two rows of a network correlate when they share a node. After "afd" they are always clustered.
    shrink_effects : {"auto", True, False}
        Whether predictions average over each effect's empirical Bayes posterior, which calibrates them, or take the
        fitted effects as they are. "auto" shrinks whenever a bias correction is applied. No estimate depends on it.

    Attributes
    ----------
    $estimates
    $fixed_effects
    $sample
    $likelihood
    $classes
    $features

    References
    ----------
    Czarnowske and Stammann (2019), "Fixed Effects Binary Choice Models: Estimation and Inference with Long Panels",
    https://arxiv.org/abs/1904.04217. For "afd": Bonhomme (2012), and Dhaene and Weidner (2023).

    Examples
    --------
    The true coefficients of this panel are 0.5 and 1. Plain maximum likelihood misses both.

    >>> from skfe import BinaryChoiceFE
    >>> from skfe.datasets import make_dynamic_panel
    >>> panel = make_dynamic_panel(random_state=1)
    >>> model = BinaryChoiceFE("y ~ lag(y) + x | id + time", link="probit").fit(panel)
    >>> model.mle_coef_.round(2).to_dict()
    {'lag(y)': 0.35, 'x': 1.08}
    >>> model.coef_.round(2).to_dict()
    {'lag(y)': 0.55, 'x': 0.94}
    >>> model.ape_.round(2).to_dict()
    {'lag(y)': 0.14, 'x': 0.22}
    """

    _takes_dask = True
    score = PanelEstimator.score  # not the mixin's, which needs y and cannot skip rows

    def __init__(
        self,
        formula: str | None = None,
        *,
        link: str = "logit",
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
        shrink_effects: str | bool = "auto",
        solver: str = "auto",
        context: Mapping[str, Any] | None = None,
        tol: float = 1e-8,
        max_iter: int = 200,
        n_threads: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.formula = formula
        self.link = link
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
        self.shrink_effects = shrink_effects
        self.solver = solver
        self.context = context
        self.tol = tol
        self.max_iter = max_iter
        self.n_threads = n_threads
        self.verbose = verbose

    def _family(self) -> Family:
        return LINKS[self.link]

    def _shrinking(self) -> str | bool:
        return self.shrink_effects

    def _check_differencing(self) -> None:
        if self.bandwidth not in ("auto", 0):
            raise ParameterError(
                f"bias_correction='afd' needs strictly exogenous regressors, and has no use for bandwidth="
                f"{self.bandwidth}. Write the outcome's lag as lag(y). For other feedback use bias_correction='auto'."
            )
        for name, default in {"ape_variance": "population", "n_population": None, "ape_bias_rows": "all"}.items():
            if getattr(self, name) != default:
                raise ParameterError(
                    f"{name}={getattr(self, name)!r} belongs to the analytical corrections. With "
                    f"bias_correction='afd' leave it at {default!r}."
                )

    def _request(self, ape: str | None) -> Request:
        request = super()._request(ape)
        if self.bias_correction == "afd" and request.formula.effects:
            return replace(request, unit_effect="conditioned", default_cluster=None, looks_for_ready_made_lag=True)
        return request

    def _model(self, design: Design, seed: int | None) -> Model:
        if self.bias_correction != "afd" or not design.effects:
            return super()._model(design, seed)
        vcov = "dyadic" if self.vcov == "dyadic" else "cluster"
        return DifferencingModel(design, self._family(), vcov, self._control(), self.n_threads, self.shrink_effects)

    def _source(self, X: Any, y: Any, sample_weight: Any, ape: str | None) -> "Source":
        if self.bias_correction == "afd":
            raise ParameterError(
                "bias_correction='afd' needs all rows in one place. Collect the Dask frame, or a sample of its units, "
                "with .compute(), or use bias_correction='auto'."
            )
        return super()._source(X, y, sample_weight, ape)

    def __sklearn_tags__(self) -> Tags:
        return binary_only(super().__sklearn_tags__())
