"""LinearProbabilityFE."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from sklearn.base import RegressorMixin

from skfe._core.arguments import one_of, require
from skfe._design.design import Design
from skfe._design.roles import Request
from skfe._estimators.base.meta import Recipe, Switch
from skfe._estimators.base.panel_estimator import PanelEstimator
from skfe._estimators.base.shared_help import with_shared_help
from skfe._families.family import Family
from skfe._families.linear import Linear
from skfe._models.fixed_effects import FixedEffectsModel
from skfe._models.reasons import Doubt, DoubtKind, Doubts
from skfe._numerics.corrected_fit import Options
from skfe._numerics.inference.covariance import kind_of_covariance
from skfe._numerics.solve.steps import Control

_SHORT_PANEL = 12  # periods a unit


@with_shared_help
class LinearProbabilityFE(RegressorMixin, PanelEstimator):
    """The linear probability model with fixed effects, with Hahn and Kuersteiner's correction of its dynamic bias.

    This is least squares on an outcome that is coded 0 and 1, so the coefficients are effects on the probability. No
    row is removed as perfectly classified. ``predict`` gives the fitted values, which may lie outside 0 and 1.

    Parameters
    ----------
    formula : str
        As in ``"y ~ x + lag(y) | id + time"``. None takes all columns of `X` and an intercept.
    bandwidth : "auto" or int
        The number of lags in the correction; 0 is the plain within estimator. "auto" is 0 unless the formula lags the
        outcome, and then a quarter of the units' mean number of periods, and at least the longest lag.
    vcov : {"cluster", "robust", "hessian", "dyadic"}
        The standard errors. "hessian" gives the classical ones, with the residual variance on n − rank degrees of
        freedom. "dyadic" lets two rows of a network correlate when they share a node.
    cluster : str or list of str
        The columns by which standard errors are clustered, by default every effect. With no effect it is the unit, and
        with no unit the errors are robust.

    Attributes
    ----------
    $estimates
    $fixed_effects
    $sample
    $features

    References
    ----------
    Hahn and Kuersteiner (2002), "Asymptotically Unbiased Inference for a Dynamic Panel Model with Fixed Effects When
    Both n and T Are Large".

    Examples
    --------
    The coefficients estimate the average partial effects, whose true values come with this panel.

    >>> from skfe import LinearProbabilityFE
    >>> from skfe.datasets import make_dynamic_panel
    >>> panel = make_dynamic_panel(random_state=1)
    >>> model = LinearProbabilityFE("y ~ lag(y) + x | id + time").fit(panel)
    >>> model.coef_.round(2).to_dict()
    {'lag(y)': 0.15, 'x': 0.21}
    >>> {term: round(effect, 2) for term, effect in panel.attrs["ape"].items()}
    {'lag(y)': 0.13, 'x': 0.23}
    """

    _instead_of_ready_made_lag = "Write {} in its place, or set bandwidth=."
    score = PanelEstimator.score

    def __init__(
        self,
        formula: str | None = None,
        *,
        bandwidth: int | str = "auto",
        vcov: str = "cluster",
        cluster: str | Sequence[str] | None = None,
        small_sample: bool = False,
        panel: Sequence[str] | None = None,
        ape: str | None = "auto",
        handle_unknown: str = "average",
        context: Mapping[str, Any] | None = None,
        n_threads: int | None = None,
    ) -> None:
        self.formula = formula
        self.bandwidth = bandwidth
        self.vcov = vcov
        self.cluster = cluster
        self.small_sample = small_sample
        self.panel = panel
        self.ape = ape
        self.handle_unknown = handle_unknown
        self.context = context
        self.n_threads = n_threads

    def _family(self) -> Family:
        return Linear()

    def _check_params(self) -> None:
        require("vcov", self.vcov, one_of("cluster", "robust", "hessian", "dyadic"))
        super()._check_params()

    def _request(self, ape: str | None) -> Request:
        return replace(
            super()._request(ape),
            default_cluster="effects" if self.vcov == "cluster" else None,
            needs_time=None if self.bandwidth in ("auto", 0) else "a bandwidth",
            looks_for_ready_made_lag=self.bandwidth == "auto",
        )

    def _model(self, design: Design, seed: int | None) -> FixedEffectsModel:
        if self.bandwidth == "auto" and design.is_dynamic:
            quarter = int(design.mean_periods / 4 + 0.5)
            return self._model_with(design, bandwidth=max(quarter, design.longest_outcome_lag))
        return self._model_to_refit(design)

    def _model_to_refit(self, design: Design) -> FixedEffectsModel:
        return self._model_with(design, bandwidth=0 if self.bandwidth == "auto" else int(self.bandwidth))

    def __skfe_recipe__(self) -> Recipe:
        self._check_params()
        return Recipe(self._family(), self._request, self._model_to_refit, Switch("bandwidth", off=0))

    def _model_with(self, design: Design, bandwidth: int) -> FixedEffectsModel:
        vcov = kind_of_covariance(self.vcov, has_clusters=bool(design.clusters))
        correction = "hk" if bandwidth and design.effects else None
        options = Options(correction, bandwidth, vcov, covariance_at_mle=True)
        return FixedEffectsModel(design, self._family(), Control(), options, known_doubts=_doubts(design))


def _doubts(design: Design) -> Doubts:
    if not design.is_dynamic or design.problem.unit_effect is None or design.mean_periods >= _SHORT_PANEL:
        return {}
    return dict.fromkeys(design.dynamic_names, Doubt(DoubtKind.LINEAR_LAG, design.mean_periods))
