"""From a fit to everything that is reported: correct it, then take covariances and partial effects there."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from skfe._core.problem import Problem
from skfe._families.family import Family
from skfe._numerics.inference.bias import BiasTerms, BiasWeights, find_bias_weights, find_lag_pairs
from skfe._numerics.inference.corrections import ITERATED, OVERSHOOT, Corrector, Profile
from skfe._numerics.inference.covariance import Covariance, coefficient_covariance
from skfe._numerics.inference.gravity import GravityLayout
from skfe._numerics.inference.influence import Influence, coefficient_influence
from skfe._numerics.inference.information import Information, information_at
from skfe._numerics.inference.remaining_bias import RemainingBias, find_remaining_bias
from skfe._numerics.partial_effects.mean_covariance import Population, mean_covariance, mean_influence
from skfe._numerics.partial_effects.means import corrected_mean
from skfe._numerics.solve.mle import Fit
from skfe._numerics.solve.sample import Parameters
from skfe._numerics.solve.steps import Control

Groups = Sequence[np.ndarray | None]  # masks over the complete rows, each with its own APEs; None is all rows


@dataclass(frozen=True)
class Options:
    """The choices of inference, as far as the design settles them."""

    correction: str | None  # "auto" is ABC1 unless that overshoots, and then ABC2
    bandwidth: int
    vcov: str
    ape_variance: str | None = None  # None if Δ depends on the coefficients alone, and so has their covariance
    n_population: float | None = None
    ape_bias_rows: str = "all"
    usual_bandwidth: int | None = None  # if given, the bias that ABC1 leaves is assessed against this bandwidth
    covariance_at_mle: bool = False
    measures_variance: bool = False  # this and the next are as in `BiasTerms`
    network: GravityLayout | None = None


@dataclass(frozen=True)
class Estimate:
    """Values for all of the problem's columns or partial effects, identified or not."""

    values: np.ndarray
    covariance: Covariance
    pivots: np.ndarray | None = None  # a bootstrap's draws, whose percentiles make the intervals
    gradient: np.ndarray | None = None  # of partial effects in the coefficients, at a fixed index
    influence: Callable[[], Influence] | None = None  # found on request, since it is large


@dataclass(frozen=True)
class Inference:
    fit: Fit
    profile: Profile  # where the effects and the covariances are evaluated
    correction: str | None  # the one that was applied
    coef: Estimate
    groups: Groups
    apes: list[Estimate]  # one for each group
    converged: bool
    mle_loglik: float
    remaining_bias: RemainingBias | None = None
    overshoot: float | None = None  # if ABC1 overshoots, the share that ABC2 takes back; NaN if that was not found
    paired_share: float | None = None  # of the rows, if a spectral sum was taken

    @property
    def family(self) -> Family:
        """With the scale that goes with the reported coefficients."""
        return self.profile.information.sample.family

    def parameters(self, n_levels: int) -> Parameters:
        """The coefficients and the levels; NaN for one that is not in the sample."""
        return self.fit.sample.to_parameters(self.profile.information.solution, n_levels)


@dataclass(frozen=True)
class _Corrected:
    profile: Profile
    mle_loglik: float
    method: str | None = None
    remaining_bias: RemainingBias | None = None
    overshoot: float | None = None


