"""StaggeredDiD."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import is_classifier
from sklearn.utils import Tags, get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from skfe._core.arguments import Rule, check, one_of, require
from skfe._core.messages import listing
from skfe._design.adoption import find_adoption
from skfe._design.build import build_design
from skfe._design.data.frames import Frame
from skfe._design.design import Design
from skfe._design.roles import Request
from skfe._estimators.base.fitting import needs_classifier
from skfe._estimators.base.meta import Wrapper
from skfe._estimators.base.panel_estimator import PanelEstimator
from skfe._estimators.base.reporting import Reporting
from skfe._estimators.base.shared_help import with_shared_help
from skfe._estimators.binary_choice_fe import BinaryChoiceFE
from skfe._estimators.fractional_response_fe import FractionalResponseFE
from skfe._estimators.linear_probability_fe import LinearProbabilityFE
from skfe._estimators.poisson_fe import PoissonFE
from skfe._families.family import Range
from skfe._models.assumptions import Refitting
from skfe._models.doubts import FEW_BEHIND_A_TERM
from skfe._models.fixed_effects import FixedEffectsModel
from skfe._models.model import Fitted
from skfe._models.staggered.effects_on_treated import KEYS, SCALES, StaggeredModel
from skfe._models.staggered.new_cells import place_rows
from skfe._results.by_cell import CellResults
from skfe._results.doubted import warn_of_doubts
from skfe._results.predict.distributions import make_forecast
from skfe._results.report.staggered_report import AggregateReport, report_aggregate
from skfe.exceptions import DataError, FormulaError, ParameterError

Wrappable = BinaryChoiceFE | PoissonFE | FractionalResponseFE | LinearProbabilityFE


@with_shared_help
class StaggeredDiD(Wrapper, Reporting):
    """Difference in differences for a binary outcome, a count or a share, when units adopt at different times.

    A unit's cohort is its first treated period. Each treated cohort gets an effect of its own in each period, and those
    are averaged, as in R's etwfe and Stata's jwdid. Trends must be parallel in the index, such as a logit's log-odds.

    Parameters
    ----------
    estimator : BinaryChoiceFE, PoissonFE, FractionalResponseFE or LinearProbabilityFE
        With the formula ``"y ~ covariates | unit + time"`` or ``"y ~ 1 | unit + time"``. Errors are clustered by unit
        unless it sets ``cluster`` or ``vcov="robust"``, and follow its ``ape_variance`` and ``small_sample``. The
        linear model takes any numeric outcome here. The data have one row for each unit and period.
    treatment : str
        A column of 0 and 1. Once a unit is treated it must stay so.
    control : {"not_yet", "never"}
        Whether a cohort's earlier periods serve as controls, or get effects of their own that test parallel trends.
    effects : {"cohort", "unit"}
        Cohort effects need no correction, and suit any number of periods. Unit effects get the estimator's correction.

    Attributes
    ----------
    att_, att_std_error_ : float
        The mean effect on the outcome of the treated rows, and its standard error.
    ape_, ape_std_errors_, ape_vcov_
        The same under the treatment's name, for :func:`compare`.
    coef_, std_errors_, vcov_, mle_coef_
        The mean effect on the index, under the treatment's name. The last is uncorrected.
    dropped_terms_ : dict
        Why a cell is left out of the means.
    doubtful_terms_ : dict
        Why the treatment's interval should not be trusted, if so.
    fixed_effects_ : dict of Series
        The effects of the cohorts or the units, and of the periods.
    bias_correction_ : str or None
        The correction that was applied, if the effects are the units'.
    bandwidth_ : int
        The bandwidth that it used.
    $sample
    $likelihood
    $classes
    $features

    References
    ----------
    Wooldridge (2023), "Simple Approaches to Nonlinear Difference-in-Differences with Panel Data".

    Examples
    --------
    >>> import numpy as np
    >>> from skfe import BinaryChoiceFE, StaggeredDiD
    >>> from skfe.datasets import make_dynamic_panel
    >>> panel, rng = make_dynamic_panel(random_state=1), np.random.default_rng(0)
    >>> panel["treated"] = panel["time"] >= (panel["id"] % 3).map({0: 5, 1: 10, 2: np.inf})
    >>> panel["employed"] = rng.random(len(panel)) < 0.4 + 0.2 * panel["treated"]
    >>> did = StaggeredDiD(BinaryChoiceFE("employed ~ 1 | id + time"), treatment="treated").fit(panel)
    >>> print(f"{did.att_:.2f} ({did.att_std_error_:.2f})")  # the truth is 0.2
    0.26 (0.03)
    """

    _wraps = (BinaryChoiceFE, PoissonFE, FractionalResponseFE, LinearProbabilityFE)
    _about_effects = "The partial effect is the mean over the treated rows, and the coefficient the same on the index."
    _instead_of_ready_made_lag = "Leave it out: the treatment changes it, as it changes the outcome."

    estimator: Wrappable
    _settings: Wrappable

    score = PanelEstimator.score

    def __init__(
        self, estimator: Wrappable, *, treatment: str, control: str = "not_yet", effects: str = "cohort"
    ) -> None:
        self.estimator = estimator
        self.treatment = treatment
        self.control = control
        self.effects = effects

    def aggregate(self, by: str | None = None, *, scale: str = "response", alpha: float = 0.05) -> AggregateReport:
        """Means of the effects on the treated rows. It needs neither the data nor a new fit.

        Parameters
        ----------
        by : {None, "event", "cohort", "time", "cell"}
            Over all, or by the periods since adoption, the cohort, the period, or both of those. With
            ``control="never"``, "event" and "cell" also have the periods before adoption.

        Returns
        -------
        report
            It prints as text and shows as HTML, and has ``to_latex``, ``to_html`` and ``plot``. ``to_frame()`` has the
            columns of :meth:`tidy`, and each mean's rows in ``n_obs``.
        """
        results = self.__skfe_results__()
        require("by", by, one_of(*KEYS))
        require("scale", scale, one_of(*SCALES))
        check(alpha=alpha)
        return report_aggregate(
            self._by_cell.means[scale, by], results, scale, alpha, FEW_BEHIND_A_TERM, self._known_names()
        )

    def pre_trend_test(self) -> pd.Series:
        """Test that all effects on the index before adoption are zero, as parallel trends imply.

        Returns
        -------
        Series
            The χ² ``statistic``, its degrees of freedom ``df``, and the ``p_value``.
        """
        test = self._by_cell.pre_trend
        if test is None:
            raise ParameterError(
                "The test needs effects before adoption. Fit with control='never', and with a cohort that is seen in "
                "two periods or more before it adopts."
            )
        if test.hasnans:
            raise ParameterError("There are too few units or clusters to test all cells before adoption together.")
        warn_of_doubts(self.__skfe_results__().doubtful_terms)
        return test.copy()

    def plot(  # type: ignore[override]
        self, *, scale: str = "response", alpha: float = 0.05, ax: Any = None, labels: Mapping[str, str] | None = None
    ) -> Any:
        """Plot the event study: the mean effect against the periods since adoption. Needs matplotlib.

        Parameters
        ----------
        labels : mapping
            ``{"event": text}`` names the horizontal axis.

        Returns
        -------
        matplotlib axes
        """
        return self.aggregate("event", scale=scale, alpha=alpha).plot(ax, labels=labels)

    def predict(self, X: Any) -> np.ndarray:
        """Predict the likelier class or, for a regressor, the outcome's mean.

        Parameters
        ----------
        X : data frame of shape (n_rows, n_columns)
            A unit that the fit has seen keeps its cohort. Where the treatment is 0, a row is predicted as untreated.

        Returns
        -------
        ndarray of shape (n_rows,)
            NaN for a row with a missing value, or one that is treated in a cell for which the fit has no effect.
        """
        coded = self._coded(X)
        return self._internals.fitted_design.classes.decode(coded) if is_classifier(self) else coded

    @available_if(needs_classifier)
    def predict_proba(self, X: Any) -> np.ndarray:
        """Predict the probability of each class.

        Parameters
        ----------
        X : data frame of shape (n_rows, n_columns)
            A unit that the fit has seen keeps its cohort. Where the treatment is 0, a row is predicted as untreated.

        Returns
        -------
        ndarray of shape (n_rows, 2)
            In the order of ``classes_``.
        """
        chance = self._mean_outcome(X)
        return np.column_stack([1 - chance, chance])[:, self._internals.fitted_design.classes.class_order]

    def _coded(self, X: Any) -> np.ndarray:
        mean = self._mean_outcome(X)
        return np.round(mean) if is_classifier(self) else mean

    def _mean_outcome(self, X: Any) -> np.ndarray:
        with self._predicting(X) as (frame, handle_unknown):
            new = place_rows(self._internals.fitted_design, self._by_cell, frame)
            if new.rows.any():
                forecast = make_forecast(
                    self._by_cell.design, self._internals.predictors, Frame(new.frame), handle_unknown
                )
                new.others[new.rows] = forecast.family.predicted_mean(forecast.predict())
        return new.others

    @property
    def _by_cell(self) -> CellResults:
        check_is_fitted(self)
        assert self._internals.by_cell is not None
        return self._internals.by_cell

    def _check_params(self) -> None:
        super()._check_params()
        require("treatment", self.treatment, Rule("the name of a column", lambda name: isinstance(name, str)))
        require("control", self.control, one_of("not_yet", "never"))
        require("effects", self.effects, one_of("cohort", "unit"))
        estimator = self.estimator
        has_feedback = estimator.bandwidth not in ("auto", 0)
        if has_feedback or estimator.vcov == "leverage" or getattr(estimator, "ape_bias_rows", "all") != "all":
            raise ParameterError("StaggeredDiD takes no estimator with a bandwidth, vcov='leverage' or ape_bias_rows.")

    def _request(self, ape: str | None) -> Request:
        request = replace(super()._request(ape), needs_time="staggered adoption")
        return replace(request, default_cluster=None if self._settings.vcov == "robust" else "unit")

    def _design(self, frame: Frame, y: Any, sample_weight: Any, ape: str | None) -> Design:
        request = self._request(ape=None)
        try:
            design = build_design(request, frame, y, sample_weight)
        except DataError:  # perhaps the outcome has more than two values
            if not isinstance(self._settings, LinearProbabilityFE):
                raise
            design = build_design(replace(request, outcome_range=Range()), frame, y, sample_weight)
        self._require_suitable(design)
        # Only unit effects cannot describe an outcome that changes one way.
        return design if self.effects == "unit" else replace(design, has_one_way_outcome=False)

    def _estimate(self, frame: Frame, design: Design, seed: int | None) -> Fitted:
        adoption = find_adoption(design, frame, self.treatment, self.control)
        wrapped = self.estimator._model(design, seed)
        assert isinstance(wrapped, FixedEffectsModel)
        by_unit = self.effects == "unit"
        return StaggeredModel(wrapped, adoption, self.treatment, self.estimator.small_sample, by_unit).estimate()

    def _refitting(self, frame: Frame, design: Design, y: Any, sample_weight: Any) -> Refitting:
        """The wrapped model on the untreated rows, from which the outcomes without treatment are learnt."""
        twin = self._as_fitted()
        adoption = find_adoption(design, frame, twin.treatment, twin.control)
        untreated = adoption.keep & (adoption.period < adoption.cohort)

        def estimate(extended: Design) -> Fitted:
            model = twin.estimator._model_for_checks(extended)
            assert isinstance(model, FixedEffectsModel)
            return model.report(model.infer(model.fit(untreated), groups=[None]))

        return Refitting(design, estimate, self._results().description, subject="on the untreated rows")

    def _further_attributes(self, fitted: Fitted) -> dict[str, Any]:
        att = fitted.results.estimates("ape")
        return {"att_": float(att.values.item()), "att_std_error_": float(att.std_errors.item())}

    def _require_suitable(self, design: Design) -> None:
        if design.longest_feedback_lag:
            raise FormulaError(
                "StaggeredDiD takes no lagged outcome: the treatment changes it, so holding it fixed would hide part "
                "of the effect. The effects by event time show the dynamics."
            )
        if {effect.columns for effect in design.effects} != {design.panel.unit, design.panel.time}:
            raise FormulaError(
                "StaggeredDiD needs the unit and the time as the only effects, as in 'y ~ x | id + year', each with "
                f"several levels. The model has {listing(effect.name for effect in design.effects) or 'none'}."
            )
        if any(key.column == self.treatment for key in design.spec.inputs):
            raise FormulaError(f"Leave {self.treatment!r} out of the formula: StaggeredDiD writes its terms.")

    def __sklearn_tags__(self) -> Tags:
        return get_tags(self.estimator) if isinstance(self.estimator, self._wraps) else super().__sklearn_tags__()
