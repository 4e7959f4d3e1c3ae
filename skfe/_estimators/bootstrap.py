"""ParametricBootstrap."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skfe._estimators.attributes import ape_names
from skfe._estimators.binary import BinaryChoiceFE
from skfe._estimators.models import Groups, Model, Result
from skfe._estimators.resampling import Resampler
from skfe._messages import warn
from skfe._predict.dynamics import Index, Process
from skfe._solve.mle import NothingToFit
from skfe._solve.sample import Parameters
from skfe.exceptions import ConvergenceWarning, DataError


class ParametricBootstrap(Resampler):
    """Removes the bias by refitting on outcomes simulated from the fit, as Higgins and Jochmans (2024) propose.

    The estimate is twice the original less the draws' median. Intervals are basic ones, standard errors the draws'
    spread; for partial effects both hold the units fixed. The proof covers one effect; with more it is a conjecture.

    Parameters
    ----------
    estimator : BinaryChoiceFE
        With ``bias_correction="auto"`` the MLE is bootstrapped. An explicit correction is bootstrapped as it is.
    n_draws : int
    random_state : int, NumPy generator or None
        A seed gives the same result for any `n_jobs`, and for any order of the rows.
    n_jobs : int, optional
        The number of refits that joblib runs at once.
    verbose : int
        If positive, show a progress bar.

    Attributes
    ----------
    coef_draws_, ape_draws_ : DataFrame of shape (n_draws - n_failed_, n_terms)
        The refitted estimates.
    n_failed_ : int
        The draws that are left out, because they lost a term or did not converge. The other attributes are those of
        :class:`BinaryChoiceFE`.
    """

    __module__ = "skfe"
    _wraps = (BinaryChoiceFE,)
    _pivots: dict[str, np.ndarray]

    def __init__(
        self,
        estimator: BinaryChoiceFE,
        *,
        n_draws: int = 499,
        random_state: Any = None,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.n_draws = n_draws
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _estimate(self, model: Model, groups: Groups, seed: int | None) -> Result:
        assert seed is not None
        original = model.estimate(groups)
        fit, information = original.fit, original.profile.information
        if not original.converged:
            cause = "some terms separate the outcomes" if fit.separating else "it did not converge"
            raise DataError(f"The fit cannot be bootstrapped, because {cause}. Fit the estimator alone for details.")
        start = fit.sample.to_parameters(information.solution, model.problem.n_levels)
        world = World(model, groups, start, fit.sample.rows, information.solution.index, fit.sample.basis.kept, seed)
        outcomes = self._refit(model, world.refit, range(self.n_draws), "Bootstrap")
        good = {draw: outcome for draw, outcome in enumerate(outcomes) if outcome is not None}
        failed = (
            f"{self.n_draws - len(good):,} of {self.n_draws:,} bootstrap draws failed: a term was lost or separated"
        )
        if len(good) < 2:
            raise DataError(f"{failed} the outcomes. The panel is too small for this model.")
        if len(good) < self.n_draws:
            warn(f"{failed} the outcomes. They are left out, and counted in n_failed_.", ConvergenceWarning)

        coefs, apes = map(np.array, zip(*good.values()))
        coef = 2 * original.coef - np.median(coefs, axis=0)
        at = replace(model, correction=None).infer(fit, [], coef)
        resamples = {"numbers": list(good), "coef": coefs, "ape": apes}
        return replace(
            at,
            vcov=_covariance(coefs),
            ape=2 * original.ape - np.median(apes, axis=0),
            ape_vcov=np.array([_covariance(apes[:, g]) for g in range(len(groups))]),
            correction=f"{original.correction}+bootstrap" if original.correction else "bootstrap",
            repaired=False,
            resamples=resamples | {"coef_pivots": 2 * original.coef - coefs, "ape_pivots": 2 * original.ape - apes},
        )

    def _further_attributes(self, model: Model, result: Result, attributes: dict[str, Any]) -> dict[str, Any]:
        resamples, kept, known = result.resamples, result.fit.sample.basis.kept, model.identified(result.fit)
        index = pd.Index(resamples["numbers"], name="draw")
        apes = pd.DataFrame(resamples["ape"][:, 0, known], index, ape_names(model)[known])
        return {
            "coef_draws_": pd.DataFrame(resamples["coef"][:, kept], index, attributes["coef_"].index),
            "ape_draws_": None if attributes["ape_"] is None else apes,
            "n_failed_": self.n_draws - len(index),
            "_pivots": {"coef": resamples["coef_pivots"][:, kept], "ape": resamples["ape_pivots"][:, 0, known]},
            "_facts": attributes["_facts"] | {"vcov": "bootstrap", "clusters": {}, "draws": self.n_draws},
        }

    def _draws(self, kind: str) -> np.ndarray:
        """Twice the original estimate less each draw: the percentiles of these make the basic interval."""
        return self._pivots[kind]


def _covariance(draws: np.ndarray) -> np.ndarray:
    centred = draws - draws.mean(axis=0)
    return centred.T @ centred / (len(draws) - 1)


@dataclass(frozen=True)
class World:
    """The fit taken as the truth. Perfectly classified rows and initial values keep their outcomes."""

    model: Model
    groups: Groups
    truth: Parameters
    rows: np.ndarray  # the rows that are drawn, with their fitted index
    index: np.ndarray
    kept: np.ndarray
    seed: int

    @cached_property
    def _setting(self) -> tuple[Index, np.ndarray, dict[Any, np.ndarray], list[np.ndarray], np.ndarray]:
        design, rows = self.model.design, self.rows
        index, static = Index(design.spec, self.truth[0], design.inputs), np.zeros(len(design.y))
        static[rows] = self.index - index.dynamic(rows, {})
        timeline = design.timeline if design.spec.outcome_lags else None
        earlier = {key: timeline.find(key.lag) for key in design.spec.outcome_lags} if timeline else {}
        # Noise is dealt to the rows in an order of their own, so that the order of the input does not matter.
        place = [design.timeline.keys] if design.timeline else []
        keys = place or [design.y, self.model.problem.weights, *design.columns, *self.model.problem.codes[::-1]]
        return index, static, earlier, timeline.by_period(rows) if timeline else [rows], np.argsort(np.lexsort(keys))

    def refit(self, number: int) -> tuple[np.ndarray, np.ndarray] | None:
        """The coefficients and APEs of one draw, or None if it fails."""
        index, static, earlier, periods, ranks = self._setting
        design = self.model.design
        y, noise = design.y.astype(float), np.random.default_rng([self.seed, number]).random(len(ranks))[ranks]
        process = Process(self.model.family, index, static, earlier, periods)
        y = process.draw(y, noise)
        lags = process.lags(y)
        model = replace(self.model, design=design.with_outcome(y == 1, lags))
        try:
            fit = model.fit(start=self.truth)
        except NothingToFit:
            return None
        if not fit.converged or not np.array_equal(fit.sample.basis.kept, self.kept):
            return None
        if model.correction:
            result = model.infer(fit, self.groups)
            return (result.coef, result.ape) if result.converged else None
        apes = [model.average_effects(fit, model.weights(group)) for group in self.groups]
        return fit.sample.basis.matrix @ fit.solution.beta, np.array(apes)
