"""A report as plain text."""

import textwrap

from skfe._results.report.cells import Cell, Marked, Page, Row

_GAP = "   "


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
