"""Lays out the columns of the terms: each categorical's levels, and which of them a term leaves out."""

import math
from collections.abc import Sequence
from itertools import product

import pandas as pd

from skfe._data.labels import encode, match, warn_about_labels
from skfe._formula.evaluation import Numbers, Value
from skfe._formula.formulaic_bridge import Coded, Coding, Term, Written, reduce_rank
from skfe._formula.functions import Categories
from skfe._formula.limits import MAX_COLUMNS, too_many_columns
from skfe._formula.spec import Column, Factor, Part
from skfe._messages import listing
from skfe.exceptions import DataError, FormulaError


def learn_factor(written: Written, value: Value) -> Factor:
    name = written.name
    if isinstance(value, Numbers):
        return Factor(name, written.source)
    _, levels = encode(value.data, name)
    if len(levels) > MAX_COLUMNS + 1:
        raise too_many_columns(f"{name} has {len(levels):,} levels")
    warn_about_labels(levels, name)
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


def lay_out(
    terms: Sequence[Term], factors: Sequence[Factor], values: Sequence[Value], *, has_effects: bool
) -> list[Column]:
    """The columns of the terms. Effects absorb the intercept: it spans as usual, but gets no column."""
    if has_effects:
        terms = [Term(()), *(term for term in terms if term.factors)]
    position = {factor.source: f for f, factor in enumerate(factors)}
    members = [[position[written.source] for written in term.factors] for term in terms]
    for own in members:
        if math.prod(_width(factors[f], values[f]) for f in own) > MAX_COLUMNS + 1:
            raise too_many_columns(f"{':'.join(factors[f].name for f in own)} has too many levels")

    spans_intercept = [isinstance(value, Categories) or value.spans_intercept for value in values]
    columns: list[Column] = []
    for term, products in zip(terms, reduce_rank(members, spans_intercept)):
        for coded_factors in products:
            choices = [_parts(coded, factors[coded.factor], values[coded.factor]) for coded in coded_factors]
            columns += _multiply_out(choices, term.scale)
            if len(columns) > MAX_COLUMNS + 1:
                raise too_many_columns("its terms have too many levels")
    if has_effects:
        del columns[0]
    names = pd.Index([column.name for column in columns])
    if not names.is_unique:
        raise DataError(f"Two columns of the design are both called {names[names.duplicated()][0]!r}. Rename one.")
    return columns


def _width(factor: Factor, value: Value) -> int:
    if isinstance(value, Numbers):
        return len(value.fields)
    assert factor.levels is not None
    return len(factor.levels)


def _multiply_out(choices: list[list[tuple[str, Part]]], scale: float) -> list[Column]:
    """A column for each choice of one named part from every factor. The first factor varies fastest."""
    columns = []
    for backwards in product(*reversed(choices)):
        chosen = backwards[::-1]
        name = ":".join(name for name, _ in chosen) or "Intercept"
        columns.append(Column(name, tuple(part for _, part in chosen), scale))
    return columns


def _parts(coded: Coded, factor: Factor, value: Value) -> list[tuple[str, Part]]:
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
