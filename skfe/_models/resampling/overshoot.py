"""Doubts a jackknifed estimate that lies far from the analytical correction's.

Both remove the same leading bias. What is left between them is mostly the jackknife's: the higher-order bias of its
shorter sub-panels, and their noise, which the full panel's standard errors do not count.
"""

from dataclasses import replace

import numpy as np

from skfe._models.doubts import DOUBTFUL
from skfe._models.fixed_effects import FixedEffectsModel
from skfe._models.labelling import name_estimates
from skfe._models.reasons import Doubt, DoubtKind, Doubts
from skfe._numerics.corrected_fit import Inference
from skfe._numerics.solve.mle import Fit


def doubts_of_overshoot(model: FixedEffectsModel, jackknifed: Inference) -> Doubts:
    """A term's distance is the larger of its coefficient's and its partial effect's, in their standard errors."""
    bandwidth = model.options.usual_bandwidth
    if bandwidth is None or not jackknifed.fit.converged:  # the model does not assess its corrections, or cannot
        return {}
    analytical = _abc1(model, jackknifed.fit, bandwidth)
    compared = [
        (model.design.term_names, jackknifed.coef, analytical.coef),
        (model.design.ape_names, jackknifed.apes[0], analytical.apes[0]),
    ]
    gaps: dict[str, float] = {}
    for names, ours, theirs in compared:
        errors = name_estimates(names, np.arange(len(names)), ours).std_errors
        for name, gap in (abs(ours.values - theirs.values) / errors).items():
            if gaps.get(name, DOUBTFUL) < gap < np.inf:
                gaps[name] = gap
    return {name: Doubt(DoubtKind.JACKKNIFE_GAP, gap) for name, gap in gaps.items()}


def _abc1(model: FixedEffectsModel, fit: Fit, bandwidth: int) -> Inference:
    """ABC1 depends on the scale of the weights and the jackknife does not, so they are made to average 1."""
    options = replace(model.options, correction="abc1", bandwidth=bandwidth, usual_bandwidth=None, ape_bias_rows="all")
    model = replace(model, options=options)
    design = model.design
    if design.is_weighted and not options.measures_variance:
        problem = replace(design.problem, weights=design.problem.weights / design.problem.weights.mean())
        model = replace(model, design=replace(design, problem=problem))
        fit = model.fit()
    return model.infer(fit, groups=[None])
