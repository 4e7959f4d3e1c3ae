"""What the methods that take the estimation data ask of a fit. It alone decides whether a frame is that data."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from skfe._core.messages import holding
from skfe._design.data.frames import Frame
from skfe._design.design import Design, Fingerprint
from skfe._design.fingerprint import find_difference
from skfe._models.model import Fitted, Model
from skfe._numerics.corrected_fit import Groups
from skfe._results.by_threshold import ThresholdResults
from skfe._results.results import Results
from skfe.exceptions import DataError, FormulaError

Found = TypeVar("Found", Results, ThresholdResults)


@dataclass(frozen=True)
class FrozenFit(Generic[Found]):
    """It builds designs and models with the hyperparameters of the fit, and holds no rows."""

    results: Found
    fingerprint: Fingerprint | None
    build_design: Callable[[Frame, Any, Any, str | None], Design]
    model: Callable[[Design], Model]

    def design_on(self, frame: Frame, y: Any, sample_weight: Any, ape: str | None) -> Design:
        """The fit's design again, with this kind of partial effects."""
        with _repeating_the_fit():
            design = self.build_design(frame, y, sample_weight, ape)
        self.require_data(design)
        return design

    def require_data(self, design: Design) -> None:
        """A model that was saved without a fingerprint knows other data only once they give other estimates."""
        n_rows = design.problem.n_rows_in_all
        if n_rows != self.results.n_obs:
            raise other_data(f"this data has {n_rows:,} complete rows, where the fit had {self.results.n_obs:,}")
        difference = self.fingerprint and find_difference(self.fingerprint, design)
        if difference:
            raise other_data(difference)

    def estimate_again(self: "FrozenFit[Results]", design: Design, groups: Groups) -> Fitted:
        with _repeating_the_fit():
            fitted = self.model(design).estimate(groups)
        coef = self.results.coef
        require_same_estimates(coef.values, coef.std_errors, fitted.results.coef.values.to_numpy())
        return fitted


def require_same_estimates(coef: pd.Series, std_errors: pd.Series, repeated: np.ndarray) -> None:
    """Up to the solver's error. The same rows fail this if new labels put them into other halves of a jackknife."""
    allowed = 1e-4 * std_errors.fillna(0) + 1e-7 * abs(coef)
    if len(repeated) != len(coef) or (abs(repeated - coef) > allowed).any():
        raise other_data()


def other_data(sign: str = "this data gives another fit") -> DataError:
    return DataError(
        f"These results need the estimation data, and {sign}. Pass the same rows, y and sample_weight as to fit. "
        "Choose subgroups with by=, and put what should change into a scenario."
    )


@contextmanager
def _repeating_the_fit() -> Iterator[None]:
    """The fit has given its warnings before. It also went through, so an error shows that these are other data."""
    try:
        with holding([]):
            yield
    except (DataError, FormulaError) as error:
        raise other_data(f"on this data the fit fails: {str(error).rstrip('.')}") from None
