"""Finds separated rows that no rule shows, by fitting a logit to the signs of the rows' scores.

Separation depends on those signs alone. So the outcomes and the weights are left out, and with them any trouble that
their sizes could make.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skfe._core.problem import Problem, constant
from skfe._families import PILOT
from skfe._families.family import EITHER_SIGN, POSITIVE, Family
from skfe._families.rows import terms_of
from skfe._numerics.projection.layout import Block
from skfe._numerics.solve.ascent import Ascent, maximise
from skfe._numerics.solve.sample import Sample, Solution, draw_sample
from skfe._numerics.solve.separation import Separation
from skfe._numerics.solve.steps import Control

_NEGLIGIBLE = 1e-13  # a share of all information. A Newton step may overlook a row that has less.
_LEAST_GAIN = 1e-6  # at which the logit stops: the separated rows' probabilities then fall short of 1 by this in all
_RUN_OFF = 11.5  # the index at which a row's probability falls short of 1 by ten times that


class Direction(NamedTuple):
    """Parameters that move no row of the fit, and each separated row by 1 or more towards its limit."""

    coef: np.ndarray
    levels: np.ndarray
    signs: tuple[int, ...]  # of the limits that separated rows are at


def may_be_separated(sample: Sample, ascent: Ascent) -> bool:
    """Whether the ascent drifted, or ended with a row that may be on its way to infinity unnoticed.

    That is a row whose score has one sign only, and whose share of all information is too small to affect a step.
    """
    if ascent.drift is not None or not ascent.converged:
        return True

    def information_of(block: Block) -> tuple[float, float]:
        y = sample.y[block.rows]
        omega = terms_of(sample.family, y, ascent.solution.index[block.rows]).curvature * sample.weights[block.rows]
        return omega.sum(), omega.min(initial=np.inf, where=sample.family.score_signs(y) != EITHER_SIGN)

    totals, smallest = np.transpose(sample.effects.each(information_of))
    return bool(sample.shards.min(smallest.min()) < _NEGLIGIBLE * sample.shards.sum(totals.sum()))


def find_separated(sample: Sample, control: Control, *, by_effects_alone: bool) -> np.ndarray:
    """The problem's rows that the index can take to infinity, in the direction of their score, as all others stay.

    Rows that have not run off in one round get the outcome ½ in the next, which pins them. That tells the separated
    rows from those that are merely well predicted.
    """
    score_signs = sample.family.score_signs(sample.y)
    auxiliary = replace(sample, Z=sample.Z[:0]) if by_effects_alone else sample
    suspects = score_signs != EITHER_SIGN
    while sample.shards.any(suspects.any()):
        sides = np.where(suspects, score_signs == POSITIVE, 0.5)
        ran_off = (2 * sides - 1) * _fit_sides(auxiliary, sides, control.verbose).index > _RUN_OFF
        if sample.shards.all(np.array_equal(ran_off, suspects)):
            break
        suspects = ran_off
    return sample.rows[suspects]


def find_direction(problem: Problem, family: Family, separation: Separation, levels: np.ndarray) -> Direction | None:
    """For the removed rows that several parameters separate together, though each of those has a finite value."""
    removed = np.flatnonzero(~separation.keep)
    is_separated = np.zeros(problem.n_rows, bool)
    is_separated[removed] = ~np.isnan(levels)[problem.codes[:, removed]].any(axis=0)
    for dummy in separation.dummies:
        is_separated &= ~dummy.marks(problem)
    shards = problem.shards
    if not shards.any(is_separated.any()):
        return None

    sample = draw_sample(problem, family, separation.keep | is_separated)
    is_separated = is_separated[sample.rows]
    solution = _fit_sides(sample, np.where(is_separated, family.score_signs(sample.y) == POSITIVE, 0.5), verbose=0)
    moves = solution.index[is_separated]
    least_move = max(shards.min(abs(moves).min(initial=np.inf)), _RUN_OFF)
    coef, levels = sample.to_parameters(solution, problem.n_levels)
    signs = tuple(sign for sign in (-1, 1) if shards.any((sign * moves > _RUN_OFF).any()))
    return Direction(coef / least_move, levels / least_move, signs)


def _fit_sides(sample: Sample, sides: np.ndarray, verbose: int) -> Solution:
    """The logit of the side on which each row lies. The outcome ½ pins a row's index at zero."""
    n_rows = len(sample.rows)
    logit = replace(sample, family=PILOT, y=sides, offset=constant(0.0, n_rows), weights=constant(1.0, n_rows))
    return maximise(logit, Control(verbose=verbose), logit.origin(), least_gain=_LEAST_GAIN).solution
