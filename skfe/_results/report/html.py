"""A report as an HTML table that takes its colours from the page."""

from html import escape

from skfe._results.report.cells import Cell, Marked, Page, Row

_RULE_ABOVE = "border-top:1px solid currentColor;"
_RULE_BELOW = "border-bottom:1px solid currentColor;"
_PROSE = "text-align:left;max-width:32em;"


def to_html(page: Page) -> str:
    lines = [_cell(page.title, "th", _PROSE + _RULE_BELOW, span=page.n_columns)]
    for name, value in page.facts:
        lines.append(_cell(name, "td", _PROSE) + _cell(value, "td", _PROSE, span=page.n_columns - 1))
    for section in page.sections:
        if section.has_header:
            lines.append(_line(section.header, "th", _RULE_ABOVE + _RULE_BELOW))
        for position, row in enumerate(section.rows):
            needs_rule = position == 0 and not section.has_header
            style = _RULE_ABOVE if needs_rule else ""
            if row[0] == "":  # standard errors keep close to the estimates above them
                style += "padding-top:0;padding-bottom:0.55em;line-height:1;"
            lines.append(_line(row, "td", style))
    lines.append(_cell(" ".join(page.notes), "td", _PROSE + _RULE_ABOVE + "font-size:85%", span=page.n_columns))
    body = "\n".join(f'<tr style="background:none">{line}</tr>' for line in lines)
    return f'<table style="border-collapse:collapse;font-variant-numeric:tabular-nums">\n{body}\n</table>'


def _line(row: Row, tag: str, style: str) -> str:
    label = _cell(row[0], tag, f"{style}white-space:nowrap;text-align:left")
    return label + "".join(_cell(cell, tag, f"{style}white-space:nowrap;text-align:right") for cell in row[1:])


def _cell(cell: Cell, tag: str, style: str, span: int = 1) -> str:
    if isinstance(cell, Marked):
        mark = f'<span style="display:inline-block;width:1.5em;text-align:left">{cell.mark}</span>'
        content = _escape(cell.number) + mark
    else:
        content = _escape(cell)
    return f'<{tag} colspan="{span}" style="padding:0.15em 0.7em;vertical-align:top;{style}">{content}</{tag}>'


def _escape(text: str) -> str:
    return escape(text).replace("$", "<span>$</span>")  # or a notebook would read $…$ as mathematics
