"""Decides from a Dask frame's column names and types what to read and how to cut it, and refuses what cannot work."""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skfe._dask.survey import count_levels
from skfe._design.build import needs_whole_column
from skfe._design.data import shared_labels
from skfe._design.data.frames import Frame
from skfe._design.data.groupings import Columns, joined
from skfe._design.data.panel import name_panel, require_panel
from skfe._design.data.shared_labels import refuse_many_levels
from skfe._design.data.values import holds_numbers
from skfe._design.design import Request
from skfe._design.formula.compiler import compile_expression
from skfe._design.formula.evaluation import Numbers, evaluate
from skfe._design.formula.expressions import Expression, Scope
from skfe._design.formula.parsing import split_formula
from skfe._design.formula.spellings import unknown_name
from skfe._design.left_side import outcome_columns
from skfe._design.reading import compile_formula, name_clusters
from skfe.exceptions import FormulaError, SkfeError


class ShardingPlan(NamedTuple):
    columns: list[str]  # those to read
    shard_by: Columns  # empty if rows may go anywhere


def make_plan(data: Any, request: Request, y_name: str | None, sample_weight: str | None) -> ShardingPlan:
    """`y_name` is given if y was passed, and `sample_weight` if it names a column."""
    empty = Frame(data._meta)
    formula = split_formula(request.formula)
    panel = name_panel(request.panel, formula.effects, empty)
    clusters = name_clusters(request, formula, panel, empty)
    groupings = [*formula.effects, *clusters]
    weight_columns = {sample_weight} if sample_weight else set()
    outcome = formula.outcome or f"`{y_name}`"
    terms = compile_formula(request, formula, empty, outcome, [*groupings, *panel], weight_columns)
    for expression in terms.expressions.values():
        _require_row_by_row(expression, empty, request)

    names = [key.column for key in terms.inputs] + [name for columns in (*groupings, *panel) for name in columns]
    if y_name is None and formula.outcome is not None:
        _require_row_by_row(compile_expression(outcome, Scope(empty.known, request.context or {})), empty, request)
        names += outcome_columns(outcome, empty, request.context or {})
    for name in [*weight_columns, *(name for columns in groupings for name in columns)]:
        if name not in empty.known:
            raise unknown_name(name, empty.known, is_effect=True)
    columns = [name for name in dict.fromkeys([*empty.names, *empty.known]) if name in {*names, *weight_columns}]
    for name in columns:
        empty[name]  # refuses a name that two columns have

    needs_time = "lag(), lead() and diff()" if any(key.lag for key in terms.inputs) else request.needs_time
    unit_is_an_effect = set(panel.unit) in map(set, formula.effects)
    if needs_time:
        require_panel(panel, needs_time)
        if formula.effects and not unit_is_an_effect:
            raise FormulaError(
                f"On a Dask frame the unit must be an effect for {needs_time}. Put {joined(panel.unit)!r} right of the "
                "bar, or compute the lags as columns first."
            )
    counts: dict[Columns, float] = dict.fromkeys(groupings, 0)
    if len(counts) > 1:
        counts = count_levels(with_index_as_columns(data, columns), list(counts))
    if needs_time or (unit_is_an_effect and request.panel is not None and len(formula.effects) == 3):
        shard_by = panel.unit
    else:
        shard_by = max(formula.effects or clusters, key=counts.__getitem__, default=())
    for grouping, count in counts.items():
        if set(grouping) != set(shard_by):
            refuse_many_levels(int(0.98 * count), joined(grouping))  # the count is approximate
    if not request.is_dyadic:
        _refuse_many_cells(data, columns, {own: counts[own] for own in clusters}, shard_by)
    return ShardingPlan(columns, shard_by)


def _refuse_many_cells(data: Any, columns: list[str], clusters: dict[Columns, float], shard_by: Columns) -> None:
    """Errors that are clustered several ways need a sum for each combination of clusters too."""
    shared = {grouping: count for grouping, count in clusters.items() if set(grouping) != set(shard_by)}
    cells = tuple(dict.fromkeys(name for grouping in shared for name in grouping))
    may_be_many = math.prod(shared.values()) > shared_labels.MOST_SHARED_LEVELS
    if len(shared) > 1 and may_be_many and set(cells) != set(shard_by):
        count = count_levels(with_index_as_columns(data, columns), [cells])[cells]
        refuse_many_levels(int(0.98 * count), joined(cells))


def with_index_as_columns(data: Any, columns: list[str]) -> Any:
    """These columns, of which one may be the index. The index itself stays."""
    name = data.index.name
    if name in columns and name not in data.columns:
        data = data.map_partitions(lambda rows: rows.rename_axis(None).assign(**{name: rows.index}))
    return data[[name for name in columns if name in data.columns]]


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
    for inputs in (first, second):
        with suppress(SkfeError):  # the real values may do
            value = evaluate(expression, inputs, {}, request.context or {}, learn=True)
            found.append(pd.DataFrame(value.fields if isinstance(value, Numbers) else {"": value.data})[::2])
    if len(found) == 2 and not found[0].equals(found[1]):
        raise needs_whole_column(expression.source)
