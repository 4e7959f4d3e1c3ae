"""Leaves out the partial effects of variables that the effects absorb.

Such a variable may still have coefficients, through an interaction or a power. But its main effect is hidden in the
fixed effects, so a counterfactual through the other columns would pass off a part of its partial effect as the whole.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skfe._core.messages import listing, warn
from skfe._core.shards import Sharing
from skfe._design.formula.expressions import Inputs
from skfe._design.formula.spec import Spec
from skfe._design.variables.targets import Variable, column_variables, target_values
from skfe._numerics.projection.basis import are_absorbed
from skfe.exceptions import DroppedTermWarning


def without_absorbed(
    variables: list[Variable],
    spec: Spec,
    inputs: Inputs,
    binary: Sequence[bool],
    codes: np.ndarray,
    n_levels: int,
    sharing: Sharing,
) -> list[Variable]:
    """The variables that are not absorbed. A product of absorbed ones gets a partial effect as a column."""
    kept = []
    dropped = []
    for variable in variables:
        if variable.target is None or all(_is_untransformed(spec, j) for j in variable.columns):
            kept.append(variable)  # if its columns are absorbed, the fit drops them
            continue
        absorbed = are_absorbed(_variable_as_columns(variable, spec, inputs), codes, n_levels, sharing)
        if absorbed[0] or absorbed[-len(variable.names) :].all():  # the base, or all that is compared with it
            dropped.append(variable)
        elif absorbed.any():  # only some categories
            assert variable.levels is not None
            names = tuple(name for name, lost in zip(variable.names, absorbed[1:]) if not lost)
            levels = [level for level, lost in zip(variable.levels, absorbed) if not lost]
            kept.append(replace(variable, names=names, levels=levels))
        else:
            kept.append(variable)

    covered = {j for variable in kept for j in variable.columns}
    uncovered = {j for variable in dropped for j in variable.columns} - covered
    products = {j for j in uncovered if _is_product(spec, j)}
    kept += [variable for variable in column_variables(spec, binary) if variable.columns[0] in products]
    transformed = {j for j in uncovered - products if not _is_untransformed(spec, j) and not _is_interacted(spec, j)}
    lost_names = [name for variable in dropped if transformed & set(variable.columns) for name in variable.names]
    if lost_names:
        message = f"The effects absorb {listing(lost_names)}, so the partial effect is not identified and is left out."
        warn(message, DroppedTermWarning)
    return sorted(kept, key=lambda variable: variable.columns[0])


def _is_untransformed(spec: Spec, j: int) -> bool:
    factors = spec.columns[j].factors
    return len(factors) == 1 and spec.expressions[factors[0]].shows_a_column


def _is_product(spec: Spec, j: int) -> bool:
    """Whether a column is made of several inputs."""
    return len(spec.inputs_of(j)) > 1


def _is_interacted(spec: Spec, j: int) -> bool:
    """Whether a column is the main effect of an interaction, as log(size) in x * log(size)."""
    return any(set(spec.columns[j].factors) < set(column.factors) for column in spec.columns)


def _variable_as_columns(variable: Variable, spec: Spec, inputs: Inputs) -> list[np.ndarray]:
    """The variable itself or, if it has categories, a dummy for each, the base first."""
    if variable.coding is None:
        assert variable.target is not None
        return [np.nan_to_num(target_values(variable.target, spec, inputs))]
    factor = spec.factors[variable.coding]
    (codes,) = spec.factor_arrays(variable.coding, inputs)
    return [codes == level for level in (factor.base, *factor.other_levels)]
