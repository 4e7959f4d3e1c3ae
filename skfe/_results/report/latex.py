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
_TEXT_ACCENTS = {
    "\u0300": "`",
    "\u0301": "'",
    "\u0302": "^",
    "\u0303": "~",
    "\u0304": "=",
    "\u0306": "u",
    "\u0307": ".",
    "\u0308": '"',
    "\u030a": "r",
    "\u030b": "H",
    "\u030c": "v",
    "\u0323": "d",
    "\u0326": "textcommabelow",
    "\u0327": "c",
    "\u0331": "b",
}
_LAST_READ = "\u017f"  # pdfLaTeX reads the accented letters up to this one
_ANY_ACCENT = "[\u0300-\u036f\u1ab0-\u1aff\u1dc0-\u1dff\u20d0-\u20ff]"
_INVISIBLE = "[\u200b\u200e\u200f\u2060]"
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
    """Symbols and combining accents become commands, since pdfLaTeX stops at them."""
    text = unicodedata.normalize("NFC", re.sub(_INVISIBLE, "", text))
    text = re.sub(f"^{_ANY_ACCENT}+", "", text)
    return re.sub(f"(.)({_ANY_ACCENT}*)", lambda found: _accented(found[1], found[2]), text)


def _accented(character: str, accents: str) -> str:
    """A character with the accents that follow it. One that LaTeX has no command for is left out."""
    if accents in _ACCENTS and (character.isascii() or character in _MATH):  # a symbol, such as x̄
        return _character(character, accents)
    letter, *own = list(unicodedata.normalize("NFD", character))
    is_spelt_out = letter.isascii() and letter.isalpha() and set(own) <= set(_TEXT_ACCENTS)
    if is_spelt_out and (accents or character > _LAST_READ):
        character, accents = letter, "".join(own) + accents
    written = _character(character, accent="")
    for accent in accents:
        if accent in _TEXT_ACCENTS:
            written = "\\" + _TEXT_ACCENTS[accent] + "{" + written + "}"
    return written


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
