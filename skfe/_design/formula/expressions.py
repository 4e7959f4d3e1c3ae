"""A factor of the formula as a function of columns, each at a fixed distance in time, and the rows that it needs."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from skfe._design.data.values import Values
from skfe.exceptions import FormulaError

MAX_COLUMNS = 2_000  # of a design, beside the intercept


class Input(NamedTuple):
    """A column, `lag` periods earlier."""

    column: str
    lag: int

    @property
    def name(self) -> str:
        if self.lag == 0:
            return self.column
        shift = "lag" if self.lag > 0 else "lead"
        if abs(self.lag) == 1:
            return f"{shift}({self.column})"
        return f"{shift}({self.column}, {abs(self.lag)})"


Inputs = Mapping[Input, Values]


@dataclass(frozen=True)
class Expression:
    """Python `code` over the names _0, _1, …, which stand for the `inputs`, and what its syntax tree says of it."""

    source: str
    code: str
    inputs: tuple[Input, ...]
    as_numbers: frozenset[str]  # the columns that are used other than as labels
    under_shifts: tuple["Expression", ...] = ()  # what stands inside lag(), where a transform learns from all rows
    filled: frozenset[Input] = frozenset()  # the inputs whose missing values it deals with itself, as fillna() does
    needed_rows: frozenset[int] = frozenset()  # the lags at which a row must exist, even if its values are filled
    context_names: frozenset[str] = frozenset()
    is_column: bool = False  # it is just its one input
    is_coded_column: bool = False  # it is C() of its first input
    has_calls: bool = False  # it calls a function or a method, which may learn from the data or look at other rows
    is_offset: bool = False
    indicates: str | None = None  # for the dummies of i(year, …), the name of their variable

    @property
    def required(self) -> list[Input]:
        """The inputs without which a row has no value."""
        return [key for key in self.inputs if key not in self.filled]

    @property
    def shows_a_column(self) -> bool:
        return self.is_column or self.is_coded_column


@dataclass(frozen=True)
class Scope:
    """What names mean. `outcome` is the outcome's source: wherever that recurs, it is the coded outcome."""

    columns: Collection[str]
    context: Mapping[str, Any]
    outcome: str | None = None

    @property
    def outcome_column(self) -> str | None:
        return column_name(self.outcome) if self.outcome else None


class Needs(NamedTuple):
    """What a row must have to be complete."""

    inputs: list[Input]
    rows: list[int]  # other rows of its unit, by their lags


def needs_of(expressions: Collection[Expression], scope: Scope) -> Needs:
    """A lagged outcome is always needed, since prediction and simulation must be able to follow it."""
    inputs = []
    for expression in expressions:
        inputs += [key for key in expression.inputs if key in expression.required or key.column == scope.outcome_column]
    lags = {lag for expression in expressions for lag in expression.needed_rows}
    return Needs(list(dict.fromkeys(inputs)), sorted(lags))


def is_bare_column(source: str) -> bool:
    return re.fullmatch("`[^`]*`", source) is not None


def column_name(source: str) -> str:
    """A source without the backticks of a bare column."""
    return source[1:-1] if is_bare_column(source) else source


def too_many_columns(cause: str) -> FormulaError:
    return FormulaError(
        f"The formula makes more than {MAX_COLUMNS:,} columns: {cause}. "
        "If these are dummies for the levels of a variable, move it right of the bar, as in 'y ~ x | id'."
    )


def check_column_count(count: int, cause: str) -> None:
    """Refuse too many columns. The count may include the intercept, or a base level that gets no column."""
    if count > MAX_COLUMNS + 1:
        raise too_many_columns(cause)
