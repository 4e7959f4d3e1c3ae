"""A design together with resolved hyperparameters: what an estimator fits once, and a meta-estimator many times."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from skfe._arrays.problem import Problem
from skfe._design.design import Design
from skfe._families.family import Family
from skfe._infer.ape import uncorrected_effects
from skfe._infer.corrections import Profile
from skfe._infer.identification import identified_effects
from skfe._infer.inference import Options, infer
from skfe._solve.mle import Fit, fit_likelihood
from skfe._solve.sample import Parameters
from skfe._solve.steps import Control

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
class Model:
    design: Design
    correction: str | None
    bandwidth: int
    vcov: str
    family: Family
    control: Control
    ape_variance: str | None = None
    n_population: float | None = None
    ape_bias_rows: str = "all"

    @cached_property
    def problem(self) -> Problem:
        design, spec, n = self.design, self.design.spec, len(self.design.y)
        bounds = (0, *accumulate(len(effect.levels) for effect in design.effects))
        codes = np.empty((len(design.effects), n), np.uint32)
        for out, effect, first in zip(codes, design.effects, bounds):
            np.add(effect.codes, first, out=out, casting="unsafe")
        return Problem(
            y=design.y.astype(float),
            columns=design.columns[: spec.n_regressors],
            offsets=design.columns[spec.n_regressors :],
            weights=np.broadcast_to(1.0, n) if design.weights is None else design.weights,
            codes=codes,
            bounds=bounds,
            binary=design.binary,
            intercept=next((j for j, column in enumerate(spec.columns) if not column.parts), None),
            clusters=tuple(cluster.codes for cluster in design.clusters),
            timeline=design.timeline,
            unit_effect=design.unit_effect,
            changes=design.contrasts,
        )

    def weights(self, *masks: np.ndarray | None) -> np.ndarray:
        return self.problem.weights_within(*masks)

    def identified(self, fit: Fit, unknown: Iterable[int] = ()) -> np.ndarray:
        return identified_effects(self.problem, fit.sample, unknown)

    def estimate(self, groups: Groups) -> Result:
        return self.infer(self.fit(), groups)

    def fit(self, rows: np.ndarray | None = None, start: Parameters | None = None) -> Fit:
        return fit_likelihood(self.problem, self.family, self.control, rows, start)

    def average_effects(self, fit: Fit, weights: np.ndarray) -> np.ndarray:
        return uncorrected_effects(self.problem, fit, weights)

    def infer(self, fit: Fit, groups: Groups, coef: np.ndarray | None = None) -> Result:
        options = Options(
            self.correction, self.bandwidth, self.vcov, self.ape_variance, self.n_population, self.ape_bias_rows
        )
        found = infer(self.problem, fit, self.control, options, groups, coef)
        apes = np.array([ape.values for ape in found.apes])
        ape_vcovs = np.array([ape.vcov for ape in found.apes])
        repaired = any(estimate.repaired for estimate in [found.coef, *found.apes])
        return Result(
            fit,
            found.profile,
            found.coef.values,
            found.coef.vcov,
            apes,
            ape_vcovs,
            found.correction,
            found.converged,
            repaired,
        )
