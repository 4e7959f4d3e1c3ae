"""SplitPanelJackknife."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from skfe._design.build import Request
from skfe._design.design import Design
from skfe._estimators.attributes import ape_names
from skfe._estimators.binary import BinaryChoiceFE
from skfe._estimators.linear import LinearProbabilityFE
from skfe._estimators.models import Groups, Model, Result
from skfe._estimators.resampling import Resampler
from skfe._estimators.splits import Part, cross, is_balanced, split_time, split_units
from skfe._formula.terms import split_formula
from skfe._messages import listing, warn
from skfe._solve.mle import Fit, NothingToFit
from skfe._solve.sample import Parameters
from skfe.exceptions import DroppedTermWarning, InferenceWarning, ParameterError


@dataclass(frozen=True)
class Estimates:
    """Uncorrected estimates of a panel or a sub-panel, NaN where it cannot identify them."""

    coef: np.ndarray
    ape: np.ndarray  # (groups, effects)
    converged: bool


class SplitPanelJackknife(Resampler):
    """Removes the bias of a model with one or two effects by refitting it on halves of the panel.

    The standard errors are the full panel's, at the jackknifed coefficients. The jackknife assumes that the halves are
    alike: no trend or break in the regressors.

    Parameters
    ----------
    estimator : BinaryChoiceFE or LinearProbabilityFE
        Its uncorrected fit is jackknifed, so it must not ask for a correction of its own.
    method : {"spj1", "spj2"}
        Halve the units and the periods in turn, or both at once. With one effect they are the same.
    time_split : {"spell", "calendar"}
        Halve each unit's own rows, or the observed periods. The calendar split is biased in unbalanced panels.
    overlap : bool
        Whether the halves of an odd count share its middle. If not, both cuts are averaged, as by Dhaene and Jochmans.
    n_partitions : int
        With 1, units are halved in the order of their labels. With more, that many random orders are averaged.
    random_state : int, NumPy generator or None
    n_jobs : int, optional
        The number of refits that joblib runs at once.
    verbose : int
        If positive, show a progress bar.

    Attributes
    ----------
    subpanel_coef_, subpanel_ape_ : DataFrame of shape (n_subpanels, n_terms)
        Each sub-panel's uncorrected estimates. The other attributes are the wrapped estimator's.
    """

    __module__ = "skfe"
    _wraps = (BinaryChoiceFE, LinearProbabilityFE)

    def __init__(
        self,
        estimator: BinaryChoiceFE | LinearProbabilityFE,
        *,
        method: str = "spj1",
        time_split: str = "spell",
        overlap: bool = True,
        n_partitions: int = 1,
        random_state: Any = None,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.method = method
        self.time_split = time_split
        self.overlap = overlap
        self.n_partitions = n_partitions
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _check_params(self) -> None:
        super()._check_params()
        name, plain = ("bias_correction", None) if isinstance(self.estimator, BinaryChoiceFE) else ("bandwidth", 0)
        if (value := getattr(self.estimator, name)) not in ("auto", plain):
            raise ParameterError(
                f"The jackknife corrects uncorrected fits, but the estimator has {name}={value!r}. "
                f"Leave it at 'auto' or set it to {plain}."
            )

    def _request(self, ape: str | None) -> Request:
        n_effects = len(split_formula(self.estimator.formula).effects) if self.estimator.formula else 0
        if not 1 <= n_effects <= 2:
            advice = " Use an analytical correction, which covers three effects." * (n_effects == 3)
            raise ParameterError(
                f"The jackknife is defined for one or two effects, and this model has {n_effects}.{advice}"
            )
        return replace(super()._request(ape), needs_time="the jackknife's split")

    def _estimate(self, model: Model, groups: Groups, seed: int | None) -> Result:
        parts, fit = self._parts(model.design, seed), model.fit()
        start = fit.sample.to_parameters(fit.solution, model.problem.n_levels)
        dropped = frozenset(fit.sample.basis.aliases)
        whole = _estimates(model, groups, fit, None, dropped)
        halves = self._refit(
            model, partial(_fit_part, model, groups, start, dropped), [part.rows for part in parts], "Sub-panels"
        )
        coef = whole.coef + sum(part.weight * (whole.coef - half.coef) for part, half in zip(parts, halves))
        apes = whole.ape + sum(part.weight * (whole.ape - half.ape) for part, half in zip(parts, halves))
        _warn_about_gaps(model, whole, parts, halves)

        result = model.infer(fit, groups, np.where(np.isnan(coef), start[0], coef))
        return replace(
            result,
            coef=coef,
            vcov=result.vcov + 0 * np.outer(coef, coef),  # NaN for a term that has no estimate
            ape=apes,
            ape_vcov=result.ape_vcov + 0 * apes[:, :, None] * apes[:, None, :],
            correction=self.method,
            converged=result.converged and all(half.converged for half in halves),
            resamples={part.name: half for part, half in zip(parts, halves)},
        )

    def _parts(self, design: Design, seed: int | None) -> list[Part]:
        """The sub-panels, whose weights sum to 1 for each estimate of the bias."""
        timeline = design.timeline
        assert timeline is not None
        if len(design.effects) == 1 and design.effects[0].name == design.time_name:
            return split_units(timeline, self.overlap, self.n_partitions, seed)
        if self.time_split == "calendar" and not is_balanced(timeline):
            message = "The panel is unbalanced, where the calendar split leaves much of the bias. "
            warn(message + "time_split='spell' halves each unit's own rows.", InferenceWarning)
        periods = split_time(timeline, self.overlap, self.time_split)
        if len(design.effects) == 1:
            return periods
        units = split_units(timeline, self.overlap, self.n_partitions, seed)
        return units + periods if self.method == "spj1" else cross(units, periods)

    def _further_attributes(self, model: Model, result: Result, attributes: dict[str, Any]) -> dict[str, Any]:
        index, halves = pd.Index(list(result.resamples), name="subpanel"), result.resamples.values()
        coef = pd.DataFrame([half.coef for half in halves], index, model.design.spec.names)
        apes = pd.DataFrame([half.ape[0] for half in halves], index, ape_names(model))
        return {
            "subpanel_coef_": coef[attributes["coef_"].index],
            "subpanel_ape_": None if attributes["ape_"] is None else apes[attributes["ape_"].index],
            "_facts": attributes["_facts"] | {"time_split": self.time_split},
        }


def _fit_part(model: Model, groups: Groups, start: Parameters, dropped: frozenset[int], rows: np.ndarray) -> Estimates:
    try:
        if rows.any():
            return _estimates(model, groups, model.fit(rows, start), rows, dropped)
    except NothingToFit:
        pass
    return Estimates(np.full(len(start[0]), np.nan), np.full((len(groups), len(ape_names(model))), np.nan), False)


def _estimates(model: Model, groups: Groups, fit: Fit, rows: np.ndarray | None, dropped: frozenset[int]) -> Estimates:
    """A term is lost if this fit drops it and the full panel does not, if it takes up such a term's effect, or if it
    separates the outcomes here."""
    coef, aliases = fit.sample.basis.matrix @ fit.solution.beta, fit.sample.basis.aliases
    lost = set(fit.separating)
    for j in aliases.keys() - dropped:
        lost |= {j, *np.flatnonzero(aliases[j]).tolist()}
    if not fit.converged and not fit.separating:
        lost = set(range(len(coef)))
    known = model.identified(fit, lost if rows is not None else ())
    apes = np.full((len(groups), len(known)), np.nan)
    for g, group in enumerate(groups if known.any() else []):
        if (weights := model.weights(rows, group)).any():
            apes[g, known] = model.average_effects(fit, weights)[known]
    if rows is not None:
        coef[list(lost)] = np.nan
    return Estimates(coef, apes, fit.converged)


def _warn_about_gaps(model: Model, whole: Estimates, parts: list[Part], halves: list[Estimates]) -> None:
    names, gaps = np.array(model.design.spec.names), []
    for part, half in zip(parts, halves):
        lost = [*names[np.isnan(half.coef)], *ape_names(model)[(np.isnan(half.ape) & ~np.isnan(whole.ape)).any(axis=0)]]
        gaps += [f"{listing(dict.fromkeys(map(str, lost)))} in the {part.name}"] if lost else []
    if gaps:
        warn(
            f"Some sub-panels cannot identify a term, so its estimate is NaN: {'; '.join(gaps[:8])}.",
            DroppedTermWarning,
        )
