"""The index as a function of the lagged outcomes, and outcomes drawn from it period by period."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from skfe._design.formula.expressions import Input, Inputs
from skfe._design.formula.spec import Spec, refuse_infinite
from skfe._families.family import AT_LIMIT, Family


@dataclass(frozen=True)
class Index:
    """x′β on chosen rows, in two parts: the columns that use a lagged outcome, and the others."""

    spec: Spec
    coef: np.ndarray
    inputs: Inputs

    def static(self, rows: np.ndarray) -> np.ndarray:
        others = [j for j in range(len(self.spec.columns)) if j not in self.spec.dynamic_columns]
        return self._part(others, self.coef, rows, lags={})

    def dynamic(self, rows: np.ndarray, lags: Inputs) -> np.ndarray:
        """With these values of the lagged outcomes on the rows, in place of those among the inputs."""
        return self._part(self.spec.dynamic_columns, self.coef, rows, lags)

    def combination(self, rows: np.ndarray, coef: np.ndarray, lags: Inputs) -> np.ndarray:
        """The regressors with other coefficients."""
        return self._part(np.flatnonzero(coef).tolist(), coef, rows, lags)

    def _part(self, columns: list[int], coef: np.ndarray, rows: np.ndarray, lags: Inputs) -> np.ndarray:
        spec = self.spec
        index = np.zeros(len(rows))
        if not len(rows):
            return index
        needed = {key for j in columns for f in spec.columns[j].factors for key in spec.expressions[f].inputs}
        inputs = {key: lags[key] if key in lags else self.inputs[key][rows] for key in needed}
        for j, column in zip(columns, spec.build(inputs, columns)):
            is_offset = j >= spec.n_regressors
            if is_offset:
                column = np.maximum(column, -AT_LIMIT)  # a row without exposure
            refuse_infinite(spec.columns[j].name, column)
            index += column if is_offset else coef[j] * column
        return index


@dataclass(frozen=True)
class Process:
    """How outcomes come about, one period after the other."""

    family: Family
    index: Index
    static: np.ndarray  # each row's index, less the part that uses lagged outcomes
    earlier: Mapping[Input, np.ndarray]  # for each lagged outcome: the row that it comes from, or −1
    periods: Iterable[np.ndarray]  # the rows to draw, the earliest first

    def draw(self, observed: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        """The outcomes, drawn with one uniform number a row. Rows outside the periods keep the observed ones."""
        y = observed.copy()
        for rows in self.periods:
            index = self.static[rows] + self.index.dynamic(rows, self.lags(y, rows))
            y[rows] = np.where(np.isnan(index), np.nan, self.family.draw(index, uniform[rows]))
        return y

    def lags(self, y: np.ndarray, rows: np.ndarray | slice = slice(None)) -> dict[Input, np.ndarray]:
        """The lagged outcomes that follow from y. Where y has none, a lag keeps its value in the index's inputs."""
        lags = {}
        for key, source in self.earlier.items():
            followed = np.where(source[rows] < 0, np.nan, y[source[rows]])
            lags[key] = np.where(np.isnan(followed), self.index.inputs[key][rows], followed)
        return lags
