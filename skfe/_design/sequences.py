"""Recognises a column that the user lagged from the outcome by hand."""

import numpy as np

from skfe._data.frames import Frame
from skfe._data.groupings import Columns, read_grouping
from skfe._design.design import Design

_ROWS_TO_SEARCH = 20_000
_LEAST_PAIRS = 30
_LEAST_OF_EACH_OUTCOME = 10


def find_ready_made_lag(design: Design, frame: Frame) -> str | None:
    """The name of a two-valued column that repeats the unit's previous outcome, if there is one.

    This is only a hint for a warning. It looks at the first units, and takes the order of the time's labels, or
    else of the rows, for the order of the periods.
    """
    problem = design.problem
    if design.is_dynamic or not design.panel.unit or not design.blueprint.effects:
        return None
    candidates = [j for j, column in enumerate(problem.columns) if len(np.unique(column[:200])) <= 2]
    if not candidates:
        return None

    later, earlier = _successive_rows(design, frame)
    previous = problem.y[earlier] == 1
    rarer = min(np.count_nonzero(previous), np.count_nonzero(~previous))
    if len(previous) < _LEAST_PAIRS or rarer < _LEAST_OF_EACH_OUTCOME:
        return None
    for j in candidates:
        column = problem.columns[j][later]
        agreement = np.mean((column == column.max()) == previous)
        if agreement > 0.995 or agreement < 0.005:
            return design.spec.columns[j].name
    return None


def _successive_rows(design: Design, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
    """Rows of the first units, and the row before each."""

    def codes_of(columns: Columns) -> np.ndarray:
        for k, effect in enumerate(design.blueprint.effects):
            if effect.columns == columns:
                return design.problem.codes[k] - design.problem.bounds[k]
        return read_grouping(frame, columns).codes[design.complete]

    unit = codes_of(design.panel.unit)
    rows = np.flatnonzero(unit <= int(unit.max()) * _ROWS_TO_SEARCH / len(unit))
    time = codes_of(design.panel.time)[rows].astype(np.intp) if design.panel.time else rows
    order = np.lexsort((time, unit[rows]))
    rows = rows[order]
    follows = unit[rows[1:]] == unit[rows[:-1]]
    if design.panel.time:
        follows &= np.diff(time[order]) == 1
    return rows[1:][follows], rows[:-1][follows]
