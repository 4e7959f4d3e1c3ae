"""Tests and intervals from the fitted attributes."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic.utils.constraints import LinearConstraints
from scipy import special
from sklearn.utils.validation import check_is_fitted

from skfe._arguments import check
from skfe._messages import listing
from skfe.exceptions import ParameterError


def tidy_table(estimate: pd.Series, errors: pd.Series, alpha: float, draws: np.ndarray | None = None) -> pd.DataFrame:
    """Normal tests and intervals or, given bootstrap `draws` of the estimate, percentile ones."""
    value, error = estimate.to_numpy(), errors.to_numpy()
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = value / error
    if draws is None:
        p_value, reach = 2 * special.ndtr(-abs(statistic)), special.ndtri(1 - alpha / 2) * error
        low, high = value - reach, value + reach
    else:
        beyond = np.minimum((draws <= 0).sum(axis=0), (draws >= 0).sum(axis=0))
        p_value = np.minimum(2 * (beyond + 1) / (len(draws) + 1), 1)
        low, high = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0)
    columns = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
    return pd.DataFrame(np.column_stack([value, error, statistic, p_value, low, high]), estimate.index, columns)


class Inferring:
    """The methods that test the coefficients and the average partial effects."""

    def _estimates(self, kind: str) -> tuple[pd.Series, pd.Series, pd.DataFrame]:
        check_is_fitted(self)
        check(kind=kind)
        names = ("coef_", "std_errors_", "vcov_") if kind == "coef" else ("ape_", "ape_std_errors_", "ape_vcov_")
        estimate, errors, vcov = (getattr(self, name) for name in names)
        if estimate is None:
            raise ParameterError("This model was fitted with ape=None, so it has no partial effects.")
        return estimate, errors, vcov

    def _draws(self, kind: str) -> np.ndarray | None:
        return None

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
        check(alpha=alpha)
        estimate, errors, _ = self._estimates(kind)
        return tidy_table(estimate, errors, alpha, self._draws(kind))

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
            The χ² ``statistic``, its degrees of freedom ``df``, and the ``p_value``.
        """
        estimate, _, vcov = self._estimates(kind)
        R, q = _read_restrictions(restrictions, list(estimate.index))
        used = R.any(axis=0)  # a jackknife's NaN for another term must not spread
        R, V = R[:, used], vcov.to_numpy()[np.ix_(used, used)]
        gap, variance = R @ estimate.to_numpy()[used] - q, R @ V @ R.T
        scale = np.sqrt(variance.diagonal())
        if np.isnan(gap).any():
            statistic = np.nan
        elif not (scale > 0).all() or np.linalg.matrix_rank(variance / scale / scale[:, None], 1e-10) < len(q):
            raise ParameterError(
                "These restrictions cannot be tested together: one is empty or follows from the others."
            )
        else:
            statistic = gap / scale @ np.linalg.solve(variance / scale / scale[:, None], gap / scale)
        return pd.Series({"statistic": statistic, "df": len(q), "p_value": special.chdtrc(len(q), statistic)})


def _read_restrictions(restrictions: Any, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """R and q of Rβ = q. Terms are swapped for plain names first, since theirs may hold any operator."""
    parts = [restrictions] if isinstance(restrictions, str) else restrictions
    if not isinstance(parts, list | tuple) or not all(isinstance(part, str) for part in parts):
        raise ParameterError(f"restrictions must be text, such as 'x1 = x2, x3 = 0', not {restrictions!r}.")
    text = ", ".join(parts)
    order = sorted(range(len(names)), key=lambda j: -len(names[j]))
    spellings = [r"\s*".join(map(re.escape, re.findall(r"\w+|\S", names[j]))) for j in order]
    terms = "|".join(f"(?P<t{j}>`?{spelling}`?)" for j, spelling in zip(order, spellings))
    pattern = (
        rf"(?<![\w.])(?:{terms}{'|' * bool(terms)}(?P<number>[\d.]+[eE][-+]?\d+)|(?P<other>[^\W\d][\w.]*))(?![\w.])"
    )

    def plain(found: re.Match[str]) -> str:
        if found.lastgroup == "other":
            raise ParameterError(f"The restrictions name {found[0]!r}, which is not among {listing(names, 12)}.")
        return np.format_float_positional(float(found[0])) if found.lastgroup == "number" else str(found.lastgroup)

    # formulaic reads '= -1' as one unknown operator
    plain_text = re.sub(r"([=,]|^)\s*-", r"\1 0 -", re.sub(pattern, plain, text)).replace("==", "=")
    try:
        parsed = LinearConstraints.from_spec(plain_text, [f"t{j}" for j in range(len(names))])
    except Exception:  # the parser raises many kinds
        parsed = None
    if parsed is None or not parsed.n_constraints:
        raise ParameterError(f"Cannot read {text!r} as linear restrictions, such as 'x1 = x2, 2 * x3 = 1'.")
    return parsed.constraint_matrix.astype(float), parsed.constraint_values.astype(float)
