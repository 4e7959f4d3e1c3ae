"""The reporting methods that the estimators share, and their plug-in attributes for the maketables package."""

from typing import Any

import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skfe._report import plots, wording
from skfe._report.summary import summarise
from skfe._report.table import Report
from skfe.exceptions import ParameterError

_AXIS_LABELS = {"coef": "Coefficient", "ape": "Average partial effect"}
_MAKETABLES_COLUMNS = {"estimate": "b", "std_error": "se", "statistic": "t", "p_value": "p"}


class Reporting:
    """Reads `tidy`, the fitted attributes and the plain `_facts` of an estimator, and nothing else."""

    _facts: dict[str, Any]
    fixed_effects_: dict[str, pd.Series]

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
        check_is_fitted(self)
        return summarise(self, alpha)

    def plot(self: Any, kind: str = "coef", *, alpha: float = 0.05, ax: Any = None) -> Any:
        """Plot the estimates with their intervals, or the distribution of the fixed effects. Needs matplotlib.

        Parameters
        ----------
        kind : {"coef", "ape", "effects"}
        alpha : float
            The intervals have the level 1 − alpha.
        ax : matplotlib axes, optional
            For "effects", one for each effect.

        Returns
        -------
        matplotlib axes, or an array of them for several effects
        """
        check_is_fitted(self)
        if kind == "effects":
            return plots.plot_effects(self.fixed_effects_, ax)
        if kind not in _AXIS_LABELS:
            raise ParameterError(f"kind must be one of 'coef', 'ape', 'effects', not {kind!r}.")
        label = f"{_AXIS_LABELS[kind]}, with {100 * (1 - alpha):g}% interval"
        return plots.plot_estimates({"": self.tidy(kind, alpha)}, label, ax)

    @property
    def __maketables_coef_table__(self: Any) -> pd.DataFrame:
        return self.tidy().rename(columns=_MAKETABLES_COLUMNS | {"conf_low": "ci95l", "conf_high": "ci95u"})

    @property
    def __maketables_depvar__(self) -> str:
        return self._facts["outcome"]

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self.fixed_effects_) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": self._facts["vcov"], "clustervar": "+".join(self._facts["clusters"]) or None}

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"n_used": "Observations used", "correction": "Bias correction"}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "n_used", "correction"]

    def __maketables_stat__(self: Any, key: str) -> Any:
        return {
            "N": self.n_obs_,
            "n_used": self.n_obs_used_,
            "ll": getattr(self, "loglik_", None),
            "correction": wording.correction(self),
            "se_type": wording.covariance(self, brief=True),
        }.get(key)
