"""Maximum likelihood from start to end: remove what is perfectly classified, lay out the rest, and climb."""

from dataclasses import dataclass, replace

import numpy as np

from skfe._arrays.problem import Control, Problem
from skfe._solve.ascent import Ascent, maximise
from skfe._solve.links import CAUCHIT, LOGIT
from skfe._solve.sample import Sample, Solution, draw_sample
from skfe._solve.separation import Separation, remove_classified

Start = tuple[np.ndarray, np.ndarray]  # coefficients and level values, numbered as in the problem


class NothingToFit(Exception):
    """Every row is perfectly classified."""

    def __init__(self, separation: Separation) -> None:
        self.separation = separation


@dataclass(frozen=True)
class Fit:
    """An uncorrected fit to some rows of a problem."""

    sample: Sample
    solution: Solution
    separation: Separation
    n_iter: int = 1
    converged: bool = True
    loglik: float = np.nan
    separating: tuple[int, ...] = ()  # the columns whose coefficients run off to infinity


def fit_likelihood(problem: Problem, rows: np.ndarray, control: Control, start: Start | None = None) -> Fit:
    """Fit the rows of the mask `rows`."""
    separation = remove_classified(problem, rows)
    while True:
        if not separation.keep.any():
            raise NothingToFit(separation)
        sample = draw_sample(problem, separation.keep)
        ascent = _maximise(sample, control, sample.origin() if start is None else sample.to_solution(*start))
        jointly = _classified_jointly(sample, control) if ascent.drift and len(problem.codes) > 2 else None
        if jointly is None:
            break
        separation = _without(problem, separation, jointly)

    separating: tuple[int, ...] = ()
    if ascent.drift and not ascent.converged:
        speed = abs(sample.basis.matrix @ ascent.drift.beta) * sample.basis.spread
        separating = tuple(np.flatnonzero(speed > 1e-3 * speed.max(initial=0)).tolist())
    return Fit(sample, ascent.solution, separation, ascent.n_iter, ascent.converged, ascent.loglik, separating)


def _maximise(sample: Sample, control: Control, start: Solution) -> Ascent:
    if control.link != CAUCHIT:
        return maximise(sample, control, start)
    # Separation does not depend on the link, and the cauchit's heavy tails hide it. The logit also gives a start.
    logit = maximise(sample, replace(control, link=LOGIT), sample.origin())
    return logit if logit.separated else maximise(sample, control, logit.solution)


def _classified_jointly(sample: Sample, control: Control) -> np.ndarray | None:
    """Rows that only three or more effects together classify perfectly.

    No graph rule finds them. A logit on the effects alone does: its steps end up moving just those rows.
    """
    zero = replace(sample.origin(), index=np.zeros(len(sample.rows)))
    ascent = maximise(sample, Control(LOGIT, "auto", 1e-8, 200, control.verbose), zero, hold_beta=True)
    if ascent.drift is None or not ascent.separated:
        return None
    speed = abs(ascent.drift.index)
    return sample.rows[speed > 1e-2 * speed.max()]


def _without(problem: Problem, before: Separation, rows: np.ndarray) -> Separation:
    keep = before.keep.copy()
    keep[rows] = False
    after = remove_classified(problem, keep)
    limits = np.where(np.isnan(before.limits), after.limits, before.limits)
    return Separation(after.keep, limits, before.dummies | after.dummies, before.n_by_dummies + after.n_by_dummies)
