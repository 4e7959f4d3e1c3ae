"""The report that users hold."""

from collections.abc import Mapping

import pandas as pd

from skfe._results.doubted import warn_of_doubts
from skfe._results.report.cells import Page, printable_page, to_text
from skfe._results.report.html import to_html
from skfe._results.report.latex import to_latex


class Report:
    """A table of results. It prints as text and shows as HTML in a notebook; see `to_latex` and `to_frame`."""

    def __init__(self, page: Page, frame: pd.DataFrame, doubts: Mapping[str, str]) -> None:
        self._page = printable_page(page)
        self._frame = frame
        self._doubts = doubts

    def to_frame(self) -> pd.DataFrame:
        """The numbers, unrounded. A frame has no marks, so this warns if any is doubtful."""
        warn_of_doubts(self._doubts)
        return self._frame.copy()

    def to_html(self) -> str:
        """An HTML table that takes its colours from the page."""
        return to_html(self._page)

    def to_latex(self) -> str:
        r"""A ``tabular`` with its notes, to go inside a ``table``. It needs ``\usepackage{booktabs}``."""
        return to_latex(self._page)

    def __repr__(self) -> str:
        return to_text(self._page)

    def _repr_html_(self) -> str:
        return self.to_html()
