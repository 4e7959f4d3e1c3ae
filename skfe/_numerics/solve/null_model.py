"""The likelihoods that a fit is held against: of an intercept and the offsets alone, and of a mean for each row."""

from dataclasses import replace

import numpy as np

from skfe._core.problem import ColumnTraits, Problem, constant
from skfe._core.shards import Sharing
from skfe._families.family import Family
from skfe._families.rows import terms_of
from skfe._numerics.solve.mle import NothingToFit, fit_likelihood
from skfe._numerics.solve.sample import Sample
from skfe._numerics.solve.steps import Control


def null_loglik(problem: Problem, family: Family, keep: np.ndarray) -> float:
    """On the rows of a mask, and without the family's constants."""
    weights = problem.weights * keep
    total, total_weight = problem.shards.sum((problem.y @ weights, weights.sum()))
    at_mean = family.saturated_loglik(np.array([total / total_weight]))
    if at_mean is not None and not problem.offsets:  # it is then linear in y, and greatest where the mean is y's
        return float(total_weight * at_mean[0])

    intercept_alone = replace(
        problem,
        columns=(constant(1.0, problem.n_rows),),
        traits=ColumnTraits(binary=(False,), intercept=0),
        codes=problem.codes[:0],
        bounds=(0,),
        sharing=Sharing(problem.shards),
    )
    try:
        fit = fit_likelihood(intercept_alone, family, Control(tol=1e-6), keep)
    except NothingToFit:
        return np.nan
    terms = terms_of(fit.sample.family, fit.sample.y, fit.solution.index)
    return float(problem.shards.sum((terms.exponent + np.log(terms.factor)) @ fit.sample.weights))


def saturated_loglik(sample: Sample) -> float | None:
    """Without the family's constants."""
    family = sample.family
    if family.is_binary:
        return 0.0
    if family.saturated_loglik(sample.y[:1]) is None:
        return None
    return sample.effects.total(
        lambda block: family.saturated_loglik(sample.y[block.rows]) @ sample.weights[block.rows]
    )
