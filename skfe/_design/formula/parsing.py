"""Reads the text of a formula: the outcome, the terms left of the bar, and the effects right of it."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

from skfe._design.formula.expressions import MAX_COLUMNS, too_many_columns
from skfe._design.formula.formulaic_bridge import Operation, Term, Written, parse
from skfe._design.formula.spellings import advice_on_effect, advice_on_syntax, refuse_loose_logic
from skfe._design.formula.syntax import QUOTED, is_condition, source_of, try_parsing
from skfe.exceptions import FormulaError, SkfeError

_NAME = r"\s*(`[^`]+`|[\w.]+)\s*"
_TERMINAL_COLOURS = r"\x1b\[[\d;]*m"
_MAX_LENGTH = 100_000
_MAX_DEPTH = 100
_MAX_PRODUCTS = 10 * MAX_COLUMNS  # that the parser may form before it removes repeats


@dataclass(frozen=True)
class Formula:
    """The three parts of a formula. The regressors stay text until the columns that `.` stands for are known."""

    outcome: str | None  # Python source
    regressors: str | None  # None is every column and an intercept
    effects: tuple[tuple[str, ...], ...]
    has_bare_condition: bool = False  # the left side is like y == 1, with no I() around it
    added: tuple[Term, ...] = ()  # these follow the regressors

    def terms(self, unused: tuple[str, ...]) -> tuple[Term, ...]:
        """Those left of the bar. `.`, or no formula at all, stands for the `unused` columns."""
        if self.regressors is None:
            return Term(()), *(Term((Written(name, f"`{name}`"),)) for name in unused), *self.added
        return *parse_terms(self.regressors, unused), *self.added

    def with_terms(self, *terms: str) -> "Formula":
        """A variant with further terms, such as 'lead(x)'."""
        parsed = [term for text in terms for term in parse_terms(text, ()) if term.factors]
        return replace(self, added=(*self.added, *parsed))

    def mentions(self, column: str) -> bool:
        """Whether the name stands anywhere in it."""
        text = " ".join([self.outcome or "", self.regressors or "", *map(" ".join, self.effects)])
        return bool(re.search(rf"(?<!\w){re.escape(column)}(?!\w)", text))


def split_formula(text: str | None, context: Mapping[str, Any] | None = None) -> Formula:
    """Split 'outcome ~ regressors | effects'. A function in the context goes before R's strata()."""
    formula = _split_at_bar(text)
    return formula if callable((context or {}).get("strata")) else _with_strata_as_effect(formula)


def _with_strata_as_effect(formula: Formula) -> Formula:
    """As in R's survival package, all the columns in strata() together make the groups."""
    if "strata" not in (formula.regressors or ""):
        return formula
    columns, others = [], []
    for part in _split(formula.regressors or "", "+"):
        if re.fullmatch(rf"\s*strata\({_NAME}(,{_NAME})*\)\s*", part):
            columns += [name.strip("`") for name in re.findall(_NAME, part)[1:]]
        else:
            others.append(part)
    if not columns:
        return formula
    effects = [effect for effect in formula.effects if set(effect) != set(columns)]
    return replace(formula, regressors="+".join(others) or "1", effects=(tuple(dict.fromkeys(columns)), *effects))


@lru_cache(maxsize=64)
def _split_at_bar(text: str | None) -> Formula:
    if text is None:
        return Formula(outcome=None, regressors=None, effects=())
    if len(text) > _MAX_LENGTH:
        raise FormulaError(f"The formula has {len(text):,} characters; the limit is {_MAX_LENGTH:,}.")
    text = re.sub(rf"({QUOTED})|(?<![\w.])as\.(?=factor\()", lambda found: found[1] or "", text)  # 'as' is Python's
    *left, right = _split(text, "~")
    regressors, *after_bar = _split(right, "|")
    if len(left) > 1 or any(len(_split(part, "|")) > 1 for part in left):
        raise FormulaError("A formula has one '~', before any '|': 'outcome ~ regressors | effects'.")
    if len(after_bar) > 1:
        raise FormulaError("The formula has a third part. Join effects with '+', and use cluster= for clustering.")
    if not regressors.strip():
        raise FormulaError("The formula has no regressors. For effects alone, write 'y ~ 1 | id'.")
    left_side = left[0].strip() if left else ""
    condition = _condition(left_side)
    outcome = condition or (_outcome(left_side) if left_side else None)
    effects = [_effect(part) for part in _split(after_bar[0], "+")] if after_bar else []
    without_repeats = {frozenset(columns): columns for columns in effects}
    return Formula(outcome, regressors, tuple(without_repeats.values()), has_bare_condition=condition is not None)


