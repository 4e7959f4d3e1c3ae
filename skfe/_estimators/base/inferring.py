"""Tests, intervals, the partial effects of subgroups, and long-run effects."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.metaestimators import available_if

from skfe._core.arguments import check
from skfe._core.messages import listing, warn
from skfe._core.threads import threads
from skfe._design.build import build_design
from skfe._design.formula.restrictions import as_text, read_restrictions
from skfe._estimators.base.fitting import Fitting, needs_classifier
from skfe._models.subgroups import Averages, columns_named_by
from skfe._results.event_paths import with_periods_named
from skfe._results.results import Results
from skfe.exceptions import DataError, InferenceWarning


class Inferring(Fitting):
    def tidy(self, kind: str = "coef", alpha: float = 0.05) -> pd.DataFrame:
        """The estimates with their tests and intervals.

        Parameters
        ----------
        kind : {"coef", "ape"}
        alpha : float
            The intervals have the level 1 − alpha.

        Returns
        -------
        DataFrame
            One row for each term; the columns estimate, std_error, statistic, p_value, conf_low and conf_high.
        """
        check(alpha=alpha, kind=kind)
        return self.__skfe_results__().estimates(kind).tidy(alpha)

    def conf_int(self, alpha: float = 0.05, kind: str = "coef") -> pd.DataFrame:
        """The columns conf_low and conf_high of :meth:`tidy`.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 − alpha.
        kind : {"coef", "ape"}

        Returns
        -------
        DataFrame of shape (n_terms, 2)
        """
        return self.tidy(kind, alpha)[["conf_low", "conf_high"]]

    def wald_test(self, restrictions: str | Sequence[str], kind: str = "coef") -> pd.Series:
        """Test linear restrictions jointly.

        Parameters
        ----------
        restrictions : str or list of str
            Such as ``"x1 = x2, x3 = 0"`` or ``"2 * lag(y) + C(g)[T.b] = 1"``. A term alone is tested against zero.
            So are all periods of an ``i()`` term in a range, such as ``"year < 1983"`` or ``"-4 <= rel < 0"``.
        kind : {"coef", "ape"}

        Returns
        -------
        Series
            The χ² ``statistic``, its degrees of freedom ``df``, and the ``p_value``. With ``small_sample`` that is
            from the F distribution of ``statistic / df``.
        """
        check(kind=kind)
        results = self.__skfe_results__()
        estimates = results.estimates(kind)
        names = estimates.values.index
        text = with_periods_named(as_text(restrictions), self._internals.fitted_design.spec.event_terms(), names)
        R, q = read_restrictions(text, list(names))
        return estimates.wald_test(R, q, results.description.fewest_clusters)

    def partial_effects(
        self, data: Any, by: Any = None, *, y: Any = None, sample_weight: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Corrected average partial effects within subgroups of the estimation data.

        A fitted model keeps no data, so this repeats the fit, and checks that it gives the same coefficients.

        Parameters
        ----------
        data, y, sample_weight
            What was passed to :meth:`fit`, in any order of the rows.
        by : column name, list of names, or array of shape (n_rows,), optional
            The subgroups. Rows where it is missing form one of their own.
        alpha : float
            The intervals have the level 1 − alpha.

        Returns
        -------
        DataFrame
            As :meth:`tidy`, indexed by subgroup and term, with each subgroup's complete rows in ``n_obs``.
        """
        table, _ = self._effects_by(data, by, y, sample_weight, alpha, long_run=False)
        return table

    @available_if(needs_classifier)
    def long_run_effects(
        self, data: Any, by: Any = None, *, y: Any = None, sample_weight: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Corrected average effects on the probability at which the outcome settles, in a model with one lag of it.

        A partial effect holds last period's outcome fixed. These let a lasting change work through the lag as well.

        Parameters
        ----------
        data, by, y, sample_weight, alpha
            As for :meth:`partial_effects`.

        Returns
        -------
        DataFrame
            As from :meth:`partial_effects`, without the lag, and with the mean "long-run probability" in the last row.
        """
        table, refitted = self._effects_by(data, by, y, sample_weight, alpha, long_run=True)
        if refitted.doubtful_terms:
            warn(
                f"Do not trust these long-run effects: they build on {listing(refitted.doubtful_terms)}, which the fit "
                "doubts. See doubtful_terms_, and use CorrelatedRandomEffects or ConditionalLogit on a short panel.",
                InferenceWarning,
            )
        return table

    def _effects_by(
        self, data: Any, by: Any, y: Any, sample_weight: Any, alpha: float, *, long_run: bool
    ) -> tuple[pd.DataFrame, Results]:
        """The table of effects by subgroup, and the results of the repeated fit."""
        results = self.__skfe_results__()
        check(alpha=alpha)
        self._check_params()
        ape = self._settings.ape or "auto"
        seed = self._internals.seed
        if self._is_for_cluster(data):
            names = columns_named_by(by, list(data.columns))
            work = Averages(partial(clone(self)._estimate, seed=seed), by, alpha, long_run)
            table, refitted = self._source(data, y, sample_weight, ape).ask(work, further_columns=names)
        else:
            frame = self._frame(data, reset=False)
            with threads(self._settings.n_threads, frame.n_rows):
                design = build_design(self._request(ape), frame, y, sample_weight)
                table, refitted = Averages(partial(self._estimate, seed=seed), by, alpha, long_run)(frame, design)
        _require_same_fit(results, refitted)
        return table, refitted


def _require_same_fit(original: Results, repeated: Results) -> None:
    before = original.coef.values.to_numpy()
    now = repeated.coef.values.to_numpy()
    allowed = 1e-4 * np.nan_to_num(original.coef.std_errors.to_numpy()) + 1e-7 * abs(before)
    if repeated.n_obs != original.n_obs or len(now) != len(before) or (abs(now - before) > allowed).any():
        raise DataError(
            "These effects need the estimation data, and this data gives another fit. Pass the same rows, y and "
            "sample_weight as to fit, with unchanged hyperparameters; choose subgroups with by=."
        )
