"""The frozen recipe for the design's columns, which rebuilds them on any rows."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skfe._data.labels import encode, match
from skfe._formula.evaluation import Inputs, Numbers, evaluate
from skfe._formula.expressions import Expression, Input, Scope, column_name, compile_expression
from skfe._formula.functions import Categories
from skfe._messages import listing
from skfe.exceptions import DataError

# Factor → its level codes if it is categorical, else its columns. An array of length one stands for a constant.
FactorValues = Mapping[int, Any]


@dataclass(frozen=True)
class Factor:
    """One expression of the formula. A categorical one has levels, of which one is the base."""

    name: str
    source: str
    levels: pd.Index | None = None
    base: int = 0


@dataclass(frozen=True)
class Column:
    """A product of parts, each a factor and a key: a numeric factor's field, a level, or a value for each level."""

    name: str
    parts: tuple[tuple[int, Any], ...]
    scale: float = 1.0

    @property
    def factors(self) -> list[int]:
        return [factor for factor, _ in self.parts]

    def build(self, values: FactorValues) -> np.ndarray:
        product = None if self.parts and self.scale == 1 else np.array([self.scale])
        for factor, key in self.parts:
            value = values[factor]
            if isinstance(value, list):
                part = value[key]
            else:
                part = key[value] if isinstance(key, np.ndarray) else (value == key).astype(float)
                if len(part) == 1 and part[0] == 0:
                    return part
            product = part if product is None else product * part
        assert product is not None
        return product


@dataclass(frozen=True)
class Spec:
    """Factors and columns. The first `n_regressors` columns have coefficients; the others are offsets."""

    factors: tuple[Factor, ...]
    columns: tuple[Column, ...]
    n_regressors: int
    is_numeric: dict[str, bool]  # the data's columns that the factors use
    outcome: str | None  # its source
    state: dict[str, Any]  # what transforms such as center() and bs() learnt
    context: dict[str, Any]

    @cached_property
    def expressions(self) -> tuple[Expression, ...]:
        scope = Scope(self.is_numeric, self.context, self.outcome)
        return tuple(compile_expression(factor.source, scope) for factor in self.factors)

    @cached_property
    def inputs(self) -> tuple[Input, ...]:
        return tuple(dict.fromkeys(key for expression in self.expressions for key in expression.inputs))

    @cached_property
    def outcome_lags(self) -> tuple[Input, ...]:
        return tuple(key for key in self.inputs if self.outcome and key.column == column_name(self.outcome))

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns[: self.n_regressors]]

    def factors_using(self, keys: Iterable[Input]) -> list[int]:
        wanted = set(keys)
        return [f for f, expression in enumerate(self.expressions) if wanted.intersection(expression.inputs)]

    def columns_using(self, factors: Iterable[int]) -> list[int]:
        wanted = set(factors)
        return [j for j, column in enumerate(self.columns) if wanted.intersection(column.factors)]

    def factor_value(self, f: int, inputs: Inputs) -> Any:
        """The value of a factor on rows that have all of its inputs."""
        return self.coded(f, evaluate(self.expressions[f], inputs, self.state, self.context))

    def coded(self, f: int, value: Numbers | Categories) -> Any:
        factor = self.factors[f]
        if factor.levels is None:
            if isinstance(value, Categories):
                raise DataError(f"{factor.name!r} held numbers at the fit, but now holds labels.")
            return list(value.fields.values())
        codes, labels = encode(value.data if isinstance(value, Categories) else value.fields[""], factor.name)
        found = match(labels, factor.levels)
        if (found < 0).any():
            raise DataError(
                f"{factor.name!r} has the value {listing(labels[found < 0])}, which the fit has not seen. Its "
                f"categories are {listing(factor.levels)}. Recode or drop these rows."
            )
        return np.append(found, -1)[codes]

    def build(self, inputs: Inputs, columns: Iterable[int]) -> list[np.ndarray]:
        """Some columns, on rows that have all inputs. A row is NaN where a factor is undefined."""
        chosen = [self.columns[j] for j in columns]
        values = {f: self.factor_value(f, inputs) for f in {f for column in chosen for f in column.factors}}
        unlabelled = [value < 0 for value in values.values() if not isinstance(value, list) and (value < 0).any()]
        with np.errstate(invalid="ignore", over="ignore"):
            built = [column.build(values) for column in chosen]
        return [np.where(np.any(unlabelled, axis=0), np.nan, column) for column in built] if unlabelled else built

    def with_offsets(self, coef: np.ndarray) -> np.ndarray:
        """The coefficients of all columns: an offset's is 1."""
        return np.append(coef, np.ones(len(self.columns) - self.n_regressors))


def refuse_infinite(name: str, column: np.ndarray) -> None:
    if count := np.count_nonzero(np.isinf(column)):
        raise DataError(
            f"The term {name!r} is infinite (±inf) in {count:,} of {len(column):,} rows, as from log(0). Change the "
            "term, or set those values to NaN to drop the rows."
        )
