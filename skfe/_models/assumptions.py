"""Checks a model's assumptions by fitting it again with further columns, and says what to make of each test."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from skfe._design.design import Design
from skfe._design.generated import with_columns
from skfe._design.neighbours import Neighbours, Regressor, find_neighbours
from skfe._models.advice import IF_SERIAL, as_call, remedy_for_feedback
from skfe._models.exogeneity import TOO_WEAK, are_too_weak, strictly_exogenous, which_matter
from skfe._models.model import Fitted, for_small_sample
from skfe._models.reasons import DoubtKind
from skfe._numerics.short_panel.score_test import LEVEL
from skfe._results.checks import CheckResult
from skfe._results.fit_statistics import all_are_zero
from skfe._results.results import Description, Results
from skfe.exceptions import DataError, FormulaError, ParameterError

# The doubts that leave a test of the added terms without its size. The others are what the tests look for.
_OF_THE_TEST = {
    DoubtKind.REMAINING_BIAS,
    DoubtKind.UNEQUAL_CLUSTERS,
    DoubtKind.FEW_CLUSTERS,
    DoubtKind.FEW_ROWS,
    DoubtKind.SHORT_SPELLS,
    DoubtKind.EXTREME_VALUE,
    DoubtKind.LINEAR_LAG,
}
_NO_ORDER = (
    "It cannot be checked without one row for each unit and period, and their order. Name them with panel=(unit, time)."
)
_PASSES = f"It passes at the {100 * LEVEL:g} % level."
_READ_FIRST = "That may be a sign of what the check {!r} found, so deal with that first."
_IF_ATTRITION = (
    "Who leaves the panel goes with the shocks of the outcome, which no estimator here allows for. The estimates "
    "describe those who stay at best; say so, and find out why units leave."
)
_LIKE_A_FURTHER_LAG = "Persistent shocks can look the same, and so can effects that are not normal."
_IF_NOT_NORMAL = "They are not normal given the correlates. Fit {}."


@dataclass(frozen=True)
class Refitting:
    """What the checks need of an estimator."""

    design: Design  # the fit's, without partial effects
    estimate: Callable[[Design], Fitted]
    description: Description
    subject: str = ""  # which part of a wrapper's model is checked
    results: Results | None = None  # of the fit, unless only a part of it is checked
    further_lag: Callable[[str], Fitted] | None = None  # fits the model with this term
    test_effects: Callable[[], tuple[pd.Series, str]] | None = None  # the joint test of normal effects, and its doubt


def make_checks(refitting: Refitting) -> list[CheckResult]:
    """In the order in which they are to be read, since a later one also reacts to what an earlier one finds."""
    neighbours = find_neighbours(refitting.design)
    checks = [CheckResult("feedback", _NO_ORDER)] if neighbours is None else []
    for check, remedy in _each_check(refitting, neighbours):
        failed = [earlier.name for earlier in checks if _fails(earlier)]
        what_to_do = _READ_FIRST.format(failed[0]) if failed and check.name != "attrition" else remedy
        checks.append(replace(check, reading=f"{check.reading} {what_to_do}") if _fails(check) else check)
    return checks


def _each_check(refitting: Refitting, neighbours: Neighbours | None) -> Iterator[tuple[CheckResult, str]]:
    """Those that apply, each with what to do if it fails."""
    design, description = refitting.design, refitting.description
    if neighbours is not None:
        leads = neighbours.leads(strictly_exogenous(neighbours.regressors, description.predetermined))
        if leads:
            yield _feedback(refitting, leads)
        if design.longest_feedback_lag:
            yield _serial_correlation(refitting, neighbours.lags(neighbours.regressors))
    if design.is_dynamic and refitting.further_lag is not None:
        outcome = design.outcome.name if design.outcome.name.isidentifier() else design.spec.scope.outcome
        term = f"lag({outcome}, {design.longest_outcome_lag + 1})"
        check = _test("further lag", f"Adds {term}, which loses rows.", partial(refitting.further_lag, term), refitting)
        yield check, f"Add {term} to the formula, and check again. {_LIKE_A_FURTHER_LAG}"
    if neighbours is not None and (seen_next := neighbours.seen_next()):
        added = "Adds whether the unit is seen in the next period."
        yield _test_columns("attrition", added, seen_next, refitting), _IF_ATTRITION
    if refitting.test_effects is not None:
        differencing = as_call("BinaryChoiceFE", description.link, bias_correction="afd")
        yield _effects(refitting.test_effects), _IF_NOT_NORMAL.format(differencing)


def _feedback(refitting: Refitting, leads: list[Regressor]) -> tuple[CheckResult, str]:
    design, description, results = refitting.design, refitting.description, refitting.results
    check = _test_columns("feedback", "Adds each regressor's lead.", leads, refitting)
    culprits = [column for column in leads if column.name in _that_matter(check.z)]
    variables = [*description.predetermined, *(name for column in culprits for name in column.variables)]
    if results is None:
        remedy = "This estimator cannot allow for that. Leave the regressor out, or use its value in the first period."
    elif results.bandwidth and not results.doubtful_terms:
        remedy = f"This fit allows for feedback, by its bandwidth of {results.bandwidth}."
    else:
        remedy = remedy_for_feedback(design, description.link, variables)
    return check, f"A regressor responds to past outcomes, or is anticipated. {remedy}"


def _serial_correlation(refitting: Refitting, lags: list[Regressor]) -> tuple[CheckResult, str]:
    if not lags or refitting.results is None:
        return CheckResult("serial correlation", TOO_WEAK), ""
    check = _test_columns("serial correlation", "Adds each regressor's lag.", lags, refitting)
    if check.test is not None and not _fails(check) and are_too_weak(refitting.design, lags, refitting.results.coef):
        check = replace(check, reading=f"Adds each regressor's lag. This is no pass. {TOO_WEAK}")
    return check, f"The shocks are serially correlated, or a regressor acts with a delay. {IF_SERIAL}"


def _effects(test_effects: Callable[[], tuple[pd.Series, str]]) -> CheckResult:
    try:
        test, doubt = test_effects()
    except (DataError, FormulaError, ParameterError) as error:
        return CheckResult("effects", f"It cannot be checked. {error}")
    reading = "This is specification_test, of normal unit effects."
    return CheckResult("effects", f"{reading} {'It rejects.' if test.p_value < LEVEL else _PASSES}", test, doubt=doubt)


def _test_columns(name: str, added: str, columns: list[Regressor], refitting: Refitting) -> CheckResult:
    """A column may bear the name of a term, as the lag of x does where only its interaction is in the model."""
    taken = set(refitting.design.spec.names)
    named = {f"{column.name}, added" if column.name in taken else column.name: column for column in columns}
    design = with_columns(refitting.design, {term: column.values for term, column in named.items()})
    design = replace(design, added_for_check={term: column.variables for term, column in named.items()})
    return _test(name, added, partial(refitting.estimate, design), refitting)


def _test(name: str, added: str, estimate: Callable[[], Fitted], refitting: Refitting) -> CheckResult:
    """Wald's test of the terms that a fit has beyond the model's own."""
    try:
        fitted = estimate()
    except (DataError, FormulaError) as error:
        return CheckResult(name, f"It cannot be checked. {error}")
    results = (fitted if refitting.description.test_df is None else for_small_sample(fitted)).results
    terms = [term for term in results.coef.values.index if term not in refitting.design.term_names]
    test = all_are_zero(results.coef, terms, results.description.fewest_clusters)
    if not results.converged or np.isnan(test.p_value):
        return CheckResult(name, f"{added} It cannot be checked: {_why_no_test(results, terms, refitting.design)}.")

    z = (results.coef.values / results.coef.std_errors)[terms].to_dict()
    doubts = [fitted.doubts[term] for term in terms if term in fitted.doubts]
    doubt = next((str(doubt) for doubt in doubts if _OF_THE_TEST.intersection(doubt.kinds)), "")
    that_matter = ", ".join(f"{term} (z = {z[term]:.1f})" for term in _that_matter(z))
    finding = f"The outcome goes with {that_matter}." if test.p_value < LEVEL else _PASSES
    return CheckResult(name, f"{added} {finding}", test, z, doubt)


def _why_no_test(results: Results, terms: list[str], design: Design) -> str:
    if not results.converged:
        return "that fit has no solution"
    if terms:
        return "there are too few clusters to test these terms"
    dropped = {term: reason for term, reason in results.dropped_terms.items() if term not in design.term_names}
    return "; ".join(f"{term!r} is dropped ({reason})" for term, reason in dropped.items()) or "nothing is added"


def _that_matter(z: dict[str, float]) -> list[str]:
    return [term for term, matters in zip(z, which_matter(np.array(list(z.values())))) if matters] if z else []


def _fails(check: CheckResult) -> bool:
    return check.test is not None and bool(check.test.p_value < LEVEL)
