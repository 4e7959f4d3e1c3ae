"""How the user wants estimates shown: as they are or as ratios, which of them, and with which labels and digits."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skfe._core.arguments import check
from skfe._core.messages import listing, warn
from skfe._core.term_names import Identity, identity, parts_of
from skfe._results.by_threshold import ThresholdResults
from skfe._results.report.cells import number
from skfe._results.results import Description, Results
from skfe.exceptions import DataWarning, ParameterError

Patterns = str | Sequence[str] | None

_RATIOS = {"logit": "Odds ratio", "log": "Rate ratio", "cloglog": "Hazard ratio"}  # by link
_CROSSED = r"\^(?![^(\[]*[)\]])"  # as in the effect exporter^year
_LEVEL = re.compile(r"(?P<factor>C\((?P<column>[^,()]+).*\)|[^\[]+)\[(?:T\.)?(?P<level>.*)\]")  # as in C(g)[T.b]


@dataclass(frozen=True)
class Display:
    exponentiate: bool = False
    keep: Patterns = None
    drop: Patterns = None
    labels: Mapping[str, Any] | None = None
    digits: int | None = None
    known: tuple[str, ...] = ()  # the names that patterns and labels may refer to, whether or not they are shown

    def __post_init__(self) -> None:
        check(**vars(self))

    def knowing(self, names: Iterable[Any]) -> "Display":
        """For a model with these terms and variables. It warns of a label that fits none of them.

        One mapping of labels often serves several tables, so the names include what this table does not show.
        """
        known = tuple(dict.fromkeys(map(str, names)))
        if self.labels:
            parts = [part for name in known for part in _labelled_parts(name)]
            fitting = {identity(name) for part in parts for name in _names_of_part(part)} | set(map(identity, known))
            unused = [name for name in self.labels if identity(name) not in fitting]
            if unused:
                warn(f"labels holds {listing(unused)}, but no term or variable has such a name.", DataWarning)
        return replace(self, known=known)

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
        kept = terms if self.keep is None else _matching(self.keep, terms, self.known)
        dropped = [] if self.drop is None else _matching(self.drop, terms, self.known)
        return [term for term in kept if term not in dropped]

    def require_some(self, terms: Iterable[str]) -> None:
        terms = list(dict.fromkeys(terms))
        if terms and not self.chosen(terms):
            raise ParameterError(f"keep and drop leave none of the terms, which are {listing(terms, 12)}.")

    def select(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.loc[self.chosen(table.index)]

    def label(self, name: str) -> str:
        """Without a label of its own, an interaction gets those of its parts, and a category that of its variable."""
        if identity(name) in self._labels:
            return self._labels[identity(name)]
        parts = _labelled_parts(name)
        labelled = [self._label_of_part(part) for part in parts]
        return name if labelled == parts else " × ".join(labelled)

    def _label_of_part(self, part: str) -> str:
        found = next((name for name in _names_of_part(part) if identity(name) in self._labels), None)
        if found is None:
            return part
        label, category = self._labels[identity(found)], _LEVEL.fullmatch(part)
        return label if found == part or not category else f"{label}: {category['level']}"

    @cached_property
    def _labels(self) -> dict[Identity, str]:
        return {identity(name): str(text) for name, text in (self.labels or {}).items()}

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


def names_in(results: Results | ThresholdResults) -> list[str]:
    """The terms and variables that some table of the fit may show."""
    description = results.description
    ancillary = results.ancillary if isinstance(results, Results) else None
    terms = [term for found in (results.coef, results.ape, ancillary) if found for term in found.values.axes[-1]]
    groupings = [*results.fixed_effects, *description.clusters, description.unit, description.time]
    others = [description.outcome, description.event, *results.dropped_terms, *groupings]
    return [*terms, *(name for name in others if name)]


def _labelled_parts(name: str) -> list[str]:
    return [column for part in parts_of(name) for column in re.split(_CROSSED, part)]


def _names_of_part(part: str) -> list[str]:
    """Its own, and for a category such as C(g)[T.b] also C(g) and g."""
    category = _LEVEL.fullmatch(part)
    return [part, *(name for name in category.group("factor", "column") if name)] if category else [part]


def _names_of_term(term: str) -> set[Identity]:
    """Such as C(g)[T.b]:x, C(g):x and g:x."""
    by_part = [_names_of_part(part) for part in parts_of(term)]
    return {identity(":".join(names[min(k, len(names) - 1)] for names in by_part)) for k in range(3)}


def _matching(patterns: str | Sequence[str], terms: list[str], known: Sequence[str]) -> list[str]:
    """A pattern is a regular expression, or else a term's name as the formula spells it.

    It is tried on the `known` terms too, so it may name one that this part of a table lacks, or spells otherwise.
    """
    names = {term: _names_of_term(term) for term in (*terms, *known)}
    found = []
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        wanted = identity(pattern)
        matches = [term for term in names if wanted in names[term]]
        try:
            matches += filter(re.compile(pattern).search, names)
        except re.error as error:
            if not matches:
                raise ParameterError(f"{pattern!r} is neither a term nor a regular expression ({error}).") from None
        identities = set(map(identity, matches))
        found += [term for term in terms if identity(term) in identities]
    return list(dict.fromkeys(found))
