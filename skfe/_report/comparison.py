"""Several fits side by side."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd
from sklearn.base import clone

from skfe._report import plots, wording
from skfe._report.table import Report, Row, Section, number
from skfe.exceptions import ParameterError

_TITLES = {"coef": "Coefficients", "ape": "Average partial effects"}
_STARS = (0.10, 0.05, 0.01)


class Comparison(Report):
    """A report of several fits, which can also be plotted."""

    def plot(self, ax: Any = None) -> Any:
        """Plot each fit's estimates with their intervals, and return the matplotlib axes."""
        return plots.plot_estimates(self._tables(), self._title, ax)

    def _tables(self) -> dict[Any, pd.DataFrame]:
        return {name: self._frame.xs(name) for name in self._frame.index.unique(0)}


class Sensitivity(Comparison):
    """A report of one model at several bandwidths."""

    def plot(self, ax: Any = None) -> Any:
        """Plot each term's estimate against the bandwidth, on one axes for each term, and return those."""
        return plots.plot_path(self._frame, self._title, ax)


def compare(models: Mapping[str, Any], kind: str = "coef", *, alpha: float = 0.05) -> Comparison:
    """Put fitted models side by side.

    Parameters
    ----------
    models : mapping
        Column heading → fitted skfe estimator.
    kind : {"coef", "ape"}
    alpha : float
        The intervals of ``plot()`` and ``to_frame()`` have the level 1 − alpha.

    Returns
    -------
    report
        It prints as text and shows as HTML, and has ``to_latex``, ``to_html``, ``to_frame`` and ``plot``.
    """
    if not isinstance(models, Mapping) or not models or not all(hasattr(m, "_specification") for m in models.values()):
        raise ParameterError("models must map names to fitted skfe estimators, as in compare({'ABC1': model}).")
    tables = {name: model.tidy(kind, alpha) for name, model in models.items()}
    describe = {
        "Outcome": lambda m: m._facts["outcome"],
        "Model": wording.family,
        "Correction": wording.correction,
        "Bandwidth": lambda m: str(m.bandwidth_) * wording.uses_bandwidth(m),
        "Fixed effects": lambda m: ", ".join(m.fixed_effects_) or "none",
        "Standard errors": lambda m: wording.covariance(m, brief=True),
        "Complete rows": lambda m: f"{m.n_obs_:,}",
        "Rows used": lambda m: f"{m.n_obs_used_:,}",
    }
    about = [[label, *map(read, models.values())] for label, read in describe.items()]
    sections = [
        Section(["", *map(str, models)], _estimate_rows(list(tables.values()))),
        Section([""] * (len(models) + 1), [row for row in about if any(row[1:])]),
    ]
    return Comparison(_TITLES[kind], sections, pd.concat(tables, names=["model", "term"]), notes=_notes(models))


def bandwidth_sensitivity(
    estimator: Any,
    data: Any,
    bandwidths: Iterable[int] = range(5),
    *,
    kind: str = "coef",
    y: Any = None,
    sample_weight: Any = None,
    alpha: float = 0.05,
) -> Sensitivity:
    """Refit a model at several bandwidths, as the paper recommends.

    Parameters
    ----------
    estimator : BinaryChoiceFE or LinearProbabilityFE
        It is cloned, and need not be fitted.
    data, y, sample_weight
        As for its ``fit``.
    bandwidths : iterable of int
    kind : {"coef", "ape"}
    alpha : float
        The intervals of ``plot()`` and ``to_frame()`` have the level 1 − alpha.

    Returns
    -------
    report
        As from :func:`compare`, with a column for each bandwidth. Its ``plot`` draws the path of each estimate.
    """
    if not hasattr(estimator, "_specification") or getattr(estimator, "bandwidth", None) is None:
        raise ParameterError(f"estimator must be a BinaryChoiceFE or a LinearProbabilityFE, not {estimator!r}.")
    if getattr(estimator, "bias_correction", "auto") is None:
        raise ParameterError("The bandwidth belongs to the correction, but the estimator has bias_correction=None.")
    if not isinstance(bandwidths, Iterable) or not (bandwidths := list(bandwidths)):
        raise ParameterError("bandwidths must hold at least one whole number.")
    models = {}
    for bandwidth in bandwidths:
        model = clone(estimator).set_params(bandwidth=bandwidth).fit(data, y, sample_weight)
        models[model.bandwidth_] = model
    tables = {bandwidth: model.tidy(kind, alpha) for bandwidth, model in models.items()}
    labelled = {f"L = {bandwidth}": model for bandwidth, model in models.items()}
    last = models[max(models)]
    note = f"{wording.family(last)} model; correction: {wording.correction(last)}. L = 0 assumes strict exogeneity."
    section = Section(["", *labelled], _estimate_rows(list(tables.values())))
    frame = pd.concat(tables, names=["bandwidth", "term"])
    return Sensitivity(f"{_TITLES[kind]} by bandwidth", [section], frame, notes=[note, *_notes(labelled)])


def _estimate_rows(tables: list[pd.DataFrame]) -> list[Row]:
    """For each term, the starred estimates above their standard errors."""
    rows: list[Row] = []
    for term in dict.fromkeys(term for table in tables for term in table.index):
        found = [table.loc[term] if term in table.index else None for table in tables]
        stars = ["" if row is None else "*" * sum(row.p_value < level for level in _STARS) for row in found]
        rows.append([term, *("" if r is None else (number(r.estimate, 3), s) for r, s in zip(found, stars))])
        rows.append(["", *("" if r is None else (f"({number(r.std_error, 3)}", ")") for r in found)])
    return rows


def _notes(models: Mapping[str, Any]) -> list[str]:
    failed = [f"WARNING: {name} did not converge." for name, model in models.items() if not model.converged_]
    return ["Standard errors in parentheses. * p<0.10, ** p<0.05, *** p<0.01.", *failed]
