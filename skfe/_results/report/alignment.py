"""Which estimates of several fits belong in one row.

An interaction is one term in either order. A category is one only among the fits that hold it against the same base.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from skfe._core.term_names import Identity, identity, parts_of
from skfe._results.report.display import Display

Bases = Mapping[str, str]  # the name of a category's dummy → what it is held against


class Line(NamedTuple):
    """A row of a table or a plot."""

    term: str
    base: str  # empty unless the fits differ in it

    def label(self, display: Display) -> str:
        return display.label(self.term) + (f" (against {self.base})" if self.base else "")


def aligned(tables: Mapping[Any, pd.DataFrame], bases: Mapping[Any, Bases]) -> dict[Any, pd.DataFrame]:
    """The tables with each term spelt as in the first that has it, and with the column `base` of its line."""
    spellings: dict[Identity, str] = {}
    against: dict[Identity, dict[Any, str]] = {}  # by term, and then by fit
    for name, table in tables.items():
        for term in table.index:
            key = identity(term)
            against.setdefault(key, {})[name] = _base_of(term, bases.get(name, {}))
            spellings.setdefault(key, term)

    def of_table(name: Any, table: pd.DataFrame) -> pd.DataFrame:
        keys = [identity(term) for term in table.index]
        if len(set(keys)) < len(keys):  # two of its own terms differ only by spaces
            return table.assign(base="")
        base = [against[key][name] if len(set(against[key].values())) > 1 else "" for key in keys]
        return table.assign(base=base).set_axis([spellings[key] for key in keys])

    return {name: of_table(name, table) for name, table in tables.items()}


def _base_of(term: str, bases: Bases) -> str:
    return bases.get(term) or " and ".join(bases[part] for part in sorted(parts_of(term)) if part in bases)


def lines_in(table: pd.DataFrame) -> list[Line]:
    """One for each row. Only an aligned table has bases."""
    return [Line(term, base) for term, base in zip(table.index, table.get("base", [""] * len(table)))]


def lines_of(terms: Sequence[str], tables: Iterable[pd.DataFrame]) -> list[Line]:
    """Those of these terms, in their order."""
    places = {term: place for place, term in enumerate(terms)}
    lines = dict.fromkeys(line for table in tables for line in lines_in(table) if line.term in places)
    return sorted(lines, key=lambda line: places[line.term])
