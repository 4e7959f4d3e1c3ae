"""Decides what to read of a Dask frame and how to cut it, and refuses what cannot work.

That takes the columns' names and types, and a survey of the labels, which reads only the columns that it needs.
"""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd

from skfe._dask.partitions import select_columns
from skfe._design.build import needs_whole_column
from skfe._design.data import labels
from skfe._design.data.frames import Frame
from skfe._design.data.groupings import Columns, joined
from skfe._design.data.labels import refuse_many_levels
from skfe._design.data.panel import name_panel
from skfe._design.data.values import holds_numbers
from skfe._design.formula.compiler import compile_expression
from skfe._design.formula.evaluation import Numbers, evaluate
from skfe._design.formula.expressions import Expression, Scope
from skfe._design.roles import Request, assign_roles
from skfe.exceptions import FormulaError, SkfeError

_HASHES = 16_384  # of each grouping. Fewer levels are counted exactly, and more to within about 2 %.


class ShardingPlan(NamedTuple):
    columns: list[str]  # those to read
    shard_by: Columns  # empty if rows may go anywhere


def make_plan(data: Any, request: Request, y: Any, sample_weight: Any) -> ShardingPlan:
    empty = Frame(data._meta)
    formula = request.formula
    panel = name_panel(request.panel, formula.effects, empty)
    roles = assign_roles(request, formula, panel, empty, y, sample_weight)
    clusters, needs_time = roles.clusters, roles.needs_time
    groupings = [*formula.effects, *clusters]

    expressions = list(roles.terms.expressions.values())
    names = {key.column for key in roles.terms.inputs}.union(*groupings, *panel)
    if y is None:
        expressions.append(compile_expression(roles.outcome, Scope(empty.known, request.context or {})))
        names.update(key.column for key in expressions[-1].inputs)
    for expression in expressions:
        _require_row_by_row(expression, empty, request)
    if isinstance(sample_weight, str):
        empty.require(sample_weight)
        names.add(sample_weight)
    columns = [name for name in dict.fromkeys([*empty.names, *empty.known]) if name in names]
    for name in columns:
        empty[name]  # refuses a name that two columns have

    unit_is_an_effect = set(panel.unit) in map(set, formula.effects)
    if needs_time and formula.effects and not unit_is_an_effect:
        raise FormulaError(
            f"On a Dask frame the unit must be an effect for {needs_time}. Put {joined(panel.unit)!r} right of the "
            "bar, or compute the lags as columns first."
        )
    counts: dict[Columns, float] = dict.fromkeys(groupings, 0)
    if len(counts) > 1:
        counts = count_levels(select_columns(data, columns), list(counts))
    if needs_time or (unit_is_an_effect and request.panel is not None and len(formula.effects) == 3):
        shard_by = panel.unit
    else:
        shard_by = max(formula.effects or clusters, key=counts.__getitem__, default=())
    for grouping, count in counts.items():
        if set(grouping) != set(shard_by):
            refuse_many_levels(int(0.98 * count), joined(grouping))  # the count is approximate
    if not request.is_dyadic:
        _refuse_many_cells(data, columns, {cluster: counts[cluster] for cluster in clusters}, shard_by)
    return ShardingPlan(columns, shard_by)


def _refuse_many_cells(data: Any, columns: list[str], clusters: dict[Columns, float], shard_by: Columns) -> None:
    """Errors that are clustered several ways need a sum for each combination of clusters too."""
    shared = {grouping: count for grouping, count in clusters.items() if set(grouping) != set(shard_by)}
    cells = tuple(dict.fromkeys(name for grouping in shared for name in grouping))
    may_be_many = math.prod(shared.values()) > labels.MOST_SHARED_LEVELS
    if len(shared) > 1 and may_be_many and set(cells) != set(shard_by):
        count = count_levels(select_columns(data, columns), [cells])[cells]
        refuse_many_levels(int(0.98 * count), joined(cells))


def _require_row_by_row(expression: Expression, empty: Frame, request: Request) -> None:
    """On made-up numbers, every other row must keep its value when the rows between change.

    This only spares the wait for the shuffle. The shards check again, on the real rows.
    """
    columns = [key.column for key in expression.inputs]
    if expression.shows_a_column or not all(name not in empty.known or holds_numbers(empty[name]) for name in columns):
        return
    rng = np.random.default_rng(0)
    first = {key: rng.uniform(1, 2, 40) for key in expression.inputs}
    second = {key: np.where(np.arange(40) % 2, 3 * values, values) for key, values in first.items()}
    found = []

    def add_up(sums: Any) -> Any:
        """Stands for the sums over all shards, which are the same for both."""
        return (40, 60.0) if isinstance(sums, tuple) else 4.0

    for inputs in (first, second):
        with suppress(SkfeError):  # the real values may do
            value = evaluate(expression, inputs, {}, request.context or {}, learn=True, add_up=add_up)
            found.append(pd.DataFrame(value.fields if isinstance(value, Numbers) else {"": value.data})[::2])
    if len(found) == 2 and not found[0].equals(found[1]):
        raise needs_whole_column(expression.source)


def count_levels(data: Any, groupings: list[Columns]) -> dict[Columns, float]:
    """Roughly. Dask's own `nunique_approx` takes as long as the fit."""
    counts = []
    for columns in groupings:
        partitions = data[list(columns)].to_delayed()
        counts.append(dask.delayed(_count_from_hashes)([dask.delayed(_smallest_hashes)(rows) for rows in partitions]))
    return dict(zip(groupings, dask.compute(*counts)))


def _smallest_hashes(rows: pd.DataFrame) -> np.ndarray:
    hashes = np.sort(pd.util.hash_pandas_object(rows, index=False))
    return np.append(hashes[:1], hashes[1:][hashes[1:] > hashes[:-1]][: _HASHES - 1])


def _count_from_hashes(of_partitions: list[np.ndarray]) -> float:
    """The more levels there are, the closer their hashes lie."""
    hashes = np.unique(np.concatenate(of_partitions))
    if len(hashes) < _HASHES:
        return len(hashes)
    return _HASHES * 2.0**64 / float(hashes[_HASHES - 1])
