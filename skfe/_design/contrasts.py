"""Which partial effects a formula has, and how the columns move when one variable does."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skfe._formula.evaluation import Inputs
from skfe._formula.expressions import Input
from skfe._formula.spec import Spec
from skfe.exceptions import SkfeError

Moves = dict[int, np.ndarray]  # column → values; an array of length one stands for a constant

_STEP = 1e-4  # of a standard deviation: central differences then err by about 1e-9, from truncation or rounding


@dataclass(frozen=True)
class Contrast:
    """How the columns move for each of a variable's partial effects.

    For a derivative `base` is None and the one move holds the columns' slopes. For discrete changes `base` holds the
    columns at the base level, and each move what another level adds to them.
    """

    names: tuple[str, ...]
    moves: tuple[Moves, ...]
    base: Moves | None = None


@dataclass(frozen=True)
class Variable:
    """What a partial effect moves: an input, a factor as a whole, or (None) a single column."""

    names: tuple[str, ...]
    target: Input | int | None
    factors: tuple[int, ...]
    columns: tuple[int, ...]
    levels: Sequence[Any] | None  # the base first; None for a derivative


def is_binary(values: np.ndarray) -> bool:
    return all(((part == 0) | (part == 1)).all() for part in (values[:100], values))


def column_variables(spec: Spec, binary: Sequence[bool]) -> list[Variable]:
    """The paper's partial effects, one for each column: a discrete change if it is 0 or 1, else a derivative."""
    regressors = spec.columns[: spec.n_regressors]
    return [
        Variable((c.name,), None, (), (j,), (0, 1) if binary[j] else None) for j, c in enumerate(regressors) if c.parts
    ]


def formula_variables(spec: Spec, inputs: Inputs, binary: Sequence[bool]) -> list[Variable]:
    """One partial effect for each variable, through all of its columns. A column that shares none stays as it is."""
    factors_of = _assign_factors(spec, inputs)
    columns_of = {target: spec.columns_using(factors) for target, factors in factors_of.items()}
    levels = {target: _coding_factor(spec, target, factors) for target, factors in factors_of.items()}
    shared = {j for target, own in columns_of.items() if len(own) > 1 or levels[target] is not None for j in own}

    variables = [variable for variable in column_variables(spec, binary) if variable.columns[0] not in shared]
    for target, factors in factors_of.items():
        own, coding = tuple(columns_of[target]), levels[target]
        if not own or own[0] >= spec.n_regressors or own[0] not in shared:
            continue
        if coding is None:
            name = target.name if isinstance(target, Input) else spec.factors[target].name
            values = inputs[target] if isinstance(target, Input) else spec.factor_value(target, inputs)[0]
            variables.append(Variable((name,), target, tuple(factors), own, (0, 1) if is_binary(values) else None))
            continue
        factor = spec.factors[coding]
        assert factor.levels is not None
        order = [factor.base, *(i for i in range(len(factor.levels)) if i != factor.base)]
        names = tuple(f"{factor.name}[T.{factor.levels[i]}]" for i in order[1:])
        settings = list(factor.levels[order]) if isinstance(target, Input) else order
        variables.append(Variable(names, target, tuple(factors), own, settings))
    return sorted((variable for variable in variables if variable.names), key=lambda variable: variable.columns[0])


def _assign_factors(spec: Spec, inputs: Inputs) -> dict[Input | int, list[int]]:
    """The factors that each variable moves.

    A factor that jumps, such as I(x > 0) or C(x // 10), has no derivative to follow. It is a variable of its own,
    unless its inputs are discrete variables elsewhere in the formula, whose changes then move it too.
    """
    factors_of: dict[Input | int, list[int]] = defaultdict(list)
    jumping = []
    for f, (factor, expression) in enumerate(zip(spec.factors, spec.expressions)):
        follows = expression.codes_a_column
        if not follows and factor.levels is None and all(inputs[key].dtype.kind == "f" for key in expression.inputs):
            fields = spec.factor_value(f, inputs)
            follows = (
                len(fields) > 1 or not is_binary(fields[0]) or all(is_binary(inputs[k]) for k in expression.inputs)
            )
        for key in expression.inputs if follows else ():
            factors_of[key].append(f)
        jumping += [] if follows else [f]

    def is_discrete(key: Input) -> bool:
        return key in factors_of and (_coding_factor(spec, key, factors_of[key]) is not None or is_binary(inputs[key]))

    for f in jumping:
        keys = spec.expressions[f].inputs
        targets: list[Input | int] = [key for key in keys if is_discrete(key)]
        for target in targets if len(targets) == len(keys) else [*targets, f]:
            factors_of[target].append(f)
    return factors_of


