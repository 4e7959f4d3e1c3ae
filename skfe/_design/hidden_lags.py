"""Recognises a column that the user lagged from the outcome by hand."""

import numpy as np

from skfe._data.frames import Frame
from skfe._data.labels import combine, read_grouping
from skfe._data.panel import as_columns
from skfe._design.design import Design

_ROWS, _LEAST_PAIRS = 20_000, 30


def find_ready_made_lag(design: Design, frame: Frame) -> str | None:
    """The name of a two-valued column that repeats the unit's previous outcome, if there is one.

    This is only a hint for a warning. It looks at the first units, and takes the order of the time's labels, or
    else of the rows, for the order of the periods.
    """
    if design.unit_name is None or not design.effects:
        return None
    candidates = [j for j in range(design.spec.n_regressors) if len(np.unique(design.columns[j][:200])) <= 2]
    if not candidates:
        return None

    def codes(name: str) -> np.ndarray:
        known = {effect.name: effect for effect in design.effects}
        if name in known:
            return known[name].codes
        return combine([read_grouping(frame, column) for column in as_columns(name, frame)]).codes[design.complete]

    unit, time = codes(design.unit_name), codes(design.time_name) if design.time_name else None
    rows = np.flatnonzero(unit <= unit.max() * _ROWS / len(unit))
    rows = rows[np.lexsort((rows if time is None else time[rows], unit[rows]))]
    later, earlier = rows[1:], rows[:-1]
    pairs = unit[later] == unit[earlier]
    if time is not None:
        pairs &= time[later] - time[earlier] == 1
    previous = design.y[earlier[pairs]]
    if min(np.count_nonzero(previous), np.count_nonzero(~previous)) < _LEAST_PAIRS / 3 or len(previous) < _LEAST_PAIRS:
        return None
    for j in candidates:
        column = design.columns[j][later[pairs]]
        if abs(np.mean((column == column.max()) == previous) - 0.5) > 0.495:
            return design.spec.columns[j].name
    return None