def infer(
    problem: Problem,
    fit: Fit,
    control: Control,
    options: Options,
    population: Population,
    groups: Groups,
    coef: np.ndarray | None = None,
    scale: float | None = None,
) -> Inference:
    """Infer at the corrected estimate, or at `coef` and the family's `scale` if those are given."""
    sample = fit.sample
    sampling = population.clusters
    # The bias terms hold at the maximum only.
    needs_bias = fit.converged and (options.correction is not None or options.usual_bandwidth is not None)
    lag_pairs = find_lag_pairs(problem, sample, options.bandwidth) if needs_bias else None

    def at_mle() -> Profile:
        return Profile(
            information_at(sample, fit.solution), BiasTerms(lag_pairs, options.measures_variance, options.network)
        )

    if not needs_bias or options.correction is None or options.covariance_at_mle or coef is not None:
        at_mle = cache(at_mle)  # it is large, so it is kept only if more than the correction needs it

    covariance = None
    if options.covariance_at_mle and (coef is None or options.vcov == "leverage"):
        covariance = coefficient_covariance(problem, at_mle().information, sampling)

    if needs_bias:
        corrected = _correct(problem, at_mle, control, options)
    else:
        corrected = _Corrected(at_mle(), at_mle().information.loglik)
    at = corrected.profile
    if coef is not None:
        at = at_mle().moved_to(np.append(sample.basis.to_beta(coef), [] if scale is None else scale), control)
    information = at.information
    covariance = covariance or coefficient_covariance(problem, information, sampling)

    apes = [Estimate(np.empty(0), Covariance(np.empty((0, 0)))) for _ in groups]
    if problem.changes:
        control.announce("Averaging the partial effects")
        bias_weights = at.bias_weights if corrected.method else None
        apes = [
            _average(problem, information, options, population, bias_weights, covariance, group) for group in groups
        ]
    return Inference(
        fit=fit,
        profile=at,
        correction=corrected.method,
        coef=Estimate(
            information.coef, covariance, influence=partial(coefficient_influence, problem, information, sampling)
        ),
        groups=groups,
        apes=apes,
        converged=fit.converged and at.converged and information.projection.accurate,
        mle_loglik=corrected.mle_loglik,
        remaining_bias=corrected.remaining_bias,
        overshoot=corrected.overshoot,
        paired_share=None if lag_pairs is None else lag_pairs.paired_share(problem.shards),
    )


def average_at(
    problem: Problem,
    information: Information,
    options: Options,
    population: Population,
    groups: Groups,
    coef: Covariance,
) -> list[Estimate]:
    """The means of Δ as `infer` gives them, at an estimate that an earlier fit found and corrected."""
    bias_weights = None
    if options.correction is not None:
        lag_pairs = find_lag_pairs(problem, information.sample, options.bandwidth)
        bias_weights = find_bias_weights(information, BiasTerms(lag_pairs, options.measures_variance, options.network))
    return [_average(problem, information, options, population, bias_weights, coef, group) for group in groups]


def _correct(problem: Problem, at_mle: Callable[[], Profile], control: Control, options: Options) -> _Corrected:
    """Apply the correction, if there is one, and assess it. An iteration that fails gives ABC1, as not converged."""
    control.announce("Correcting the coefficients")
    corrector = Corrector(at_mle, control)
    remaining_bias = None
    if options.usual_bandwidth is not None:
        usual = corrector.abc1.terms.lag_pairs
        if options.usual_bandwidth != options.bandwidth:
            usual = find_lag_pairs(problem, corrector.abc1.information.sample, options.usual_bandwidth)
        remaining_bias = find_remaining_bias(problem, corrector, usual)

    method = "abc1" if options.correction == "auto" else options.correction
    one_step = _Corrected(corrector.abc1, corrector.mle_loglik, method, remaining_bias)
    if method is None:
        return replace(one_step, profile=at_mle())
    if method in ITERATED:
        return replace(one_step, profile=corrector.iterate(method) or replace(corrector.abc1, converged=False))
    if remaining_bias is None or not corrector.may_overshoot:
        return one_step
    abc2 = corrector.iterate("abc2")
    if abc2 is None:
        return replace(one_step, overshoot=np.nan)
    taken_back = corrector.share_taken_back(abc2.beta - corrector.abc1.beta)
    if taken_back <= OVERSHOOT:
        return one_step
    if options.correction == "auto":
        return replace(one_step, profile=abc2, method="abc2", overshoot=taken_back)
    return replace(one_step, overshoot=taken_back)


def _average(
    problem: Problem,
    information: Information,
    options: Options,
    population: Population,
    bias_weights: BiasWeights | None,
    coef_covariance: Covariance,
    group: np.ndarray | None,
) -> Estimate:
    """The average partial effects of one group. Subgroups may be many, and so keep no influences."""
    mean = corrected_mean(problem, information, bias_weights, problem.weights_within(group), population.clusters)
    values = mean.values
    if options.ape_bias_rows == "movers":
        values = mean.plain - mean.bias * problem.total_weight / information.sample.total_weight
    if options.ape_variance is None and not problem.are_levels.any():
        covariance = coef_covariance.of_combinations(mean.gradient)
        population = replace(population, form="conditional")
    else:
        covariance = mean_covariance(mean, problem, population, is_subgroup=group is not None)
    if coef_covariance.unknown is not None and coef_covariance.unknown.all():  # the residuals tell no variance
        covariance = covariance._replace(unknown=np.ones(len(values), bool))
    influence = partial(mean_influence, mean, problem, population) if group is None else None
    return Estimate(values, covariance, gradient=mean.gradient, influence=influence)
