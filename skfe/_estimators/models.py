"""A design together with resolved hyperparameters: what an estimator fits once, and a meta-estimator many times."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from skfe._arrays.problem import Control, Problem
from skfe._design.design import Design
from skfe._infer import ape
from skfe._infer.ape_variance import Population, ape_covariance
from skfe._infer.bias import Spectrum, find_spectrum, loadings
from skfe._infer.corrections import Profile, correct, linear_profile, one_step, profile
from skfe._infer.covariance import Sampling, coefficient_covariance
from skfe._infer.deltas import Deltas, identified
from skfe._infer.information import binary_information, linear_information
from skfe._solve.iwls import degrees_of_freedom
from skfe._solve.least_squares import fit_least_squares
from skfe._solve.mle import Fit, Start, fit_likelihood
from skfe.exceptions import DataError

Groups = list[np.ndarray | None]  # masks over the complete rows, each with its own APEs; None is all rows


@dataclass(frozen=True)
class Result:
    """Estimates for all of the design's columns and partial effects, identified or not."""

    fit: Fit
    profile: Profile  # where the effects and the covariances are evaluated
    coef: np.ndarray
    vcov: np.ndarray
    ape: np.ndarray  # (groups, effects)
    ape_vcov: np.ndarray  # (groups, effects, effects)
    correction: str | None
    converged: bool
    repaired: bool = False
    resamples: dict[str, Any] = field(default_factory=dict)  # what a meta-estimator keeps of its refits


@dataclass(frozen=True)
class Model(ABC):
    design: Design
    correction: str | None
    bandwidth: int
    vcov: str

    @cached_property
    def problem(self) -> Problem:
        design, spec, n = self.design, self.design.spec, len(self.design.y)
        bounds = (0, *accumulate(len(effect.levels) for effect in design.effects))
        codes = np.empty((len(design.effects), n), np.uint32)
        for out, effect, first in zip(codes, design.effects, bounds):
            np.add(effect.codes, first, out=out, casting="unsafe")
        return Problem(
            y=design.y,
            columns=design.columns[: spec.n_regressors],
            offset=sum(design.columns[spec.n_regressors :], start=np.broadcast_to(0.0, n)),
            weights=np.broadcast_to(1.0, n) if design.weights is None else design.weights,
            codes=codes,
            bounds=bounds,
            binary=design.binary,
            intercept=next((j for j, column in enumerate(spec.columns) if not column.parts), None),
        )

    @property
    def sampling(self) -> Sampling:
        return Sampling(self.vcov, [cluster.codes for cluster in self.design.clusters])

    def spectrum(self, fit: Fit) -> Spectrum | None:
        return find_spectrum(self.problem, fit.sample, self.design.timeline, self.design.unit_effect, self.bandwidth)

    def weights(self, *masks: np.ndarray | None) -> np.ndarray:
        """The weights of the complete rows, zero outside any of the masks."""
        weights = self.problem.weights
        for mask in masks:
            weights = weights if mask is None else weights * mask
        return weights

    def identified(self, fit: Fit, unknown: Iterable[int] = ()) -> np.ndarray:
        """Which partial effects need neither a dropped coefficient nor one of the `unknown` ones."""
        lacking = np.isin(np.arange(len(self.design.binary)), [*fit.sample.basis.aliases, *unknown])
        return identified(self.design.contrasts, fit.sample, lacking)

    def estimate(self, groups: Groups) -> Result:
        """Fit all complete rows, correct, and infer."""
        return self.infer(self.fit_all(), groups)

    def fit_all(self, start: Start | None = None) -> Fit:
        return self.fit(np.ones(len(self.design.y), bool), start)

    @abstractmethod
    def fit(self, rows: np.ndarray, start: Start | None = None) -> Fit:
        """The uncorrected fit to the rows of a mask."""

    @abstractmethod
    def average_effects(self, fit: Fit, weights: np.ndarray) -> np.ndarray:
        """The uncorrected APEs of a fit, averaged with these weights."""

    @abstractmethod
    def infer(self, fit: Fit, groups: Groups, coef: np.ndarray | None = None) -> Result:
        """Everything that is reported: at `coef` if that is given, else at the model's own corrected estimate."""


