"""The checks of a fitted model's assumptions."""

from dataclasses import replace
from typing import Any

from skfe._core.messages import holding
from skfe._core.threads import threads
from skfe._design.build import build_design
from skfe._design.data.frames import Frame
from skfe._design.design import Design
from skfe._estimators.base.fitting import Fitting
from skfe._estimators.base.shared_help import with_shared_help
from skfe._models.assumptions import Refitting, make_checks
from skfe._models.model import Fitted, Model
from skfe._results.report.assumptions_report import report_assumptions
from skfe._results.report.table import Report


@with_shared_help
class Checking(Fitting):
    """The estimator that `_settings` names makes the fits, so that a wrapper checks through the one that it wraps."""

    def check_assumptions(self, data: Any, *, y: Any = None, sample_weight: Any = None) -> Report:
        """Test the model for feedback, serial correlation, a further lag, attrition and normal effects.

        Each check fits the model again with further columns, and tests them jointly, clustered as the fit is. A
        check that does not apply has no row.

        Returns
        -------
        report
            It prints as text and shows as HTML, with the added terms that matter and what to do. ``to_frame()`` has a
            row for each check, with the columns statistic (χ²), df and p_value.
        """
        fit, frame = self._frozen_fit(), self._frame(data, reset=False)
        with threads(self._as_fitted()._settings.n_threads, frame.n_rows * self._work_per_row):
            design = fit.design_on(frame, y, sample_weight, ape=None)
            with holding([]):  # the report says what there is to say of these fits
                refitting = self._refitting(frame, design, y, sample_weight)
                checks = make_checks(refitting)
        title = f"{refitting.description.title} {refitting.subject}".strip()
        return report_assumptions(checks, title, refitting.results.doubtful_terms if refitting.results else {})

    def _refitting(self, frame: Frame, design: Design, y: Any, sample_weight: Any) -> Refitting:
        estimator = self._as_fitted()._settings
        request = estimator._request(ape=None)
        if design.longest_feedback_lag and design.initial_rows is None:
            design = build_design(replace(request, looks_back=True), frame, y, sample_weight)

        def further_lag(term: str) -> Fitted:
            longer = build_design(replace(request, formula=request.formula.with_terms(term)), frame, y, sample_weight)
            return estimator._model_for_further_lag(longer).estimate([None])

        def estimate(extended: Design) -> Fitted:
            return estimator._model_for_checks(extended).estimate([None])

        results = self._results()
        return Refitting(design, estimate, results.description, results=results, further_lag=further_lag)

    def _model_for_checks(self, design: Design) -> Model:
        return self._model(design, seed=None)

    def _model_for_further_lag(self, design: Design) -> Model:
        return self._model_for_checks(design)
