"""Reads the text of a formula: the outcome, formulaic's terms left of the bar, and the effects right of it."""

import math
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Token

from skfe.exceptions import FormulaError, SkfeError

MAX_COLUMNS = 2_000
_MAX_LENGTH, _MAX_DEPTH = 100_000, 100
_MAX_PRODUCTS = 10 * MAX_COLUMNS  # products that the parser may form before it removes repeats

QUOTED = r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_NAME = r"\s*(`[^`]+`|[\w.]+)\s*"
_PARSER = DefaultFormulaParser(feature_flags=DefaultFormulaParser.FeatureFlags.NONE)


@dataclass(frozen=True)
class Term:
    """A product of factors, each a pair of its name and its Python source. The intercept has none."""

    factors: tuple[tuple[str, str], ...]
    scale: float = 1.0


@dataclass(frozen=True)
class Formula:
    """The three parts of a formula. The regressors stay text until the columns that `.` stands for are known."""

    outcome: str | None  # Python source
    regressors: str
    effects: tuple[tuple[str, ...], ...]


def too_many_columns(cause: str) -> FormulaError:
    return FormulaError(
        f"The formula makes more than {MAX_COLUMNS:,} columns: {cause}. "
        "If these are dummies for the levels of a variable, move it right of the bar, as in 'y ~ x | id'."
    )


@lru_cache(maxsize=64)
def split_formula(text: str) -> Formula:
    """Split 'outcome ~ regressors | effects'."""
    if len(text) > _MAX_LENGTH:
        raise FormulaError(f"The formula has {len(text):,} characters; the limit is {_MAX_LENGTH:,}.")
    *left, right = _split(text, "~")
    regressors, *effects = _split(right, "|")
    if len(left) > 1 or any(len(_split(part, "|")) > 1 for part in left):
        raise FormulaError("A formula has one '~', before any '|': 'outcome ~ regressors | effects'.")
    if len(effects) > 1:
        raise FormulaError("The formula has a third part. Join effects with '+', and use cluster= for clustering.")
    if not regressors.strip():
        raise FormulaError("The formula has no regressors. For effects alone, write 'y ~ 1 | id'.")
    outcome = _outcome(left[0]) if left and left[0].strip() else None
    combinations = [_effect(part) for part in _split(effects[0], "+")] if effects else []
    return Formula(outcome, regressors, tuple({frozenset(parts): parts for parts in combinations}.values()))


def _split(text: str, separator: str) -> list[str]:
    """Split outside quotes and brackets."""
    parts, start, depth = [], 0, 0
    for found in re.finditer(f"{QUOTED}|[][(){{}}{separator}]", text):
        depth += (found[0] in "([{") - (found[0] in ")]}")
        if depth > _MAX_DEPTH:
            raise FormulaError(f"The formula is nested more than {_MAX_DEPTH} deep, which is the limit.")
        if found[0] == separator and depth == 0:
            parts.append(text[start : found.start()])
            start = found.end()
    if depth:
        raise FormulaError(f"The brackets in {text.strip()[:200]!r} do not match.")
    return [*parts, text[start:]]


def _outcome(text: str) -> str:
    terms = [term for term in parse_terms(text, ()) if term.factors]
    if len(terms) != 1 or len(terms[0].factors) != 1 or terms[0].scale != 1:
        raise FormulaError(f"Left of '~' stands one outcome, such as y or I(hours > 0), not {text.strip()!r}.")
    return terms[0].factors[0][1]


def _effect(text: str) -> tuple[str, ...]:
    if not re.fullmatch(f"{_NAME}([:^]{_NAME})*", text) or text.strip().isdigit():
        raise FormulaError(
            f"{text.strip()!r} is not an effect. Right of the bar stand column names, joined by '+' and combined by "
            "'^', as in 'id + region^year'. Put a name with spaces in backticks."
        )
    return tuple(dict.fromkeys(name.strip("`") for name in re.findall(_NAME, text)))


@lru_cache(maxsize=64)
def parse_terms(text: str, unused: tuple[str, ...]) -> tuple[Term, ...]:
    """The terms, by degree as formulaic orders them. `.` stands for the `unused` columns."""
    if len(set(re.findall(r"[^\s+]+", text))) > 2 * MAX_COLUMNS or text.count("+") > 2 * MAX_COLUMNS:
        raise too_many_columns("it has too many terms")
    context = {"__formulaic_variables_available__": unused}
    try:
        tree = _PARSER.get_ast(text, context=context)
        _check_expansion(tree, len(unused))
        parsed = _PARSER.get_terms_from_ast(tree, context=context | {"__formulaic_variables_used_lhs__": []}).root
        return tuple(sorted(map(_term, parsed), key=lambda term: len(term.factors)))
    except SkfeError:
        raise
    except Exception as error:  # the parser raises many kinds, from its own to StopIteration
        detail = re.sub(r"\x1b\[[\d;]*m", "", str(error)).split("\n")[0][:300] or "an operator lacks a term"
        hint = " A column whose name is not a Python name needs backticks." * isinstance(error, SyntaxError)
        raise FormulaError(f"Cannot read {text.strip()[:200]!r} in the formula: {detail.rstrip('.')}.{hint}") from None


def _term(term: Any) -> Term:
    factors, scale = [], 1.0
    for factor in term.factors:
        if factor.eval_method is Factor.EvalMethod.LITERAL:
            scale *= float(factor.expr)
        else:
            lookup = factor.eval_method is Factor.EvalMethod.LOOKUP
            factors.append((factor.expr, f"`{factor.expr}`" if lookup else factor.expr))
    return Term(tuple(factors), scale)


def _check_expansion(tree: ASTNode | Token | None, n_unused: int) -> None:
    """Refuse a power that would do nothing, and products that would never finish expanding."""
    nodes, sizes = [tree], dict[int, float]()
    for node in nodes:
        nodes.extend(node.args if isinstance(node, ASTNode) else [])
    if sum(isinstance(node, ASTNode) and node.operator.symbol == "+" for node in nodes) > MAX_COLUMNS:
        raise too_many_columns("it has too many terms")
    for node in reversed([node for node in nodes if isinstance(node, ASTNode)]):
        symbol, counts = node.operator.symbol, [sizes.get(id(argument), 1) for argument in node.args]
        size = {".": n_unused, ":": math.prod(counts), "*": math.prod(counts) + sum(counts)}.get(symbol, sum(counts))
        if symbol in ("^", "**"):
            base, power = (getattr(argument, "token", "…") for argument in node.args)
            if counts[0] <= 1:
                raise FormulaError(f"In a formula '{base}{symbol}{power}' is just {base}. Write I({base}**{power}).")
            if not power.isdigit():
                raise FormulaError(f"The power after '{symbol}' must be a whole number, as in (a + b)^2.")
            size = counts[0] ** min(int(power), 20)
        if size > _MAX_PRODUCTS:
            raise too_many_columns("its interactions multiply")
        sizes[id(node)] = size
