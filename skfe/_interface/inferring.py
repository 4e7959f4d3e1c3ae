"""Tests, intervals, the partial effects of subgroups, and long-run effects."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.metaestimators import available_if

from skfe._arguments import check
from skfe._data.frames import Frame
from skfe._design.build import build_design
from skfe._design.design import Design
from skfe._design.long_run import in_the_long_run
from skfe._formula.restrictions import as_text, read_restrictions
from skfe._interface.events import with_periods_named
from skfe._interface.fitting import Fitting, needs_classifier
from skfe._interface.subgroups import find_subgroups
from skfe._messages import listing, warn
from skfe._results.results import Results
from skfe._shards import count_true
from skfe._threads import threads
from skfe.exceptions import DataError, InferenceWarning, ParameterError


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
        text = with_periods_named(as_text(restrictions), self._internals.blueprint.spec.event_terms(), names)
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
            names = [by] if isinstance(by, str) else by or []
            if not isinstance(names, list | tuple) or not set(names) <= set(data.columns):
                raise ParameterError(f"With a Dask frame, by must name one or more of its columns, not {by!r}.")
            work = _Refit(clone(self), seed, by, alpha, long_run)
            table, refitted = self._source(data, y, sample_weight, ape).ask(work, further_columns=names)
        else:
            frame = self._frame(data, reset=False)
            with threads(self._settings.n_threads, frame.n_rows):
                design = build_design(self._request(ape), frame, y, sample_weight)
                table, refitted = _Refit(self, seed, by, alpha, long_run)(frame, design)
        _require_same_fit(results, refitted)
        return table, refitted


@dataclass(frozen=True)
class _Refit:
    """Repeats a fit for the effects in subgroups. It gives their table, and results with nothing by row or level."""

    estimator: Fitting
    seed: int | None
    by: Any
    alpha: float
    long_run: bool

    def __call__(self, frame: Frame, design: Design) -> tuple[pd.DataFrame, Results]:
        if self.long_run:
            design = in_the_long_run(design)
        subgroups = None if self.by is None else find_subgroups(frame, self.by, design.complete)
        fitted = self.estimator._estimate(design, self.seed, [None] if subgroups is None else subgroups.masks)
        results = replace(fitted.results, sample_mask=None, fixed_effects={})
        if self.long_run:
            _require_the_lag(design, results)

        tables = [effects.tidy(self.alpha) for effects in fitted.group_effects]
        if subgroups is None:
            return tables[0].assign(n_obs=results.n_obs), results
        tables = [table.assign(n_obs=count_true(mask)) for table, mask in zip(tables, subgroups.masks)]
        return pd.concat(tables, keys=subgroups.labels, names=[*subgroups.labels.names, "term"]), results


def _require_the_lag(design: Design, results: Results) -> None:
    names = [design.spec.columns[j].name for j in design.spec.dynamic_columns]
    lacking = [name for name in names if name in results.dropped_terms or np.isnan(results.coef.values.get(name, 0))]
    if lacking:
        raise DataError(f"Long-run effects need the coefficient of {listing(lacking)}, which the fit did not identify.")


def _require_same_fit(original: Results, repeated: Results) -> None:
    before = original.coef.values.to_numpy()
    now = repeated.coef.values.to_numpy()
    allowed = 1e-4 * np.nan_to_num(original.coef.std_errors.to_numpy()) + 1e-7 * abs(before)
    if repeated.n_obs != original.n_obs or len(now) != len(before) or (abs(now - before) > allowed).any():
        raise DataError(
            "These effects need the estimation data, and this data gives another fit. Pass the same rows, y and "
            "sample_weight as to fit, with unchanged hyperparameters; choose subgroups with by=."
        )
