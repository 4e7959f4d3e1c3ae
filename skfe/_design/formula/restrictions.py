"""Reads linear restrictions on the terms, such as 'x1 = x2, 2 * lag(y) = 1'."""

import re
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from skfe._core.messages import counted, listing
from skfe._core.term_names import in_any_order, parts_of
from skfe._design.formula.formulaic_bridge import Term, linear_constraints
from skfe._design.formula.parsing import Formula
from skfe._design.formula.spec import Spec
from skfe._design.formula.spellings import expand_shifts
from skfe.exceptions import ParameterError

_MOST_CHARACTERS = 200_000  # of all restrictions together
_MOST_OPERATIONS = 5000  # in one, since the time to read it grows with their square


def as_text(restrictions: Any) -> str:
    """One text for a restriction or several, such as a slice of `coef_.index`."""
    parts = [restrictions] if isinstance(restrictions, str) else restrictions
    if not isinstance(parts, list | tuple | pd.Index | np.ndarray) or not all(isinstance(part, str) for part in parts):
        raise ParameterError(f"restrictions must be text, such as 'x1 = x2, x3 = 0', not {restrictions!r}.")
    text = ", ".join(parts)
    if len(text) > _MOST_CHARACTERS:
        raise ParameterError(f"restrictions may have at most {_MOST_CHARACTERS:,} characters, not {len(text):,}.")
    return text


def with_terms_spelt_out(text: str, spec: Spec, formula: Formula, names: list[str]) -> str:
    """Swap each whole term, such as 'C(g)' or 'C(g):x = 0', for those of its columns that are among the `names`."""
    terms = {
        term: columns
        for factors, columns in _columns_by_term(spec, formula).items()
        for term in in_any_order(factors)
        if term not in names
    }
    known = sorted(terms | _positions(names), key=len, reverse=True)  # what stands within a longer name is no term
    alternatives = [
        rf"(?:^|(?<=,))\s*(?P<t{j}>{_spelling(name)})\s*(?:==?\s*0\s*)?(?=,|$)" if name in terms else _spelling(name)
        for j, name in enumerate(known)
    ]

    def swap(found: re.Match[str]) -> str:
        if found.lastgroup is None:
            return found[0]
        term = known[int(found.lastgroup[1:])]
        estimated = [name for name in terms[term] if name in names]
        if not estimated:
            raise ParameterError(f"No column of {term!r} has an estimate. Those that do are {listing(names, 12)}.")
        return ", ".join(estimated)

    return re.sub("|".join(alternatives), swap, text) if terms else text


def _columns_by_term(spec: Spec, formula: Formula) -> dict[tuple[str, ...], list[str]]:
    """The names of each term's columns and partial effects, by the names of its factors."""

    def names_of(term: Term) -> tuple[str, ...]:
        return tuple(factor.name for factor in term.factors)

    written = formula.terms(tuple(spec.scope.columns))
    terms = [names_of(term) for term in expand_shifts(written, spec.scope)]
    categorical = {factor.name for factor in spec.factors if factor.levels is not None}
    columns: dict[tuple[str, ...], list[str]] = {}
    for column in spec.columns[: spec.n_regressors]:
        if column.parts:
            used = column.factors[:1] if column.factors[0] in spec.indicator_columns else column.factors
            factors = tuple(spec.factors[f].name for f in used)
            # Without its main effects, C(a):C(b) also has columns of C(b) alone.
            owners = (term for term in terms if set(factors) <= set(term) <= categorical.union(factors))
            columns.setdefault(next(owners, factors), []).append(column.name)
    for factor in spec.factors:
        if factor.levels is not None and (factor.name,) in columns:
            effects = [f"{factor.name}[T.{level}]" for level in factor.levels]
            columns[factor.name,] = list(dict.fromkeys([*columns[factor.name,], *effects]))
    for term in written:  # such as lag(x, [1, 2])
        singles = [names_of(single) for single in expand_shifts([term], spec.scope)]
        if singles != [names_of(term)]:
            columns[names_of(term)] = [name for single in singles for name in columns.get(single, [])]
    return columns


