"""Puts into words what a fit ran into. The numerical stages only record it, so refits stay silent."""

import numpy as np

from skfe._data.frames import Frame
from skfe._design.design import Design
from skfe._design.hidden_lags import find_ready_made_lag
from skfe._estimators.models import Model, Result
from skfe._messages import counted, listing, warn
from skfe._solve.mle import Fit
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
_USUAL_WEIGHTS = 0.25, 10  # means beyond these are more likely survey weights than counts


def nothing_to_fit(design: Design, separation: Separation) -> DataError:
    n, names = len(design.y), design.spec.names
    causes = []
    if n > separation.n_by_dummies:
        effects = listing(effect.name for effect in design.effects)
        causes += [
            f"{n - separation.n_by_dummies:,} by the effects ({effects}), within which the outcome does not vary"
        ]
    if separation.dummies:
        dummies = listing(names[j] for j in separation.dummies)
        causes += [f"{separation.n_by_dummies:,} by dummies that predict the outcome ({dummies})"]
    return DataError(
        f"All {n:,} complete rows are perfectly classified: {', and '.join(causes)}. Nothing is left to fit."
    )


def dropped_terms(design: Design, fit: Fit) -> dict[str, str]:
    """Term → why it has no coefficient."""
    names, reasons = design.spec.names, {}
    for j, alias in fit.sample.basis.aliases.items():
        if j in fit.separation.dummies:
            reasons[names[j]] = "predicts the outcome perfectly; its rows are dropped too"
        elif alias.any():
            reasons[names[j]] = f"collinear with {listing(names[k] for k in np.flatnonzero(alias))}"
        else:
            reasons[names[j]] = "absorbed by the fixed effects" if design.effects else "constant in the rows used"
    return reasons


def warn_about_fit(model: Model, result: Result, unidentified: list[str]) -> None:
    design, fit = model.design, result.fit
    if reasons := dropped_terms(design, fit):
        terms = "; ".join(f"{name!r} ({reason})" for name, reason in list(reasons.items())[:10])
        warn(f"Dropped {counted(len(reasons), 'term')}: {terms}. See dropped_terms_.", DroppedTermWarning)
    if partly := [name for name in unidentified if name not in reasons]:
        warn(f"The partial effect of {listing(partly)} needs a dropped term, so it is left out.", DroppedTermWarning)
    _warn_about_convergence(model, result)
    if result.repaired:
        message = "A covariance was not positive semi-definite, as can happen with few clusters or periods. "
        warn(message + "It was repaired by setting its negative eigenvalues to zero.", InferenceWarning)
    if lone := [cluster.name for cluster in design.clusters if not np.ptp(cluster.codes[fit.sample.rows])]:
        warn(f"{listing(lone)} forms a single cluster, so the standard errors mean nothing.", InferenceWarning)
    if result.correction:
        _warn_about_correction(model, result)


def _warn_about_convergence(model: Model, result: Result) -> None:
    fit, skipped = result.fit, " The bias correction was skipped." * bool(model.correction)
    if fit.separating:
        terms = listing(model.design.spec.names[j] for j in fit.separating)
        warn(
            f"The likelihood has no maximum: there is separation by {terms}, whose coefficients run off to infinity. "
            f"They are left finite but mean nothing; drop or recode those terms.{skipped}",
            SeparationWarning,
        )
    elif not fit.converged:
        warn(
            f"The fit did not converge in {fit.n_iter} iterations. Raise max_iter or tol.{skipped}", ConvergenceWarning
        )
    elif not result.profile.converged and result.correction in ("abc2", "abc3", "abc4"):
        message = f"The iteration of {result.correction} did not converge, as happens in very short panels. "
        warn(message + "The estimates are those of its first step, abc1.", ConvergenceWarning)
    elif not result.profile.converged or not result.profile.information.projection.accurate:
        warn("The effects did not converge at the reported coefficients. Raise max_iter.", ConvergenceWarning)


def _warn_about_correction(model: Model, result: Result) -> None:
    design, n = model.design, len(model.design.y)
    for effect in design.effects:
        if n < _FEW_ROWS * len(effect.levels):
            message = f"{effect.name!r} has {n / len(effect.levels):.1f} rows a level on average. With fewer than "
            warn(message + f"{_FEW_ROWS}, large-T bias corrections are doubtful.", InferenceWarning)
    scale = 1.0 if design.weights is None else design.weights.mean()
    if result.correction and result.correction.startswith("abc") and not _USUAL_WEIGHTS[0] < scale < _USUAL_WEIGHTS[1]:
        message = f"The weights average {scale:.3g}, and the correction takes them for counts of repeated rows. "
        warn(message + "If they are survey weights, divide them by their mean.", InferenceWarning)
    if model.bandwidth and design.unit_effect is None:
        message = f"No effect is nested with the unit {design.unit_name!r}, so the bandwidth corrects nothing. "
        warn(message + "Check panel=.", PanelWarning)
    elif model.bandwidth and not _has_neighbours(design, model.bandwidth):
        message = f"No two periods of {design.time_name!r} are within {counted(model.bandwidth, 'step')}, so the "
        advice = "If it holds uneven waves, or dates as numbers, convert it to an ordered categorical or to dates."
        warn(f"{message}bandwidth corrects nothing. {advice}", PanelWarning)
    discrete = [(name, c.base is not None) for c in design.contrasts for name in c.names]
    if wild := [name for (name, bounded), value in zip(discrete, result.ape[0]) if bounded and abs(value) > 1]:
        message = f"The corrected partial effect of {listing(wild)} lies outside [-1, 1]: some levels are predicted "
        warn(message + "almost perfectly, and the correction breaks down.", InferenceWarning)


def _has_neighbours(design: Design, bandwidth: int) -> bool:
    timeline = design.timeline
    return timeline is not None and bool((np.diff(timeline.ticks) <= bandwidth * timeline.step).any())


def warn_about_ready_made_lag(design: Design, frame: Frame) -> None:
    if not design.spec.outcome_lags and (name := find_ready_made_lag(design, frame)):
        warn(
            f"{name!r} looks like the lagged outcome, but bandwidth='auto' sees only lag(), so L stays 0 and "
            f"the dynamic bias remains. Write lag({design.blueprint.outcome.name}) in its place, or set bandwidth=.",
            PanelWarning,
        )
