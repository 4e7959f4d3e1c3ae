"""The methods that need nothing but the fit's results: tables, tests and plots."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from skfe._core.arguments import ANY_KIND, check, one_of, require
from skfe._core.messages import holding, listing, warn
from skfe._core.threads import threads
from skfe._design.build import build_design
from skfe._design.data.frames import Frame
from skfe._design.design import Design
from skfe._design.formula.combinations import read_combinations
from skfe._design.formula.restrictions import as_text, read_restrictions, with_terms_spelt_out
from skfe._estimators.base.fitting import Fitting
from skfe._estimators.base.shared_help import with_shared_help
from skfe._models.assumptions import Refitting, make_checks
from skfe._models.model import Fitted, Model
from skfe._results.doubted import warn_of_doubts
from skfe._results.event_paths import event_paths, with_periods_named
from skfe._results.fit_statistics import find_fit_statistics
from skfe._results.report import plots, wording
from skfe._results.report.assumptions_report import report_assumptions
from skfe._results.report.display import Display, Patterns, ratio_name
from skfe._results.report.summary import summarise
from skfe._results.report.table import Report
from skfe._results.time_axes import find_time_axes
from skfe.exceptions import InferenceWarning, ParameterError

_MAKETABLES_COLUMNS = {
    "estimate": "b",
    "std_error": "se",
    "statistic": "t",
    "p_value": "p",
    "conf_low": "ci95l",
    "conf_high": "ci95u",
}


@with_shared_help
class Reporting(Fitting):
    _about_effects: ClassVar[str | None] = None  # what the partial effects are, if not means over all rows

    def tidy(self, kind: str = "coef", alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        """The estimates with their tests and intervals.

        Returns
        -------
        DataFrame
            One row for each term; the columns estimate, std_error, statistic, p_value, conf_low and conf_high.
        """
        check(alpha=alpha)
        require("kind", kind, ANY_KIND)
        results = self.__skfe_results__()
        table = Display(exponentiate).scaled(results.estimates(kind).tidy(alpha), kind, results.description)
        warn_of_doubts(results.doubts_of(kind, table.index))
        return table

    def conf_int(self, alpha: float = 0.05, kind: str = "coef", *, exponentiate: bool = False) -> pd.DataFrame:
        """The columns conf_low and conf_high of :meth:`tidy`.

        Returns
        -------
        DataFrame of shape (n_terms, 2)
        """
        return self.tidy(kind, alpha, exponentiate=exponentiate)[["conf_low", "conf_high"]]

    def wald_test(self, restrictions: str | Sequence[str], kind: str = "coef") -> pd.Series:
        """Test linear restrictions jointly.

        Parameters
        ----------
        restrictions : str or list of str
            Such as ``"x1 = x2, x3 = 0"`` or ``"2 * lag(y) + C(g)[T.b] = 1"``. A term alone is tested against zero.
            So are all columns of a term that has several, such as ``"C(g)"`` or ``"bs(x, df=4)"``, and all periods of
            an ``i()`` term in a range, such as ``"year < 1983"`` or ``"-4 <= rel < 0"``.

        Returns
        -------
        Series
            The χ² ``statistic``, its degrees of freedom ``df``, and the ``p_value``. With ``small_sample`` that is
            from the F distribution of ``statistic / df``.
        """
        require("kind", kind, ANY_KIND)
        results = self.__skfe_results__()
        estimates = results.estimates(kind)
        names = estimates.values.index
        spec = self._internals.fitted_design.spec
        text = with_terms_spelt_out(as_text(restrictions), spec, self._as_fitted()._formula(), list(names))
        text = with_periods_named(text, spec.event_terms(), names)
        R, q = read_restrictions(text, list(names))
        test = estimates.wald_test(R, q, results.description.fewest_clusters)
        warn_of_doubts(results.doubts_of(kind, names[R.any(axis=0)]))
        return test

    def combine(
        self, expressions: str | Sequence[str] | Mapping[str, str], kind: str = "coef", *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Functions of the estimates with their intervals, as from Stata's lincom and nlcom.

        The errors come from the delta method, or from a bootstrap's draws. It warns if it uses a doubtful term.

        Parameters
        ----------
        expressions : str, list of str, or mapping of labels to str
            Such as ``"x1 + x2"`` or ``{"value of time": "wait / gcost"}``. They may hold the names of terms, numbers,
            the four operations, powers, ``exp`` and ``log``.

        Returns
        -------
        DataFrame
            The columns of :meth:`tidy`, with a row for each expression.
        """
        check(alpha=alpha)
        require("kind", kind, ANY_KIND)
        results = self.__skfe_results__()
        estimates = results.estimates(kind)
        batches, used = read_combinations(expressions, list(estimates.values.index))
        table = pd.concat(estimates.transformed(function, labels).tidy(alpha) for labels, function in batches)
        labels = table.index
        undefined = labels[~np.isfinite(table.estimate)]
        if len(undefined) and not estimates.values[used].hasnans:
            raise ParameterError(f"At the estimates, {listing(undefined)} is infinite or undefined.")
        if table.std_error.hasnans:
            warn(
                f"The standard error of {listing(labels[table.std_error.isna()])} is NaN. It uses a term without one, "
                "does not depend on the estimates, or is undefined in some of a bootstrap's draws.",
                InferenceWarning,
            )
        warn_of_doubts(results.doubts_of(kind, used))
        return table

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
        """The estimator that `_settings` names makes the fits, so a wrapper checks through the one that it wraps."""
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

    def fit_statistics(self) -> pd.Series:
        """The likelihood and what follows from it, and the test that all slopes are zero.

        Returns
        -------
        Series
            ``n_obs``, the complete rows. ``loglik``, at ``coef_``. ``loglik_null``, of an intercept and any offset
            on the rows used, or in a conditional logit of zero coefficients. McFadden's ``pseudo_r2``, and the
            ``deviance``. ``aic`` and ``bic``, at the uncorrected maximum. ``wald``, ``wald_df`` and ``wald_p_value``.
            One that does not apply is NaN.
        """
        results = self.__skfe_results__()
        warn_of_doubts(results.doubts_of("coef", results.coef.values.index))  # for the test
        return find_fit_statistics(results)

    def summary(
        self,
        alpha: float = 0.05,
        *,
        exponentiate: bool = False,
        keep: Patterns = None,
        drop: Patterns = None,
        labels: Mapping[str, str] | None = None,
        digits: int | None = None,
    ) -> Report:
        """The model, its sample, its coefficients and its average partial effects.

        Returns
        -------
        report
            It prints as text and shows as HTML, and has ``to_latex``, ``to_html`` and ``to_frame``.
        """
        check(alpha=alpha)
        display = Display(exponentiate, keep, drop, labels, digits).knowing(self._known_names())
        return summarise(self.__skfe_results__(), alpha, display, self._about_effects)

    def plot(
        self,
        kind: str = "coef",
        *,
        alpha: float = 0.05,
        ax: Any = None,
        show: str = "coef",
        exponentiate: bool = False,
        keep: Patterns = None,
        drop: Patterns = None,
        labels: Mapping[str, str] | None = None,
    ) -> Any:
        """Plot the estimates with their intervals, an event study, or the fixed effects. Needs matplotlib.

        Parameters
        ----------
        kind : {"coef", "ape", "event", "effects"}
            "event" draws each ``i()`` term by period, with its reference. "effects" draws period effects as a line,
            and others as a histogram.
        show : {"coef", "ape"}
            What "event" draws.

        Returns
        -------
        matplotlib axes, or an array of them for several effects
        """
        results = self.__skfe_results__()
        require("kind", kind, one_of("coef", "ape", "event", "effects"))
        require("show", show, one_of("coef", "ape"))
        check(alpha=alpha)
        display = Display(exponentiate, keep, drop, labels).knowing(self._known_names())
        shown = show if kind == "event" else kind
        name = ratio_name(shown, results.description) if exponentiate else wording.AXIS_LABELS.get(shown)
        if kind == "effects":
            panel = self._as_fitted()._settings.panel
            time_is_certain = panel is not None or self._internals.fitted_design.history is not None
            return plots.plot_effects(results.fixed_effects, find_time_axes(results, time_is_certain), display, ax)

        table = display.scaled(results.estimates(shown).tidy(alpha), shown, results.description)
        table = plots.with_doubts(table, results.doubtful_terms)
        label = f"{name}, with {100 * (1 - alpha):g}% interval"
        if kind == "event":
            display.require_some(table.index)
            terms = self._internals.fitted_design.spec.event_terms()
            return plots.plot_events(event_paths(terms, display.select(table), float(exponentiate)), label, display, ax)
        return plots.plot_estimates({"": table}, label, display, ax)

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return self.tidy().rename(columns=_MAKETABLES_COLUMNS)

    @property
    def __maketables_depvar__(self) -> str:
        return self.__skfe_results__().description.outcome

    @property
    def __maketables_fixef_string__(self) -> str | None:
        results = self.__skfe_results__()
        return "+".join(dict.fromkeys([*results.description.conditioned_out, *results.fixed_effects])) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        description = self.__skfe_results__().description
        return {"vcov_type": description.vcov, "clustervar": "+".join(description.clusters) or None}

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"n_used": "Observations used", "correction": "Bias correction", "event": "Event"}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        keys = ["N", "n_used", "correction"]
        return keys if self.__skfe_results__().description.named_event is None else [*keys, "event"]

    def __maketables_stat__(self, key: str) -> Any:
        results = self.__skfe_results__()
        description, own = results.description, find_fit_statistics(results)
        statistics = {
            "N": results.n_obs,
            "n_used": results.n_obs_used,
            "n_clusters": min(description.clusters.values(), default=None),
            "ll": results.loglik,
            "llnull": own.loglik_null,
            "pseudo_r2": own.pseudo_r2,
            "deviance": own.deviance,
            "null_deviance": own.deviance + 2 * (own.loglik - own.loglik_null),
            "aic": own.aic,
            "bic": own.bic,
            "event": description.event,
            "correction": wording.correction(results),
            "se_type": wording.covariance(results, brief=True),
        }
        return None if pd.isna(statistics.get(key)) else statistics[key]
