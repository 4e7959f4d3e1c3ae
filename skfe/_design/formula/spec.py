"""The frozen recipe for the design's columns, which rebuilds them on any rows."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skfe._core.codes import look_up
from skfe._core.messages import listing
from skfe._design.data.labels import encode, match
from skfe._design.formula.compiler import compile_expression
from skfe._design.formula.evaluation import Value, evaluate
from skfe._design.formula.expressions import Expression, Input, Inputs, Needs, Scope, needs_of
from skfe._design.formula.functions import Categories, State
from skfe.exceptions import DataError

# A numeric factor's fields, or a categorical one's level codes alone. An array of length one stands for a constant.
Arrays = list[np.ndarray]


@dataclass(frozen=True)
class Factor:
    """One expression of the formula. A categorical one has levels, of which one is the base."""

    name: str
    source: str
    levels: pd.Index | None = None
    base: int = 0

    @property
    def other_levels(self) -> list[int]:
        """The codes of all levels but the base."""
        return [] if self.levels is None else [i for i in range(len(self.levels)) if i != self.base]

    def labels_of(self, value: Value) -> tuple[np.ndarray, pd.Index]:
        """A categorical factor's codes into its labels on these rows, which may be other than the levels."""
        return encode(value.data if isinstance(value, Categories) else value.fields[""], self.name)

    def arrays_of(self, value: Value) -> Arrays:
        if self.levels is None:
            if isinstance(value, Categories):
                raise DataError(f"{self.name!r} held numbers at the fit, but now holds labels.")
            return list(value.fields.values())
        codes, labels = self.labels_of(value)
        found = match(labels, self.levels)
        if (found < 0).any():
            raise DataError(
                f"{self.name!r} has the value {listing(labels[found < 0])}, which the fit has not seen. Its "
                f"categories are {listing(self.levels)}. Recode or drop these rows."
            )
        return [look_up(found, codes, missing=-1)]


class Part(NamedTuple):
    """What a factor brings to a column. Exactly one of the last three is given."""

    factor: int
    field: int | None = None  # one of a numeric factor's columns
    level: int | None = None  # the dummy for one level
    by_level: np.ndarray | None = None  # a value for each level

    def build(self, arrays: Arrays) -> np.ndarray:
        if self.field is not None:
            return arrays[self.field]
        if self.by_level is not None:
            return self.by_level[arrays[0]]
        return (arrays[0] == self.level).astype(float)


@dataclass(frozen=True)
class Column:
    """A product of parts. The intercept has none."""

    name: str
    parts: tuple[Part, ...]
    scale: float = 1.0

    @property
    def factors(self) -> list[int]:
        return [part.factor for part in self.parts]

    def build(self, arrays: Mapping[int, Arrays]) -> np.ndarray:
        """The column, from the arrays of its factors. A lone part is not copied."""
        pieces = [] if self.parts and self.scale == 1 else [np.array([self.scale])]
        for part in self.parts:
            piece = part.build(arrays[part.factor])
            if part.field is None and len(piece) == 1 and piece[0] == 0:
                return piece  # a dummy that is switched off in every row
            pieces.append(piece)
        product = pieces[0]
        for piece in pieces[1:]:
            product = product * piece
        return product


class EventTerm(NamedTuple):
    """An i() term, as a path over the values of its first variable."""

    label: str
    variable: str
    treatment: str  # the second variable, with its category if it has several; empty if there is none
    points: list[tuple[Any, str | None]]  # each level in order, and its coefficient's name; None for a reference


