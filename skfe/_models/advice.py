"""Words a fit's doubts, with what to try instead."""

from collections.abc import Iterable, Iterator

import numpy as np

from skfe._design.design import Design
from skfe._design.formula.expressions import MAX_COLUMNS
from skfe._families import LINKS
from skfe._models.notices import Notice, Topic
from skfe._models.reasons import DoubtKind, Doubts
from skfe._results.doubted import do_not_trust
from skfe._results.results import Results

IF_SERIAL = (
    "No estimator here is valid under serial correlation, so claim no state dependence from this panel. Adding the "
    "regressor's lag hides the sign in either case, and is right only if you know of a delay. check_assumptions(data) "
    "gives the tests."
)

LONGEST_LAG = 3  # that functional differencing takes. Each doubles the states in which every row is worked out.
_LONG_PANEL = 20  # rows a unit
_CHECKED_WITH_THE_DESIGN = {DoubtKind.READY_MADE_LAG, DoubtKind.ONE_WAY_OUTCOME}  # which warns of them
_TOO_SMALL = "Their errors are likely far too small. Merge rare categories, or find more treated clusters."
_NO_OTHER = (
    "No other estimator here allows for feedback on a short panel. From about 20 periods on, BinaryChoiceFE with a "
    "bandwidth does."
)
_WHATEVER_THE_MODEL = {
    DoubtKind.FEW_CLUSTERS: _TOO_SMALL,
    DoubtKind.FEW_ROWS: _TOO_SMALL,
    DoubtKind.LOST_REFERENCE: "Choose a reference in which the outcome varies, or leave the dropped term out.",
    DoubtKind.UNASSESSED_LAG: "Write it as lag() of the outcome.",
    DoubtKind.NO_OWN_VARIATION: (
        "Age, period and cohort cannot all be told apart. Leave out the term, or the effects or terms that go with it."
    ),
    DoubtKind.SPARSE_LEVELS: "Use coarser effects after the unit.",
    DoubtKind.LATE_FEEDBACK: _NO_OTHER,
    DoubtKind.EXTREME_VALUE: "If it is a code for missing, set it to NaN. Otherwise take the variable's logarithm.",
    DoubtKind.SHORT_SPELLS: (
        "Only spells of three rows or more, after the initial one, tell a lag's effect without assumptions."
    ),
    DoubtKind.UNEQUAL_CLUSTERS: (
        "The errors are likely too small. Weigh the units more equally, as by modelling a rate or a share."
    ),
    DoubtKind.JACKKNIFE_GAP: (
        "The jackknife overshoots where an effect has few rows a level. Fit the estimator alone instead."
    ),
}


def about_doubts(
    results: Results, doubts: Doubts, advice: tuple[str, ...], overshoot: float | None = None
) -> Iterator[Notice]:
    """One warning for an overshoot and for all doubtful terms."""
    untold = {
        name: reason
        for name, reason in results.doubtful_terms.items()
        if not _CHECKED_WITH_THE_DESIGN.issuperset(doubts[name].kinds)
    }
    sentences = [] if overshoot is None else [_about_overshoot(overshoot, results.bias_correction)]
    if untold:
        sentences.append(do_not_trust(untold, [*advice, "See doubtful_terms_."]))
    if sentences:
        yield Notice(" ".join(sentences), Topic.DOUBTS)


def advise(design: Design, results: Results, doubts: Doubts, if_too_short: str | None = None) -> tuple[str, ...]:
    """Once for each kind of doubt that the results list. A wrapper may have its own advice for a short panel."""
    by_kind = {doubt.kind: doubt for name in results.doubtful_terms for doubt in doubts[name].parts}
    advice = [
        doubt.advice or _WHATEVER_THE_MODEL.get(kind) or if_too_short or _other_estimators(design, results, kind)
        for kind, doubt in by_kind.items()
        if kind not in _CHECKED_WITH_THE_DESIGN
    ]
    return tuple(dict.fromkeys(advice))


def remedy_for_feedback(design: Design, link: str | None, variables: Iterable[str]) -> str:
    """The call that lets these variables respond to past outcomes."""
    bandwidth = max(2, design.longest_outcome_lag)
    unit = design.panel.unit_grouping
    if design.problem.unit_effect is None and not any(map(design.panel.is_unit, range(len(design.effects)))):
        return "A model without unit effects allows for feedback, but unit effects that it omits look the same."
    if link not in LINKS or not design.has_classes:
        return f"Set bandwidth={bandwidth}, which allows for predetermined regressors if the panel is long."
    if unit is not None and design.problem.n_rows / unit.n_levels >= _LONG_PANEL:
        call = as_call("BinaryChoiceFE", link, bandwidth=bandwidth)
        return f"Fit {call}, whose correction allows for predetermined regressors on a panel as long as this."
    call = as_call("CorrelatedRandomEffects", link, predetermined=list(dict.fromkeys(variables)))
    return f"Fit {call}, which allows for feedback."


def as_call(estimator: str, link: str | None, **options: object) -> str:
    """How a user would write it. The default link is left out, and so are empty brackets."""
    arguments = options if link in (None, "logit") else {"link": link, **options}
    written = ", ".join(f"{name}={value!r}" for name, value in arguments.items())
    return f"{estimator}({written})" if written else estimator


def _other_estimators(design: Design, results: Results, kind: DoubtKind) -> str:
    if not design.has_classes:
        return "The panel is too short for this model. Compare SplitPanelJackknife, and other bandwidths if it has one."

    if results.description.predetermined:
        return _NO_OTHER
    link = results.description.link
    differencing = as_call("BinaryChoiceFE", link, bias_correction="afd")
    random_effects = as_call("CorrelatedRandomEffects", link)
    if kind is DoubtKind.OMITTED_CORRELATES:
        if design.longest_outcome_lag > LONGEST_LAG:
            return "Try correlate='periods', which lets the effects go with the regressors in each period."
        return f"Fit {differencing}, which assumes nothing of the effects."
    if sum(design.problem.level_counts) - max(design.problem.level_counts) > MAX_COLUMNS:
        return (
            f"{differencing}, ConditionalLogit and {random_effects} are made for short panels, but take at most "
            f"{MAX_COLUMNS:,} levels of effects beside the unit's: try them with coarser ones."
        )
    if design.longest_outcome_lag > LONGEST_LAG:
        return f"Fit {random_effects} instead, which is made for short panels."
    others = f"{random_effects} or ConditionalLogit"
    if design.is_dynamic and design.plain_lag_column is None:
        others = random_effects
    return f"Fit {differencing} instead, which is made for short panels, or else {others}."


def _about_overshoot(share: float, correction: str | None) -> str:
    if np.isnan(share):
        return "ABC1 seems to overshoot, and its fixed point, ABC2, could not be found."
    overshoot = f"ABC1 overshoots on this panel: its fixed point, ABC2, takes back {share:.0%} of its correction."
    if correction == "abc2":
        return f"{overshoot} ABC2 is reported in its place."
    return f"{overshoot} Set bias_correction='abc2' or 'auto'."
