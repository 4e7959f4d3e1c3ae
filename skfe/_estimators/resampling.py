"""What the meta-estimators share: the wrapped estimator, and refits in parallel."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeVar

from joblib import Parallel, delayed, effective_n_jobs
from sklearn.base import MetaEstimatorMixin
from sklearn.utils import Tags, get_tags

from skfe._data.frames import Frame
from skfe._design.build import Request
from skfe._design.design import Design
from skfe._estimators.base import PanelEstimator
from skfe._estimators.models import Model
from skfe._threads import threads
from skfe.exceptions import ParameterError

Task = TypeVar("Task")
Value = TypeVar("Value")


class Resampler(MetaEstimatorMixin, PanelEstimator):
    """Builds the wrapped estimator's design once, and refits on its rows. The wrapped estimator is only read."""

    _wraps: ClassVar[tuple[type, ...]]
    estimator: Any
    n_jobs: int | None
    verbose: int

    @property
    def _specification(self) -> Any:
        return self.estimator

    def _check_params(self) -> None:
        if not isinstance(self.estimator, self._wraps):
            allowed = " or a ".join(cls.__name__ for cls in self._wraps)
            raise ParameterError(f"estimator must be a {allowed}, not {self.estimator!r}.")
        super()._check_params()
        self._specification._check_params()

    def _request(self, ape: str | None) -> Request:
        return self.estimator._request(ape)

    def _model(self, design: Design, frame: Frame) -> Model:
        return self.estimator._model(design, frame, resampled=True)

    def _refit(self, model: Model, function: Callable[[Task], Value], tasks: Sequence[Task], label: str) -> list[Value]:
        """Run the tasks through joblib. With several workers, each keeps to one thread unless told otherwise."""
        n_threads = self.estimator.n_threads or (None if effective_n_jobs(self.n_jobs) == 1 else 1)
        parallel = Parallel(self.n_jobs, return_as="generator" if self.verbose else "list")
        results = parallel(delayed(_on_threads)(function, task, n_threads, len(model.design.y)) for task in tasks)
        if self.verbose:
            from tqdm.auto import tqdm  # in a notebook, the import alone probes for widgets

            results = tqdm(results, label, len(tasks), unit="fit")
        return list(results)

    def __sklearn_tags__(self) -> Tags:
        return get_tags(self.estimator) if isinstance(self.estimator, self._wraps) else super().__sklearn_tags__()


def _on_threads(function: Callable[[Task], Value], task: Task, n_threads: int | None, n_rows: int) -> Value:
    with threads(n_threads, n_rows):
        return function(task)
