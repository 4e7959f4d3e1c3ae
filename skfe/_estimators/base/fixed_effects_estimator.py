"""What the estimators share in which every level has a parameter, and the likelihood's bias is corrected."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import ClassVar

from sklearn.base import RegressorMixin

from skfe._core.arguments import one_of, require
from skfe._design.design import Design
from skfe._design.roles import Request
from skfe._estimators.base.meta import Recipe, Switch
from skfe._estimators.base.panel_estimator import PanelEstimator
from skfe._models.fixed_effects import FixedEffectsModel
from skfe._models.model import Model
from skfe._models.notices import Notice, Topic
from skfe._numerics.corrected_fit import Options
from skfe._numerics.inference.covariance import kind_of_covariance
from skfe._numerics.solve.steps import Control
from skfe.exceptions import ParameterError

_MOST_EFFECTS = 3  # for which the bias terms are known
_LONG_PANEL = 12  # periods a unit, from which L = 2 leaves less bias than L = 1


class FixedEffectsEstimator(PanelEstimator):
    """A subclass names its family. It may add to the request for a design, and to the options of inference."""

    _covariances: ClassVar[tuple[str, ...]] = ("hessian", "opg", "robust", "cluster", "dyadic")
    _instead_of_ready_made_lag = "Write {} in its place, or set bandwidth=."

    bias_correction: str | None
    bandwidth: int | str
    vcov: str
    ape: str | None
    ape_variance: str
    n_population: float | None
    ape_bias_rows: str

    def _shrinking(self) -> str | bool:
        return False

    def _check_params(self) -> None:
        require("vcov", self.vcov, one_of(*self._covariances))
        super()._check_params()
        if self.bias_correction == "afd":
            self._check_differencing()

    def _check_differencing(self) -> None:
        raise ParameterError(
            f"bias_correction='afd' is for the binary outcomes of BinaryChoiceFE. For {type(self).__name__} use 'auto'."
        )

    def _request(self, ape: str | None) -> Request:
        uses_bandwidth = self.bandwidth not in ("auto", 0) and (self.bias_correction or ape)
        return replace(
            super()._request(ape),
            default_cluster="unit" if self.vcov == "cluster" else None,
            needs_time="a bandwidth" if uses_bandwidth else None,
            looks_for_ready_made_lag=self.bandwidth == "auto" and self.bias_correction is not None,
        )

    def _model(self, design: Design, seed: int | None) -> Model:
        correction = self._correction(design)
        return self._model_with(design, self._control(), correction, is_assessed=correction is not None)

    def _model_for_checks(self, design: Design) -> Model:
        """Without a correction, the bias of the added terms would pass for a fault."""
        return self._unfitted({"bias_correction": self.bias_correction or "auto"})._model(design, seed=None)

    def _model_to_refit(self, design: Design) -> FixedEffectsModel:
        correction = None if self.bias_correction == "auto" else self._correction(design)
        return self._model_with(
            design, replace(self._control(), verbose=0), correction, is_assessed=bool(design.effects)
        )

    def _model_with(
        self, design: Design, control: Control, correction: str | None, *, is_assessed: bool
    ) -> FixedEffectsModel:
        options = self._options(design, correction, is_assessed=is_assessed)
        notices = tuple(self._about_correction(design, correction, is_assessed=is_assessed))
        return FixedEffectsModel(design, self._family(), control, options, {}, notices, self._shrinking())

    def __skfe_recipe__(self) -> Recipe:
        self._check_params()
        if self.bias_correction == "afd":
            raise ParameterError(
                "An estimator with bias_correction='afd' cannot be wrapped: it leaves no bias for a jackknife or a "
                "bootstrap, and distribution regression has corrections of its own. Fit it alone, or set 'auto'."
            )
        return Recipe(self._family(), self._request, self._model_to_refit, Switch("bias_correction", off=None))

    def _options(self, design: Design, correction: str | None, *, is_assessed: bool) -> Options:
        n_rows = design.problem.n_rows_in_all
        if self.n_population is not None and self.n_population < n_rows:
            raise ParameterError(f"n_population is {self.n_population:,}, less than the {n_rows:,} complete rows.")
        bandwidth = _automatic_bandwidth(design) if self.bandwidth == "auto" else int(self.bandwidth)
        usual_bandwidth = _automatic_bandwidth(design) or bandwidth
        return Options(
            correction=correction,
            bandwidth=bandwidth,
            vcov=kind_of_covariance(self.vcov, has_clusters=bool(design.clusters)),
            ape_variance=self.ape_variance,
            n_population=self.n_population,
            ape_bias_rows=self.ape_bias_rows,
            usual_bandwidth=usual_bandwidth if is_assessed else None,
        )

    def _correction(self, design: Design) -> str | None:
        n_effects = len(design.effects)
        if n_effects == 0 or (n_effects > _MOST_EFFECTS and self.bias_correction == "auto"):
            return None
        return self.bias_correction

    def _about_correction(self, design: Design, correction: str | None, *, is_assessed: bool) -> Iterator[Notice]:
        n_effects = len(design.effects)
        if n_effects <= _MOST_EFFECTS:
            return
        known = f"The bias correction is established for up to {_MOST_EFFECTS} effects, and this model has {n_effects}."
        if correction:
            message = f"{known} Each adds a term of the same form, which is a conjecture."
            yield Notice(message, Topic.UNSUITED_CORRECTION)
        elif self.bias_correction == "auto" and not self._has_no_bias(design):
            message = f"{known} The estimates are uncorrected; set bias_correction=None to confirm."
            yield Notice(message, Topic.LEFT_UNCORRECTED)

    def _has_no_bias(self, design: Design) -> bool:
        """A static Poisson model has none, unless its effects share a dimension, as those of a gravity model do."""
        if self._family().has_static_bias or design.longest_feedback_lag or self.bandwidth not in ("auto", 0):
            return False
        return not any(design.panel.are_disconnected(*pair) for pair in combinations(range(len(design.effects)), 2))


class FixedEffectsRegressor(RegressorMixin, FixedEffectsEstimator):
    score = PanelEstimator.score  # not the mixin's, which needs y and cannot skip rows


def _automatic_bandwidth(design: Design) -> int:
    if not design.longest_feedback_lag:
        return 0
    return max(1 if design.mean_periods < _LONG_PANEL else 2, design.longest_feedback_lag)
