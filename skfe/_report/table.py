"""A report, and its four forms: text, HTML, LaTeX and a DataFrame."""

import html
import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

Cell = str | tuple[str, str]  # text, or a number and what hangs to its right, such as stars, so that digits line up
Row = Sequence[Cell]

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\n": " ",
}
_RULE = "border-{side}:1px solid currentColor;"


@dataclass(frozen=True)
class Section:
    """Rows of formatted cells under a header. The first cell of a row is its label."""

    header: Row
    rows: Sequence[Row]


class Report:
    """A table of results. It prints as text and shows as HTML in a notebook; see `to_latex` and `to_frame`."""

    def __init__(
        self,
        title: str,
        sections: Sequence[Section],
        frame: pd.DataFrame,
        facts: Sequence[tuple[str, str]] = (),
        notes: Sequence[str] = (),
    ) -> None:
        self._title, self._sections, self._frame, self._facts, self._notes = title, sections, frame, facts, notes
        self._width = max(len(section.header) for section in sections)

    def to_frame(self) -> pd.DataFrame:
        """The numbers, unrounded."""
        return self._frame.copy()

    def __repr__(self) -> str:
        rows = [list(map(_plain, row)) for section in self._sections for row in (section.header, *section.rows)]
        widths = [max(len(row[j]) for row in rows) for j in range(self._width)]
        margin = max((len(name) + 2 for name, _ in self._facts), default=0)
        page = max(sum(widths) + 3 * (self._width - 1), len(self._title), 78 if self._facts else 70)
        widths[0] = page - sum(widths[1:]) - 3 * (self._width - 1)

        def line(row: Row) -> str:
            label, *cells = map(_plain, row)
            return "   ".join([label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()

        lines = [self._title, "=" * page]
        for name, value in self._facts:
            lines += textwrap.wrap(value, page, initial_indent=name.ljust(margin), subsequent_indent=" " * margin)
        for number, section in enumerate(self._sections):
            lines += ["-" * page] * bool(number or self._facts)
            lines += [line(section.header), "-" * page] * any(section.header) + [line(row) for row in section.rows]
        return "\n".join([*lines, "=" * page, *(textwrap.fill(note, page) for note in self._notes)])

    def to_html(self) -> str:
        """An HTML table that takes its colours from the page."""

        def cell(content: Cell, tag: str, style: str, span: int = 1) -> str:
            text, hanging = (content, None) if isinstance(content, str) else content
            safe = html.escape(text).replace("$", "<span>$</span>")  # or a notebook would read $…$ as mathematics
            if hanging is not None:
                safe += f'<span style="display:inline-block;width:1.5em;text-align:left">{hanging}</span>'
            return f'<{tag} colspan="{span}" style="padding:0.15em 0.7em;vertical-align:top;{style}">{safe}</{tag}>'

        def line(row: Row, tag: str, style: str = "") -> str:
            style += "white-space:nowrap;text-align:"
            return cell(row[0], tag, style + "left") + "".join(cell(text, tag, style + "right") for text in row[1:])

        top, bottom, prose = _RULE.format(side="top"), _RULE.format(side="bottom"), "text-align:left;max-width:32em;"
        lines = [cell(self._title, "th", prose + bottom, self._width)]
        lines += [cell(name, "td", prose) + cell(value, "td", prose, self._width - 1) for name, value in self._facts]
        for section in self._sections:
            lines += [line(section.header, "th", top + bottom)] * any(section.header)
            rule = "" if any(section.header) else top
            lines += [line(row, "td", rule * (i == 0)) for i, row in enumerate(section.rows)]
        lines += [cell(" ".join(self._notes), "td", prose + top + "font-size:85%", self._width)]
        body = "\n".join(f'<tr style="background:none">{line}</tr>' for line in lines)
        return f'<table style="border-collapse:collapse;font-variant-numeric:tabular-nums">\n{body}\n</table>'

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_latex(self) -> str:
        r"""A ``tabular`` with its notes, to go inside a ``table``. It needs ``\usepackage{booktabs}``."""

        def line(row: Row) -> str:
            return " & ".join([_latex(_plain(row[0])), *map(_latex_number, row[1:])]) + r" \\"

        lines = [rf"\begin{{tabular}}{{l{'r' * (self._width - 1)}}}"]
        for number, section in enumerate(self._sections):
            lines += [r"\midrule" if number else r"\toprule"]
            lines += [" & ".join(map(_latex, map(_plain, section.header))) + r" \\", r"\midrule"] * any(section.header)
            lines += [line(row) for row in section.rows]
        table = "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])
        notes = _latex(
            " ".join([f"{self._title}.", *(f"{name}: {value}." for name, value in self._facts), *self._notes])
        )
        # The table is measured in a box first, so that the notes get its width.
        box = [r"\begingroup", rf"\sbox0{{{table}}}%", r"\begin{minipage}{\wd0}", r"\smallskip\usebox0\par\smallskip"]
        return "\n".join([*box, rf"\footnotesize\raggedright {notes}", r"\end{minipage}", r"\endgroup", ""])


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def _plain(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell[0]}{cell[1]:<3}"


def _latex_number(cell: Cell) -> str:
    """A number with a true minus sign, its power of ten and raised stars; any other cell as text."""
    text, hanging = (cell, None) if isinstance(cell, str) else cell
    if re.fullmatch(r"[(<]?-?\d[\d.,]*(e[-+]\d+)?", text):
        powered = re.sub(r"e([-+]\d+)", lambda found: rf"\times 10^{{{int(found[1])}}}", text)
        text = f"${powered.replace(',', '{,}')}$"
    else:
        text = _latex(text)
    if hanging is None:
        return text
    return text + rf"\makebox[1.2em][l]{{{f'$^{{{hanging}}}$' if '*' in hanging else hanging}}}"


def number(value: float, digits: int = 4) -> str:
    """This many decimals, and more for a value that they would hide; a power of ten for a tiny or a huge one."""
    if not math.isfinite(value) or value == 0:
        return f"{value:.{digits}f}".replace("nan", "NaN")
    if not 1e-5 <= abs(value) < 1e6:
        return f"{value:.2e}"
    return f"{value:.{digits if abs(value) >= 1e-3 else 1 - math.floor(math.log10(abs(value)))}f}"
