"""A scenario: the estimation rows with some variables set to chosen values, and the columns that follow from that."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from skfe._core.changes import Counterfactual, select
from skfe._design.data.values import Values
from skfe._design.formula.expressions import Input, Inputs
from skfe._design.formula.spec import Arrays, Spec


@dataclass(frozen=True)
class Scenario:
    """Each value is an array over the complete rows, or of length one if it holds in all."""

    inputs: dict[Input, Values] = field(default_factory=dict)
    factors: dict[int, np.ndarray] = field(default_factory=dict)  # set as a whole, such as I(x > 0)
    columns: Counterfactual = field(default_factory=dict)  # set one by one, such as those of i()

    def __or__(self, other: "Scenario") -> "Scenario":
        return Scenario(self.inputs | other.inputs, self.factors | other.factors, self.columns | other.columns)

    def on(self, rows: np.ndarray) -> "Scenario":
        inputs = {key: values if len(values) == 1 else values[rows] for key, values in self.inputs.items()}
        return Scenario(inputs, select(self.factors, rows), select(self.columns, rows))

    def changed_columns(self, spec: Spec) -> list[int]:
        return sorted({*spec.columns_using([*spec.factors_using(self.inputs), *self.factors]), *self.columns})

    def build(self, spec: Spec, observed: Inputs) -> Counterfactual:
        """The columns that it changes."""
        columns = self.changed_columns(spec)
        arrays = self.arrays_for(spec, columns, observed)
        return {j: spec.columns[j].build(arrays) for j in columns} | self.columns

    def arrays_for(self, spec: Spec, columns: Iterable[int], observed: Inputs) -> dict[int, Arrays]:
        """The factors that some columns need."""
        needed = {f for j in columns for f in spec.columns[j].factors}
        return {f: self.factor_arrays(spec, f, observed) for f in needed}

    def factor_arrays(self, spec: Spec, f: int, observed: Inputs) -> Arrays:
        if f in self.factors:
            return [self.factors[f]]
        inputs: Inputs = {key: self.inputs.get(key, observed[key]) for key in spec.expressions[f].inputs}
        return spec.factor_arrays(f, of_one_length(inputs, max(len(values) for values in inputs.values())))


def of_one_length(inputs: Inputs, n_rows: int) -> Inputs:
    return {key: values if len(values) == n_rows else values.repeat(n_rows) for key, values in inputs.items()}
