"""A Dask frame that was passed to `fit`: cuts it into one shard for each worker, and builds the design on each."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import pandas as pd
from dask.delayed import Delayed
from distributed import Client

from skfe._core.messages import counted, say
from skfe._core.shards import EmptyShard, Shards
from skfe._dask.lockstep import Finished, run_in_step
from skfe._dask.partitions import WEIGHT, Y, read_columns, require_column, with_arguments, with_common_categories
from skfe._dask.runs import JobResult
from skfe._dask.sharding_plan import make_plan
from skfe._dask.waiting import WorkerLost, connected, running_workers
from skfe._design.build import build_design
from skfe._design.data.frames import Frame
from skfe._design.data.groupings import Columns
from skfe._design.design import Design
from skfe._design.roles import Request
from skfe.exceptions import DataError, SkfeError

Value = TypeVar("Value")

_MOST_LOSSES = 5
_MOST_PIECES = 16  # of a shard


class Shard(NamedTuple):
    frame: Frame
    design: Design
    rows: pd.DataFrame  # the frame's columns, with y and the weights if those were passed apart


@dataclass(frozen=True)
class Source:
    """What was passed to `fit`."""

    data: Any
    y: Any
    sample_weight: Any
    request: Request
    n_threads: int | None
    verbose: int

    def run(self, work: Callable[[Shard], JobResult], further_columns: Sequence[str] = ()) -> tuple[Finished, Any]:
        """Do the same work on every shard. Also returns the input with just the columns that the shards have."""
        with connected() as client:
            running_workers(client)
            data, job = self._prepare(work, further_columns)
            shared = [name for name in data.columns if (name,) != job.request.shard_by]
            return self._run_until_done(client, with_common_categories(data, shared), job), data

    def _prepare(self, work: Callable[[Shard], JobResult], further_columns: Sequence[str]) -> tuple[Any, "_Job"]:
        y_name = None if self.y is None else require_column(self.y, "y").name
        weight_name = self.sample_weight if isinstance(self.sample_weight, str) else None
        self._say("Reading the Dask frame")
        plan = make_plan(self.data, self.request, self.y, weight_name)

        data = with_arguments(self.data, self.y, self.sample_weight)
        data = read_columns(data, [*plan.columns, *further_columns, Y, WEIGHT])
        return data, _Job(replace(self.request, shard_by=plan.shard_by), y_name, weight_name, work)

    def _run_until_done(self, client: Client, data: Any, job: "_Job") -> Finished:
        """Dask makes up for a worker that dies in the shuffle. After that, the fit begins again on the others."""
        most_shards = None
        losses = 0
        while losses < _MOST_LOSSES:
            n_shards = len(running_workers(client)[:most_shards])
            pieces = _cut(data, job.request.shard_by, n_shards)
            n_shards = min(n_shards, len(pieces))
            self._say(f"Shuffling it into {counted(n_shards, 'shard')}")
            try:
                return run_in_step(client, pieces, n_shards, job, self.n_threads)
            except EmptyShard:  # only in a panel of a few units
                most_shards = n_shards // 2
            except WorkerLost:
                losses += 1
                self._say("A worker was lost; beginning again")
        raise SkfeError(
            f"The fit lost a worker {_MOST_LOSSES} times. The usual cause is a lack of memory: see the workers' logs, "
            "and add workers or raise their memory_limit."
        )

    def ask(self, question: Callable[[Frame, Design], Value], further_columns: Sequence[str]) -> Value:
        """Run a function that gives the same in every shard."""
        finished, _ = self.run(lambda shard: JobResult(question(shard.frame, shard.design)), further_columns)
        return finished.values[0]

    def _say(self, message: str) -> None:
        if self.verbose:
            say(message)


@dataclass(frozen=True)
class _Job:
    request: Request
    y_name: Any
    weight_name: str | None
    work: Callable[[Shard], JobResult]

    def __call__(self, rows: pd.DataFrame, shards: Shards) -> JobResult:
        if not shards.have_rows(len(rows)):
            raise DataError("The data has no rows.")
        frame = Frame(
            pd.DataFrame({name: rows[name] for name in rows if name not in (Y, WEIGHT)}, copy=False), shards=shards
        )
        y = rows[Y].rename(self.y_name) if Y in rows else None
        design = build_design(self.request, frame, y, rows.get(WEIGHT, self.weight_name))
        return self.work(Shard(frame, design, rows))


def _cut(data: Any, shard_by: Columns, n_shards: int) -> list[Delayed]:
    """Pieces of whole units.

    The shards must fit in memory anyway, and there the shuffle by tasks takes half the time of Dask's default.
    """
    if shard_by and n_shards > 1:
        n_pieces = n_shards * min(math.ceil(data.npartitions / n_shards), _MOST_PIECES)
        data = data.shuffle(on=list(shard_by), npartitions=n_pieces, ignore_index=True, shuffle_method="tasks")
    return data.to_delayed()
