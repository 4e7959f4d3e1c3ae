"""What the meta-estimators share, and what they may ask of the estimator that they wrap."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

from sklearn.base import MetaEstimatorMixin
from sklearn.utils import Tags, get_tags

from skfe._design.design import Design, Request
from skfe._interface.base import PanelEstimator
from skfe._models.fixed_effects import FixedEffectsModel
from skfe._models.workers import Workers
from skfe.exceptions import ParameterError


class Switch(NamedTuple):
    """The hyperparameter that asks for an estimator's own correction, and the value that turns it off."""

    name: str
    off: Any


@dataclass(frozen=True)
class Recipe:
    """How to build an estimator's design once, and refit it many times."""

    request: Callable[[str | None], Request]  # of the kind of partial effects
    model: Callable[[Design], FixedEffectsModel]  # silent, and with "auto" meaning no correction
    correction: Switch


class Refittable(Protocol):
    """An estimator that a meta-estimator can wrap."""

    formula: str | None
    ape: str | None
    handle_unknown: str
    n_threads: int | None

    def __skfe_recipe__(self) -> Recipe:
        """Check the hyperparameters, and give the recipe."""


class Resampler(MetaEstimatorMixin, PanelEstimator):
    """Builds the wrapped estimator's design once, and refits on its rows. The wrapped estimator is only read."""

    _wraps: ClassVar[tuple[type, ...]]
    estimator: Refittable
    n_jobs: int | None
    verbose: int

    @property
    def _settings(self) -> Refittable:
        return self.estimator

    def _check_params(self) -> None:
        if not isinstance(self.estimator, self._wraps):
            allowed = " or a ".join(cls.__name__ for cls in self._wraps)
            raise ParameterError(f"estimator must be a {allowed}, not {self.estimator!r}.")
        super()._check_params()
        self._recipe()

    def _recipe(self) -> Recipe:
        return self.estimator.__skfe_recipe__()

    def _request(self, ape: str | None) -> Request:
        return self._recipe().request(ape)

    def _workers(self) -> Workers:
        return Workers(self.n_jobs, self.estimator.n_threads, self.verbose)

    def __sklearn_tags__(self) -> Tags:
        if isinstance(self.estimator, self._wraps):
            return get_tags(self.estimator)
        return super().__sklearn_tags__()
