"""Reads linear restrictions on the terms, such as 'x1 = x2, 2 * lag(y) = 1'."""

import re
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from skfe._core.messages import listing
from skfe._design.formula.formulaic_bridge import linear_constraints
from skfe.exceptions import ParameterError


def as_text(restrictions: Any) -> str:
    """One text for a restriction or several, such as a slice of `coef_.index`."""
    parts = [restrictions] if isinstance(restrictions, str) else restrictions
    if not isinstance(parts, list | tuple | pd.Index | np.ndarray) or not all(isinstance(part, str) for part in parts):
        raise ParameterError(f"restrictions must be text, such as 'x1 = x2, x3 = 0', not {restrictions!r}.")
    return ", ".join(parts)


def read_restrictions(text: str, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """R and q of Rβ = q."""
    plain = _with_plain_names(text, names).replace("==", "=")
    plain = ", ".join(pair for restriction in plain.split(",") for pair in _unchain(restriction))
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


def _with_plain_names(text: str, names: list[str]) -> str:
    """Swap the terms for t0, t1, …, since their names may hold any operator. Spaces within a name do not count."""
    alternatives = []
    for j in sorted(range(len(names)), key=lambda j: -len(names[j])):  # the longest name that fits is the one meant
        tokens = re.findall(r"\w+|\S", names[j])
        spelling = r"\s*".join(re.escape(token) for token in tokens)
        alternatives.append(f"(?P<t{j}>`?{spelling}`?)")
    alternatives.append(r"(?P<scientific>[\d.]+[eE][-+]?\d+)")
    alternatives.append(r"(?P<unknown>[^\W\d][\w.]*)")

    def swap(found: re.Match[str]) -> str:
        if found.lastgroup == "unknown":
            raise ParameterError(f"The restrictions name {found[0]!r}, which is not among {listing(names, 12)}.")
        if found.lastgroup == "scientific":
            return np.format_float_positional(float(found[0]))
        return str(found.lastgroup)

    return re.sub(rf"(?<![\w.])(?:{'|'.join(alternatives)})(?![\w.])", swap, text)
