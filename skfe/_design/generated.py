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


def with_columns(design: Design, columns: Mapping[str, np.ndarray]) -> Design:
    """With these numbers of the complete rows as further regressors under their names."""
    n_factors = len(design.spec.factors)
    factors = [Factor(name, f"_added_{k}") for k, name in enumerate(columns)]
    added = [Column(name, (Part(n_factors + k, field=0),)) for k, name in enumerate(columns)]
    return _extended(design, factors, list(columns.values()), added)


def with_generated(design: Design, variables: Mapping[str, Numbered], generated: Sequence[Generated]) -> Design:
    """The columns follow the regressors. The design must have no partial effects yet."""
    spec = design.spec
    factors = [Factor(name, name, pd.Index(np.arange(-1.0, variable.n_levels))) for name, variable in variables.items()]
    factor_of = {name: len(spec.factors) + k for k, name in enumerate(variables)}
    columns = []
    for variable, level, times in generated:
        other = Column("1", parts=()) if times is None else spec.columns[times]
        dummy = Part(factor_of[variable], level=level + 1)
        columns.append(Column(f"{variable}[{level}]:{other.name}", (dummy, *other.parts), other.scale))
    return _extended(design, factors, [variable.codes.astype(float) for variable in variables.values()], columns)


def _extended(design: Design, factors: list[Factor], values: list[np.ndarray], columns: list[Column]) -> Design:
    """Each factor's source is the name of a new variable, which has these values."""
    spec, problem = design.spec, design.problem
    variables = {factor.source: of_rows for factor, of_rows in zip(factors, values)}
    n_before = spec.n_regressors
    spec = replace(
        spec,
        factors=(*spec.factors, *factors),
        columns=(*spec.columns[:n_before], *columns, *spec.columns[n_before:]),
        n_regressors=n_before + len(columns),
        scope=replace(spec.scope, columns=(*spec.scope.columns, *variables)),
    )
    inputs = {**design.inputs, **{Input(name, 0): of_rows for name, of_rows in variables.items()}}
    added = spec.build(inputs, list(range(n_before, spec.n_regressors)))
    binary = (*problem.traits.binary, *(is_binary(column, problem.shards) for column in added))
    traits = replace(problem.traits, binary=binary, rounding=find_rounding(spec, inputs))
    schema = design.fitted_design.schema | dict.fromkeys(variables, ColumnKind(is_numeric=True))
    return replace(
        design,
        fitted_design=replace(design.fitted_design, spec=spec, schema=schema),
        problem=replace(problem, columns=(*problem.columns, *added), traits=traits),
        inputs=inputs,
    )
