"""What the two estimators for short panels share."""

from dataclasses import replace
from typing import Any, ClassVar, Literal

import pandas as pd
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags

from skfe._core.arguments import one_of, require
from skfe._core.messages import holding
from skfe._core.threads import threads
from skfe._design.data.frames import Frame
from skfe._design.design import Design
from skfe._design.roles import Request
from skfe._estimators.base.panel_estimator import PanelEstimator, binary_only
from skfe._estimators.base.shared_help import with_shared_help
from skfe._models.assumptions import Refitting
from skfe._models.differencing import DifferencingModel
from skfe._models.fixed_effects import FixedEffectsModel
from skfe._models.model import Model
from skfe._models.specification import JOINT, compare_with_differencing
from skfe._numerics.corrected_fit import Options
from skfe._numerics.inference.covariance import kind_of_covariance
from skfe._results.report.specification_report import report_specification
from skfe._results.report.table import Report
from skfe._results.results import Results
from skfe.exceptions import FormulaError, ParameterError


@with_shared_help
class ShortPanelEstimator(ClassifierMixin, PanelEstimator):
    _unit_effect: ClassVar[Literal["conditioned", "integrated"]]
    _leaning_on_normal_effects: ClassVar[tuple[str, ...]]  # the kinds of estimates
    _work_per_row = 7
    formula: str | None
    vcov: str

    score = PanelEstimator.score  # not the mixin's, which needs y and cannot skip rows

    def _check_params(self) -> None:
        require("vcov", self.vcov, one_of("cluster", "hessian", "dyadic"))
        super()._check_params()

    def _request(self, ape: str | None) -> Request:
        return replace(super()._request(ape), looks_for_ready_made_lag=True, unit_effect=self._unit_effect)

    def specification_test(self, data: Any, *, y: Any = None, sample_weight: Any = None) -> Report:
        """Test the assumption of normal unit effects, as Hausman (1978) would.

        The model is fitted again by approximate functional differencing, which assumes nothing of the effects. The
        estimates that lean on them are then compared: a conditional logit's partial effects, or both the coefficients
        and the partial effects of random effects. A conditional logit with a lag is an approximation, whose own bias
        would count against the effects. The partial effects of a logit with correlated random effects, which assumes
        the same of them, are compared in its place.

        Returns
        -------
        report
            It prints as text and shows as HTML. ``to_frame()`` has a row for each kind and term, and for "all terms"
            of a kind, with the columns estimate, afd, difference, std_error, statistic (χ²), df and p_value.
        """
        frame = self._frame(data, reset=False)
        with threads(self._as_fitted()._settings.n_threads, frame.n_rows * self._work_per_row):
            table, differenced, has_stand_in = self._compare_with_differencing(frame, y, sample_weight)
        return report_specification(table, self._results(), differenced, by_random_effects=has_stand_in)

    def _compare_with_differencing(
        self, frame: Frame, y: Any, sample_weight: Any
    ) -> tuple[pd.DataFrame, Results, bool]:
        """The table, the results of differencing, and whether random effects stood in for this model."""
        fit, settings = self._frozen_fit(), self._as_fitted()._settings
        design = fit.design_on(frame, y, sample_weight, settings.ape or "auto")
        if fit.results.description.predetermined:
            raise ParameterError(
                "The test compares with functional differencing, which takes no predetermined regressors. "
                "check_assumptions(data) makes the tests that apply."
            )
        own = fit.estimate_again(design, groups=[None])
        if own.random_effects is None:
            raise ParameterError("This fit has choice sets or no units, so it assumes nothing of unit effects.")
        model = settings._differencing_model(design)
        stand_in = settings._stand_in_for_test(design, model.vcov)
        with holding([]):
            tested = own if stand_in is None else stand_in.estimate(groups=[None])
        return *compare_with_differencing(tested, model, self._leaning_on_normal_effects), stand_in is not None

    def _differencing_model(self, design: Design) -> DifferencingModel:
        vcov = "dyadic" if self.vcov == "dyadic" else "cluster"
        return DifferencingModel(design, self._family(), vcov, self._control(), self._settings.n_threads)

    def _refitting(self, frame: Frame, design: Design, y: Any, sample_weight: Any) -> Refitting:
        def test_effects() -> tuple[pd.Series, str]:
            """The joint test of the first kind of estimates, and a doubt of the fit that they are compared with."""
            table, differenced, _ = self._compare_with_differencing(frame, y, sample_weight)
            return table.xs(JOINT, level="term").iloc[0], next(iter(differenced.doubtful_terms.values()), "")

        refitting = super()._refitting(frame, design, y, sample_weight)
        has_choice_sets = design.has_one_success_each and not design.is_dynamic
        if not design.effects or has_choice_sets or refitting.description.predetermined:
            return refitting
        return replace(refitting, test_effects=test_effects)

    def _stand_in_for_test(self, design: Design, vcov: str) -> Model | None:
        """Random effects that assume the same of the effects, if this model would be biased even where that holds."""
        return None

    def _pooled_model(self, design: Design) -> FixedEffectsModel:
        """For a plain X and y, as scikit-learn passes them. Each row is then a unit of its own, without an effect."""
        if self.formula is not None:
            raise FormulaError(
                f"{type(self).__name__} needs a unit. Put it right of the bar, as in 'y ~ x | id', or set panel=."
            )
        vcov = kind_of_covariance(self.vcov, has_clusters=bool(design.clusters))
        options = Options(None, bandwidth=0, vcov=vcov, ape_variance="population")
        return FixedEffectsModel(design, self._family(), self._control(), options)

    def __sklearn_tags__(self) -> Tags:
        return binary_only(super().__sklearn_tags__())
