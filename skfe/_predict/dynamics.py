"""The index as a function of the lagged outcomes, and outcomes drawn from it period by period."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skfe._formula.evaluation import Inputs
from skfe._formula.expressions import Input
from skfe._formula.spec import Spec, refuse_infinite


@dataclass(frozen=True)
class Index:
    """x′β on chosen rows, in two parts: the columns that use a lagged outcome, and the others."""

    spec: Spec
    coef: np.ndarray
    inputs: Inputs

    @cached_property
    def _dynamic_columns(self) -> list[int]:
        return self.spec.columns_using(self.spec.factors_using(self.spec.outcome_lags))

    def static(self, rows: np.ndarray) -> np.ndarray:
        return self._part([j for j in range(len(self.spec.columns)) if j not in self._dynamic_columns], rows, {})

    def dynamic(self, rows: np.ndarray, lags: Inputs) -> np.ndarray:
        """With these values of the lagged outcomes on the rows."""
        return self._part(self._dynamic_columns, rows, lags)

    def _part(self, columns: list[int], rows: np.ndarray, lags: Inputs) -> np.ndarray:
        spec, index = self.spec, np.zeros(len(rows))
        if not len(rows):
            return index
        needed = {key for j in columns for f in spec.columns[j].factors for key in spec.expressions[f].inputs}
        inputs = {key: lags[key] if key in lags else self.inputs[key][rows] for key in needed}
        coef = spec.with_offsets(self.coef)
        for j, column in zip(columns, spec.build(inputs, columns)):
            refuse_infinite(spec.columns[j].name, column)
            index += coef[j] * column
        return index


def draw_by_period(
    index: Index,
    static: np.ndarray,
    earlier: Mapping[Input, np.ndarray],
    periods: Iterable[np.ndarray],
    y: np.ndarray,
    draw: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> dict[Input, np.ndarray]:
    """Overwrite y on the rows of each period with `draw(rows, their index)`, and return the lags that result.

    A lag follows the drawn outcome of its `earlier` row. Where there is none it keeps its value in the index's inputs.
    """

    def lags(rows: np.ndarray | slice) -> dict[Input, np.ndarray]:
        drawn = {key: np.where(source[rows] < 0, np.nan, y[source[rows]]) for key, source in earlier.items()}
        return {key: np.where(np.isnan(value), index.inputs[key][rows], value) for key, value in drawn.items()}

    for rows in periods:
        y[rows] = draw(rows, static[rows] + index.dynamic(rows, lags(rows)))
    return lags(slice(None))