@dataclass(frozen=True)
class Spec:
    """Factors and columns. The first `n_regressors` columns have coefficients; the others are offsets."""

    factors: tuple[Factor, ...]
    columns: tuple[Column, ...]
    n_regressors: int
    scope: Scope  # the data's columns and the context's names that the factors use
    state: State  # what transforms such as center() and bs() learnt

    @cached_property
    def expressions(self) -> tuple[Expression, ...]:
        return tuple(compile_expression(factor.source, self.scope) for factor in self.factors)

    @cached_property
    def inputs(self) -> tuple[Input, ...]:
        return tuple(dict.fromkeys(key for expression in self.expressions for key in expression.inputs))

    @cached_property
    def needs(self) -> Needs:
        return needs_of(self.expressions, self.scope)

    @cached_property
    def outcome_lags(self) -> tuple[Input, ...]:
        return tuple(key for key in self.inputs if key.column == self.scope.outcome_column)

    @cached_property
    def dynamic_columns(self) -> list[int]:
        """The columns that use a lagged outcome."""
        return self.columns_using(self.factors_using(self.outcome_lags))

    @property
    def names(self) -> list[str]:
        """The regressors' names."""
        return [column.name for column in self.columns[: self.n_regressors]]

    @cached_property
    def indicator_columns(self) -> dict[int, list[int]]:
        """The columns of each i() term, by the factor that gives its dummies."""
        return {f: self.columns_using([f]) for f, expression in enumerate(self.expressions) if expression.indicates}

    def event_terms(self) -> list[EventTerm]:
        """One for each i() term or, if its second variable has categories, one for each of those."""
        terms = []
        for f, columns in self.indicator_columns.items():
            factor = self.factors[f]
            variable = self.expressions[f].indicates
            assert variable is not None and factor.levels is not None
            paths: dict[tuple[Part, ...], dict[int | None, str]] = {}
            for column in (self.columns[j] for j in columns):
                paths.setdefault(column.parts[1:], {})[column.parts[0].level] = column.name
            for second, names in paths.items():
                suffix = "".join(self._path_suffix(part, len(paths)) for part in second)
                treatment = "".join(self.factors[part.factor].name for part in second) + suffix
                points = [(level, names.get(k)) for k, level in enumerate(factor.levels)]
                terms.append(EventTerm(factor.name + suffix, variable, treatment, points))
        return terms

    def _path_suffix(self, part: Part, n_paths: int) -> str:
        """What tells a path from the others of its term."""
        levels = self.factors[part.factor].levels
        if levels is not None:
            return f"[{levels[part.level]}]"
        return f"[{part.field}]" if n_paths > 1 else ""

    def factors_using(self, keys: Iterable[Input]) -> list[int]:
        wanted = set(keys)
        return [f for f, expression in enumerate(self.expressions) if wanted.intersection(expression.inputs)]

    def columns_using(self, factors: Iterable[int]) -> list[int]:
        wanted = set(factors)
        return [j for j, column in enumerate(self.columns) if wanted.intersection(column.factors)]

    def regressors_made_of(self, variables: Collection[str]) -> list[int]:
        """The regressors that use any of these columns of the data, at any lag."""
        factors = self.factors_using(key for key in self.inputs if key.column in variables)
        return [j for j in self.columns_using(factors) if j < self.n_regressors]

    def factor_arrays(self, f: int, inputs: Inputs) -> Arrays:
        """A factor on rows that have all of its inputs."""
        return self.factors[f].arrays_of(evaluate(self.expressions[f], inputs, self.state, self.scope.context))

    def factor_labels(self, f: int, inputs: Inputs) -> tuple[np.ndarray, pd.Index]:
        return self.factors[f].labels_of(evaluate(self.expressions[f], inputs, self.state, self.scope.context))

    def inputs_of(self, j: int) -> set[Input]:
        """What a column is made of."""
        return {key for f in self.columns[j].factors for key in self.expressions[f].inputs}

    def arrays_for(self, columns: Iterable[int], inputs: Inputs) -> dict[int, Arrays]:
        """The factors that some columns need."""
        needed = {f for j in columns for f in self.columns[j].factors}
        return {f: self.factor_arrays(f, inputs) for f in needed}

    def build(self, inputs: Inputs, columns: list[int]) -> list[np.ndarray]:
        """Some columns, on rows that have all inputs. A row is NaN where a factor is undefined."""
        arrays = self.arrays_for(columns, inputs)
        with np.errstate(invalid="ignore", over="ignore"):
            built = [self.columns[j].build(arrays) for j in columns]
        for f, (codes, *_) in arrays.items():
            if self.factors[f].levels is not None and (codes < 0).any():
                built = [np.where(codes < 0, np.nan, column) for column in built]
        return built


def refuse_infinite(name: str, column: np.ndarray) -> None:
    count = np.count_nonzero(np.isinf(column))
    if count:
        raise DataError(
            f"The term {name!r} is infinite (±inf) in {count:,} of {len(column):,} rows, as from log(0). Change the "
            "term, or set those values to NaN to drop the rows."
        )
