"""Lays out the columns of the terms: each categorical's levels, and which of them a term leaves out."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import Any

import pandas as pd

from skfe._core.messages import listing
from skfe._design.data.labels import match, warn_about_labels
from skfe._design.data.values import Values
from skfe._design.formula.evaluation import Numbers, Value
from skfe._design.formula.expressions import check_column_count
from skfe._design.formula.formulaic_bridge import Coded, Coding, Term, Written, reduce_rank
from skfe._design.formula.functions import Categories
from skfe._design.formula.spec import Column, Factor, Part
from skfe._design.formula.spellings import Indicators
from skfe.exceptions import DataError, FormulaError

FindLevels = Callable[[Values, str], pd.Index]  # gives the labels in a column of this name
_NamedParts = list[tuple[str, Part]]  # what one factor can bring to a column, each with its share of the name


def learn_factor(written: Written, value: Value, find_levels: FindLevels) -> Factor:
    name = written.name
    if isinstance(value, Numbers):
        return Factor(name, written.source)
    levels = find_levels(value.data, name)
    check_column_count(len(levels), f"{name} has {len(levels):,} levels")
    warn_about_labels(levels, name)
    if references := _find_references(value.ref, levels, name):
        return Factor(name, written.source, levels, base=references[0])
    try:
        if value.levels is not None:
            given = pd.Index(list(value.levels))
            unlisted = match(levels, given) < 0
            if unlisted.any():
                raise ValueError(f"levels= lacks {listing(levels[unlisted])}")
            levels = given
        base = Coding(value.contrasts).base(list(levels))
        if base not in levels:
            raise ValueError(f"the base {base!r} is not among {listing(levels)}")
    except (TypeError, ValueError, IndexError, pd.errors.InvalidIndexError) as error:
        raise FormulaError(f"Cannot code {name!r}: {error}.") from None
    return Factor(name, written.source, levels, base=list(levels).index(base))


def _find_references(given: Any, levels: pd.Index, name: str) -> list[int]:
    """The positions of the levels that ref= or ref2= names."""
    if given is None:
        return []
    wanted = pd.Index(list(given) if pd.api.types.is_list_like(given) else [given])
    found = match(wanted, levels)
    if (found < 0).any():
        raise FormulaError(
            f"In {name!r}, no complete row has the reference {listing(wanted[found < 0])}. The values are "
            f"{listing(levels, 12)}."
        )
    if len(set(found)) == len(levels):
        raise FormulaError(f"In {name!r}, every value is a reference, which leaves no column.")
    return found.tolist()


def lay_out(
    terms: Sequence[Term],
    factors: Sequence[Factor],
    values: Sequence[Value],
    indicators: Mapping[Written, Indicators],
    *,
    has_effects: bool,
) -> list[Column]:
    """The columns of the terms. Effects absorb the intercept: categories still lose a base to it, but it is dropped."""
    if has_effects:
        terms = [Term(()), *(term for term in terms if term.factors)]
    position = {factor.source: f for f, factor in enumerate(factors)}
    factors_by_term = [[position[written.source] for written in term.factors] for term in terms]
    for term_factors in factors_by_term:
        name = ":".join(factors[f].name for f in term_factors)
        n_columns = math.prod(_width(factors[f], values[f]) for f in term_factors)
        check_column_count(n_columns, f"{name} has too many levels")

    spans_intercept = [isinstance(value, Categories) or value.spans_intercept for value in values]
    for written, call in indicators.items():
        f = position[written.source]  # the dummies of i() add up to one only if it has them all, and no second variable
        spans_intercept[f] = call.second is None and not _references_of(factors[f], values[f])
    columns: list[Column] = []
    for term, products in zip(terms, reduce_rank(factors_by_term, spans_intercept)):
        for coded_factors in products:
            if coded_factors and term.factors[0] in indicators:
                call = indicators[term.factors[0]]
                second = position[call.second.source] if call.second else None
                columns += _indicator_columns(call, coded_factors[0], second, factors, values, term.scale)
            else:
                choices = [_parts(coded, factors[coded.factor], values[coded.factor]) for coded in coded_factors]
                columns += _multiply_out(choices, term.scale)
            check_column_count(len(columns), "its terms have too many levels")
    if has_effects:
        del columns[0]  # the intercept
    for name, count in Counter(column.name for column in columns).items():
        if count > 1:
            raise DataError(f"Two columns of the design are both called {name!r}. Rename one.")
    return columns


def _references_of(factor: Factor, value: Value) -> list[int]:
    assert isinstance(value, Categories) and factor.levels is not None
    return _find_references(value.ref, factor.levels, factor.name)


def _indicator_columns(
    call: Indicators, first: Coded, second: int | None, factors: Sequence[Factor], values: Sequence[Value], scale: float
) -> list[Column]:
    """The columns of i(), under pyfixest's names and in its order."""
    factor, value = factors[first.factor], values[first.factor]
    assert isinstance(value, Categories) and factor.levels is not None
    references = _references_of(factor, value)
    left_out = [factor.base] if first.is_reduced and len(factor.levels) > 1 else references
    dummies = _dummies(call.variable, first.factor, factor.levels, left_out)
    if second is None:
        return _multiply_out([dummies], scale)

    second_value = values[second]
    second_levels = factors[second].levels
    if isinstance(second_value, Numbers):
        others = [(call.second_name + suffix, Part(second, field=k)) for k, suffix in enumerate(second_value.fields)]
    else:
        left_out = _find_references(value.ref2, second_levels, factor.name)
        others = _dummies(call.second_name, second, second_levels, left_out)
    check_column_count(len(dummies) * len(others), f"{factor.name} has too many levels")
    columns = [Column(f"{name}:{other}", (part, by), scale) for (name, part), (other, by) in product(dummies, others)]
    fills_every_cell = second_levels is not None and not references and not left_out
    return columns[1:] if fills_every_cell else columns  # all cells together would add up to the intercept


