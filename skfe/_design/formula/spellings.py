"""Spellings from R, fixest and Stata: the terms that stand for several, and advice on those that skfe does not take."""

import ast
import re
from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any, NamedTuple

from skfe._design.data.frames import unknown_column
from skfe._design.formula.expressions import MAX_COLUMNS, Scope, check_column_count, too_many_columns
from skfe._design.formula.formulaic_bridge import Term, Written
from skfe._design.formula.syntax import QUOTED, constant, helper, is_call, source_of, try_parsing
from skfe.exceptions import FormulaError

SHIFTS = ("lag", "lead", "diff")
_MAX_SHIFT = 100_000
_SYNONYMS = {"l": "lag", "f": "lead", "d": "diff", "factor": "C", "i": "i", "c": "c", "ifelse": "ifelse"}

_STEPWISE = "Stepwise estimation is not offered: fit each formula, and pass the models to compare()."
_SEVERAL_OUTCOMES = "Several outcomes, or counts of successes and failures, are not offered: fit one outcome at a time."
_ADVICE_ON_FUNCTIONS = {
    **dict.fromkeys(["sw", "sw0", "csw", "csw0", "mvsw"], _STEPWISE),
    "cbind": _SEVERAL_OUTCOMES,
    "L": "Write lag(x), or lag(x, [1, 2]) for several lags.",
    "F": "Write lead(x), or lead(x, [1, 2]) for several leads.",
    "D": "Write diff(x).",
    "exposure": "exposure() must stand alone around one expression: '+ exposure(n)' is '+ offset(log(n))'.",
    "strata": "Write the groups right of the bar, as in 'y ~ x | group'.",
    "relevel": "Write C(g, Treatment('b')) or i(g, ref='b').",
    "sunab": "Sun and Abraham's estimator is not offered. i(rel, ref=[-1, -1000]) gives a plain event study, with "
    "-1000 for the never treated.",
}
_ADVICE_ON_SYNTAX = {
    r"#": "Stata's a##b is a * b here, and a#b is a:b. Write x for c.x, C(g) for i.g, and I(x**2) for c.x#c.x.",
    r"(?<![\w)\]])\([^()]*\|": (
        "Random effects are not written as (1 | id), and random slopes are not offered. Write 'y ~ x | id', for fixed "
        "effects or with CorrelatedRandomEffects."
    ),
    r"[,=]\s*-?\d+\s*:\s*-?\d+\s*[,)]|\(-?\d+:-?\d+[,)]": "For R's 1:3 write [1, 2, 3] or range(1, 4).",
    r"\b[LFDlfd](\([\d/ ]+\)\.|\d*\.\()": "For Stata's L(1/2).x write lag(x, [1, 2]), with one variable in each lag().",
    r"\bis\.na\(": "For R's is.na(x) write x.isna().",
    r"\bas\.(numeric|integer)\(": "For R's as.numeric(x > 0) write I(x > 0).",
    r"%in%": "For R's g %in% c('a', 'b') write g.isin(['a', 'b']).",
    r"&&|\|\||!(?!=)": "Write & for 'and', | for 'or' and ~ for 'not', as in (x > 0) & ~(z > 0).",
}
_VARYING_SLOPES = "Varying slopes such as id[year] are not offered. With few levels, write C(id):year left of the bar."


def meaning_of(node: Any, scope: Scope) -> str | None:
    """Which of the formula's own calls this is: 'lag' for l(x). A function in the context goes before R's spellings."""
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
        return None
    name = node.func.id
    if name in (*SHIFTS, "C"):
        return name
    return None if callable(scope.context.get(name)) else _SYNONYMS.get(name)


def offset_in(node: Any, scope: Scope) -> ast.expr | None:
    """What offset(z) or exposure(n) adds to the index. None for any other node."""
    if not is_call(node, "offset", "exposure") or len(node.args) != 1:
        return None
    if node.func.id == "offset":
        return node.args[0]
    return None if callable(scope.context.get("exposure")) or node.keywords else helper("log", node.args[0])


def periods_of(shift: Any, source: str, scope: Scope) -> int:
    """The k of lag(x, k)."""
    periods = _given_periods(shift, scope)
    if type(periods) is not int or abs(periods) >= _MAX_SHIFT:
        name = shift.func.id
        raise FormulaError(
            f"In {source!r}, write {name}(x) or {name}(x, k) with a whole number of periods k. Several periods, as in "
            f"{name}(x, [1, 2]), cannot stand inside another call."
        )
    return periods


def _given_periods(shift: Any, scope: Scope) -> Any:
    """None if the call is malformed."""
    given = [*shift.args[1:], *(keyword.value for keyword in shift.keywords)]
    if not shift.args or len(given) > 1 or any(keyword.arg != "k" for keyword in shift.keywords):
        return None
    return constant(given[0], scope.context) if given else 1


def expand_shifts(terms: Sequence[Term], scope: Scope) -> list[Term]:
    """lag(x, [1, 2]) is lag(x, 1) + lag(x, 2), also within an interaction."""
    expanded: dict[Term, None] = {}
    for term in terms:
        for factors in product(*(_single_shifts(factor, scope) for factor in term.factors)):
            expanded[Term(tuple(dict.fromkeys(factors)), term.scale)] = None
            check_column_count(len(expanded), "it has too many terms")
    return list(expanded)


