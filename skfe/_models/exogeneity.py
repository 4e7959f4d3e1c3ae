"""Checks a short-panel fit for feedback and for serial correlation, and doubts the estimates that they would move."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from skfe._core.messages import listing
from skfe._design.design import Design
from skfe._design.neighbours import Regressor, find_neighbours
from skfe._families.family import Family
from skfe._models.advice import IF_SERIAL, remedy_for_feedback
from skfe._models.doubts import DOUBTFUL, as_combinations, moves_in_errors
from skfe._models.reasons import Doubt, DoubtKind, Doubts
from skfe._numerics.inference.covariance import Sampling
from skfe._numerics.projection.linalg import Spectrum
from skfe._numerics.short_panel.extension import trends_and_spreads
from skfe._numerics.short_panel.score_test import LEVEL, AddedColumn, ScoreTest, run_score_tests
from skfe._numerics.short_panel.spell_fit import SpellEstimates, Task, clusters_of
from skfe._results.estimates import Estimates

_MATTERS = 2.576  # the z of an added column at the level of the tests
_MOST_REGRESSORS = 50  # the check of more would cost as much as the fit
_STRONG = 12  # the root of the regressors' χ². Below it, their lags mostly miss a serial correlation of 0.4.

TOO_WEAK = (
    "Serial correlation cannot be checked: the check draws its power from regressors that change within units, and "
    "these explain too little. Persistent shocks would pass for an effect of the lagged outcome."
)
_TOO_MANY = (
    f"With over {_MOST_REGRESSORS} regressors, feedback and serial correlation are not checked at the fit. Call "
    "check_assumptions(data)."
)


class Check(NamedTuple):
    """Some added columns, and their test if they tell anything."""

    columns: list[Regressor]
    test: ScoreTest | None


class Findings(NamedTuple):
    doubts: Doubts
    remarks: list[str]


def check_exogeneity(
    design: Design, family: Family, task: Task, fit: SpellEstimates, coef: Estimates, predetermined: Sequence[str]
) -> Findings:
    """A lag of a regressor reacts to feedback too, so it counts only if the leads pass."""
    neighbours = None if design.added_for_check else find_neighbours(design)
    if neighbours is None or not fit.converged or design.has_one_success_each:
        return Findings({}, [])
    regressors = neighbours.regressors
    if len(regressors) > _MOST_REGRESSORS:
        return Findings({}, [_TOO_MANY])
    exogenous = strictly_exogenous(regressors, predetermined)
    leads = neighbours.leads(exogenous)
    lags = neighbours.lags(regressors) if design.is_dynamic else []

    def trends() -> np.ndarray:
        return trends_and_spreads([column.values for column in exogenous], design.panel.times(), fit.likelihood.spells)

    checks = _test(task, fit, [leads, lags], predetermined, trends)

    feedback = next(checks)
    if moved := _moved_terms(design, fit, feedback):
        culprits = _culprits(feedback)
        variables = [*predetermined, *(name for column in culprits for name in column.variables)]
        advice = remedy_for_feedback(design, family.name, variables)
        doubt = Doubt(DoubtKind.FEEDBACK, cause=listing(column.name for column in culprits), advice=advice)
        return Findings(dict.fromkeys([*moved, *design.dynamic_names], doubt), [])
    serial = next(checks)
    if _moved_terms(design, fit, serial):
        doubt = Doubt(DoubtKind.SERIAL, cause=listing(column.name for column in _culprits(serial)), advice=IF_SERIAL)
        return Findings(dict.fromkeys(as_combinations(design, fit.apes[0])[0], doubt), [])
    is_unchecked = design.is_dynamic and (serial.test is None or are_too_weak(design, lags, coef))
    return Findings({}, [TOO_WEAK] if is_unchecked else [])


def strictly_exogenous(regressors: list[Regressor], predetermined: Sequence[str]) -> list[Regressor]:
    return [regressor for regressor in regressors if set(regressor.variables).isdisjoint(predetermined)]


def are_too_weak(design: Design, lags: list[Regressor], coef: Estimates) -> bool:
    """Whether the terms of the regressors that have these lags explain too little to show serial correlation."""
    spec = design.spec
    columns = spec.regressors_made_of({name for column in lags for name in column.variables})
    names = [spec.columns[j].name for j in columns if j not in spec.dynamic_columns]
    is_used = (coef.values.index.isin(names) & (coef.std_errors > 0)).to_numpy()
    covariance = coef.vcov.to_numpy()[np.ix_(is_used, is_used)]
    directions = Spectrum.of(covariance, coef.std_errors.to_numpy()[is_used]).directions(floor=1e-10)
    return bool(np.linalg.norm(coef.values.to_numpy()[is_used] @ directions) < _STRONG)


def which_matter(z: np.ndarray) -> np.ndarray:
    """A mask of the added columns that matter on their own, or else of the one that comes nearest."""
    return abs(z) >= min(_MATTERS, abs(z).max())


def _test(
    task: Task,
    fit: SpellEstimates,
    sets: list[list[Regressor]],
    predetermined: Sequence[str],
    trends: Callable[[], np.ndarray],
) -> Iterator[Check]:
    """The mean of a predetermined regressor's lag holds later outcomes, and so must stay out of z."""
    added = [
        AddedColumn(column.values, test, has_mean=set(column.variables).isdisjoint(predetermined))
        for test, columns in enumerate(sets)
        for column in columns
    ]
    if not added:
        return (Check(columns, None) for columns in sets)
    clusters = clusters_of(task.problem, fit.likelihood.spells)
    tests = run_score_tests(fit.likelihood, added, len(sets), Sampling(task.vcov, clusters), task.control, trends)
    return map(Check, sets, tests)


def _moved_terms(design: Design, fit: SpellEstimates, check: Check) -> list[str]:
    """None unless the test rejects."""
    if check.test is None or not check.test.p_value < LEVEL:
        return []
    return [name for name, size in moves_in_errors(design, fit, check.test.move) if size > DOUBTFUL]


def _culprits(check: Check) -> list[Regressor]:
    assert check.test is not None
    return [column for column, matters in zip(check.columns, which_matter(check.test.z)) if matters]