def _dummies(name: str, f: int, levels: pd.Index, left_out: list[int]) -> _NamedParts:
    return [(f"{name}::{level}", Part(f, level=k)) for k, level in enumerate(levels) if k not in left_out]


def _width(factor: Factor, value: Value) -> int:
    if isinstance(value, Numbers):
        return len(value.fields)
    assert factor.levels is not None
    return len(factor.levels)


def _multiply_out(choices: list[_NamedParts], scale: float) -> list[Column]:
    """A column for each choice of one named part from every factor. The first factor varies fastest."""
    columns = []
    for backwards in product(*reversed(choices)):
        chosen = backwards[::-1]
        name = ":".join(name for name, _ in chosen) or "Intercept"
        columns.append(Column(name, tuple(part for _, part in chosen), scale))
    return columns


def _parts(coded: Coded, factor: Factor, value: Value) -> _NamedParts:
    """The name and the part of each of a factor's columns."""
    f = coded.factor
    if isinstance(value, Numbers):
        parts = [(factor.name + suffix, Part(f, field=i)) for i, suffix in enumerate(value.fields)]
        return parts[1:] if coded.is_reduced else parts

    assert factor.levels is not None
    levels = list(factor.levels)
    coding = Coding(value.contrasts)
    if coding.is_dummies or len(levels) == 1:
        prefix = "T." if coded.is_reduced else ""
        parts = [(f"{factor.name}[{prefix}{level}]", Part(f, level=i)) for i, level in enumerate(levels)]
        # A lone level keeps its column, which is constant, so that it is dropped with a warning and not in silence.
        if coded.is_reduced and len(levels) > 1:
            del parts[factor.base]
        return parts
    try:
        columns = coding.columns(factor.name, levels, coded.is_reduced)
    except (TypeError, ValueError, IndexError) as error:
        raise FormulaError(f"Cannot code {factor.name!r}: {error}.") from None
    return [(name, Part(f, by_level=by_level)) for name, by_level in columns.items()]
