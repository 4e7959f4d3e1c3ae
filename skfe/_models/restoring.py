"""Finds a fit's solution again from its coefficients and effects, so that further means need no solver."""

import numpy as np

from skfe._models.fixed_effects import FixedEffectsModel
from skfe._models.labelling import loglik_constant, name_estimates
from skfe._numerics.corrected_fit import Groups, average_at
from skfe._numerics.inference.covariance import Covariance
from skfe._numerics.inference.information import Information, information_at
from skfe._numerics.partial_effects.identification import identified_in_groups
from skfe._numerics.solve.sample import Parameters, draw_sample
from skfe._numerics.solve.separation import Separation, remove_classified
from skfe._results.estimates import Estimates
from skfe._results.results import Results


def average_at_fit(model: FixedEffectsModel, results: Results, groups: Groups) -> list[Estimates] | None:
    """Each group's means of Δ. None if the effects do not fit these labels, or only the solver finds the rows used."""
    information = _restore(model, results)
    if information is None:
        return None
    problem, sample = model.design.problem, information.sample
    errors = Covariance(results.coef.vcov.to_numpy(), unknown=results.coef.std_errors.isna().to_numpy())
    with np.errstate(over="ignore", invalid="ignore"):  # what overflows ends as NaN, and a warning names it
        means = average_at(problem, information, model.options, model.population(), groups, errors)
    identified = identified_in_groups(problem, sample.basis.aliases, sample.rows, groups)
    return [name_estimates(model.design.ape_names, known, mean) for known, mean in zip(identified, means)]


def _restore(model: FixedEffectsModel, results: Results) -> Information | None:
    design, problem = model.design, model.design.problem
    if not results.converged or results.loglik is None or [e.name for e in design.effects] != [*results.fixed_effects]:
        return None

    family = model.family if results.sigma is None else model.family.with_scale(results.sigma)
    separation = remove_classified(problem, family.score_signs(problem.y), Separation.keeping(problem))
    of_effects = [results.fixed_effects[effect.name].reindex(effect.labels).to_numpy() for effect in design.effects]
    levels = np.concatenate([np.empty(0), *of_effects])
    at_limit = np.isinf(separation.limits)
    has_same_limits = problem.shards.all((levels[at_limit] == separation.limits[at_limit]).all())
    if not has_same_limits or problem.shards.count(separation.keep) != results.n_obs_used:
        return None

    problem.shards.have_rows(np.count_nonzero(separation.keep))
    sample = draw_sample(problem, family, separation.keep)
    coef = results.coef.values
    if not design.term_names[sample.basis.kept].equals(coef.index):
        return None
    solution = sample.to_solution(Parameters(coef.reindex(design.term_names, fill_value=0.0).to_numpy(), levels))
    with np.errstate(all="ignore"):  # on other data
        information = information_at(sample, solution)
    is_same = abs(information.loglik + loglik_constant(sample) - results.loglik) <= 1e-10 * abs(information.loglik)
    return information if is_same else None
