"""What all four estimators do alike: the stages in order, subgroup effects, and pickling."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_array, check_is_fitted

from skfe._arguments import check, draw_seed
from skfe._data.frames import Frame, read_vector
from skfe._design.build import Request, build_design
from skfe._design.design import Design
from skfe._estimators import persistence
from skfe._estimators.attributes import ape_names, fitted_attributes, labelled
from skfe._estimators.diagnostics import nothing_to_fit, warn_about_fit
from skfe._estimators.inference import Inferring, tidy_table
from skfe._estimators.models import Groups, Model, Result
from skfe._estimators.predicting import Predicting
from skfe._report.reporting import Reporting
from skfe._solve.mle import NothingToFit
from skfe._threads import threads
from skfe.exceptions import DataError, ParameterError


class PanelEstimator(Predicting, Inferring, Reporting, BaseEstimator):
    """A subclass says what to build (`_request`), which model that is (`_model`) and how to estimate it."""

    coef_: pd.Series
    feature_names_in_: np.ndarray
    n_features_in_: int
    _seed: int | None

    @property
    def _specification(self) -> Any:
        """The estimator whose hyperparameters describe the model: this one, or the one that it wraps."""
        return self

    def _request(self, ape: str | None) -> Request:
        raise NotImplementedError

    def _model(self, design: Design, frame: Frame) -> Model:
        raise NotImplementedError

    def _estimate(self, model: Model, groups: Groups, seed: int | None) -> Result:
        return model.estimate(groups)

    def _further_attributes(self, model: Model, result: Result, attributes: dict[str, Any]) -> dict[str, Any]:
        return {}

    def _check_params(self) -> None:
        check(**self.get_params(deep=False))

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : pandas or polars frame, pyarrow table, or array of shape (n_rows, n_columns)
            An array's columns are called x0, x1, … Rows with a missing value in a used column are dropped.
        y : array of shape (n_rows,), optional
            The outcome, with two values. By default the formula's left side in `X`.
        sample_weight : array of shape (n_rows,), optional
            Multiplies each row's log-likelihood, and weights the average partial effects.

        Returns
        -------
        self
        """
        self._check_params()
        ape, frame = self._specification.ape, self._frame(X, reset=True)
        seed = draw_seed(self.random_state) if hasattr(self, "random_state") else None
        with threads(self._specification.n_threads, frame.n_rows):
            model = self._model(build_design(self._request(ape), frame, y, sample_weight), frame)
            result = self._run(model, [None], seed)
            attributes = fitted_attributes(model, result, has_ape=ape is not None)
        attributes |= self._further_attributes(model, result, attributes)
        warn_about_fit(model, result, list(ape_names(model)[~model.identified(result.fit)]))

        for stale in [name for name in vars(self) if name.endswith("_") and not name.startswith("_")]:
            delattr(self, stale)
        self.__dict__.update(attributes, n_features_in_=frame.width, _seed=seed)
        if frame.named:
            self.feature_names_in_ = np.array(frame.names, object)
        return self

    def _run(self, model: Model, groups: Groups, seed: int | None) -> Result:
        try:
            return self._estimate(model, groups, seed)
        except NothingToFit as failure:
            raise nothing_to_fit(model.design, failure.separation) from None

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
        check_is_fitted(self)
        check(alpha=alpha)
        self._check_params()
        frame = self._frame(data, reset=False)
        with threads(self._specification.n_threads, frame.n_rows):
            design = build_design(self._request(self._specification.ape or "auto"), frame, y, sample_weight)
            labels, groups = _subgroups(frame, by, design.complete)
            model = self._model(design, frame)
            result = self._run(model, groups, self._seed)
        self._require_same_fit(result)
        names, known, tables = ape_names(model), model.identified(result.fit), []
        for g, group in enumerate(groups):
            estimate, errors, _ = labelled(names, known, result.ape[g], result.ape_vcov[g])
            draws = result.resamples["ape_pivots"][:, g, known] if "ape_pivots" in result.resamples else None
            size = len(design.y) if group is None else np.count_nonzero(group)
            tables.append(tidy_table(estimate, errors, alpha, draws).assign(n_obs=size))
        return tables[0] if labels is None else pd.concat(tables, keys=labels, names=[*labels.names, "term"])

    def _require_same_fit(self, result: Result) -> None:
        coef, errors = result.coef[result.fit.sample.basis.kept], self._estimates("coef")[1].to_numpy()
        same_size = len(result.fit.separation.keep) == vars(self)["n_obs_"] and len(coef) == len(self.coef_)
        if not same_size or (abs(coef - self.coef_.to_numpy()) > 1e-4 * errors + 1e-7 * abs(coef)).any():
            raise DataError(
                "partial_effects needs the estimation data, and this data gives another fit. Pass the same rows, y and "
                "sample_weight as to fit, with unchanged hyperparameters; choose subgroups with by=."
            )

    def _frame(self, X: Any, *, reset: bool) -> Frame:
        if self._specification.formula is None and not hasattr(X, "columns") and not isinstance(X, dict):
            X = check_array(X, ensure_all_finite=False, ensure_min_samples=2 if reset else 1, estimator=self)
        frame = Frame(X, None if reset else getattr(self, "feature_names_in_", None))
        if reset and not frame.n_rows:
            raise DataError("The data has no rows.")
        if not reset and not frame.named and frame.width != self.n_features_in_:
            expected = f"{type(self).__name__} is expecting {self.n_features_in_} features as input"
            raise DataError(f"X has {frame.width} features, but {expected}.")
        return frame

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        params = self.get_params(deep=False)
        return persistence.save(params, {name: value for name, value in vars(self).items() if name not in params})

    def __setstate__(self, state: dict[str, Any]) -> None:
        params, attributes = persistence.load(state)
        type(self).__init__(self, **params)  # a hyperparameter that is newer than the file gets its default
        self.__dict__.update(attributes)


def _subgroups(frame: Frame, by: Any, complete: np.ndarray) -> tuple[pd.Index | None, Groups]:
    """The subgroups' labels, and their masks over the complete rows."""
    if by is None:
        return None, [None]
    names = [by] if isinstance(by, str) else by
    if isinstance(names, list | tuple) and 0 < len(names) != frame.n_rows and all(isinstance(n, str) for n in names):
        keys = pd.DataFrame({name: frame[name] for name in names})
    elif np.ndim(by) == 1:
        keys = pd.DataFrame({getattr(by, "name", None) or "group": read_vector(by, "by", frame.n_rows)})
    else:
        raise ParameterError(f"by must be a column name, a list of names, or one value for each row, not {by!r}.")
    grouped = keys[complete].groupby(list(keys), dropna=False, observed=True)
    codes = grouped.ngroup().to_numpy()
    return grouped.size().index, [codes == g for g in range(grouped.ngroups)]
