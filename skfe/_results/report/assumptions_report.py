"""The referee's table: a row for each check of an assumption, and what to make of it."""

from collections.abc import Mapping, Sequence

import pandas as pd

from skfe._results.checks import CheckResult
from skfe._results.report import wording
from skfe._results.report.cells import Page, Section, number, p_value
from skfe._results.report.table import Report

_NO_CHECK = "No check applies to this model: they need regressors or a lagged outcome that change within units."
_NO_REMEDY = "A fit with the added terms is a test and no remedy, so its other estimates are not shown."


def report_assumptions(checks: Sequence[CheckResult], title: str, of_the_fit: Mapping[str, str]) -> Report:
    """`of_the_fit` has the doubts of the model that was checked."""
    tests = {check.name: check.test for check in checks if check.test is not None}
    columns = ["statistic", "df", "p_value"]
    table = pd.DataFrame(
        [test[columns].to_numpy() for test in tests.values()], pd.Index(list(tests), name="check"), columns, dtype=float
    )
    doubts = {check.name: check.doubt for check in checks if check.doubt}
    rows = [
        [wording.marked(name, name in doubts), number(test.statistic, 2), f"{test.df:.0f}", p_value(test.p_value)]
        for name, test in tests.items()
    ]
    section = Section(["Check", "Chi-squared", "df", "p"], rows)
    notes = [f"{check.name.capitalize()}: {check.reading}" for check in checks] or [_NO_CHECK]
    notes += [*wording.doubt_notes(doubts), *([_NO_REMEDY] if any(check.z for check in checks) else [])]
    if of_the_fit:
        notes.append(f"The fit's own doubts stand, whatever these tests find. {wording.doubts_in_brief(of_the_fit)}.")
    return Report(Page(f"Checks of assumptions: {title}", [section], notes=notes), table, doubts)
