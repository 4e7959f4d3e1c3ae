"""Tests, intervals and the partial effects of subgroups."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from skfe._arguments import check
from skfe._design.build import build_design
from skfe._formula.restrictions import read_restrictions
from skfe._interface.fitting import Fitting
from skfe._interface.subgroups import find_subgroups
from skfe._results.results import Results
from skfe._threads import threads
from skfe.exceptions import DataError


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
        """The columns conf_low and conf_high of :meth:`tidy`."""
        return self.tidy(kind, alpha)[["conf_low", "conf_high"]]

    def wald_test(self, restrictions: str | Sequence[str], kind: str = "coef") -> pd.Series:
        """Test linear restrictions jointly.

        Parameters
        ----------
        restrictions : str or list of str
            Such as ``"x1 = x2, x3 = 0"`` or ``"2 * lag(y) + C(g)[T.b] = 1"``. A term alone is tested against zero.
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
        R, q = read_restrictions(restrictions, list(estimates.values.index))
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
        results = self.__skfe_results__()
        check(alpha=alpha)
        self._check_params()
        frame = self._frame(data, reset=False)
        with threads(self._settings.n_threads, frame.n_rows):
            design = build_design(self._request(self._settings.ape or "auto"), frame, y, sample_weight)
            subgroups = None if by is None else find_subgroups(frame, by, design.complete)
            groups = [None] if subgroups is None else subgroups.masks
            refitted = self._estimate(design, self._internals.seed, groups)
        _require_same_fit(results, refitted.results)

        tables = [effects.tidy(alpha) for effects in refitted.group_effects]
        if subgroups is None:
            return tables[0].assign(n_obs=results.n_obs)
        tables = [table.assign(n_obs=np.count_nonzero(mask)) for table, mask in zip(tables, subgroups.masks)]
        return pd.concat(tables, keys=subgroups.labels, names=[*subgroups.labels.names, "term"])


def _require_same_fit(original: Results, repeated: Results) -> None:
    before = original.coef.values.to_numpy()
    now = repeated.coef.values.to_numpy()
    allowed = 1e-4 * np.nan_to_num(original.coef.std_errors.to_numpy()) + 1e-7 * abs(before)
    if repeated.n_obs != original.n_obs or len(now) != len(before) or (abs(now - before) > allowed).any():
        raise DataError(
            "partial_effects needs the estimation data, and this data gives another fit. Pass the same rows, y and "
            "sample_weight as to fit, with unchanged hyperparameters; choose subgroups with by=."
        )
