"""Fitting, and keeping what was fitted."""

import copy
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.frozen import FrozenEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_array, check_is_fitted

from skfe._core.arguments import check, draw_seed, one_of, require
from skfe._core.messages import listing, warn
from skfe._core.threads import threads
from skfe._design.build import build_design
from skfe._design.data.frames import Frame, is_dask
from skfe._design.data.outcome import BinaryOutcome
from skfe._design.data.values import holds_numbers
from skfe._design.design import Design, FittedDesign
from skfe._design.fingerprint import take_fingerprint
from skfe._design.formula.learning import copy_of_data
from skfe._design.formula.parsing import Formula, split_formula
from skfe._design.roles import Request
from skfe._estimators.base.attributes import Coefficients, attributes_of, results_of
from skfe._estimators.base.public_path import SavedByPublicPath
from skfe._estimators.base.shared_help import with_shared_help
from skfe._families import LINKS
from skfe._families.family import Family
from skfe._models.design_checks import check_design
from skfe._models.frozen_fit import FrozenFit
from skfe._models.model import Fitted, Model, for_small_sample
from skfe._models.notices import Notice, Topic
from skfe._numerics.solve.steps import Control
from skfe._results.report.display import names_in
from skfe._results.results import Results
from skfe._results.storage import metadata_requests, persistence
from skfe._results.storage.internals import Internals
from skfe.exceptions import DataError, DataWarning, ParameterError

if TYPE_CHECKING:
    from skfe._dask.source import Source


_NEED_NO_FIT = ("handle_unknown", "n_threads", "n_jobs", "verbose")  # no estimate depends on these hyperparameters


