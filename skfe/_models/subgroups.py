"""Partial effects within subgroups of the estimation data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skfe._core.messages import listing, warn
from skfe._design.data.frames import Frame
from skfe._design.data.labels import refuse_many_levels
from skfe._design.data.values import read_vector
from skfe._design.design import Design
from skfe._design.long_run import in_the_long_run
from skfe._models.model import Fitted, repeating_the_fit
from skfe._results.results import Results
from skfe.exceptions import DataError, InferenceWarning, ParameterError


class Subgroups(NamedTuple):
    labels: pd.Index
    masks: list[np.ndarray]  # over the complete rows


@dataclass(frozen=True)
class Averages:
    """Repeats a fit for the effects in subgroups. It gives their table, and results with nothing by row or level."""

    estimate: Callable[..., Fitted]  # of a design, and the groups
    by: Any
    alpha: float
    long_run: bool

    def __call__(self, frame: Frame, design: Design) -> tuple[pd.DataFrame, Results]:
        if self.long_run:
            design = in_the_long_run(design)
        subgroups = None if self.by is None else _find_subgroups(frame, self.by, design.complete)
        with repeating_the_fit():
            fitted = self.estimate(design, groups=[None] if subgroups is None else subgroups.masks)
        results = replace(fitted.results, sample_mask=None, fixed_effects={})
        if self.long_run:
            _require_the_lag(design, results)

        tables = [effects.tidy(self.alpha) for effects in fitted.group_effects]
        if subgroups is None:
            return tables[0].assign(n_obs=results.n_obs), results
        tables = [table.assign(n_obs=frame.shards.count(mask)) for table, mask in zip(tables, subgroups.masks)]
        return pd.concat(tables, keys=subgroups.labels, names=[*subgroups.labels.names, "term"]), results


def warn_about_gaps(table: pd.DataFrame) -> None:
    lacking = table.index[table.std_error.isna()]
    if len(lacking):
        warn(
            f"The estimate or the standard error of {listing(lacking)} is NaN. Too few clusters tell its variance, or "
            "a sub-panel of a jackknife does not identify it.",
            InferenceWarning,
        )


def _require_the_lag(design: Design, results: Results) -> None:
    names = [design.spec.columns[j].name for j in design.spec.dynamic_columns]
    lacking = [name for name in names if name in results.dropped_terms or np.isnan(results.coef.values.get(name, 0))]
    if lacking:
        raise DataError(f"Long-run effects need the coefficient of {listing(lacking)}, which the fit did not identify.")


def columns_named_by(by: Any, columns: list[str]) -> list[str]:
    """For a Dask frame, whose subgroups cannot be given row by row."""
    if by is None:
        return []
    names = [by] if isinstance(by, str) else by
    if not isinstance(names, list | tuple) or not names or not all(name in columns for name in names):
        raise ParameterError("With a Dask frame, by must be the name of one of its columns, or a list of such names.")
    return list(names)


def _find_subgroups(frame: Frame, by: Any, complete: np.ndarray) -> Subgroups:
    """`by` is a column's name, a list of names, or a value for each row."""
    if isinstance(by, str):
        keys = pd.DataFrame({by: frame[by]})
    elif _is_list_of_names(by, frame):
        keys = pd.DataFrame({name: frame[name] for name in by})
    elif np.ndim(by) == 1:
        frame.warn_if_reordered(by, "by")
        keys = pd.DataFrame({getattr(by, "name", None) or "group": read_vector(by, "by", frame.n_rows)})
    else:
        raise ParameterError(f"by must be a column name, a list of names, or one value for each row, not {by!r}.")
    grouped = keys[complete].groupby(list(keys), dropna=False, observed=True)
    codes = grouped.ngroup().to_numpy()
    labels = grouped.size().index
    if frame.shards.are_several:
        refuse_many_levels(len(labels), "by")
        found = frame.shards.gather(labels.to_frame(index=False))
        in_all = pd.concat(found).groupby(list(keys), dropna=False, observed=True)
        first = sum(len(of_shard) for of_shard in found[: frame.shards.number])
        codes, labels = in_all.ngroup().to_numpy()[first + codes], in_all.size().index
    return Subgroups(labels, [codes == g for g in range(len(labels))])


def _is_list_of_names(by: Any, frame: Frame) -> bool:
    if not isinstance(by, list | tuple) or len(by) in (0, frame.n_rows):
        return False
    return all(isinstance(name, str) for name in by)