@dataclass(frozen=True)
class BinaryModel(Model):
    control: Control
    ape_variance: str
    n_population: float | None
    ape_bias_rows: str

    def fit(self, rows: np.ndarray, start: Start | None = None) -> Fit:
        self._announce("Maximising the likelihood")
        return fit_likelihood(self.problem, rows, self.control, start)

    def average_effects(self, fit: Fit, weights: np.ndarray) -> np.ndarray:
        deltas = self._deltas(fit.sample.basis.matrix @ fit.solution.beta)
        return ape.sum_of_effects(deltas, fit.sample, fit.solution, weights) / weights.sum()

    def infer(self, fit: Fit, groups: Groups, coef: np.ndarray | None = None) -> Result:
        sample, problem = fit.sample, self.problem
        correction = self.correction if fit.converged else None  # the bias terms hold at the maximum only
        spectrum = self.spectrum(fit) if correction else None
        at = Profile(binary_information(sample, self.control.link, fit.solution), True)
        if coef is not None:
            at = profile(at.information, self.control, sample.basis.beta(coef))
        elif correction:
            self._announce("Correcting the coefficients")
            at = correct(correction, at.information, self.control, spectrum)
        information = at.information
        coef = sample.basis.matrix @ information.solution.beta
        vcov, repaired = coefficient_covariance(information, self.sampling)

        deltas = self._deltas(coef)
        apes, ape_vcovs = np.empty((len(groups), len(deltas))), np.empty((len(groups), len(deltas), len(deltas)))
        if len(deltas):
            self._announce("Averaging the partial effects")
            bias_loadings = loadings(information, spectrum) if correction else None
            rows = sample.weights.sum() / problem.weights.sum() if self.ape_bias_rows == "movers" else 1.0
            for g, weights in enumerate(map(self.weights, groups)):
                expansion = ape.expand(deltas, information, bias_loadings, weights)
                apes[g] = (expansion.sum - expansion.bias / rows) / weights.sum()
                ape_vcovs[g], mended = ape_covariance(
                    expansion, problem, sample, weights, self.sampling, self._population
                )
                repaired |= mended
        converged = fit.converged and at.converged and information.projection.accurate
        return Result(fit, at, coef, vcov, apes, ape_vcovs, correction, converged, repaired)

    @property
    def _population(self) -> Population:
        n, size = len(self.design.y), self.n_population or np.inf
        return Population(self.ape_variance, 1 - (n - 1) / (size - 1), self.design.timeline if self.bandwidth else None)

    def _deltas(self, coef: np.ndarray) -> Deltas:
        design = self.design
        return Deltas(self.control.link, design.contrasts, design.columns, design.spec.with_offsets(coef))

    def _announce(self, stage: str) -> None:
        if self.control.verbose:
            print(stage, flush=True)


@dataclass(frozen=True)
class LinearModel(Model):
    def fit(self, rows: np.ndarray, start: Start | None = None) -> Fit:
        return fit_least_squares(self.problem, rows)

    def average_effects(self, fit: Fit, weights: np.ndarray) -> np.ndarray:
        return self._gradient(weights) @ self.design.spec.with_offsets(fit.sample.basis.matrix @ fit.solution.beta)

    def infer(self, fit: Fit, groups: Groups, coef: np.ndarray | None = None) -> Result:
        sample = fit.sample
        at = Profile(linear_information(sample, fit.solution), True)
        if coef is not None:
            at = linear_profile(at.information, sample.basis.beta(coef))
        elif self.correction:
            at = linear_profile(at.information, one_step(at.information, self.spectrum(fit)))
        coef = sample.basis.matrix @ at.information.solution.beta
        vcov, repaired = coefficient_covariance(at.information, self.sampling)
        if self.vcov == "hessian":
            vcov = vcov * self._residual_variance(at)
        gradients = np.array([self._gradient(self.weights(group)) for group in groups])
        G = gradients[:, :, : len(coef)]
        apes = gradients @ self.design.spec.with_offsets(coef)
        converged = fit.converged and at.information.projection.accurate
        return Result(fit, at, coef, vcov, apes, G @ vcov @ G.mT, self.correction, converged, repaired)

    def _gradient(self, weights: np.ndarray) -> np.ndarray:
        return ape.linear_gradient(self.design.contrasts, len(self.design.columns), weights)

    @staticmethod
    def _residual_variance(at: Profile) -> float:
        sample = at.information.sample
        free = sample.weights.sum() - len(sample.Z) - degrees_of_freedom(sample.effects)
        if free <= 0:
            raise DataError("vcov='hessian' needs more rows (or total weight) than parameters. Use vcov='robust'.")
        return -2 * at.information.loglik / free
