"""Lets scikit-learn's feature selectors read `coef_`.

RFE and SelectFromModel take `coef_` to hold one number for each column of X, by position, and offer an estimator no way
to say otherwise. Ours holds one for each term: an intercept comes first, a dropped term is absent, and a category has
several. Programs rely on that, so it stays, and the selectors alone are given the form that they expect.
"""

import inspect
from typing import Any

import numpy as np
import pandas as pd

from skfe._design.formula.spec import Spec


class Coefficients:
    """The attribute `coef_`."""

    def __get__(self, estimator: Any, owner: type | None = None) -> Any:
        if estimator is None or "coef_" not in vars(estimator):
            raise AttributeError("coef_ is there only after the fit.")
        coef = vars(estimator)["coef_"]
        if not _is_read_by_a_selector():
            return coef
        names = getattr(estimator, "feature_names_in_", [f"x{j}" for j in range(estimator.n_features_in_)])
        return _by_feature(coef, estimator._internals.fitted_design.spec, list(names))

    def __set__(self, estimator: Any, coef: pd.Series) -> None:
        vars(estimator)["coef_"] = coef

    def __delete__(self, estimator: Any) -> None:
        del vars(estimator)["coef_"]


def _is_read_by_a_selector() -> bool:
    reader = inspect.currentframe()
    for _ in range(2):  # this function, then __get__
        reader = reader.f_back if reader else None
    return reader is not None and reader.f_globals.get("__name__", "").startswith("sklearn.feature_selection.")


def _by_feature(coef: pd.Series, spec: Spec, features: list[str]) -> np.ndarray:
    """For each feature, the largest absolute coefficient of the terms that use it, or zero."""
    sizes = dict.fromkeys(features, 0.0)
    for column in spec.columns:
        used = {key.column for f in column.factors for key in spec.expressions[f].inputs}
        for name in used.intersection(sizes):
            sizes[name] = max(sizes[name], np.nan_to_num(np.abs(coef.get(column.name, 0.0))).max())
    return np.array(list(sizes.values()))
