"""What the solver must know of the columns, beyond their values, to tell which of them the data identify."""

import numpy as np

from skfe._core.problem import ColumnTraits
from skfe._core.shards import Shards
from skfe._design.formula.expressions import Inputs
from skfe._design.formula.formulaic_bridge import Coding
from skfe._design.formula.functions import Categories
from skfe._design.formula.learning import Evaluation
from skfe._design.formula.spec import Spec
from skfe._design.variables.targets import is_binary
from skfe.exceptions import SkfeError

_ROWS_TO_PROBE = 500
_SINGLE_PRECISION = 2.0**-24  # the largest relative error of rounding to a float32


def describe_columns(
    spec: Spec, evaluation: Evaluation, regressors: tuple[np.ndarray, ...], shards: Shards
) -> ColumnTraits:
    columns = spec.columns[: spec.n_regressors]
    return ColumnTraits(
        binary=tuple(is_binary(values, shards) for values in regressors),
        intercept=next((j for j, column in enumerate(columns) if not column.parts), None),
        against_base=_against_base(spec),
        references=_references(spec, evaluation),
        rounding=shards.first(find_rounding(spec, evaluation.inputs)),
    )


def _against_base(spec: Spec) -> tuple[tuple[int, ...], ...]:
    """The columns of each term with categories whose base has no column."""
    by_term: dict[tuple[tuple[int, int | None], ...], list[int]] = {}
    for j, column in enumerate(spec.columns[: spec.n_regressors]):
        if any(part.field is None for part in column.parts):
            by_term.setdefault(tuple((part.factor, part.field) for part in column.parts), []).append(j)
    return tuple(tuple(columns) for columns in by_term.values() if not any(_factors_at_base(spec, j) for j in columns))


def _references(spec: Spec, evaluation: Evaluation) -> tuple[int, ...]:
    """The columns of a base that the formula asks for. A base has one when its term has a dummy for every level."""
    asked = set()
    for f, value in enumerate(evaluation.values):
        if isinstance(value, Categories) and (value.levels is not None or Coding(value.contrasts).has_chosen_base):
            asked.add(f)
    return tuple(j for j in range(spec.n_regressors) if asked & _factors_at_base(spec, j))


def _factors_at_base(spec: Spec, j: int) -> set[int]:
    return {part.factor for part in spec.columns[j].parts if part.level == spec.factors[part.factor].base}


def find_rounding(spec: Spec, inputs: Inputs) -> np.ndarray | None:
    """How the columns change, on some rows, when inputs stored in single precision are off by their rounding error."""
    if not inputs:
        return None
    n_rows = len(next(iter(inputs.values())))
    some = {key: values[:: max(n_rows // _ROWS_TO_PROBE, 1)] for key, values in inputs.items()}
    rounded = [key for key, values in some.items() if values.dtype.kind == "f" and _was_rounded(values)]
    if not rounded:
        return None
    rng = np.random.default_rng(0)
    shaken = {key: some[key] * (1 + _SINGLE_PRECISION * rng.uniform(-1, 1, len(some[key]))) for key in rounded}
    regressors = range(spec.n_regressors)
    try:
        before = spec.arrays_for(regressors, some)
        after = before | {f: spec.factor_arrays(f, some | shaken) for f in before if spec.factors[f].levels is None}
    except SkfeError:  # a term that cannot be rebuilt on other rows
        return None
    shifts = np.zeros((spec.n_regressors, len(shaken[rounded[0]])))
    for j in regressors:
        column = spec.columns[j].build(before)
        shift = spec.columns[j].build(after) - column
        shifts[j] = np.where(abs(shift) < 0.1 * column.std(), shift, 0.0)  # a larger one has crossed a jump
    return shifts


def _was_rounded(values: np.ndarray) -> bool:
    """Whether the values fit a float32 and need its last bits. This also finds a column that was widened since."""
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    if not np.array_equal(single, values, equal_nan=True):
        return False
    may_be_inexact = (values != np.round(values)) | (abs(values) > 2**24)
    return bool((single.view(np.uint32)[may_be_inexact] % 16).any())
