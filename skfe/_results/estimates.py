"""Named estimates with their covariance, and the tests and intervals that follow."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skfe.exceptions import ParameterError

_TIDY_COLUMNS = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]


@dataclass(frozen=True)
class Estimates:
    """Coefficients, means of Δ, or functions of those."""

    values: pd.Series
    std_errors: pd.Series
    vcov: pd.DataFrame
    pivots: np.ndarray | None = None  # (draws, terms) of a bootstrap, whose percentiles make the intervals
    df: int | None = None  # of the t distribution; None is the normal one
    are_ratios: bool = False  # they are then tested against 1
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # by name, for those that have any

    @classmethod
    def without_covariances(cls, values: pd.Series, std_errors: pd.Series, df: int | None) -> "Estimates":
        return cls(values, std_errors, pd.DataFrame(np.diag(std_errors**2)), df=df)

    def tidy(self, alpha: float) -> pd.DataFrame:
        values = self.values.to_numpy()
        errors = self.std_errors.to_numpy()
        null = float(self.are_ratios)
        critical = special.ndtri(1 - alpha / 2) if self.df is None else special.stdtrit(self.df, 1 - alpha / 2)
        with np.errstate(all="ignore"):
            statistic, low, high = (values - null) / errors, values - critical * errors, values + critical * errors
            if self.are_ratios:  # the logarithm of a positive one is much closer to normal
                in_logs = errors / values
                of_logs = (
                    np.log(values) / in_logs,
                    values / np.exp(critical * in_logs),
                    values * np.exp(critical * in_logs),
                )
                statistic, low, high = np.where(values > 0, of_logs, (statistic, low, high))
        if self.df is not None:
            p_value = 2 * special.stdtr(self.df, -abs(statistic))
        elif self.pivots is None:
            p_value = 2 * special.ndtr(-abs(statistic))
        else:
            beyond_null = np.minimum((self.pivots <= null).sum(axis=0), (self.pivots >= null).sum(axis=0))
            p_value = np.minimum(2 * (beyond_null + 1) / (len(self.pivots) + 1), 1)
            low, high = np.quantile(self.pivots, [alpha / 2, 1 - alpha / 2], axis=0)
        table = np.column_stack([values, errors, statistic, p_value, low, high])
        for name, bounds in self.bounds.items():
            is_named = self.values.index == name
            table[is_named, -2:] = table[is_named, -2:].clip(*bounds)
        return pd.DataFrame(table, self.values.index, _TIDY_COLUMNS)

    def relabelled(self, index: pd.Index) -> "Estimates":
        vcov = pd.DataFrame(self.vcov.to_numpy(), index, index)
        return replace(self, values=self.values.set_axis(index), std_errors=self.std_errors.set_axis(index), vcov=vcov)

    def for_small_sample(self, df: int | None) -> "Estimates":
        """With the covariance times G/(G − 1), and tests by t(G − 1). With None they stay as they are."""
        if df is None:
            return self
        factor = (df + 1) / df
        return replace(self, std_errors=np.sqrt(factor) * self.std_errors, vcov=factor * self.vcov, df=df)

    def transformed(self, function: Callable[[np.ndarray], np.ndarray], index: pd.Index) -> "Estimates":
        """A function of the estimates, by the delta method or else from a bootstrap's draws.

        The function takes the estimates along the last axis, and must take complex numbers, since a tiny imaginary
        step gives its derivative without rounding.
        """
        values = self.values.to_numpy()
        is_unknown = self.std_errors.isna().to_numpy() | np.isnan(values)
        with np.errstate(all="ignore"):
            found = function(values)
            steps = 1e-20 * np.where(is_unknown, 1.0, self.std_errors)
            gradient = function(np.nan_to_num(values, nan=1.0) + np.diag(steps * 1j)).imag.T / steps
            vcov = gradient @ np.nan_to_num(self.vcov.to_numpy()) @ gradient.T
            pivots = None if self.pivots is None else function(self.pivots)
            if pivots is not None:
                vcov = np.atleast_2d(np.cov(pivots.T))
        lacking = (gradient != 0) @ is_unknown | ~(vcov.diagonal() > 0)
        vcov[lacking, :] = vcov[:, lacking] = np.nan
        errors = pd.Series(np.sqrt(vcov.diagonal()), index)
        return Estimates(pd.Series(found, index), errors, pd.DataFrame(vcov, index, index), pivots, self.df)

    def against_first(self, contrast: str) -> "Estimates":
        """Each later estimate's "difference" from the first, or its "ratio" to it."""
        index = self.values.index[1:]
        if contrast == "difference":
            return self.transformed(lambda values: values[..., 1:] - values[..., :1], index)
        cross_zero = self.pivots is not None and (self.pivots.min(axis=0) * self.pivots.max(axis=0) <= 0).any()
        base = replace(self, pivots=None) if cross_zero else self  # a ratio of draws near zero can be anything
        return replace(base.transformed(lambda values: values[..., 1:] / values[..., :1], index), are_ratios=True)

    def wald_test(self, R: np.ndarray, q: np.ndarray, n_clusters: int | None) -> pd.Series:
        """Test Rβ = q."""
        if n_clusters is not None and len(q) >= n_clusters:
            raise ParameterError(
                f"A test needs more clusters than restrictions, but there are {n_clusters} and {len(q)}. Test fewer "
                "restrictions at once, or cluster by something with more levels."
            )
        used = R.any(axis=0)  # another term's NaN must not spread
        R = R[:, used]
        gap = R @ self.values.to_numpy()[used] - q
        variance = R @ self.vcov.to_numpy()[np.ix_(used, used)] @ R.T
        is_unknown = np.isnan(gap).any() or self.std_errors[used].isna().any()
        statistic = np.nan if is_unknown else _squared_distance(gap, variance)
        if self.df is None:
            p_value = special.chdtrc(len(q), statistic)
        else:
            p_value = special.fdtrc(len(q), self.df, statistic / len(q))
        return pd.Series({"statistic": statistic, "df": len(q), "p_value": p_value})


def within(table: pd.DataFrame, low: Any, high: Any) -> pd.DataFrame:
    """A tidy table for estimates that have bounds. The interval of one beyond a bound moves to that bound with it."""
    moved = table.estimate.clip(low, high) - table.estimate
    columns = ["estimate", "conf_low", "conf_high"]
    return table.assign(**{name: (table[name] + moved).clip(low, high) for name in columns})


def _squared_distance(gap: np.ndarray, variance: np.ndarray) -> float:
    """gap′ V⁻¹ gap, taken in standard errors so that the terms' units do not matter."""
    if (variance.diagonal() > 0).all():
        scale = np.sqrt(variance.diagonal())
        correlation = variance / scale / scale[:, None]
        if np.linalg.matrix_rank(correlation, tol=1e-10) == len(gap):
            return gap / scale @ np.linalg.solve(correlation, gap / scale)
    raise ParameterError("These restrictions cannot be tested together: one is empty or follows from the others.")
