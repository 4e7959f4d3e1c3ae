"""All that skfe takes from formulaic: its parser, its transforms, its contrasts and its linear constraints.

Some of this is not formulaic's public interface, so no other file imports it, and none sees its types.
"""

import inspect
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import FactorValues, Formula
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts
from formulaic.utils.cast import as_columns
from formulaic.utils.constraints import LinearConstraints

# formulaic's lag shifts rows across units. C and Q are compiled away, and hashed needs formulaic's own encoder.
FUNCTIONS: dict[str, Any] = {
    name: function for name, function in TRANSFORMS.items() if name not in ("lag", "C", "Q", "hashed")
}

_OFFSETS = ("offset(", "exposure(")
_PARSER = DefaultFormulaParser(feature_flags=DefaultFormulaParser.FeatureFlags.NONE)

# In some releases of Python 3.11 and 3.12, two threads that build syntax trees at once can end in a SystemError.
PARSING = threading.RLock()


class Written(NamedTuple):
    """A factor as it stands in the formula."""

    name: str
    source: str  # Python, with a bare column in backticks


@dataclass(frozen=True)
class Term:
    """A product of factors. The intercept has none."""

    factors: tuple[Written, ...]
    scale: float = 1.0


@dataclass(frozen=True, eq=False)
class Operation:
    """An operator of the formula, such as '+' or ':', and what it joins: other operations, or text."""

    symbol: str
    operands: list["Operation | str"]


class Coded(NamedTuple):
    """A factor in a product of columns."""

    factor: int
    is_reduced: bool  # whether it loses a level


def parse(text: str, unused: Sequence[str], check: Callable[[list[Operation]], None]) -> list[Term]:
    """The terms, with `.` standing for the `unused` columns. `check` sees the operations before they are expanded.

    An offset after a minus has a negative scale.
    """
    context = {"__formulaic_variables_available__": unused}
    with PARSING:
        tree = _PARSER.get_ast(text, context=context)
        check(_operations(tree))
        context["__formulaic_variables_used_lhs__"] = []
        terms = [_term(term) for term in _PARSER.get_terms_from_ast(tree, context=context).root]
        added, subtracted = _offsets_by_sign(tree, context)
    terms = [term for term in dict.fromkeys([*terms, *added]) if term not in subtracted]
    return terms + [replace(term, scale=-term.scale) for term in subtracted if term not in added]


def _offsets_by_sign(tree: Any, context: dict[str, Any]) -> tuple[list[Term], list[Term]]:
    """The offsets that the formula adds, and those that it subtracts. To formulaic a minus only removes a term."""
    added: list[Term] = []
    subtracted: list[Term] = []
    nodes = [(tree, False)]
    for node, is_negative in nodes:
        if isinstance(node, ASTNode) and node.operator.symbol in ("+", "-"):
            *first, last = node.args
            nodes += [(operand, is_negative) for operand in first]
            nodes.append((last, is_negative != (node.operator.symbol == "-")))
        elif node is not None:
            for term in map(_term, node.to_terms(context=context)):
                if any(factor.source.startswith(_OFFSETS) for factor in term.factors):
                    (subtracted if is_negative else added).append(term)
    return added, list(dict.fromkeys(subtracted))


def _operations(tree: Any) -> list[Operation]:
    """Each operation after its operands. A long sum is a deep tree, so this does not recurse."""
    nodes = [tree] if isinstance(tree, ASTNode) else []
    for node in nodes:
        nodes.extend(operand for operand in node.args if isinstance(operand, ASTNode))
    operations: dict[int, Operation] = {}
    for node in reversed(nodes):
        operands = [operations[id(arg)] if isinstance(arg, ASTNode) else arg.token for arg in node.args]
        operations[id(node)] = Operation(node.operator.symbol, operands)
    return list(operations.values())


def _term(term: Any) -> Term:
    factors = []
    scale = 1.0
    for factor in term.factors:
        if factor.eval_method is Factor.EvalMethod.LITERAL:
            scale *= float(factor.expr)
        elif factor.eval_method is Factor.EvalMethod.LOOKUP:
            factors.append(Written(factor.expr, f"`{factor.expr}`"))
        else:
            factors.append(Written(factor.expr, factor.expr))
    return Term(tuple(factors), scale)


def reduce_rank(terms: list[list[int]], spans_intercept: list[bool]) -> list[list[list[Coded]]]:
    """For each term, the products that span what is new in it. formulaic works this out on a stand-in of two rows."""
    if not any(spans_intercept):
        return [[[Coded(f, is_reduced=False) for f in term]] for term in terms]
    stand_ins = {}
    for f, spans in enumerate(spans_intercept):
        kind = "categorical" if spans else "numerical"
        stand_ins[f"f{f}"] = FactorValues(pd.Series([0.0, 1.0]), kind=kind, spans_intercept=spans)
    formula = Formula([":".join(f"f{f}" for f in term) or "1" for term in terms], _ordering="none")
    structure: Any = formula.get_model_matrix(pd.DataFrame(index=range(2)), context=stand_ins).model_spec.structure

    def product_of(scoped: Any) -> list[Coded]:
        return [Coded(int(part.factor.expr.removeprefix("f")), part.reduced) for part in scoped.factors]

    return [[product_of(scoped) for scoped in term.scoped_terms] for term in structure]


class Coding:
    """How a categorical's levels become columns, from the second argument of C()."""

    def __init__(self, given: Any) -> None:
        if inspect.isclass(given):
            given = given()
        if given is None:
            given = TreatmentContrasts()
        self._contrasts = given if isinstance(given, Contrasts) else CustomContrasts(given)
        self.is_dummies = type(self._contrasts) is TreatmentContrasts

    @property
    def has_chosen_base(self) -> bool:
        return self.is_dummies and vars(self._contrasts) != vars(TreatmentContrasts())

    def base(self, levels: list[Any]) -> Any:
        """The level against which the others are measured."""
        return self._contrasts.get_drop_field(levels, False) if self.is_dummies else levels[0]

    def columns(self, name: str, levels: list[Any], reduced: bool) -> dict[str, np.ndarray]:
        """Each column's name, and its value at each level."""
        matrix = self._contrasts.get_coding_matrix(levels, reduced)
        template = self._contrasts.get_factor_format(levels, reduced)
        return {template.format(name=name, field=field): np.array(matrix[field], float) for field in matrix}


def learns(function: Any) -> bool:
    """Whether a function keeps what it learnt from the data in an argument `_state`, as center() does."""
    return getattr(function, "__is_stateful_transform__", False)


def fields_of(value: Any) -> dict[Any, Any]:
    """The columns of a value that has several, such as a spline's."""
    return as_columns(value)


def spans_intercept(value: Any) -> bool:
    """Whether those columns add up to a constant."""
    metadata = getattr(value, "__formulaic_metadata__", None)
    return metadata is not None and metadata.spans_intercept


def unwrapped(value: Any) -> Any:
    return getattr(value, "__wrapped__", value)


def linear_constraints(text: str, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """R and q of Rβ = q."""
    parsed = LinearConstraints.from_spec(text, names)
    return parsed.constraint_matrix.astype(float), parsed.constraint_values.astype(float)
