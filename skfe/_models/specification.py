"""Hausman's test of normal effects: estimates that lean on them, against those of functional differencing."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from skfe._core.messages import holding
from skfe._models.differencing import DifferencingModel
from skfe._models.model import Fitted
from skfe._numerics.projection.linalg import Spectrum
from skfe._results.results import Results
from skfe.exceptions import DataError

JOINT = "all terms"
_NO_DIFFERENCE = 1e-6  # of the variance by differencing. A combination whose difference varies less is not tested.


def compare_with_differencing(
    own: Fitted, model: DifferencingModel, kinds: Sequence[str]
) -> tuple[pd.DataFrame, Results]:
    """A table by kind and term, with a last row for all terms of each kind, and the results of differencing."""
    with holding([]):
        other = model.estimate(groups=[None])
    if not (own.results.converged and other.results.converged):
        which = "functional differencing" if own.results.converged else "the one with normal effects"
        raise DataError(f"The test needs both fits, but {which} did not converge on this data. Try fewer terms.")
    tables = {}
    for kind in kinds:
        ours, theirs = own.results.estimates(kind), other.results.estimates(kind)
        names = ours.values.index.intersection(theirs.values.index, sort=False)
        on_ours, on_theirs = own.influences[kind], other.influences[kind]
        if len(names) and on_ours and on_theirs:
            columns = (model.design.term_names if kind == "coef" else model.design.ape_names).get_indexer(names)
            on_difference = (on_ours().values - on_theirs().values)[:, columns]
            covariance = replace(on_theirs(), values=on_difference).covariance().matrix
            tables[kind] = _test(ours.values[names], theirs.values[names], covariance, theirs.std_errors[names])
    if not tables:
        raise DataError("No term varies within the units, so functional differencing has nothing to compare.")
    return pd.concat(tables, names=["kind", "term"]), other.results


def _test(ours: pd.Series, theirs: pd.Series, covariance: np.ndarray, their_errors: pd.Series) -> pd.DataFrame:
    difference = ours - theirs
    table = pd.DataFrame({"estimate": ours, "afd": theirs, "difference": difference})
    table["std_error"] = np.sqrt(covariance.diagonal())
    table["statistic"] = (difference / table.std_error) ** 2
    table["df"] = 1.0

    scale = their_errors.fillna(table.std_error).to_numpy()
    standardised = difference.to_numpy() @ Spectrum.of(covariance, scale).directions(floor=_NO_DIFFERENCE)
    table.loc[JOINT, ["statistic", "df"]] = standardised @ standardised, len(standardised)
    return table.assign(p_value=special.chdtrc(table.df, table.statistic))
