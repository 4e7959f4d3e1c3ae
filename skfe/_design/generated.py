"""Adds columns that no formula wrote, such as the terms of a staggered design's cells.

They join the spec like any others, so new rows that hold their variables are predicted in the usual way.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from skfe._design.column_traits import find_rounding
from skfe._design.data.schema import ColumnKind
from skfe._design.design import Design
from skfe._design.formula.expressions import Input
from skfe._design.formula.spec import Column, Factor, Part
from skfe._design.variables.targets import is_binary


class Numbered(NamedTuple):
    """A variable whose levels are numbered from zero, with −1 for none."""

    codes: np.ndarray  # of the complete rows
    n_levels: int


class Generated(NamedTuple):
    """The dummy of one level of a variable, times a regressor if one is named."""

    variable: str
    level: int
    times: int | None = None


def with_generated(design: Design, variables: Mapping[str, Numbered], generated: Sequence[Generated]) -> Design:
    """The columns follow the regressors. The design must have no partial effects yet."""
    spec, problem = design.spec, design.problem
    factors = [Factor(name, name, pd.Index(np.arange(-1.0, variable.n_levels))) for name, variable in variables.items()]
    factor_of = {name: len(spec.factors) + k for k, name in enumerate(variables)}
    columns = []
    for variable, level, times in generated:
        other = Column("1", parts=()) if times is None else spec.columns[times]
        dummy = Part(factor_of[variable], level=level + 1)
        columns.append(Column(f"{variable}[{level}]:{other.name}", (dummy, *other.parts), other.scale))
    n_before = spec.n_regressors
    spec = replace(
        spec,
        factors=(*spec.factors, *factors),
        columns=(*spec.columns[:n_before], *columns, *spec.columns[n_before:]),
        n_regressors=n_before + len(columns),
        scope=replace(spec.scope, columns=(*spec.scope.columns, *variables)),
    )
    inputs = {**design.inputs, **{Input(name, 0): variable.codes.astype(float) for name, variable in variables.items()}}
    added = spec.build(inputs, list(range(n_before, spec.n_regressors)))
    binary = (*problem.traits.binary, *(is_binary(values, problem.shards) for values in added))
    traits = replace(problem.traits, binary=binary, rounding=find_rounding(spec, inputs))
    schema = design.fitted_design.schema | dict.fromkeys(variables, ColumnKind(is_numeric=True))
    return replace(
        design,
        fitted_design=replace(design.fitted_design, spec=spec, schema=schema),
        problem=replace(problem, columns=(*problem.columns, *added), traits=traits),
        inputs=inputs,
    )
