"""What a report holds, before it takes any form."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple


class Marked(NamedTuple):
    """A number, and what hangs to its right, such as stars. Kept apart, the digits of a column line up."""

    number: str
    mark: str


Cell = str | Marked
Row = Sequence[Cell]


@dataclass(frozen=True)
class Section:
    """Rows under a header. The first cell of a row is its label."""

    header: Sequence[str]
    rows: Sequence[Row]

    @property
    def has_header(self) -> bool:
        return any(self.header)


@dataclass(frozen=True)
class Page:
    title: str
    sections: Sequence[Section]
    facts: Sequence[tuple[str, str]] = ()  # stated above the table, each under a name
    notes: Sequence[str] = ()

    @property
    def n_columns(self) -> int:
        return max(len(section.header) for section in self.sections)


def number(value: float, digits: int = 4) -> str:
    """This many decimals, and more for a value that they would hide; a power of ten for a tiny or a huge one."""
    if math.isnan(value):
        return "NaN"
    if math.isinf(value) or value == 0 or 1e-3 <= abs(value) < 1e6:
        return f"{value:.{digits}f}"
    if 1e-5 <= abs(value) < 1e-3:
        return f"{value:.{1 - math.floor(math.log10(abs(value)))}f}"
    return f"{value:.2e}"