def _coding_factor(spec: Spec, target: Input | int, factors: list[int]) -> int | None:
    """The factor that makes this variable categorical, if one does."""
    own = [f for f in factors if f == target or spec.expressions[f].codes_a_column]
    return next((f for f in own if spec.factors[f].levels is not None), None)


def make_contrast(variable: Variable, spec: Spec, inputs: Inputs) -> Contrast:
    """Rebuild a variable's columns from the spec, with the variable moved."""
    zero, one, target = np.zeros(1), np.ones(1), variable.target
    if target is None:
        (j,) = variable.columns
        return Contrast(variable.names, ({j: one},), None if variable.levels is None else {j: zero})
    columns = {j: spec.columns[j] for j in variable.columns}
    values = {f: spec.factor_value(f, inputs) for f in {f for column in columns.values() for f in column.factors}}

    if variable.levels is None:
        slopes = {f: _slopes(spec, f, target, inputs, values[f]) for f in variable.factors}
        by_product_rule = {
            j: sum((column.build(values | {f: slopes[f]}) for f in column.factors if f in slopes), start=zero)
            for j, column in columns.items()
        }
        return Contrast(variable.names, (by_product_rule,))

    def at(level: Any) -> Moves:
        moved = values | {f: _factor_at(spec, f, target, level, inputs) for f in variable.factors}
        return {j: column.build(moved) for j, column in columns.items()}

    base = at(variable.levels[0])
    steps = ({j: value - base[j] for j, value in at(level).items()} for level in variable.levels[1:])
    return Contrast(variable.names, tuple({j: d for j, d in step.items() if d.any()} for step in steps), base)


def _factor_at(spec: Spec, f: int, target: Input | int, level: Any, inputs: Inputs) -> Any:
    if not isinstance(target, Input):
        return [np.array([float(level)])] if spec.factors[f].levels is None else np.array([level])
    observed = inputs[target]
    value = np.array([float(level)]) if observed.dtype.kind == "f" else pd.array([level], dtype=observed.dtype)
    if len(spec.expressions[f].inputs) > 1:
        value = value.repeat(len(observed))
    return spec.factor_value(f, {**inputs, target: value})


def _slopes(spec: Spec, f: int, target: Input | int, inputs: Inputs, fields: list[np.ndarray]) -> list[np.ndarray]:
    """The derivative of each of a factor's fields, by central differences.

    A row uses one side only where the other leaves the factor's domain or crosses a jump.
    """
    if not isinstance(target, Input) or spec.expressions[f].is_column:
        return [np.ones(1)] * len(fields)
    x = inputs[target]
    spread = x.std() or 1.0
    step = _STEP * (np.minimum(x, spread) if x.min() > 0 else spread)

    def difference(moved: np.ndarray) -> list[np.ndarray]:
        try:
            values = spec.factor_value(f, {**inputs, target: moved})
        except SkfeError:  # a spline that refuses to extrapolate
            moved = np.clip(moved, x.min(), x.max())
            values = spec.factor_value(f, {**inputs, target: moved})
        return [(value - field) / (moved - x) for value, field in zip(values, fields)]

    slopes = []
    with np.errstate(all="ignore"):
        for field, up, down in zip(fields, difference(x + step), difference(x - step)):
            smooth = abs(up - down) <= 100 * field.std() / spread + 0.01 * np.minimum(abs(up), abs(down))
            one_sided = np.where(abs(up) < abs(down), up, np.where(np.isnan(down), up, down))
            slopes.append(np.where(smooth, (up + down) / 2, one_sided))
    return slopes
