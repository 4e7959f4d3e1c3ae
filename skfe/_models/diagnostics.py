"""Puts into words what a fit ran into. The numerical stages only record it, so refits stay silent."""

from collections.abc import Iterator

import numpy as np

from skfe._data.panel import UNEVEN_TIME_ADVICE
from skfe._design.design import Design
from skfe._infer.corrections import ITERATED
from skfe._infer.inference import Inference, Options
from skfe._messages import counted, listing, warn
from skfe._models.model import Notice
from skfe._results.results import Results
from skfe._solve.separation import Separation
from skfe.exceptions import (
    ConvergenceWarning,
    DataError,
    DroppedTermWarning,
    InferenceWarning,
    PanelWarning,
    SeparationWarning,
)

_FEW_ROWS = 5
_LEAST_USUAL_WEIGHT, _MOST_USUAL_WEIGHT = 0.25, 10  # means beyond these are more likely survey weights than counts


def diagnose(design: Design, options: Options, inference: Inference, results: Results) -> Iterator[Notice]:
    yield from _about_dropped_terms(design, results)
    yield from _about_convergence(options, inference, results)
    yield from _about_covariances(design, inference)
    if results.bias_correction:
        yield from _about_rows_per_level(results)
        yield from _about_weights(design, results.bias_correction)
        yield from _about_bandwidth(design, results)
        yield from _about_impossible_effects(results)


def nothing_to_fit(design: Design, separation: Separation) -> DataError:
    n_rows = design.problem.n_rows
    causes = []
    if n_rows > separation.n_by_dummies:
        effects = listing(effect.name for effect in design.blueprint.effects)
        count = n_rows - separation.n_by_dummies
        causes.append(f"{count:,} by the effects ({effects}), within which the outcome does not vary")
    if separation.dummies:
        dummies = listing(design.spec.names[j] for j in separation.dummies)
        causes.append(f"{separation.n_by_dummies:,} by dummies that predict the outcome ({dummies})")
    return DataError(
        f"All {n_rows:,} complete rows are perfectly classified: {', and '.join(causes)}. Nothing is left to fit."
    )


def warn_about_ready_made_lag(design: Design) -> None:
    if design.ready_made_lag:
        warn(
            f"{design.ready_made_lag!r} looks like the lagged outcome, but bandwidth='auto' sees only lag(), so L "
            f"stays 0 and the dynamic bias remains. Write lag({design.blueprint.outcome.name}) in its place, or set "
            "bandwidth=.",
            PanelWarning,
        )


def _about_dropped_terms(design: Design, results: Results) -> Iterator[Notice]:
    reasons = results.dropped_terms
    if reasons:
        terms = "; ".join(f"{name!r} ({reason})" for name, reason in list(reasons.items())[:10])
        yield Notice(f"Dropped {counted(len(reasons), 'term')}: {terms}. See dropped_terms_.", DroppedTermWarning)
    if results.ape is not None:
        left_out = [name for name in design.ape_names if name not in results.ape.values and name not in reasons]
        if left_out:
            message = f"The partial effect of {listing(left_out)} needs a dropped term, so it is left out."
            yield Notice(message, DroppedTermWarning)


def _about_convergence(options: Options, inference: Inference, results: Results) -> Iterator[Notice]:
    fit = inference.fit
    skipped = " The bias correction was skipped." if options.correction else ""
    if fit.separating:
        yield Notice(
            f"The likelihood has no maximum: there is separation by {listing(results.description.separating)}, whose "
            "coefficients run off to infinity. They are left finite but mean nothing; drop or recode those terms."
            + skipped,
            SeparationWarning,
        )
    elif not fit.converged:
        message = f"The fit did not converge in {fit.n_iter} iterations. Raise max_iter or tol.{skipped}"
        yield Notice(message, ConvergenceWarning)
    elif not inference.profile.converged and inference.correction in ITERATED:
        yield Notice(
            f"The iteration of {inference.correction} did not converge, as happens in very short panels. "
            "The estimates are those of its first step, abc1.",
            ConvergenceWarning,
        )
    elif not inference.profile.converged or not inference.profile.information.projection.accurate:
        yield Notice("The effects did not converge at the reported coefficients. Raise max_iter.", ConvergenceWarning)


def _about_covariances(design: Design, inference: Inference) -> Iterator[Notice]:
    if any(estimate.repaired for estimate in [inference.coef, *inference.apes]):
        yield Notice(
            "A covariance was not positive semi-definite, as can happen with few clusters or periods. "
            "It was repaired by setting its negative eigenvalues to zero.",
            InferenceWarning,
        )
    rows = inference.fit.sample.rows
    lone = [name for name, codes in zip(design.clusters, design.problem.clusters) if np.ptp(codes[rows]) == 0]
    if lone:
        yield Notice(f"{listing(lone)} forms a single cluster, so the standard errors mean nothing.", InferenceWarning)


def _about_rows_per_level(results: Results) -> Iterator[Notice]:
    for name, levels in results.fixed_effects.items():
        if results.n_obs < _FEW_ROWS * len(levels):
            yield Notice(
                f"{name!r} has {results.n_obs / len(levels):.1f} rows a level on average. With fewer than "
                f"{_FEW_ROWS}, large-T bias corrections are doubtful.",
                InferenceWarning,
            )


def _about_weights(design: Design, correction: str) -> Iterator[Notice]:
    if not design.is_weighted or not correction.startswith("abc"):
        return
    mean = design.problem.weights.mean()
    if not _LEAST_USUAL_WEIGHT < mean < _MOST_USUAL_WEIGHT:
        yield Notice(
            f"The weights average {mean:.3g}, and the correction takes them for counts of repeated rows. "
            "If they are survey weights, divide them by their mean.",
            InferenceWarning,
        )


def _about_bandwidth(design: Design, results: Results) -> Iterator[Notice]:
    timeline = design.problem.timeline
    if not results.bandwidth:
        return
    if timeline is None or design.problem.unit_effect is None:
        yield Notice(
            f"No effect is nested with the unit {results.description.unit!r}, so the bandwidth corrects nothing. "
            "Check panel=.",
            PanelWarning,
        )
    elif (np.diff(timeline.ticks) > results.bandwidth * timeline.step).all():
        yield Notice(
            f"No two periods of {results.description.time!r} are within {counted(results.bandwidth, 'step')}, so the "
            f"bandwidth corrects nothing. If it holds {UNEVEN_TIME_ADVICE}",
            PanelWarning,
        )


def _about_impossible_effects(results: Results) -> Iterator[Notice]:
    if results.ape is None:
        return
    beyond_one = results.ape.values.index[abs(results.ape.values.to_numpy()) > 1]
    impossible = [name for name in beyond_one if name in results.description.discrete]
    if impossible:
        yield Notice(
            f"The corrected partial effect of {listing(impossible)} lies outside [-1, 1]: some levels are predicted "
            "almost perfectly, and the correction breaks down.",
            InferenceWarning,
        )
