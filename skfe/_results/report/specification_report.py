"""The report of a specification test."""

import pandas as pd

from skfe._results.doubted import among
from skfe._results.report import wording
from skfe._results.report.cells import Page, Section, number, p_value
from skfe._results.report.table import Report
from skfe._results.results import Results

_BY_RANDOM_EFFECTS = (
    "The estimates here are not the conditional logit's, but those of a logit with correlated random effects, which "
    "assumes the same of the effects. With a lagged outcome the conditional logit is an approximation, and its bias "
    "would count against the effects. A large p does not say that this bias is small: for that, compare its "
    "coefficients with AFD's."
)


def report_specification(
    table: pd.DataFrame, tested: Results, differenced: Results, *, by_random_effects: bool
) -> Report:
    """`by_random_effects` says that those stood in for the tested model."""
    compared = "Random effects" if by_random_effects else "Estimate"
    sections = []
    for kind in table.index.unique("kind"):
        rows = []
        for term, row in table.xs(kind).iterrows():
            figures = [
                "" if pd.isna(value) else number(value) for value in row[["estimate", "afd", "difference", "std_error"]]
            ]
            rows.append([term, *figures, number(row.statistic, 2), f"{row.df:.0f}", p_value(row.p_value)])
        header = [wording.HEADINGS[kind], compared, "AFD", "Difference", "Std. error", "Chi-squared", "df", "p"]
        sections.append(Section(header, rows))
    notes = [
        "AFD is approximate functional differencing, which assumes nothing of the unit effects. A small p says that "
        "they are not normal given the correlates: report BinaryChoiceFE(bias_correction='afd') then. The errors "
        "of the differences come from both fits' influences, summed by unit or cluster."
    ]
    if by_random_effects:
        notes.insert(0, _BY_RANDOM_EFFECTS)
    doubts = among(differenced.doubtful_terms, table.index.unique("term"))
    if doubts:
        notes.append(f"WARNING: AFD is itself in doubt, and so is the test. {wording.doubts_in_brief(doubts)}.")
    return Report(Page(f"Specification test: {tested.description.title}", sections, notes=notes), table, doubts)
