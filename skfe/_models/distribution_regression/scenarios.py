"""Reads a scenario: the estimation rows with other values of their regressors."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from skfe._core.changes import Counterfactual
from skfe._core.codes import look_up
from skfe._core.messages import counted, listing, warn
from skfe._design.data.frames import Frame
from skfe._design.data.groupings import read_grouping
from skfe._design.design import Design
from skfe._design.formula.parsing import Formula
from skfe._results.predict.newdata import read_new_rows
from skfe.exceptions import DataError, DataWarning, SkfeError


def read_scenarios(
    design: Design, formula: Formula, data: Frame, scenarios: Mapping[str, Frame]
) -> dict[str, Counterfactual]:
    """What each scenario adds to the columns that it changes, on the complete rows."""
    fixed = [name for columns in formula.effects for name in columns]
    if design.fitted_design.history is not None:
        fixed += [*design.panel.unit, *design.panel.time]
    observed = _build_columns(design, data)  # in the same way as a scenario's, so that rounding is no change
    counterfactuals = {}
    for name, scenario in scenarios.items():
        try:
            _require_same_rows(design, data, scenario, fixed)
            columns = _build_columns(design, scenario)
        except SkfeError as error:
            raise type(error)(f"In the scenario {name!r}: {error}") from None
        counterfactuals[name] = {
            j: new - old for j, (new, old) in enumerate(zip(columns, observed)) if (new != old).any()
        }
        if not counterfactuals[name] and scenario is not data:
            warn(f"The scenario {name!r} changes none of the model's terms. Check the columns' names.", DataWarning)
    return counterfactuals


def _require_same_rows(design: Design, data: Frame, scenario: Frame, fixed: list[str]) -> None:
    if scenario.n_rows != data.n_rows:
        raise DataError(
            f"It has {counted(scenario.n_rows, 'row')}, and the data {data.n_rows:,}. A scenario has the data's rows "
            "with other regressors, as data.assign(x=1) does."
        )
    for name in dict.fromkeys(fixed):
        before, after = read_grouping(data, (name,)), read_grouping(scenario, (name,))
        codes = look_up(after.positions_in(before.levels), after.codes, missing=-1)
        if not np.array_equal(codes, before.codes):
            raise DataError(
                f"{name!r} differs from the data's. A scenario keeps the data's rows in their order, and each row's "
                "effects, unit and period; only regressors may change."
            )
    history = design.fitted_design.history
    for name in history.values if history else ():  # or the lag would quietly be the observed one
        if (pd.isna(scenario[name]) & ~pd.isna(data[name])).any():
            raise DataError(f"{name!r} is missing in rows where the data has it.")


def _build_columns(design: Design, frame: Frame) -> list[np.ndarray]:
    """The regressors and the offsets of the complete rows, by what the fit learnt."""
    spec = design.spec
    rows = read_new_rows(design.fitted_design, frame)
    if not rows.usable[design.complete].all():
        raise DataError(f"Rows that the fit used have a missing value in {listing(rows.missing)}.")
    inputs = {key: values[design.complete] for key, values in rows.inputs.items()}
    columns = spec.build(inputs, list(range(len(spec.columns))))
    undefined = [column.name for column, values in zip(spec.columns, columns) if not np.isfinite(values).all()]
    if undefined:
        raise DataError(f"The term {listing(undefined)} is infinite or undefined in some rows.")
    return columns
