"""A report's page, sections and cells; how a number is written in a cell; and the page as plain text."""

import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

_GAP = "   "
_BREAKS = re.compile(r"[\t-\r\x85\u2028\u2029]")  # tabs and the ends of lines
# The other control characters, those that turn the direction of writing, and halves of characters
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufeff\ufffe\uffff]")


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


def printable(text: str) -> str:
    """On one line, and without control characters."""
    return _UNPRINTABLE.sub("", _BREAKS.sub(" ", text))


def printable_page(page: Page) -> Page:
    """Any of its texts may hold a label, or a name from the data."""

    def of_row(row: Row) -> Row:
        return [printable(cell) if isinstance(cell, str) else cell for cell in row]

    sections = [Section([*map(printable, part.header)], [*map(of_row, part.rows)]) for part in page.sections]
    facts = [(printable(name), printable(value)) for name, value in page.facts]
    return Page(printable(page.title), sections, facts, [*map(printable, page.notes)])


def number(value: float, digits: int = 4) -> str:
    """This many decimals, and more for a value that they would hide; a power of ten for a tiny or a huge one."""
    if math.isnan(value):
        return "NaN"
    if math.isinf(value) or value == 0 or 1e-3 <= abs(value) < 1e6:
        return f"{value:.{digits}f}"
    if 1e-5 <= abs(value) < 1e-3:
        return f"{value:.{1 - math.floor(math.log10(abs(value)))}f}"
    return f"{value:.2e}"


def p_value(value: float) -> str:
    return "<0.001" if value < 0.001 else number(value, 3)


def row_label(label: Any) -> str:
    parts = label if isinstance(label, tuple) else (label,)
    return ", ".join(
        f"{part:.6g}" if isinstance(part, float) else str(part).removesuffix(" 00:00:00") for part in parts
    )


def frame_key(name: Any) -> Any:
    """A model's name in the index of a frame. pandas would take None for a gap, and a tuple for several levels."""
    return name if isinstance(name, str | Real) and name == name else str(name)


def to_text(page: Page) -> str:
    rows = [row for section in page.sections for row in (section.header, *section.rows)]
    label_width, *widths = (max(len(_plain(row[j])) for row in rows) for j in range(page.n_columns))
    numbers_width = sum(width + len(_GAP) for width in widths)
    page_width = max(label_width + numbers_width, len(page.title), 78 if page.facts else 70)

    def line(row: Row) -> str:
        label = _plain(row[0]).ljust(page_width - numbers_width)
        cells = [_plain(cell).rjust(width) for cell, width in zip(row[1:], widths)]
        return _GAP.join([label, *cells]).rstrip()

    lines = [page.title, "=" * page_width]
    margin = max((len(name) + 2 for name, _ in page.facts), default=0)
    for name, value in page.facts:
        lines += textwrap.wrap(value, page_width, initial_indent=name.ljust(margin), subsequent_indent=" " * margin)
    for position, section in enumerate(page.sections):
        if position > 0 or page.facts:
            lines.append("-" * page_width)
        if section.has_header:
            lines += [line(section.header), "-" * page_width]
        lines += [line(row) for row in section.rows]
    lines.append("=" * page_width)
    lines += [textwrap.fill(note, page_width) for note in page.notes]
    return "\n".join(lines)


def _plain(cell: Cell) -> str:
    return f"{cell.number}{cell.mark:<3}" if isinstance(cell, Marked) else cell