@lru_cache(maxsize=64)
def parse_terms(text: str, unused: tuple[str, ...]) -> tuple[Term, ...]:
    """The terms, by degree as formulaic orders them. `.` stands for the `unused` columns."""
    if len(set(re.findall(r"[^\s+]+", text))) > 2 * MAX_COLUMNS or text.count("+") > 2 * MAX_COLUMNS:
        raise too_many_columns("it has too many terms")
    try:
        terms = parse(text, unused, check=partial(_check_expansion, n_unused=len(unused)))
    except SkfeError:
        raise
    except Exception as error:  # the parser raises many kinds, from its own to StopIteration
        first_line = re.sub(_TERMINAL_COLOURS, "", str(error)).split("\n")[0]
        detail = first_line[:300].rstrip(".") or "an operator lacks a term"
        advice = advice_on_syntax(text)
        message = f"Cannot read {text.strip()[:200]!r} in the formula" + (f". {advice}" if advice else f": {detail}.")
        if isinstance(error, SyntaxError) or advice:
            message += " A column whose name is not a Python name needs backticks."
        raise FormulaError(message) from None
    return tuple(sorted(terms, key=lambda term: len(term.factors)))


def _split(text: str, separator: str) -> list[str]:
    """Split outside quotes and brackets."""
    parts = []
    start = 0
    depth = 0
    for found in re.finditer(f"{QUOTED}|[][(){{}}{separator}]", text):
        if found[0] in ("(", "[", "{"):
            depth += 1
        elif found[0] in (")", "]", "}"):
            depth -= 1
        elif found[0] == separator and depth == 0:
            parts.append(text[start : found.start()])
            start = found.end()
        if depth > _MAX_DEPTH:
            raise FormulaError(f"The formula is nested more than {_MAX_DEPTH} deep, which is the limit.")
    if depth:
        raise FormulaError(f"The brackets in {text.strip()[:200]!r} do not match.")
    return [*parts, text[start:]]


def _condition(text: str) -> str | None:
    """The source of a left side such as y == 1."""
    tree = try_parsing(text)
    if not is_condition(tree):
        return None
    refuse_loose_logic(tree, text)
    return source_of(tree)


def _outcome(text: str) -> str:
    terms = [term for term in parse_terms(text, ()) if term.factors]
    if len(terms) != 1 or len(terms[0].factors) != 1 or terms[0].scale != 1:
        raise FormulaError(f"Left of '~' stands one outcome, such as y or I(hours > 0), not {text.strip()!r}.")
    return terms[0].factors[0].source


def _effect(text: str) -> tuple[str, ...]:
    text = re.sub(rf"({QUOTED})|(?<![\w.])(?:factor|C)\({_NAME}\)", lambda found: found[1] or found[2], text)
    if not re.fullmatch(f"{_NAME}([:^]{_NAME})*", text) or text.strip().isdigit():
        advice = advice_on_effect(text) or (
            "Right of the bar stand column names, joined by '+' and combined by '^', as in 'id + region^year'. Put a "
            "name with spaces in backticks."
        )
        raise FormulaError(f"{text.strip()!r} is not an effect. {advice}")
    return tuple(dict.fromkeys(name.strip("`") for name in re.findall(_NAME, text)))


def _check_expansion(operations: list[Operation], n_unused: int) -> None:
    """Refuse a power that would do nothing, and products that would never finish expanding."""
    if sum(operation.symbol == "+" for operation in operations) > MAX_COLUMNS:
        raise too_many_columns("it has too many terms")
    n_terms: dict[Operation | str, int] = {}
    for operation in operations:
        counts = [n_terms.get(operand, 1) for operand in operation.operands]
        if operation.symbol == ".":
            count = n_unused
        elif operation.symbol == ":":
            count = math.prod(counts)
        elif operation.symbol == "*":
            count = math.prod(counts) + sum(counts)
        elif operation.symbol in ("^", "**"):
            count = counts[0] ** min(_power(operation, n_base_terms=counts[0]), 20)
        else:
            count = sum(counts)
        if count > _MAX_PRODUCTS:
            raise too_many_columns("its interactions multiply")
        n_terms[operation] = count


def _power(operation: Operation, n_base_terms: int) -> int:
    base, power = (operand if isinstance(operand, str) else "…" for operand in operation.operands)
    if n_base_terms <= 1:
        raise FormulaError(f"In a formula '{base}{operation.symbol}{power}' is just {base}. Write I({base}**{power}).")
    if not power.isdigit():
        raise FormulaError(f"The power after '{operation.symbol}' must be a whole number, as in (a + b)^2.")
    return int(power)
