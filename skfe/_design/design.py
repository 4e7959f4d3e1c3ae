"""What the design stage hands on: the arrays of the complete rows, and the blueprint that reads new data alike."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skfe._arrays.timeline import Timeline
from skfe._data.labels import Grouping
from skfe._data.panel import History
from skfe._design.contrasts import Contrast, Variable, make_contrast
from skfe._design.outcome import Outcome
from skfe._formula.evaluation import Inputs
from skfe._formula.spec import Spec


@dataclass(frozen=True)
class Blueprint:
    """All that a fitted model keeps of its design."""

    spec: Spec
    outcome: Outcome
    outcome_state: dict[str, Any]  # what an expression on the left side learnt
    effects: tuple[tuple[tuple[str, ...], pd.Index], ...]  # each effect's columns and levels
    history: History | None


@dataclass(frozen=True)
class Design:
    """The complete rows, in input order."""

    blueprint: Blueprint
    complete: np.ndarray  # a mask over the input
    dropped_rows: dict[str, int]  # by reason
    y: np.ndarray
    weights: np.ndarray | None
    inputs: Inputs
    columns: tuple[np.ndarray, ...]  # the regressors, then the offsets
    binary: tuple[bool, ...]
    effects: tuple[Grouping, ...]
    implied_effects: dict[str, str]  # effect → the one that implies it
    clusters: tuple[Grouping, ...]
    unit_name: str | None
    time_name: str | None
    timeline: Timeline | None
    unit_effect: int | None  # the effect that carries the spectral sum
    variables: tuple[Variable, ...]  # those that get a partial effect
    contrasts: tuple[Contrast, ...]

    @property
    def spec(self) -> Spec:
        return self.blueprint.spec

    @property
    def mean_periods(self) -> float:
        assert self.timeline is not None
        return len(self.y) / np.count_nonzero(np.bincount(self.timeline.unit))

    def with_outcome(self, y: np.ndarray, lags: Inputs) -> "Design":
        """The same design with other outcomes and their lags. Only what depends on those is rebuilt."""
        spec, inputs = self.spec, {**self.inputs, **lags}
        changed = spec.columns_using(spec.factors_using(lags))
        rebuilt = dict(zip(changed, spec.build(inputs, changed)))
        columns = tuple(rebuilt.get(j, column) for j, column in enumerate(self.columns))
        contrasts = tuple(
            make_contrast(variable, spec, inputs) if rebuilt.keys() & set(variable.columns) else contrast
            for variable, contrast in zip(self.variables, self.contrasts)
        )
        return replace(self, y=y, inputs=inputs, columns=columns, contrasts=contrasts)