def _spelling(name: str) -> str:
    """A pattern for a name, in which spaces and the kind of quotes do not count."""
    tokens = ["['\"]" if token in "'\"" else re.escape(token) for token in re.findall(r"\w+|\S", name)]
    return "`?" + r"\s*".join(tokens) + "`?"


def read_restrictions(text: str, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """R and q of Rβ = q."""
    plain = with_plain_names(text, names).replace("==", "=")
    pairs = [pair for restriction in plain.split(",") for pair in _unchain(restriction)]
    count = sum(bool(pair.strip()) for pair in pairs)
    if count > len(names):
        raise ParameterError(
            f"These {count:,} restrictions cannot be tested together: with {counted(len(names), 'term')}, one is empty "
            "or follows from the others."
        )
    if any(len(re.findall(r"[-+*/(]", pair)) > _MOST_OPERATIONS for pair in pairs):
        raise ParameterError(f"Each of the restrictions may have at most {_MOST_OPERATIONS:,} operations.")
    plain = ", ".join(pairs)
    plain = re.sub(r"([=,]|^)\s*-", r"\1 0 -", plain)  # formulaic reads '= -1' as one unknown operator
    unreadable = ParameterError(f"Cannot read {text!r} as linear restrictions, such as 'x1 = x2, 2 * x3 = 1'.")
    try:
        R, q = linear_constraints(plain, [f"t{j}" for j in range(len(names))])
    except Exception:  # the parser raises many kinds
        raise unreadable from None
    if not len(R):
        raise unreadable
    return R, q


def _unchain(restriction: str) -> list[str]:
    """'a = b = 0' is 'a = b' and 'b = 0'."""
    sides = restriction.split("=")
    return [f"{left}={right}" for left, right in pairwise(sides)] or [restriction]


def with_plain_names(text: str, names: list[str], functions: Sequence[str] = ()) -> str:
    """Swap the terms for t0, t1, …, since their names may hold any operator.

    Spaces within a name do not count, and neither does the order of an interaction's factors.
    """
    pattern, positions = _pattern_of_names(tuple(names), tuple(functions))

    def swap(found: re.Match[str]) -> str:
        if found.lastgroup == "unknown":
            raise ParameterError(f"{text!r} names {found[0]!r}, which is not among {listing(names, 12)}.")
        if found.lastgroup == "scientific":
            return np.format_float_positional(float(found[0]))
        return f"t{positions[found.lastgroup]}" if found.lastgroup else found[0]

    return pattern.sub(swap, text)


def _positions(names: Sequence[str]) -> dict[str, int]:
    """Each way to write a term → its place among the names."""
    reordered = {written: j for j, name in enumerate(names) for written in in_any_order(parts_of(name))}
    return reordered | {name: j for j, name in enumerate(names)}


@lru_cache(maxsize=4)
def _pattern_of_names(names: tuple[str, ...], functions: tuple[str, ...]) -> tuple[re.Pattern[str], dict[str, int]]:
    """The pattern has a group for each way to write a term. With it comes the place of each group's term."""
    written = _positions(names)
    patterns = {f"(?P<w{k}>{_spelling(name)})": len(name) for k, name in enumerate(written)}
    patterns |= {rf"{name}(?=\s*\()": len(name) + 1 for name in functions}
    alternatives = sorted(patterns, key=lambda pattern: -patterns[pattern])  # the longest that fits is the one meant
    alternatives.append(r"(?P<scientific>[\d.]+[eE][-+]?\d+)")
    alternatives.append(r"(?P<unknown>[^\W\d][\w.]*(?:\([^()]*\))?(?:\[[^][]*\])?)")
    pattern = re.compile(rf"(?<![\w.])(?:{'|'.join(alternatives)})(?![\w.])")
    return pattern, {f"w{k}": position for k, position in enumerate(written.values())}
