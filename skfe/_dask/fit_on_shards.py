"""Fits a model on the shards, and joins what each found for its local units into one fitted model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from skfe._core.timeline import Timeline
from skfe._dask.lockstep import WHAT_TO_CHECK
from skfe._dask.mask import hashes_of, mask_without
from skfe._dask.runs import JobResult
from skfe._dask.source import Shard, Source
from skfe._design.data.frames import Frame
from skfe._design.data.labels import sorting
from skfe._design.data.panel import History
from skfe._design.data.values import as_values
from skfe._design.design import Design, FittedDesign
from skfe._design.structure import Levels, split_by_effect
from skfe._families.family import Mixture
from skfe._models.model import Fitted
from skfe._results.predict.deferred import Deferred, Predictors
from skfe._results.results import Results
from skfe.exceptions import DataError

Estimator = Callable[[Frame, Design], tuple[FittedDesign, Fitted]]


@dataclass(frozen=True)
class _ShardFit:
    """A shard's fit. It has nothing by row, and only the local levels of the effect by which the shards are cut."""

    fitted_design: FittedDesign
    fitted: Fitted
    local_effect: int | None  # the position of that effect


def fit_on_shards(source: Source, estimate: Estimator) -> tuple[FittedDesign, Fitted]:
    finished, used_columns = source.run(partial(_fit_shard, estimate))
    parts: list[_ShardFit] = finished.values
    _require_agreement([part.fitted.results for part in parts])
    fitted_design, fitted = _join_local_levels(parts)
    if fitted_design.history is not None:
        fitted_design = replace(fitted_design, history=_join_histories([part.fitted_design.history for part in parts]))
    results = replace(fitted.results, sample_mask=mask_without(used_columns, finished.rows))
    return fitted_design, replace(fitted, results=results)


def _fit_shard(estimate: Estimator, shard: Shard) -> JobResult:
    design = shard.design
    fitted_design, fitted = estimate(shard.frame, design)
    left_out = hashes_of(shard.rows[~fitted.results.sample_mask])
    results = replace(fitted.results, sample_mask=None)
    fitted = replace(fitted, results=results, predictors=fitted.predictors.made(), influences={})
    fitted_design = replace(fitted_design, history=_last_rows(design))
    return JobResult(_ShardFit(fitted_design, fitted, design.problem.sharing.effect), left_out)


def _require_agreement(found: list[Results]) -> None:
    """The shards start from the same sums, so they must end with the same numbers."""
    first = found[0]
    for other in found[1:]:
        for ours, theirs in ((first.coef, other.coef), (first.ape, other.ape)):
            if ours is None or theirs is None:
                continue
            want, got = (estimates.tidy(0.05)[["estimate", "std_error"]] for estimates in (ours, theirs))
            if not want.index.equals(got.index) or not np.allclose(got, want, rtol=1e-6, atol=1e-12, equal_nan=True):
                raise DataError(f"The shards of the Dask frame came to different estimates. {WHAT_TO_CHECK}")


def _last_rows(design: Design) -> History | None:
    """Of each unit, the periods that a later one can lag. Its first row stays too, to tell which were left out."""
    history = design.fitted_design.history
    if history is None:
        return None
    timeline = history.timeline
    is_placed = (timeline.unit >= 0) & (timeline.period >= 0)
    ticks = timeline.ticks[timeline.period]
    last = np.full(len(history.units), timeline.ticks[0])
    np.maximum.at(last, timeline.unit[is_placed], ticks[is_placed])
    first = np.full(len(history.units), timeline.ticks[-1])
    np.minimum.at(first, timeline.unit[is_placed], ticks[is_placed])
    reach = max(key.lag for key in design.spec.inputs) * timeline.step
    rows = np.flatnonzero(is_placed & ((ticks > last[timeline.unit] - reach) | (ticks == first[timeline.unit])))
    return replace(
        history,
        timeline=timeline.subset(rows),
        values={name: values[rows] for name, values in history.values.items()},
        outcome_means=history.means_of(design.outcome.name, design.problem.shards) if design.is_dynamic else None,
    )


