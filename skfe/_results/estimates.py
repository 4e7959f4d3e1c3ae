"""Named estimates with their covariance, and the tests and intervals that follow."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from skfe.exceptions import ParameterError

_TIDY_COLUMNS = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]


@dataclass(frozen=True)
class Estimates:
    """Coefficients or average partial effects."""

    values: pd.Series
    std_errors: pd.Series
    vcov: pd.DataFrame
    pivots: np.ndarray | None = None  # (draws, terms) of a bootstrap, whose percentiles make the intervals
    df: int | None = None  # of the t distribution; None is the normal one

    def tidy(self, alpha: float) -> pd.DataFrame:
        values = self.values.to_numpy()
        errors = self.std_errors.to_numpy()
        with np.errstate(divide="ignore", invalid="ignore"):
            statistic = values / errors
        if self.df is not None:
            p_value = 2 * special.stdtr(self.df, -abs(statistic))
            reach = special.stdtrit(self.df, 1 - alpha / 2) * errors
            low, high = values - reach, values + reach
        elif self.pivots is None:
            p_value = 2 * special.ndtr(-abs(statistic))
            reach = special.ndtri(1 - alpha / 2) * errors
            low, high = values - reach, values + reach
        else:
            beyond_zero = np.minimum((self.pivots <= 0).sum(axis=0), (self.pivots >= 0).sum(axis=0))
            p_value = np.minimum(2 * (beyond_zero + 1) / (len(self.pivots) + 1), 1)
            low, high = np.quantile(self.pivots, [alpha / 2, 1 - alpha / 2], axis=0)
        table = np.column_stack([values, errors, statistic, p_value, low, high])
        return pd.DataFrame(table, self.values.index, _TIDY_COLUMNS)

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


def _squared_distance(gap: np.ndarray, variance: np.ndarray) -> float:
    """gap′ V⁻¹ gap, taken in standard errors so that the terms' units do not matter."""
    if (variance.diagonal() > 0).all():
        scale = np.sqrt(variance.diagonal())
        correlation = variance / scale / scale[:, None]
        if np.linalg.matrix_rank(correlation, tol=1e-10) == len(gap):
            return gap / scale @ np.linalg.solve(correlation, gap / scale)
    raise ParameterError("These restrictions cannot be tested together: one is empty or follows from the others.")
