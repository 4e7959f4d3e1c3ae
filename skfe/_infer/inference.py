"""From a fit to everything that is reported: correct it, then take covariances and partial effects there."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skfe._arrays.problem import Problem
from skfe._effects.normalisation import normalise
from skfe._infer.ape import expand
from skfe._infer.ape_variance import Population, ape_covariance
from skfe._infer.bias import Loadings, find_loadings, find_spectrum
from skfe._infer.corrections import Profile, correct, profile
from skfe._infer.covariance import Covariance, Sampling, coefficient_covariance
from skfe._infer.information import Information, information_at
from skfe._solve.mle import Fit
from skfe._solve.sample import Parameters
from skfe._solve.steps import Control

Groups = Sequence[np.ndarray | None]  # masks over the complete rows, each with its own APEs; None is all rows


@dataclass(frozen=True)
class Options:
    """The choices of inference, with every "auto" resolved."""

    correction: str | None
    bandwidth: int
    vcov: str
    ape_variance: str | None = None  # None if Δ depends on the coefficients alone, and so has their covariance
    n_population: float | None = None
    ape_bias_rows: str = "all"


@dataclass(frozen=True)
class Estimate:
    """Values for all of the problem's columns or partial effects, identified or not."""

    values: np.ndarray
    vcov: np.ndarray
    repaired: bool = False
    pivots: np.ndarray | None = None  # a bootstrap's draws, whose percentiles make the intervals


@dataclass(frozen=True)
class Inference:
    fit: Fit
    profile: Profile  # where the effects and the covariances are evaluated
    correction: str | None  # the one that was applied
    coef: Estimate
    apes: list[Estimate]  # one for each group
    converged: bool

    def normalised_parameters(self, problem: Problem) -> Parameters:
        """The coefficients, and the levels as they are reported; NaN for one that is not in the sample."""
        coef, levels = self.fit.sample.to_parameters(self.profile.information.solution, problem.n_levels)
        return Parameters(coef, normalise(problem, self.fit.separation.keep, levels))


def infer(
    problem: Problem, fit: Fit, control: Control, options: Options, groups: Groups, coef: np.ndarray | None = None
) -> Inference:
    """Infer at the corrected estimate, or at `coef` if that is given."""
    sample = fit.sample
    correction = options.correction if fit.converged else None  # the bias terms hold at the maximum only
    spectrum = find_spectrum(problem, sample, options.bandwidth) if correction else None
    at = Profile(information_at(sample, fit.solution))
    if coef is not None:
        at = profile(at.information, control, sample.basis.to_beta(coef))
    elif correction:
        control.announce("Correcting the coefficients")
        at = correct(correction, at.information, control, spectrum)
    information = at.information
    covariance = coefficient_covariance(information, Sampling(options.vcov, problem.clusters))

    apes = [Estimate(np.empty(0), np.empty((0, 0))) for _ in groups]
    if problem.changes:
        control.announce("Averaging the partial effects")
        loadings = find_loadings(information, spectrum) if correction else None
        apes = [_average(problem, information, options, loadings, covariance, group) for group in groups]
    return Inference(
        fit=fit,
        profile=at,
        correction=correction,
        coef=Estimate(information.coef, covariance.matrix, covariance.repaired),
        apes=apes,
        converged=fit.converged and at.converged and information.projection.accurate,
    )


def _average(
    problem: Problem,
    information: Information,
    options: Options,
    loadings: Loadings | None,
    coef_covariance: Covariance,
    group: np.ndarray | None,
) -> Estimate:
    """The average partial effects of one group."""
    sample = information.sample
    weights = problem.weights_within(group)
    expansion = expand(problem, information, loadings, weights)
    bias = expansion.bias
    if options.ape_bias_rows == "movers":
        bias = bias * problem.weights.sum() / sample.weights.sum()
    values = (expansion.sum - bias) / weights.sum()

    if options.ape_variance is None:
        gradient = expansion.gradient / weights.sum()
        return Estimate(values, gradient @ coef_covariance.matrix @ gradient.T)
    unsampled = 1.0
    if options.n_population is not None:
        unsampled -= (problem.n_rows - 1) / (options.n_population - 1)
    population = Population(options.ape_variance, unsampled, has_feedback=options.bandwidth > 0)
    sampling = Sampling(options.vcov, problem.clusters)
    covariance = ape_covariance(expansion, problem, sample, weights, sampling, population)
    return Estimate(values, covariance.matrix, covariance.repaired)
