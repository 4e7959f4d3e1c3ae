"""Doubts a jackknifed estimate that lies far from the analytical correction's.

Both remove the same leading bias. What is left between them is mostly the jackknife's: the higher-order bias of its
shorter sub-panels, and their noise, which the full panel's standard errors do not count.
"""

from dataclasses import replace

import numpy as np

from skfe._core.messages import listing
from skfe._models.doubts import DOUBTFUL
from skfe._models.fixed_effects import FixedEffectsModel
from skfe._models.model import Fitted, Notice
from skfe._models.reasons import Doubt, DoubtKind, in_words
from skfe._numerics.corrected_fit import Inference
from skfe._numerics.solve.mle import Fit
from skfe.exceptions import InferenceWarning


def doubt_overshoot(model: FixedEffectsModel, inference: Inference, fitted: Fitted) -> Fitted:
    """The same fit, with a doubt for such terms, and a warning for those that have none yet."""
    gaps = {name: gap for name, gap in _gaps(model, inference, fitted).items() if gap > DOUBTFUL}
    new = {name: gap for name, gap in gaps.items() if name not in fitted.doubts}
    doubts = dict(fitted.doubts)
    for name, gap in gaps.items():
        doubts[name] = Doubt(DoubtKind.JACKKNIFE_GAP, gap, earlier=doubts.get(name))
    notices = list(fitted.notices)
    if new:
        message = (
            f"Do not trust the estimates and intervals of {listing(new)}: the jackknife is up to "
            f"{max(new.values()):.1f} standard errors from the analytical correction. It overshoots where an effect "
            "has few rows a level. Fit the estimator alone instead. See doubtful_terms_."
        )
        notices.append(Notice(message, InferenceWarning))
    return replace(fitted, results=fitted.results.with_doubts(in_words(doubts)), notices=notices, doubts=doubts)


def _gaps(model: FixedEffectsModel, inference: Inference, fitted: Fitted) -> dict[str, float]:
    """Name → the larger distance of its coefficient and its partial effect from ABC1's, in their standard errors."""
    bandwidth = model.options.usual_bandwidth
    if bandwidth is None or not inference.fit.converged:  # the model does not assess its corrections, or cannot
        return {}
    analytical = _abc1(model, inference.fit, bandwidth)
    compared = [(fitted.results.coef, model.design.term_names, analytical.coef)]
    if fitted.results.ape is not None:
        compared.append((fitted.results.ape, model.design.ape_names, analytical.apes[0]))
    gaps: dict[str, float] = {}
    for jackknifed, names, other in compared:
        distance = (
            abs(jackknifed.values - other.values[names.get_indexer(jackknifed.values.index)]) / jackknifed.std_errors
        )
        for name, gap in distance[np.isfinite(distance)].items():
            gaps[name] = max(gaps.get(name, 0.0), gap)
    return gaps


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
