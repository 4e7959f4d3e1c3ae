"""What the two estimators for short panels share."""

from dataclasses import replace
from typing import ClassVar, Literal

from skfe._core.arguments import one_of, require
from skfe._design.design import Design
from skfe._design.roles import Request
from skfe._estimators.base.panel_estimator import BinaryClassifier
from skfe._families.family import Family
from skfe._models.fixed_effects import FixedEffectsModel
from skfe._numerics.corrected_fit import Options
from skfe._numerics.inference.covariance import kind_of_covariance
from skfe.exceptions import FormulaError


class ShortPanelEstimator(BinaryClassifier):
    _unit_effect: ClassVar[Literal["conditioned", "integrated"]]

    formula: str | None
    vcov: str

    def _check_params(self) -> None:
        require("vcov", self.vcov, one_of("cluster", "hessian", "dyadic"))
        super()._check_params()

    def _request(self, ape: str | None) -> Request:
        return replace(super()._request(ape), looks_for_ready_made_lag=True, unit_effect=self._unit_effect)

    def _pooled_model(self, design: Design, family: Family) -> FixedEffectsModel:
        """For a plain X and y, as scikit-learn passes them. Each row is then a unit of its own, without an effect."""
        if self.formula is not None:
            raise FormulaError(
                f"{type(self).__name__} needs a unit. Put it right of the bar, as in 'y ~ x | id', or set panel=."
            )
        vcov = kind_of_covariance(self.vcov, has_clusters=bool(design.clusters))
        options = Options(None, bandwidth=0, vcov=vcov, ape_variance="population")
        return FixedEffectsModel(design, family, self._control(), options)
