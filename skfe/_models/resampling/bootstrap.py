"""Removes the bias of a fixed-effects model by refitting it on outcomes that are drawn from the fit."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from skfe._core.messages import listing
from skfe._models.fixed_effects import FixedEffectsModel
from skfe._models.model import Fitted, Refits
from skfe._models.notices import Notice, Topic
from skfe._models.resampling.generating_process import MOST_COPIES, GeneratingProcess, are_counts
from skfe._models.resampling.workers import Workers
from skfe._numerics.corrected_fit import Estimate, Groups, Inference
from skfe._numerics.inference.covariance import Covariance
from skfe._numerics.partial_effects.means import outcome_means, plain_mean
from skfe._numerics.solve.sample import Parameters
from skfe.exceptions import DataError


class _Refit(NamedTuple):
    coef: np.ndarray
    apes: np.ndarray  # (groups, effects)
    outcome_means: np.ndarray  # the part of those that is a margin's mean of y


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
        # The observed mean in a margin has a spread, but no bias.
        ape_draws += _outcome_means(model, groups) - np.median([draw.outcome_means for draw in draws.values()], axis=0)

        coef = _recentre(original.coef, coef_draws)
        inference = replace(
            self._unassessed.infer(original.fit, groups=[], coef=coef.values),
            coef=coef,
            groups=groups,
            apes=[_recentre(ape, ape_draws[:, g]) for g, ape in enumerate(original.apes)],
            correction=f"{original.correction}+bootstrap" if original.correction else "bootstrap",
            remaining_bias=original.remaining_bias,
            overshoot=original.overshoot,
            paired_share=original.paired_share,
        )

        fitted = model.report(inference)
        results = fitted.results
        index = pd.Index(list(draws), name="draw")
        coef_table = pd.DataFrame(coef_draws, index, model.design.term_names)[results.coef.values.index]
        ape_table = None
        if results.ape is not None:
            ape_table = pd.DataFrame(ape_draws[:, 0], index, model.design.ape_names)[results.ape.values.index]
        description = replace(
            results.description, vcov="bootstrap", clusters={}, fewest_clusters=None, n_draws=self.n_draws
        )
        notices = [*self._about_assumptions(), *fitted.notices]
        if len(draws) < self.n_draws:
            message = f"{self._failures(draws)} They are left out, and counted in n_failed_."
            notices.append(Notice(message, Topic.CONVERGENCE))
        results = replace(results, description=description)
        return replace(fitted, results=results, notices=notices, refits=Refits(coef_table, ape_table))

    @property
    def _unassessed(self) -> FixedEffectsModel:
        """The draws give the covariances, so the model takes the cheapest."""
        options = replace(self.model.options, usual_bandwidth=None, ape_variance="conditional")
        return replace(self.model, options=options)

    def _about_assumptions(self) -> Iterator[Notice]:
        design = self.model.design
        assumes = "The bootstrap draws independent outcomes from the model"
        if design.clusters:
            ignored = f"the clusters ({listing(design.clusters)})"
        else:
            ignored = "vcov='robust'" if self.model.options.vcov == "robust" else ""
        if ignored:
            yield Notice(
                f"{assumes}, so its errors and intervals ignore {ignored}. For errors that allow for what the model "
                "leaves out, use an analytical correction or the jackknife.",
                Topic.UNSUITED_CORRECTION,
            )
        if design.is_weighted and not are_counts(design):
            yield Notice(
                f"{assumes}, one for each row. It can take weights for repeated rows only if they are whole numbers "
                f"(and, with lags, add up to at most {MOST_COPIES:,}). With these weights the errors leave out "
                "the sampling design, and the bias is that of the rows as they are.",
                Topic.UNSUITED_CORRECTION,
            )

    def _draw(self, original: Inference, groups: Groups) -> dict[int, _Refit]:
        """The draws that did not fail, by their number."""
        if not original.converged:
            cause = "some terms separate the outcomes" if original.fit.separating else "it did not converge"
            raise DataError(f"The fit cannot be bootstrapped, because {cause}. Fit the estimator alone for details.")
        design = self.model.design
        sample = original.fit.sample
        solution = original.profile.information.solution
        index = np.full(design.problem.n_rows, np.nan)
        index[sample.rows] = solution.index
        truth = sample.to_parameters(solution, design.problem.n_levels)
        process = GeneratingProcess(design, self.model.family, truth.coef, index)
        refit = partial(_refit, self._unassessed, process, groups, truth, sample.basis.kept, self.seed)
        attempts = self.workers.run(refit, range(self.n_draws), n_rows=design.problem.n_rows, label="Bootstrap")
        draws = {number: draw for number, draw in enumerate(attempts) if draw is not None}
        if len(draws) < 2:
            raise DataError(f"{self._failures(draws)} The panel is too small for this model.")
        return draws

    def _failures(self, draws: dict[int, _Refit]) -> str:
        share = f"{self.n_draws - len(draws):,} of {self.n_draws:,}"
        return f"{share} bootstrap draws failed: a term was lost or separated the outcomes."


def _refit(
    model: FixedEffectsModel,
    process: GeneratingProcess,
    groups: Groups,
    truth: Parameters,
    kept: np.ndarray,
    seed: int,
    number: int,
) -> _Refit | None:
    """The estimates of one draw, or None if it fails or does not keep the same columns."""
    design = process.draw(np.random.default_rng([seed, number]))
    model = replace(model, design=design)
    groups = [None if group is None else group[process.source] for group in groups]
    fit = model.refit(start=truth, rows=design.problem.weights > 0)
    if fit is None or not fit.converged or not np.array_equal(fit.sample.basis.kept, kept):
        return None
    if model.options.correction:
        inference = model.infer(fit, groups)
        if not inference.converged:
            return None
        return _Refit(
            inference.coef.values, np.array([ape.values for ape in inference.apes]), _outcome_means(model, groups)
        )
    apes = [plain_mean(fit, design.problem.weights_within(group)) for group in groups]
    return _Refit(fit.coef, np.array(apes), _outcome_means(model, groups))


def _outcome_means(model: FixedEffectsModel, groups: Groups) -> np.ndarray:
    problem = model.design.problem
    return np.array([outcome_means(problem, problem.weights_within(group)) for group in groups])


def _recentre(original: Estimate, draws: np.ndarray) -> Estimate:
    """Twice the original less the draws' median, with their covariance and the pivots of the basic interval."""
    centred = draws - draws.mean(axis=0)
    return replace(
        original,
        values=2 * original.values - np.median(draws, axis=0),
        covariance=Covariance(centred.T @ centred / (len(draws) - 1)),
        pivots=2 * original.values - draws,
    )
