"""Runs refits in parallel."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from joblib import Parallel, delayed, effective_n_jobs

from skfe._threads import threads

Task = TypeVar("Task")
Value = TypeVar("Value")


@dataclass(frozen=True)
class Workers:
    """joblib's workers. If there are several, each keeps to one thread unless `n_threads` says otherwise."""

    n_jobs: int | None
    n_threads: int | None
    verbose: int

    def run(self, function: Callable[[Task], Value], tasks: Sequence[Task], *, n_rows: int, label: str) -> list[Value]:
        """Apply the function to each task, on a panel of that many rows. `label` names the progress bar."""
        n_threads = self.n_threads
        if n_threads is None and effective_n_jobs(self.n_jobs) > 1:
            n_threads = 1
        calls = (delayed(_on_threads)(function, task, n_threads, n_rows) for task in tasks)
        if not self.verbose:
            return Parallel(self.n_jobs)(calls)

        from tqdm.auto import tqdm  # in a notebook, the import alone probes for widgets

        return list(tqdm(Parallel(self.n_jobs, return_as="generator")(calls), label, len(tasks), unit="fit"))


def _on_threads(function: Callable[[Task], Value], task: Task, n_threads: int | None, n_rows: int) -> Value:
    with threads(n_threads, n_rows):
        return function(task)