@with_shared_help
class Fitting(BaseEstimator, metaclass=SavedByPublicPath):
    """A subclass names its `_family`, the design to build (`_request`) and the model to estimate on it (`_model`)."""

    _takes_dask: ClassVar[bool] = False  # whether `fit` does
    _work_per_row: ClassVar[int] = 1  # beside a fixed-effects fit's; it decides whether threads pay
    _omits: ClassVar[tuple[Topic, ...]] = ()  # the notices that do not hold for this estimator
    _instead_of_ready_made_lag = "Write {} in its place."

    coef_ = Coefficients()
    feature_names_in_: np.ndarray
    n_features_in_: int
    _internals: Internals

    def _formula(self) -> Formula:
        return split_formula(self._settings.formula, self._settings.context)

    def _request(self, ape: str | None) -> Request:
        settings = self._settings
        return Request(
            formula=self._formula(),
            panel=settings.panel,
            context=settings.context,
            ape=ape,
            cluster=settings.cluster,
            is_dyadic=settings.vcov == "dyadic",
            outcome_range=self._family().outcome_range,
        )

    def _design(self, frame: Frame, y: Any, sample_weight: Any, ape: str | None) -> Design:
        return build_design(self._request(ape), frame, y, sample_weight)

    def _family(self) -> Family:
        raise NotImplementedError

    def _control(self) -> Control:
        settings = self._settings
        solver = getattr(settings, "solver", "auto")
        return Control(solver, float(settings.tol), int(settings.max_iter), settings.verbose)

    def _model(self, design: Design, seed: int | None) -> Model:
        raise NotImplementedError

    def _further_attributes(self, fitted: Fitted) -> dict[str, Any]:
        """The fitted attributes that only this estimator has."""
        return {}

    def _check_params(self) -> None:
        params = self.get_params(deep=False)
        if "link" in params:
            require("link", params["link"], one_of(*LINKS))
        check(**params)

    @property
    def _settings(self) -> Any:
        """Where `formula`, `ape`, `n_threads` and the like are set: here, or on a wrapped estimator."""
        return self

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : pandas, polars or Dask frame, pyarrow table, or array of shape (n_rows, n_columns)
            An array's columns are called x0, x1, … Rows with a missing value in a used column are dropped. A Dask
            frame is fitted on the cluster, by :class:`BinaryChoiceFE` and :class:`PoissonFE`.
        y : array of shape (n_rows,)
            The outcome. By default the formula's left side in `X`.
        sample_weight : column name or array of shape (n_rows,)
            Multiplies each row's log-likelihood, and weights every mean or quantile over the rows. Unless the errors
            are robust or clustered, they take a weight for that many repeated rows.

        Returns
        -------
        self
        """
        self._check_params()
        seed = draw_seed(self.random_state) if hasattr(self, "random_state") else None
        if self._takes_dask and self._is_for_cluster(X, reset=True):
            from skfe._dask.fit_on_shards import fit_on_shards

            frame = Frame(X._meta)
            source = self._source(X, y, sample_weight, self._settings.ape)
            fitted_design, fitted = fit_on_shards(source, partial(clone(self)._check_and_estimate, seed=seed))
        else:
            frame = self._frame(X, reset=True)
            with threads(self._settings.n_threads, frame.n_rows * self._work_per_row):
                design = self._design(frame, y, sample_weight, self._settings.ape)
                fitted_design, fitted = self._check_and_estimate(frame, design, seed)
        if y is not None and fitted_design.has_classes and not is_classifier(self):
            _warn_unless_zero_and_one(fitted_design.classes)
        self._keep(frame, fitted_design, fitted, seed)
        return self

    def _is_for_cluster(self, X: Any, *, reset: bool = False) -> bool:
        """Whether a Dask frame stays where it is. If not, it is collected.

        It stays for a new fit whose formula names its columns, and for a model that was fitted so.
        """
        if not is_dask(X):
            return False
        if not reset:
            return not isinstance(vars(self).get("sample_mask_", np.empty(0)), np.ndarray)
        names = [str(name) for j, name in enumerate(getattr(X, "columns", [])) if name not in (j, f"x{j}")]
        return any(map(self._formula().mentions, names))

    def _source(self, X: Any, y: Any, sample_weight: Any, ape: str | None) -> "Source":
        from skfe._dask.source import Source

        settings = self._settings
        if settings.solver != "auto" or settings.vcov == "leverage":
            raise ParameterError(
                "solver='pyhdfe' and vcov='leverage' need all rows in one place. On a Dask frame use solver='auto' and "
                "vcov='cluster', or collect the frame with .compute()."
            )
        return Source(X, y, sample_weight, self._request(ape), settings.n_threads, settings.verbose)

    def _check_and_estimate(self, frame: Frame, design: Design, seed: int | None) -> tuple[FittedDesign, Any]:
        """The path of every fit, also in a shard. A subclass may estimate in its own way, but cannot skip a check."""
        self._tell(check_design(design, self._family(), self._instead_of_ready_made_lag))
        fitted_design = replace(design.fitted_design, fingerprint=take_fingerprint(design))
        fitted = self._estimate(frame, design, seed)
        self._tell(fitted.notices)
        return fitted_design, fitted

    def _tell(self, notices: Iterable[Notice]) -> None:
        for notice in notices:
            if notice.topic not in self._omits:
                warn(notice.message, notice.topic.category)

    def _estimate(self, frame: Frame, design: Design, seed: int | None) -> Any:
        """What `_keep` takes, with the `notices` for the user."""
        fitted = self._model(design, seed).estimate(groups=[None])
        return for_small_sample(fitted) if self._settings.small_sample else fitted

    def _keep(self, frame: Frame, fitted_design: FittedDesign, fitted: Any, seed: int | None) -> None:
        results = fitted.results
        attributes = attributes_of(results) | self._further_attributes(fitted)
        if is_classifier(self):
            attributes["classes_"] = fitted_design.classes.classes
        self._set_attributes(frame, attributes)
        self._internals = Internals(
            params=self._copy_of_params(),
            fitted_design=fitted_design,
            predictors=fitted.predictors,
            description=results.description,
            seed=seed,
            coef_pivots=results.coef.pivots,
            ape_pivots=None if results.ape is None else results.ape.pivots,
            ancillary=results.ancillary,
            by_cell=fitted.by_cell,
        )

    def _copy_of_params(self) -> dict[str, Any]:
        """The hyperparameters, beyond the reach of later changes. Of a context, only what the formula names."""
        params = self.get_params(deep=False)
        if params.get("context") is not None:
            mentions = self._formula().mentions
            params["context"] = {name: value for name, value in params["context"].items() if mentions(str(name))}
        if "estimator" in params:
            params["estimator"] = params["estimator"]._unfitted(params["estimator"]._copy_of_params())
        return copy_of_data(params)

    def _unfitted(self, params: dict[str, Any]) -> Self:
        """A twin with these hyperparameters. Unlike a clone it copies nothing, and so costs next to nothing."""
        twin = object.__new__(type(self))
        own = {name: value for name, value in vars(self).items() if not name.endswith("_") and name != "_internals"}
        twin.__dict__.update(own | params)
        return twin

    def _as_fitted(self) -> Self:
        """A twin with the hyperparameters of the fit. After the fit, all settings are read from this."""
        check_is_fitted(self)
        params = self._internals.params
        return self._unfitted({name: value for name, value in params.items() if name not in _NEED_NO_FIT})

    def _frozen_fit(self) -> FrozenFit:
        """For the methods that take the estimation data."""
        twin, internals = self._as_fitted(), self._internals
        return FrozenFit(
            results=self._results(),
            fingerprint=internals.fitted_design.fingerprint,
            build_design=twin._design,
            model=partial(twin._model, seed=internals.seed),
        )

    def _results(self) -> Any:
        """Without the mask of the rows, which need not travel to a cluster."""
        return replace(self.__skfe_results__(), sample_mask=None)

    def _known_names(self) -> list[str]:
        """What the labels and patterns of a table or plot may refer to: the fit's terms, and the data's columns."""
        names = [*names_in(self._results()), *getattr(self, "feature_names_in_", [])]
        for term in self._internals.fitted_design.spec.event_terms():
            names += [term.label, term.variable, term.treatment]
        return names

    def _set_attributes(self, frame: Frame, attributes: dict[str, Any]) -> None:
        for name in list(vars(self)):
            if name.endswith("_") and not name.startswith("_"):  # of an earlier fit
                delattr(self, name)
        self.__dict__.update(attributes)
        self.n_features_in_ = frame.width
        if frame.named:
            self.feature_names_in_ = np.array(frame.names, object)

    def __skfe_results__(self) -> Results:
        """The results of the fit, for reports."""
        check_is_fitted(self)
        return results_of(self, self._internals)

    def _frame(self, X: Any, *, reset: bool) -> Frame:
        """The caller's data: for a new fit if `reset`, else for the fitted model."""
        if self._is_for_cluster(X, reset=reset):
            raise DataError(
                f"{type(self).__name__} cannot do this on a Dask frame. BinaryChoiceFE and PoissonFE can fit one, "
                "predict and score it, and give its margins. For the rest, collect the frame or a sample of its units "
                "with .compute()."
            )
        if is_dask(X) and (reset or not self._knows_columns_of(X)):
            X = pd.DataFrame(np.asarray(X)) if X.ndim == 2 else np.asarray(X)
        formula = (self if reset else self._as_fitted())._settings.formula
        if formula is None and not hasattr(X, "columns") and not isinstance(X, dict):
            X = check_array(X, ensure_all_finite=False, ensure_min_samples=2 if reset else 1, estimator=self)
        if reset:
            frame = Frame(X)
            if not frame.n_rows:
                raise DataError("The data has no rows.")
            return frame
        frame = Frame(X, default_names=getattr(self, "feature_names_in_", None))
        if not frame.named and frame.width != self.n_features_in_:
            expected = f"{type(self).__name__} is expecting {self.n_features_in_} features as input"
            raise DataError(f"X has {frame.width} features, but {expected}.")
        return frame

    @contextmanager
    def _predicting(self, X: Any) -> Iterator[tuple[Frame, str]]:
        """The rows to predict and the rule for their unseen levels, while the threads for that work are running."""
        settings = self._as_fitted()._settings
        check(handle_unknown=settings.handle_unknown)
        frame = self._frame(X, reset=False)
        with threads(settings.n_threads, max(frame.n_rows, vars(self)["n_obs_"])):
            yield frame, settings.handle_unknown

    def _knows_columns_of(self, X: Any) -> bool:
        """Whether a Dask frame is read by its names. A model of an array reads other names than x0, x1, … by place."""
        by_place = {f"x{j}" for j in range(self.n_features_in_)}
        return hasattr(self, "feature_names_in_") or by_place <= set(getattr(X, "columns", []))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __sklearn_clone__(self) -> Self:
        """As scikit-learn clones, except that the modules of a context are shared, since they cannot be copied."""
        context = getattr(self, "context", None)
        if not isinstance(context, Mapping):
            return super().__sklearn_clone__()
        stripped = object.__new__(type(self))
        stripped.__dict__.update(vars(self), context=None)
        modules = {id(value): value for value in context.values() if isinstance(value, ModuleType)}
        return clone(stripped).set_params(context=copy.deepcopy(context, memo=modules))

    def __getstate__(self) -> dict[str, Any]:
        params = self.get_params(deep=False)
        attributes = {name: value for name, value in vars(self).items() if name not in params}
        internals = attributes.pop("_internals", None)
        if metadata_requests.ATTRIBUTE in attributes:
            attributes[metadata_requests.ATTRIBUTE] = metadata_requests.write_requests(self._metadata_request)
        if is_dask(attributes.get("sample_mask_")):  # it lives on the cluster
            attributes["sample_mask_"] = None
        n_threads = None if internals is None else self._as_fitted()._settings.n_threads
        with threads(n_threads, attributes.get("n_obs_", 0)):  # the parameters of prediction may be yet to be found
            return persistence.save(persistence.Contents(params, attributes, internals))

    def __setstate__(self, state: dict[str, Any]) -> None:
        contents = persistence.load(state)
        type(self).__init__(self, **contents.params)  # a hyperparameter that is newer than the file gets its default
        for name, value in persistence.AS_BEFORE.items():
            if hasattr(self, name) and name not in contents.params:
                setattr(self, name, value)
        if metadata_requests.ATTRIBUTE in contents.attributes:
            metadata_requests.restore_requests(self, contents.attributes.pop(metadata_requests.ATTRIBUTE))
        self.__dict__.update(contents.attributes)
        if contents.internals is not None:  # a file may be older than the record of the fit's hyperparameters, too
            self._internals = replace(
                contents.internals, params=self.get_params(deep=False) | contents.internals.params
            )


def unfrozen(estimator: Any) -> Any:
    """The estimator within scikit-learn's FrozenEstimator, or else the one given."""
    while isinstance(estimator, FrozenEstimator):
        estimator = estimator.estimator
    return estimator


def needs_classifier(estimator: Any) -> bool:
    """For `available_if`, which shows this reason above its own error."""
    if not is_classifier(estimator):
        raise AttributeError(
            f"This is for models of a binary outcome's probability. {type(estimator).__name__} is a regressor here: "
            "predict() gives the outcome's mean, and partial_effects() the effects on that."
        )
    return True


def _warn_unless_zero_and_one(outcome: BinaryOutcome) -> None:
    """Whoever passes y to a regressor may well hold its predictions against y."""
    if holds_numbers(outcome.values) and outcome.values.tolist() != [0, 1]:
        warn(
            f"y holds {listing(outcome.values)}, but the model codes them 0 and 1 and predicts the probability of "
            f"{listing(outcome.values[1:])}. score() allows for that; scikit-learn's scorers do not. Recode y.",
            DataWarning,
        )
