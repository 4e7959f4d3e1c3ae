"""Lays out the columns of the terms. formulaic supplies the contrasts, and says which factors lose a level."""

import inspect
import math
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues, Formula
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

from skfe._data.labels import encode, match, warn_about_labels
from skfe._formula.evaluation import Numbers
from skfe._formula.functions import Categories
from skfe._formula.spec import Column, Factor
from skfe._formula.terms import MAX_COLUMNS, Term, too_many_columns
from skfe._messages import listing
from skfe.exceptions import DataError, FormulaError

Value = Numbers | Categories
Product = list[tuple[int, bool]]  # factors, each with whether it loses a level


def learn_factor(name: str, source: str, value: Value) -> Factor:
    if isinstance(value, Numbers):
        return Factor(name, source)
    _, levels = encode(value.data, name)
    if len(levels) > MAX_COLUMNS + 1:
        raise too_many_columns(f"{name} has {len(levels):,} levels")
    warn_about_labels(levels, name)
    try:
        if value.levels is not None:
            given = pd.Index(list(value.levels))
            if (unlisted := match(levels, given) < 0).any():
                raise ValueError(f"levels= lacks {listing(levels[unlisted])}")
            levels = given
        contrasts = _contrasts(value)
        base = contrasts.get_drop_field(list(levels), False) if type(contrasts) is TreatmentContrasts else levels[0]
        if base not in levels:
            raise ValueError(f"the base {base!r} is not among {listing(levels)}")
    except (TypeError, ValueError, IndexError, pd.errors.InvalidIndexError) as error:
        raise FormulaError(f"Cannot code {name!r}: {error}.") from None
    return Factor(name, source, levels, list(levels).index(base))


def _contrasts(value: Categories) -> Contrasts:
    contrasts = value.contrasts() if inspect.isclass(value.contrasts) else value.contrasts
    if contrasts is None:
        return TreatmentContrasts()
    return contrasts if isinstance(contrasts, Contrasts) else CustomContrasts(contrasts)


def lay_out(terms: Sequence[Term], factors: Sequence[Factor], values: Sequence[Value], absorbed: bool) -> list[Column]:
    """The columns of the terms. If effects have `absorbed` the intercept, it spans as usual but gets no column."""
    if absorbed:
        terms = [Term(()), *(term for term in terms if term.factors)]
    position = {factor.source: f for f, factor in enumerate(factors)}
    members = [[position[source] for _, source in term.factors] for term in terms]
    widths = [len(v.fields) if isinstance(v, Numbers) else len(f.levels) for f, v in zip(factors, values)]  # type: ignore[arg-type]
    spanning = [isinstance(value, Categories) or value.spans_intercept for value in values]

    columns: list[Column] = []
    for term, own in zip(terms, members):
        if math.prod(widths[f] for f in own) > MAX_COLUMNS + 1:
            raise too_many_columns(f"{':'.join(name for name, _ in term.factors)} has too many levels")
    for term, products in zip(terms, _reduce_rank(members, spanning)):
        for parts in products:
            choices = [_fields(f, factors[f], values[f], reduced) for f, reduced in parts]
            for choice in product(*choices[::-1]):  # the first factor varies fastest, as in formulaic
                name = ":".join(name for name, _ in choice[::-1]) or "Intercept"
                columns.append(Column(name, tuple(part for _, part in choice[::-1]), term.scale))
            if len(columns) > MAX_COLUMNS + 1:
                raise too_many_columns("its terms have too many levels")
    columns = columns[absorbed:]
    names = pd.Index([column.name for column in columns])
    if not names.is_unique:
        raise DataError(f"Two columns of the design are both called {names[names.duplicated()][0]!r}. Rename one.")
    return columns


def _reduce_rank(terms: list[list[int]], spanning: list[bool]) -> list[list[Product]]:
    """For each term, the products that span what is new in it. formulaic works this out on a stand-in of two rows."""
    if not any(spanning):
        return [[[(f, False) for f in term]] for term in terms]
    stand_in = {
        f"f{f}": FactorValues(
            pd.Series([0.0, 1.0]), kind="categorical" if spans else "numerical", spans_intercept=spans
        )
        for f, spans in enumerate(spanning)
    }
    formula = Formula([":".join(f"f{f}" for f in term) or "1" for term in terms], _ordering="none")
    structure: Any = formula.get_model_matrix(pd.DataFrame(index=range(2)), context=stand_in).model_spec.structure
    return [
        [[(int(part.factor.expr[1:]), part.reduced) for part in scoped.factors] for scoped in row.scoped_terms]
        for row in structure
    ]


def _fields(f: int, factor: Factor, value: Value, reduced: bool) -> list[tuple[str, tuple[int, Any]]]:
    """The name and the part of each of a factor's columns."""
    if isinstance(value, Numbers):
        return [(factor.name + suffix, (f, i)) for i, suffix in enumerate(value.fields)][reduced:]
    assert factor.levels is not None
    levels, contrasts = list(factor.levels), _contrasts(value)
    if type(contrasts) is TreatmentContrasts or len(levels) == 1:
        # A lone level keeps its column, which is constant, so that it is dropped with a warning and not in silence.
        kept = [i for i in range(len(levels)) if not reduced or i != factor.base or len(levels) == 1]
        return [(f"{factor.name}[{'T.' * reduced}{levels[i]}]", (f, i)) for i in kept]
    try:
        coding, template = contrasts.get_coding_matrix(levels, reduced), contrasts.get_factor_format(levels, reduced)
    except (TypeError, ValueError, IndexError) as error:
        raise FormulaError(f"Cannot code {factor.name!r}: {error}.") from None
    return [(template.format(name=factor.name, field=key), (f, np.array(coding[key], float))) for key in coding]