def _single_shifts(factor: Written, scope: Scope) -> list[Written]:
    call = try_parsing(factor.source)
    if meaning_of(call, scope) not in SHIFTS:
        return [factor]
    periods = _given_periods(call, scope)
    if not isinstance(periods, list | tuple | range) or not periods:
        return [factor]
    if periods[MAX_COLUMNS:]:
        raise too_many_columns(f"{factor.name} has too many periods")
    if not all(type(k) is int for k in periods):
        return [factor]  # the compiler says what is wrong
    sources = [f"{call.func.id}({source_of(call.args[0])}, {k})" for k in periods]
    return [Written(source, source) for source in sources]


class Indicators(NamedTuple):
    """What the call i(year, treated) says."""

    variable: str  # as the names of the columns show it
    second: Written | None  # the factor that multiplies the dummies
    second_name: str


def read_indicators(call: Any, source: str, scope: Scope) -> Indicators:
    keywords = {keyword.arg for keyword in call.keywords}
    allowed = {"ref", "ref2"} if len(call.args) == 2 else {"ref"}
    has_bare_reference = any(constant(argument, {}) is not None for argument in call.args)
    if len(call.args) not in (1, 2) or has_bare_reference or not keywords <= allowed:
        raise FormulaError(
            f"Cannot read {source!r}. Write i(year, ref=1983) or i(year, treated, ref=1983), with ref2= for a second "
            "variable that has categories. bin= and keep= are not offered: recode the column."
        )
    variable = _shown(call.args[0], scope)
    if len(call.args) == 1:
        return Indicators(variable, second=None, second_name="")
    second = call.args[1]
    text = source_of(second)
    if "ref2" in keywords and meaning_of(second, scope) != "C":
        text = f"C({text})"
    name = _shown(second, scope)
    if text.strip("`") == name and name in scope.columns:
        return Indicators(variable, Written(name, f"`{name}`"), name)
    return Indicators(variable, Written(text, text), name)


def _shown(node: Any, scope: Scope) -> str:
    """An argument without C() and backticks."""
    if meaning_of(node, scope) == "C" and node.args:
        node = node.args[0]
    return source_of(node).strip("`") if is_call(node, "Q") else source_of(node)


def advice_on_syntax(text: str) -> str | None:
    """What to write, if text that could not be read holds another program's syntax."""
    unquoted = re.sub(QUOTED, "_", text)
    for pattern, advice in _ADVICE_ON_SYNTAX.items():
        if re.search(pattern, unquoted):
            return advice
    return None


def advice_on_effect(text: str) -> str | None:
    """The same for what stands right of the bar."""
    if "[" in text:
        return _VARYING_SLOPES
    if "#" in text:
        return "For Stata's a#b write a^b."
    return _ADVICE_ON_FUNCTIONS.get(text.partition("(")[0].strip())


def unknown_function(name: str, source: str) -> FormulaError:
    advice = _ADVICE_ON_FUNCTIONS.get(name, "Pass it in context=.")
    return FormulaError(f"The term {source!r} calls {name!r}, which is unknown. {advice}")


def unknown_name(name: str, columns: Iterable[str], is_effect: bool = False) -> FormulaError:
    """The error for a name that is no column. It may be one with Stata's operators, as L2.x and i.year are."""
    operators, _, column = name.partition(".")
    ours = _for_stata(operators, column, is_effect) if column in columns else None
    if ours is None:
        return unknown_column(name, columns)
    return FormulaError(f"The data has no column {name!r}, and skfe does not take Stata's operators. Write {ours}.")


def _for_stata(operators: str, column: str, is_effect: bool) -> str | None:
    if operators == "c" or (operators == "i" and is_effect):
        return column
    if operators in ("i", "ibn"):
        return f"C({column})"
    if base := re.fullmatch(r"i?b(\d+)", operators):
        return f"i({column}, ref={base[1]})"
    if not re.fullmatch(r"([LFDS]\d{0,2})+", operators.upper()):
        return None
    ours = column
    for letter, count in reversed(re.findall(r"(\D)(\d*)", operators.upper())):
        function = {"L": "lag", "F": "lead", "D": "diff", "S": "diff"}[letter]
        if letter == "D":  # D2.x is the difference of the difference
            for _ in range(int(count or 1)):
                ours = f"diff({ours})"
        else:
            ours = f"{function}({ours}, {count})" if count else f"{function}({ours})"
    return ours


def refuse_foreign_term(tree: Any, source: str, scope: Scope) -> None:
    """Refuse id[year], id[[year]] and c(y1, y2), to which Python would give another meaning."""
    if isinstance(tree, ast.Subscript):
        slopes = tree.slice.elts if isinstance(tree.slice, ast.List | ast.Tuple) else [tree.slice]
        if all(_shown(part, scope) in scope.columns for part in [tree.value, *slopes]):
            raise FormulaError(f"Cannot read {source!r}. {_VARYING_SLOPES}")
    if meaning_of(tree, scope) == "c":
        raise FormulaError(f"Cannot read {source!r}. For categories write C(), in capitals. {_SEVERAL_OUTCOMES}")


def refuse_loose_logic(tree: ast.AST, source: str) -> None:
    """R reads x > 0 & d as (x > 0) & d, and Python as x > (0 & d)."""
    for node in ast.walk(tree):
        sides = [node.left, *node.comparators] if isinstance(node, ast.Compare) else []
        if any(isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr) for side in sides):
            raise FormulaError(
                f"In {source!r}, & and | would bind before the comparison. Put each comparison in brackets, as in "
                "(x > 0) & (z > 0)."
            )
