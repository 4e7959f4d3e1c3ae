"""What the meta-estimators share, and what they may ask of the estimator that they wrap."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, Self

from sklearn.base import MetaEstimatorMixin
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import get_routing_for_object

from skfe._design.design import Design
from skfe._design.roles import Request
from skfe._estimators.base.fitting import Fitting
from skfe._estimators.base.panel_estimator import PanelEstimator
from skfe._families.family import Family
from skfe._models.fixed_effects import FixedEffectsModel
from skfe._models.notices import Topic
from skfe._models.resampling.workers import Workers
from skfe.exceptions import ParameterError


class Switch(NamedTuple):
    """The hyperparameter that asks for an estimator's own correction, and the value that turns it off."""

    name: str
    off: Any


@dataclass(frozen=True)
class Recipe:
    """How to build an estimator's design once, and refit it many times."""

    family: Family
    request: Callable[[str | None], Request]  # of the kind of partial effects
    model: Callable[[Design], FixedEffectsModel]  # silent, and with "auto" meaning no correction
    correction: Switch


class Refittable(Protocol):
    """An estimator that a meta-estimator can wrap."""

    formula: str | None
    context: Mapping[str, Any] | None
    ape: str | None
    handle_unknown: str
    n_threads: int | None

    def __skfe_recipe__(self) -> Recipe:
        """Check the hyperparameters, and give the recipe."""


class Wrapper(MetaEstimatorMixin, Fitting):
    """Builds the wrapped estimator's design once, and refits it many times.

    A fit keeps the wrapped estimator's hyperparameters too, so that later changes to that do not reach it.
    """

    _wraps: ClassVar[tuple[type, ...]]
    estimator: Refittable
    n_jobs: int | None
    verbose: int

    def set_params(self, **params: Any) -> Self:
        """Set hyperparameters. ``estimator__handle_unknown`` concerns prediction alone, and needs no new fit."""
        super().set_params(**params)
        if "estimator__handle_unknown" in params and hasattr(self, "_internals"):
            self._as_fitted()._settings.handle_unknown = params["estimator__handle_unknown"]
        return self

    def get_metadata_routing(self) -> Any:
        """What the wrapped estimator asks for, such as weights, unless a request is set on this one."""
        routing = super().get_metadata_routing()
        if isinstance(self.estimator, self._wraps):
            wrapped = get_routing_for_object(self.estimator)
            routing = get_routing_for_object(routing)  # a copy
            for method in ("fit", "score"):
                request = getattr(routing, method)
                for name, alias in getattr(wrapped, method).requests.items():
                    if request.requests.get(name) is None:
                        request.add_request(param=name, alias=alias)
        return routing

    @property
    def _settings(self) -> Refittable:
        return self.estimator

    def _check_params(self) -> None:
        if not isinstance(self.estimator, self._wraps):
            allowed = " or a ".join(cls.__name__ for cls in self._wraps)
            raise ParameterError(f"estimator must be a {allowed}, not {self.estimator!r}.")
        super()._check_params()
        self.estimator.__skfe_recipe__()

    def _recipe(self) -> Recipe:
        return self._settings.__skfe_recipe__()

    def _request(self, ape: str | None) -> Request:
        return self._recipe().request(ape)

    def _family(self) -> Family:
        return self._recipe().family

    def _workers(self) -> Workers:
        return Workers(self.n_jobs, self._settings.n_threads, self.verbose)


class Resampler(Wrapper, PanelEstimator):
    """Refits on rows or outcomes of the design, and has the wrapped estimator's attributes and methods."""

    _omits: ClassVar[tuple[Topic, ...]] = (Topic.LEFT_UNCORRECTED,)  # it corrects in its own way

    def __sklearn_tags__(self) -> Tags:
        if isinstance(self.estimator, self._wraps):
            return get_tags(self.estimator)
        return super().__sklearn_tags__()
