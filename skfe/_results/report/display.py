"""How the user wants estimates shown: as they are or as ratios, which of them, and with which labels and digits."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skfe._core.arguments import check
from skfe._core.messages import listing
from skfe._results.report.cells import number
from skfe._results.results import Description
from skfe.exceptions import ParameterError

Patterns = str | Sequence[str] | None

_RATIOS = {"logit": "Odds ratio", "log": "Rate ratio", "cloglog": "Hazard ratio"}  # by link
_INTERACTION = r"(?<!:):(?!:)(?![^(\[]*[)\]])"  # a single colon outside brackets
_LEVEL = re.compile(r"(?P<factor>C\((?P<column>[^,()]+).*\)|[^\[]+)\[(?:T\.)?(?P<level>.*)\]")  # as in C(g)[T.b]


@dataclass(frozen=True)
class Display:
    exponentiate: bool = False
    keep: Patterns = None
    drop: Patterns = None
    labels: Mapping[str, Any] | None = None
    digits: int | None = None

    def __post_init__(self) -> None:
        check(**vars(self))

    def scaled(self, table: pd.DataFrame, kind: str, description: Description) -> pd.DataFrame:
        """A tidy table, with ratios if they are asked for. Their tests stay those of the coefficients."""
        if not self.exponentiate:
            return table
        ratio_name(kind, description)
        with np.errstate(over="ignore", invalid="ignore"):
            ratios = np.exp(table[["estimate", "conf_low", "conf_high"]])
            return table.assign(**ratios, std_error=ratios.estimate * table.std_error)

    def chosen(self, terms: Iterable[str]) -> list[str]:
        """The terms to show. With `keep`, they come in the order of its patterns."""
        terms = list(dict.fromkeys(terms))
        kept = terms if self.keep is None else _matching(self.keep, terms)
        dropped = [] if self.drop is None else _matching(self.drop, terms)
        return [term for term in kept if term not in dropped]

    def require_some(self, terms: Iterable[str]) -> None:
        terms = list(dict.fromkeys(terms))
        if terms and not self.chosen(terms):
            raise ParameterError(f"keep and drop leave none of the terms, which are {listing(terms, 12)}.")

    def select(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.loc[self.chosen(table.index)]

    def label(self, name: str) -> str:
        """Without a label of its own, an interaction gets those of its parts, and a category that of its variable."""
        labels = {_without_spaces(key): str(text) for key, text in (self.labels or {}).items()}

        def of_part(part: str) -> str:
            names = [_without_spaces(name) for name in (part, *_variable_names(part))]
            found = next((name for name in names if name in labels), None)
            if found is None:
                return part
            category = _LEVEL.fullmatch(part)
            return labels[found] if found == names[0] or not category else f"{labels[found]}: {category['level']}"

        parts = [name] if _without_spaces(name) in labels else re.split(_INTERACTION, name)
        labelled = [of_part(part) for part in parts]
        return name if labelled == parts else " × ".join(labelled)

    def number(self, value: float, usual_digits: int = 4) -> str:
        if self.digits is None or not abs(value) < 1e15:
            return number(value, usual_digits)
        return f"{value:z.{self.digits}f}"


def ratio_name(kind: str, description: Description) -> str:
    """What an exponentiated coefficient is called. It is an error if that means nothing."""
    if kind != "coef":
        raise ParameterError("exponentiate=True is for coefficients. For a ratio of means, see margins(contrast=...).")
    if description.link not in _RATIOS or description.family == "fractional cloglog":
        raise ParameterError(
            f"exponentiate=True gives the odds ratios of a logit, the rate ratios of a Poisson model and the hazard "
            f"ratios of a cloglog. In a {description.family} model it means nothing; see margins(contrast='ratio')."
        )
    return _RATIOS[description.link]


def _without_spaces(name: Any) -> str:
    """A term's name has spaces where the formula may have none, as in I(age ** 2)."""
    return "".join(str(name).split())


def _variable_names(term: str) -> list[str]:
    """For a category such as C(g)[T.b], the names C(g) and g."""
    category = _LEVEL.fullmatch(term)
    return [name for name in category.group("factor", "column") if name] if category else []


def _matching(patterns: str | Sequence[str], terms: list[str]) -> list[str]:
    """A pattern is a regular expression, or else a term's name as the formula spells it."""
    found = []
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        named = [
            term for term in terms if _without_spaces(pattern) in map(_without_spaces, (term, *_variable_names(term)))
        ]
        try:
            found += [term for term in terms if term in named or re.search(pattern, term)]
        except re.error as error:
            if not named:
                raise ParameterError(f"{pattern!r} is neither a term nor a regular expression ({error}).") from None
            found += named
    return list(dict.fromkeys(found))
