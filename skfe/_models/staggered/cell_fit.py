"""Generates the terms of the cells, and fits the wrapped estimator's model with them."""

from dataclasses import dataclass, replace
from enum import Enum
from typing import NamedTuple

import numpy as np
import pandas as pd

from skfe._core.messages import listing
from skfe._core.problem import ColumnTraits
from skfe._design.adoption import CONTROL, Adoption, period_name
from skfe._design.build import build_design
from skfe._design.data.frames import Frame
from skfe._design.data.labels import encode_integers
from skfe._design.design import Design
from skfe._design.formula.expressions import MAX_COLUMNS
from skfe._design.formula.parsing import Formula
from skfe._design.generated import Generated, Numbered, with_generated
from skfe._design.roles import Request
from skfe._families.family import Family, Range
from skfe._models.fixed_effects import FixedEffectsModel
from skfe._numerics.solve.mle import Fit
from skfe._numerics.solve.separation import Separation, remove_classified
from skfe.exceptions import DataError, FormulaError

NEGLIGIBLE = 1e-9  # of its weight. Such a row gets an index, but has no say in the fit.


class Gap(Enum):
    """Why a cell has no effect."""

    NO_CONTROLS = "its cohort or its period has no untreated rows in which the outcome varies"
    SEPARATED = "the outcome never varies there, or the covariates predict it perfectly"
    NOT_IDENTIFIED = "the untreated rows do not tell what it would have been without the treatment"


class Distinct(NamedTuple):
    """The rows that are fitted. Without covariates and unit effects, one stands for all that are alike."""

    frame: pd.DataFrame
    weights: np.ndarray
    cell: np.ndarray
    of_row: np.ndarray  # for each complete row, or −1


@dataclass(frozen=True)
class CellFit:
    model: FixedEffectsModel
    fit: Fit
    rows: Distinct
    cell_of_column: np.ndarray  # −1 for a covariate's own
    without_terms: np.ndarray  # a mask of the cells whose mean outcome stands in for their terms
    gaps: dict[int, Gap]


def cell_frame(
    columns: list[np.ndarray], unit: np.ndarray, cohort: np.ndarray, period: np.ndarray, cell: np.ndarray
) -> pd.DataFrame:
    """What the cells' formula reads. The columns are the covariates and then the offsets."""
    numbered = {f"x{j}": column for j, column in enumerate(columns)}
    return pd.DataFrame({"unit": unit, "cohort": cohort, "period": period, "cell": cell} | numbered)


def fit_cells(of_formula: FixedEffectsModel, adoption: Adoption, *, by_unit: bool) -> CellFit:
    """`of_formula` is the model of the user's formula. A cell whose terms would be infinite loses them.

    With cohort effects its own rows tell nothing of the other parameters, so its effect is still known: its mean
    outcome, less the mean that the controls give it. With unit effects it is left out.
    """
    design, cell = of_formula.design, adoption.cell
    # The errors of the cells' own coefficients are not used, so they are the cheapest.
    options = replace(of_formula.options, vcov="robust" if of_formula.family.is_quadratic else "hessian")
    if not by_unit:
        options = replace(options, correction=None, usual_bandwidth=None)
    keep = _with_controls(design, adoption, of_formula.family)
    gaps = dict.fromkeys(np.unique(cell[~keep & (cell >= 0)]).tolist(), Gap.NO_CONTROLS)
    without_terms = np.zeros(adoption.cell_of.max() + 1, bool)
    while True:
        require_some_effect(adoption, gaps)
        rows = _find_distinct(design, adoption, keep, by_unit=by_unit)
        has_no_say = np.append(without_terms, False)[rows.cell]
        frame = rows.frame.assign(cell=np.where(has_no_say, CONTROL, rows.cell))
        weights = np.where(has_no_say, NEGLIGIBLE, 1.0) * rows.weights
        of_cells, cell_of_column = _design_cells(design, adoption, frame, weights, "unit" if by_unit else "cohort")
        model = replace(of_formula, design=of_cells, options=replace(options, n_population=None))
        fit = model.fit()

        infinite = [*fit.separating, *(j for dummy in fit.separation.dummies for j in dummy.coef)]
        separated = cell_of_column[infinite]
        if not by_unit:
            separated = np.append(separated, frame.cell[~fit.separation.keep])
        separated = np.unique(separated[separated >= 0])
        if not len(separated):
            return CellFit(model, fit, rows, cell_of_column, without_terms, gaps)
        if by_unit:
            gaps |= dict.fromkeys(separated.tolist(), Gap.SEPARATED)
            keep &= ~np.isin(cell, separated)
        else:
            without_terms[separated] = True


def require_some_effect(adoption: Adoption, gaps: dict[int, Gap]) -> None:
    treated = adoption.cells.query("event >= 0").index
    if treated.isin(list(gaps)).all():
        raise DataError(f"No treated cell has an effect. {describe_gaps(adoption, gaps)}")


