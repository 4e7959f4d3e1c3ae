"""A report as LaTeX."""

import re
import unicodedata

from skfe._results.report.cells import Cell, Marked, Page

_ESCAPES = {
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
    "–": "--",
    "—": "---",
    "’": "'",
    "…": r"\ldots{}",
    "†": r"\dag{}",
    "£": r"\pounds{}",
    "€": r"\texteuro{}",
}
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
_GREEK_NAMES = """alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon
    varphi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"""
_MATH = {
    **{letter: "\\" + name for letter, name in zip(_GREEK, _GREEK_NAMES.split(), strict=True)},
    "−": "-",
    "±": r"\pm",
    "×": r"\times",
    "·": r"\cdot",
    "≤": r"\leq",
    "≥": r"\geq",
    "≈": r"\approx",
    "≠": r"\neq",
    "→": r"\rightarrow",
    "∞": r"\infty",
    "∂": r"\partial",
    "√": r"\surd",
    "½": r"\frac{1}{2}",
    "′": "{}'",
}
_ACCENTS = {"\u0302": r"\hat", "\u0303": r"\tilde", "\u0304": r"\bar"}  # each follows its letter
_SCRIPTS = {"<super>": "^", "<sub>": "_"}
_NUMBER = r"[(<]?-?\d[\d.,]*(e[-+]\d+)?"


def to_latex(page: Page) -> str:
    notes = [f"{page.title}.", *(f"{name}: {value}." for name, value in page.facts), *page.notes]
    lines = [
        r"\begingroup",
        r"\sbox0{" + _tabular(page) + "}%",  # measured in a box first, so that the notes get its width
        r"\begin{minipage}{\wd0}",
        r"\smallskip\usebox0\par\smallskip",
        r"\footnotesize\raggedright " + _escape(" ".join(notes)),
        r"\end{minipage}",
        r"\endgroup",
    ]
    return "\n".join(lines) + "\n"


def _tabular(page: Page) -> str:
    lines = [r"\begin{tabular}{l" + "r" * (page.n_columns - 1) + "}"]
    for position, section in enumerate(page.sections):
        lines.append(r"\toprule" if position == 0 else r"\midrule")
        if section.has_header:
            lines += [_line([_escape(heading) for heading in section.header]), r"\midrule"]
        for label, *cells in section.rows:
            lines.append(_line([_escape(str(label)), *map(_cell, cells)]))
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])


def _line(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def _cell(cell: Cell) -> str:
    if not isinstance(cell, Marked):
        return _number(cell)
    mark = "$^{" + cell.mark + "}$" if "*" in cell.mark else _escape(cell.mark)
    return _number(cell.number) + r"\makebox[1.2em][l]{" + mark + "}"


def _number(text: str) -> str:
    """A number with a true minus sign and its power of ten; anything else as text."""
    if not re.fullmatch(_NUMBER, text):
        return _escape(text)
    text = re.sub(r"e([-+]\d+)", lambda power: r"\times 10^{" + str(int(power[1])) + "}", text)
    return "$" + text.replace(",", "{,}") + "$"


def _escape(text: str) -> str:
    """Symbols become commands, since pdfLaTeX stops at them. It does read the accented letters of a label."""
    return re.sub(f"(?s)(.)([{''.join(_ACCENTS)}]?)", lambda found: _character(found[1], found[2]), text)


def _character(character: str, accent: str) -> str:
    script = _SCRIPTS.get(unicodedata.decomposition(character).partition(" ")[0])
    if not (accent or script or character in _MATH):
        return _ESCAPES.get(character, character)
    plain = unicodedata.normalize("NFKC", character) if script else character
    math = _MATH.get(plain) or _ESCAPES.get(plain, plain)
    if accent:
        math = _ACCENTS[accent] + "{" + math + "}"
    if script:
        math = "{}" + script + "{" + math + "}"
    return r"\ensuremath{" + math + "}"
