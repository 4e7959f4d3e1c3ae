"""Fits the binary model at every threshold, and lays the results side by side."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from skfe._core.messages import listing
from skfe._design.design import Design
from skfe._models.distribution_regression import threshold_notices as notices
from skfe._models.distribution_regression.thresholds import model_at
from skfe._models.fixed_effects import FixedEffectsModel
from skfe._models.model import for_small_sample
from skfe._models.notices import Notice, Topic
from skfe._models.resampling.workers import Workers
from skfe._results.by_threshold import Paths, ThresholdResults
from skfe._results.estimates import Estimates
from skfe._results.predict.deferred import Deferred, Predictors
from skfe._results.results import Description, Results
from skfe.exceptions import DataError

_WORDED_FROM_THE_RESULTS = (Topic.DROPPED_TERMS, Topic.DOUBTS)  # and so omitted from the thresholds' notices


class Regression(NamedTuple):
    results: ThresholdResults
    predictors: tuple[Predictors, ...]  # one for each threshold of the results
    notices: list[Notice]


@dataclass(frozen=True)
class _AtThreshold:
    results: Results
    predictors: Predictors
    stand_ins: dict[str, list[str]]  # dropped term → the terms whose coefficients take up its effect
    doubts: dict[str, str]  # in words that do not differ between thresholds
    overshoots: bool
    notices: list[Notice]


class _Attempt(NamedTuple):
    """One of the two is given."""

    fit: _AtThreshold | None = None
    failure: Notice | None = None


def regress(model: FixedEffectsModel, thresholds: np.ndarray, workers: Workers, *, small_sample: bool) -> Regression:
    """`model` has the numeric outcome. A threshold whose fit fails is left out."""
    design = model.design
    values = thresholds.tolist()
    fit_at = partial(_fit_at, model, small_sample)
    attempts = dict(zip(values, workers.run(fit_at, values, n_rows=design.problem.n_rows, label="Thresholds")))
    fits = {threshold: attempt.fit for threshold, attempt in attempts.items() if attempt.fit is not None}
    failures = {threshold: attempt.failure for threshold, attempt in attempts.items() if attempt.failure is not None}
    if not fits:
        reasons = notices.with_thresholds({threshold: failure.message for threshold, failure in failures.items()})
        raise DataError(f"The model cannot be fitted at any threshold: {reasons}.")

    results = _side_by_side(design, fits, failures)
    found = [
        *notices.about_failures(failures),
        *notices.about_terms(results),
        *notices.about_overshoot([threshold for threshold, fit in fits.items() if fit.overshoots]),
        *notices.gather({threshold: fit.notices for threshold, fit in fits.items()}),
    ]
    return Regression(results, tuple(fit.predictors for fit in fits.values()), found)


def _fit_at(numeric: FixedEffectsModel, small_sample: bool, threshold: float) -> _Attempt:
    model = model_at(numeric, threshold)
    names = model.design.term_names
    fit = model.refit(start=None)
    if fit is None:
        return _Attempt(failure=Notice("every row is perfectly classified", Topic.NOTHING_TO_FIT))
    if fit.separating:
        reason = f"there is separation by {listing(names[list(fit.separating)])}"
        return _Attempt(failure=Notice(reason, Topic.SEPARATION))
    inference = model.infer(fit, groups=[None])
    if not inference.converged:
        stage = "correction" if fit.converged else "fit"
        return _Attempt(failure=Notice(f"the {stage} did not converge within max_iter", Topic.CONVERGENCE))

    fitted = model.report(inference)
    if small_sample:
        fitted = for_small_sample(fitted)
    return _Attempt(
        _AtThreshold(
            results=fitted.results,
            predictors=fitted.predictors._replace(fitted=Deferred(fitted.predictors.fitted.get())),
            stand_ins={names[j]: list(names[alias != 0]) for j, alias in fit.sample.basis.aliases.items()},
            doubts={name: fitted.doubts[name].in_general for name in fitted.results.doubtful_terms},
            overshoots=inference.overshoot is not None,
            notices=[notice for notice in fitted.notices if notice.topic not in _WORDED_FROM_THE_RESULTS],
        )
    )


def _side_by_side(design: Design, fits: dict[float, _AtThreshold], failures: dict[float, Notice]) -> ThresholdResults:
    index = pd.Index(list(fits), name="threshold")
    each = [fit.results for fit in fits.values()]
    lost = _lost_terms(design, fits)
    doubts = {threshold: fit.doubts for threshold, fit in fits.items()}

    def frame(rows: list[pd.Series], names: pd.Index) -> pd.DataFrame:
        reported = names[names.isin([name for row in rows for name in row.index])]
        return pd.DataFrame(np.array([row.reindex(reported) for row in rows]), index, reported)

    def paths(estimates: list[Estimates], names: pd.Index) -> Paths:
        values = frame([part.values for part in estimates], names)
        return Paths(values, frame([part.std_errors for part in estimates], names))

    coef = paths([results.coef for results in each], design.term_names)
    mle_coef = frame([results.mle_coef for results in each], design.term_names)
    for threshold, reasons in lost.items():
        for table in (*coef, mle_coef):
            table.loc[threshold, table.columns.isin(list(reasons))] = np.nan
    return ThresholdResults(
        coef=coef,
        ape=paths([results.estimates("ape") for results in each], design.ape_names) if design.has_ape else None,
        mle_coef=mle_coef,
        bias_correction=each[0].bias_correction,
        fixed_effects={
            name: pd.DataFrame(np.array([results.fixed_effects[name] for results in each]), index, levels.index)
            for name, levels in each[0].fixed_effects.items()
        },
        n_obs=design.problem.n_rows,
        n_obs_used=pd.Series([results.n_obs_used for results in each], index),
        dropped_thresholds={threshold: failure.message for threshold, failure in failures.items()},
        dropped_terms=notices.by_term(lost),
        doubtful_terms=notices.by_term(doubts),
        converged=all(failure.topic is Topic.NOTHING_TO_FIT for failure in failures.values()),
        description=_describe(design, [results.description for results in each]),
    )


def _lost_terms(design: Design, fits: dict[float, _AtThreshold]) -> dict[float, dict[str, str]]:
    """At each threshold, term → why it has no coefficient.

    Where only some thresholds drop a term, those that take up its effect mean something else there, and go with it.
    """
    always = set(design.term_names).intersection(*(fit.stand_ins for fit in fits.values()))
    lost = {}
    for threshold, fit in fits.items():
        lost[threshold] = dict(fit.results.dropped_terms)
        for dropped, stand_ins in fit.stand_ins.items():
            if dropped not in always:
                lost[threshold] |= dict.fromkeys(stand_ins, f"cannot be told from {dropped!r}")
    return lost


def _describe(design: Design, each: list[Description]) -> Description:
    """What holds at all thresholds. Tests get the fewest degrees of freedom of any."""
    first = each[0]
    return replace(
        first,
        title=f"Distribution regression, {first.link} link",
        event=None,
        dropped_rows=design.dropped_rows,  # which rows are perfectly classified differs between thresholds
        fewest_clusters=min((part.fewest_clusters for part in each if part.fewest_clusters), default=None),
        test_df=min((part.test_df for part in each if part.test_df), default=None),
        criteria=None,
        loglik_null=None,
        loglik_saturated=None,
    )