def name_cells(adoption: Adoption) -> list[str]:
    return [
        f"cohort {period_name(cell.cohort)}, period {period_name(cell.time)}" for cell in adoption.cells.itertuples()
    ]


def describe_gaps(adoption: Adoption, gaps: dict[int, Gap]) -> str:
    names = name_cells(adoption)
    by_gap = {gap: [names[cell] for cell in sorted(gaps) if gaps[cell] is gap] for gap in Gap}
    return " ".join(f"For {listing(cells, 12)}: {gap.value}." for gap, cells in by_gap.items() if cells)


def _with_controls(design: Design, adoption: Adoption, family: Family) -> np.ndarray:
    """The rows of the cohorts and periods whose effects the controls alone tell, and leave finite."""
    n_cohorts, n_periods = adoption.cell_of.shape
    codes = np.array([adoption.cohort, n_cohorts + adoption.period], np.uint32)
    bounds = (0, n_cohorts, n_cohorts + n_periods)
    problem = replace(design.problem, columns=(), traits=ColumnTraits(binary=()), codes=codes, bounds=bounds)
    is_control = adoption.keep & (adoption.cell == CONTROL)
    informative = remove_classified(
        problem, family.score_signs(problem.y), Separation.keeping(problem, is_control)
    ).keep
    is_told = np.bincount(codes[:, informative].ravel(), minlength=problem.n_levels) > 0
    return informative | (adoption.cell >= 0) & is_told[codes].all(axis=0)


def _find_distinct(design: Design, adoption: Adoption, keep: np.ndarray, *, by_unit: bool) -> Distinct:
    problem, rows = design.problem, np.flatnonzero(keep)
    columns = [*problem.columns, *problem.offsets]
    y, weights = problem.y[rows], np.array(problem.weights[rows])
    of_row = np.full(problem.n_rows, -1)
    of_row[rows] = np.arange(len(rows))
    if not columns and not by_unit:  # the score is linear in y, but a binary model wants its two values
        key = 2 * (adoption.cohort[rows] * len(adoption.periods) + adoption.period[rows])
        codes, keys = encode_integers(key + y.astype(int) if design.has_classes else key)
        of_row[rows] = codes
        totals, weights = np.bincount(codes, weights * y), np.bincount(codes, weights)
        y = totals / weights
        example = np.empty(len(keys), np.intp)
        example[codes] = rows
        rows = example

    assert design.panel.unit_grouping is not None
    cohort, cell = adoption.cohort[rows], adoption.cell[rows]
    unit = design.panel.unit_grouping.codes[rows]
    frame = cell_frame([column[rows] for column in columns], unit, cohort, adoption.period[rows], cell)
    return Distinct(frame.assign(y=y), weights, cell, of_row)


def _design_cells(
    design: Design, adoption: Adoption, frame: pd.DataFrame, weights: np.ndarray, effect: str
) -> tuple[Design, np.ndarray]:
    """With each column's cell. The cells' terms come last, so that of collinear columns one of theirs is dropped.

    Centring the covariates would change the coefficients, but no row's effect.
    """
    spec = design.spec
    covariates = range(spec.n_regressors)
    levels = [(name, level) for name in ("cohort", "period") for level in np.unique(frame[name])[:-1].tolist()]
    slopes = [Generated(name, level, times=j) for name, level in levels for j in covariates]
    cells = np.unique(frame.cell[frame.cell >= 0]).tolist()
    effects = [Generated("cell", cell, times=j) for cell in cells for j in [None, *covariates]]
    cell_of_column = np.array(
        [CONTROL] * (len(covariates) + len(slopes)) + [column.level for column in effects], np.intp
    )
    if len(cell_of_column) > MAX_COLUMNS:
        raise FormulaError(
            f"With a term for each cell and covariate the model has {len(cell_of_column):,} columns, and the limit is "
            f"{MAX_COLUMNS:,}. Use fewer covariates, or coarser periods."
        )

    terms = [f"x{j}" if j in covariates else f"offset(x{j})" for j in range(len(spec.columns))]
    formula = Formula("y", regressors="1", effects=((effect,), ("period",))).with_terms(*terms)
    outcome_range = None if design.has_classes else Range()
    request = Request(formula, panel=None, context=None, ape=None, cluster=None, outcome_range=outcome_range)
    plain = build_design(request, Frame(frame), None, None if (weights == 1).all() else weights)
    n_cohorts, n_periods = adoption.cell_of.shape
    sizes = {"cohort": n_cohorts, "period": n_periods, "cell": adoption.cell_of.max() + 1}
    variables = {name: Numbered(frame[name].to_numpy(), size) for name, size in sizes.items()}
    return with_generated(plain, variables, [*slopes, *effects]), cell_of_column
