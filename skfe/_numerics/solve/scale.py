"""The search for a family's scale σ, such as the tobit's."""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from skfe._numerics.projection.layout import Block
from skfe._numerics.solve.ascent import Ascent, maximise
from skfe._numerics.solve.sample import Parameters, Sample, Solution
from skfe._numerics.solve.steps import Control, first_point

_SCALE_STEP = np.log(2.5)
_MOST_SCALE_STEPS = 20  # which cover eight orders of magnitude
_VANISHING = 1e-3  # as a share of the outcome's spread


class _NoMaximum(Exception):
    """The search for the scale cannot go on."""


def maximise_with_scale(sample: Sample, control: Control, start: Parameters | None) -> tuple[Sample, Ascent]:
    """The scale is the root of its own score, with all else fitted anew at each value. That fit is concave."""
    sample = sample.with_scale(float(sample.shards.std(sample.y)) or 1.0)  # the spread is mostly more than the scale
    ascent = Ascent(first_point(sample, start), n_iter=0, converged=False)
    scores: dict[float, float] = {}

    def score_at(log_scale: float) -> float:
        nonlocal sample, ascent
        if log_scale not in scores:
            sample = sample.with_scale(float(np.exp(log_scale)))
            control.announce(f"  scale {sample.family.scale:.6g}")
            found = maximise(sample, control, ascent.solution)
            ascent = replace(found, n_iter=ascent.n_iter + found.n_iter)
            if not ascent.converged:
                raise _NoMaximum
            scores[log_scale] = _scale_score(sample, ascent.solution)
        return scores[log_scale]

    try:
        near = float(np.log(sample.family.scale))
        step = np.copysign(_SCALE_STEP, score_at(near))
        for _ in range(_MOST_SCALE_STEPS):
            if score_at(near + step) * step <= 0:
                root = brentq(score_at, near, near + step, xtol=control.tol / 10)
                del scores[root]  # so that the fit is the one at the root
                score_at(root)
                return sample, ascent
            near += step
    except _NoMaximum:
        pass
    return sample, replace(ascent, converged=False)


def has_vanishing_scale(sample: Sample) -> bool:
    """For a search that found no maximum: whether it was on its way to a scale of zero."""
    return sample.family.has_scale and sample.family.scale < _VANISHING * (float(sample.shards.std(sample.y)) or 1.0)


def _scale_score(sample: Sample, point: Solution) -> float:
    def score_of(block: Block) -> float:
        terms = sample.family.scale_terms(sample.y[block.rows], point.index[block.rows], expected=False)
        return terms.score @ sample.weights[block.rows]

    return sample.effects.total(score_of)
