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
        """An interaction without a label of its own gets those of its parts."""
        labels = self.labels or {}
        parts = [name] if name in labels else re.split(_INTERACTION, name)
        return " × ".join(str(labels.get(part, part)) for part in parts) if labels.keys() & set(parts) else name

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


def _matching(patterns: str | Sequence[str], terms: list[str]) -> list[str]:
    """A pattern is a regular expression, or else a term's own name with its brackets."""
    found = []
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        try:
            found += [term for term in terms if term == pattern or re.search(pattern, term)]
        except re.error as error:
            if pattern not in terms:
                raise ParameterError(f"{pattern!r} is neither a term nor a regular expression ({error}).") from None
            found.append(pattern)
    return list(dict.fromkeys(found))