def _join_local_levels(parts: list[_ShardFit]) -> tuple[FittedDesign, Fitted]:
    """The first shard's fit, with the levels of all."""
    fitted_design, fitted, k = parts[0].fitted_design, parts[0].fitted, parts[0].local_effect
    if k is None:
        return fitted_design, fitted
    name = fitted_design.effects[k].name
    labels, order = _join_labels([part.fitted_design.effects[k].labels for part in parts], name)
    values = np.concatenate([part.fitted.results.fixed_effects[name].to_numpy() for part in parts])
    fixed_effects = fitted.results.fixed_effects | {name: pd.Series(values[order], labels, name=name)}

    def join(of_shards: list[np.ndarray]) -> np.ndarray:
        """From each shard's values of its levels."""
        by_shard = [split_by_effect(levels, part.fitted_design.effects) for levels, part in zip(of_shards, parts)]
        levels = list(by_shard[0])
        levels[k] = np.concatenate([of_shard[k] for of_shard in by_shard])[order]
        return np.concatenate(levels)

    predictors = [part.fitted.predictors.fitted.get() for part in parts]
    predictor = replace(predictors[0], levels=join([of_shard.levels for of_shard in predictors]))
    if predictor.direction is not None:
        levels = join([of_shard.direction.levels for of_shard in predictors if of_shard.direction is not None])
        predictor = replace(predictor, direction=predictor.direction._replace(levels=levels))
    effects = list(fitted_design.effects)
    effects[k] = Levels(effects[k].columns, labels)
    results = replace(fitted.results, fixed_effects=fixed_effects)
    shrunk = None
    if fitted.predictors.shrunk is not None:
        found = [part.fitted.predictors.shrunk.get().effects for part in parts if part.fitted.predictors.shrunk]
        joined = found[0]._replace(means=join([of_shard.means for of_shard in found]))
        if joined.largest == k:
            nodes, masses = (
                np.concatenate(arrays)[order] for arrays in zip(*(of_shard.posteriors for of_shard in found))
            )
            joined = joined._replace(posteriors=Mixture(nodes, masses))
        shrunk = Deferred(replace(fitted.predictors.shrunk.get(), effects=joined))
    fitted = replace(fitted, results=results, predictors=Predictors(Deferred(predictor), shrunk))
    return replace(fitted_design, effects=tuple(effects)), fitted


def _join_labels(labels: Sequence[pd.Index], name: str) -> tuple[pd.Index, np.ndarray]:
    """The labels of all shards, sorted, and the order that sorts them."""
    joined = labels[0].append(list(labels[1:]))
    if not joined.is_unique:
        raise DataError(f"Dask sent one level of {name!r} to several shards. Give it one type in all partitions.")
    order = sorting(joined)
    return joined[order], order


def _join_histories(found: Sequence[History | None]) -> History:
    histories = [history for history in found if history is not None]
    first = histories[0]
    units, order = _join_labels([history.units for history in histories], "the unit")
    number = np.argsort(order)
    starts = np.cumsum([0, *(len(history.units) for history in histories)])
    timeline = Timeline(
        unit=np.concatenate([number[start + history.timeline.unit] for start, history in zip(starts, histories)]),
        period=np.concatenate([history.timeline.period for history in histories]),
        ticks=first.timeline.ticks,
        step=first.timeline.step,
    )
    means = None
    if first.outcome_means is not None:
        of_units = [history.outcome_means[:-1] for history in histories if history.outcome_means is not None]
        means = np.append(np.concatenate(of_units)[order], first.outcome_means[-1])
    values = {}
    for name in first.values:
        values[name] = as_values(pd.concat([pd.Series(history.values[name]) for history in histories]))
    return replace(first, units=units, timeline=timeline, values=values, outcome_means=means)
