"""The reporting methods that the estimators share, and their plug-in attributes for the maketables package."""

from typing import Any

import pandas as pd

from skfe._core.arguments import check, one_of, require
from skfe._estimators.base.fitting import Fitting
from skfe._results.event_paths import event_paths
from skfe._results.report import plots, wording
from skfe._results.report.summary import summarise
from skfe._results.report.table import Report
from skfe._results.time_axes import find_time_axes

_MAKETABLES_COLUMNS = {
    "estimate": "b",
    "std_error": "se",
    "statistic": "t",
    "p_value": "p",
    "conf_low": "ci95l",
    "conf_high": "ci95u",
}


class Reporting(Fitting):
    def summary(self, alpha: float = 0.05) -> Report:
        """The model, its sample, its coefficients and its average partial effects.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 − alpha.

        Returns
        -------
        report
            It prints as text and shows as HTML, and has ``to_latex``, ``to_html`` and ``to_frame``.
        """
        check(alpha=alpha)
        return summarise(self.__skfe_results__(), alpha)

    def plot(self, kind: str = "coef", *, alpha: float = 0.05, ax: Any = None, show: str = "coef") -> Any:
        """Plot the estimates with their intervals, an event study, or the fixed effects. Needs matplotlib.

        Parameters
        ----------
        kind : {"coef", "ape", "event", "effects"}
            "event" draws each ``i()`` term by period, with its reference. "effects" draws period effects as a line,
            and others as a histogram.
        alpha : float
            The intervals have the level 1 − alpha.
        ax : matplotlib axes, optional
            For "effects", one for each effect.
        show : {"coef", "ape"}
            What "event" draws.

        Returns
        -------
        matplotlib axes, or an array of them for several effects
        """
        results = self.__skfe_results__()
        if kind == "effects":
            time_is_certain = self._settings.panel is not None or self._internals.fitted_design.history is not None
            return plots.plot_effects(results.fixed_effects, find_time_axes(results, time_is_certain), ax)
        require("kind", kind, one_of("coef", "ape", "event", "effects"))
        require("show", show, one_of("coef", "ape"))
        check(alpha=alpha)
        shown = show if kind == "event" else kind
        table = results.estimates(shown).tidy(alpha)
        label = f"{wording.AXIS_LABELS[shown]}, with {100 * (1 - alpha):g}% interval"
        if kind == "event":
            return plots.plot_events(event_paths(self._internals.fitted_design.spec.event_terms(), table), label, ax)
        return plots.plot_estimates({"": table}, label, ax)

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return self.__skfe_results__().coef.tidy(alpha=0.05).rename(columns=_MAKETABLES_COLUMNS)

    @property
    def __maketables_depvar__(self) -> str:
        return self.__skfe_results__().description.outcome

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self.__skfe_results__().fixed_effects) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        description = self.__skfe_results__().description
        return {"vcov_type": description.vcov, "clustervar": "+".join(description.clusters) or None}

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"n_used": "Observations used", "correction": "Bias correction"}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "n_used", "correction"]

    def __maketables_stat__(self, key: str) -> Any:
        results = self.__skfe_results__()
        criteria = results.description.criteria or {}
        statistics = {
            "N": results.n_obs,
            "n_used": results.n_obs_used,
            "ll": results.loglik,
            "aic": criteria.get("AIC"),
            "bic": criteria.get("BIC"),
            "correction": wording.correction(results),
            "se_type": wording.covariance(results, brief=True),
        }
        return statistics.get(key)
