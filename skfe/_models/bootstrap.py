"""Removes the bias of a fixed-effects model by refitting it on outcomes that are drawn from the fit."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from skfe._infer.ape import uncorrected_effects
from skfe._infer.inference import Estimate, Groups, Inference
from skfe._messages import warn
from skfe._models.fixed_effects import FixedEffectsModel
from skfe._models.model import Fitted, Refits
from skfe._models.workers import Workers
from skfe._predict.dynamics import Index, Process
from skfe._solve.sample import Parameters
from skfe.exceptions import ConvergenceWarning, DataError


class _Draw(NamedTuple):
    coef: np.ndarray
    apes: np.ndarray  # (groups, effects)


@dataclass(frozen=True)
class Bootstrap:
    model: FixedEffectsModel
    n_draws: int
    seed: int
    workers: Workers

    def estimate(self, groups: Groups) -> Fitted:
        model = self.model
        original = model.infer(model.fit(), groups)
        draws = self._draw(original, groups)
        coef_draws = np.array([draw.coef for draw in draws.values()])
        ape_draws = np.array([draw.apes for draw in draws.values()])

        coef = _recentre(original.coef.values, coef_draws)
        inference = replace(
            model.infer(original.fit, groups=[], coef=coef.values),
            coef=coef,
            apes=[_recentre(ape.values, ape_draws[:, g]) for g, ape in enumerate(original.apes)],
            correction=f"{original.correction}+bootstrap" if original.correction else "bootstrap",
        )

        fitted = model.report(inference)
        results = fitted.results
        index = pd.Index(list(draws), name="draw")
        coef_table = pd.DataFrame(coef_draws, index, model.design.term_names)[results.coef.values.index]
        ape_table = None
        if results.ape is not None:
            ape_table = pd.DataFrame(ape_draws[:, 0], index, model.design.ape_names)[results.ape.values.index]
        description = replace(results.description, vcov="bootstrap", clusters={}, n_draws=self.n_draws)
        return replace(fitted, results=replace(results, description=description), refits=Refits(coef_table, ape_table))

    def _draw(self, original: Inference, groups: Groups) -> dict[int, _Draw]:
        """The draws that did not fail, by their number."""
        if not original.converged:
            cause = "some terms separate the outcomes" if original.fit.separating else "it did not converge"
            raise DataError(f"The fit cannot be bootstrapped, because {cause}. Fit the estimator alone for details.")
        problem = self.model.design.problem
        sample = original.fit.sample
        solution = original.profile.information.solution
        world = _World(
            model=self.model,
            groups=groups,
            truth=sample.to_parameters(solution, problem.n_levels),
            rows=sample.rows,
            index=solution.index,
            kept=sample.basis.kept,
            seed=self.seed,
        )
        attempts = self.workers.run(world.refit, range(self.n_draws), n_rows=problem.n_rows, label="Bootstrap")
        draws = {number: draw for number, draw in enumerate(attempts) if draw is not None}
        failed = (
            f"{self.n_draws - len(draws):,} of {self.n_draws:,} bootstrap draws failed: a term was lost or separated "
            "the outcomes."
        )
        if len(draws) < 2:
            raise DataError(f"{failed} The panel is too small for this model.")
        if len(draws) < self.n_draws:
            warn(f"{failed} They are left out, and counted in n_failed_.", ConvergenceWarning)
        return draws


def _recentre(original: np.ndarray, draws: np.ndarray) -> Estimate:
    """Twice the original less the draws' median, with their covariance and the pivots of the basic interval."""
    centred = draws - draws.mean(axis=0)
    return Estimate(
        values=2 * original - np.median(draws, axis=0),
        vcov=centred.T @ centred / (len(draws) - 1),
        pivots=2 * original - draws,
    )


@dataclass(frozen=True)
class _World:
    """The fit taken as the truth. Perfectly classified rows and initial values keep their outcomes."""

    model: FixedEffectsModel
    groups: Groups
    truth: Parameters
    rows: np.ndarray  # the rows that are drawn
    index: np.ndarray  # their fitted index
    kept: np.ndarray  # the columns that have a coefficient
    seed: int

    def refit(self, number: int) -> _Draw | None:
        """The estimates of one draw, or None if it fails."""
        design = self.model.design
        uniform = np.random.default_rng([self.seed, number]).random(design.problem.n_rows)
        y = self._process.draw(design.problem.y, uniform[self._ranks])
        model = replace(self.model, design=design.with_outcome(y, self._process.lags(y)))
        fit = model.refit(start=self.truth)
        if fit is None or not fit.converged or not np.array_equal(fit.sample.basis.kept, self.kept):
            return None
        if model.options.correction:
            inference = model.infer(fit, self.groups)
            if not inference.converged:
                return None
            return _Draw(inference.coef.values, np.array([ape.values for ape in inference.apes]))
        problem = model.design.problem
        apes = [uncorrected_effects(problem, fit, problem.weights_within(group)) for group in self.groups]
        return _Draw(fit.coef, np.array(apes))

    @cached_property
    def _process(self) -> Process:
        design = self.model.design
        index = Index(design.spec, self.truth.coef, design.inputs)
        static = np.zeros(design.problem.n_rows)
        static[self.rows] = self.index - index.dynamic(self.rows, lags={})
        timeline = design.problem.timeline
        if timeline is None or not design.is_dynamic:
            return Process(self.model.family, index, static, earlier={}, periods=[self.rows])
        earlier = {key: timeline.find(key.lag) for key in design.spec.outcome_lags}
        return Process(self.model.family, index, static, earlier, timeline.by_period(self.rows))

    @cached_property
    def _ranks(self) -> np.ndarray:
        """Random numbers are dealt to the rows in an order of their own, so that the input's does not matter."""
        problem = self.model.design.problem
        if problem.timeline is not None:
            keys = [problem.timeline.keys]
        else:
            keys = [problem.y, problem.weights, *problem.columns, *problem.offsets, *problem.codes[::-1]]
        return np.argsort(np.lexsort(keys))
