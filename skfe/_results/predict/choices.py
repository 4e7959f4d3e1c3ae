"""Predicts and draws one choice in each choice set, among the rows that are passed."""

from functools import cached_property

import numpy as np
from scipy import special

from skfe._core.spells import Spells, find_spells
from skfe._numerics.short_panel.choice_sets import best_rows, log_odds_of_choice
from skfe._results.predict.forecast import Draw, Forecast


class ChoiceForecast(Forecast):
    """The sets are the levels of the first effect. A row with a missing regressor is no part of its set."""

    def predict(self, *, warns: bool = True) -> np.ndarray:
        if warns:
            self._warn(self.n_incomplete, "are predicted as NaN")
        log_odds = self._by_row(log_odds_of_choice(self._utility, self._sets))
        with np.errstate(invalid="ignore"):
            return special.log_expit([-log_odds, log_odds])

    def likeliest(self) -> np.ndarray:
        self._warn(self.n_incomplete, "are predicted as NaN")
        return self._choose(self._utility)

    def simulate(self, rng: np.random.Generator) -> Draw:
        self._warn(self.n_incomplete, "are NaN")
        y = self._choose(self._utility + rng.gumbel(size=len(self._utility)))
        return Draw(y, self._by_row(log_odds_of_choice(self._utility, self._sets)), lags={})

    @cached_property
    def _sets(self) -> Spells:
        rows = np.flatnonzero(~np.isnan(self.static))
        if not len(rows):
            return Spells(rows, np.zeros(1, np.intp))
        return find_spells(self.rows.effects[0].codes, None, rows, end_at_gaps=False)

    @cached_property
    def _utility(self) -> np.ndarray:
        """The index of the sets' rows. An unseen level of a further effect counts as the average one."""
        utility = self.static[self._sets.rows]
        for k, levels in enumerate(self.fitted_levels):
            utility += levels.mean() * (self.unseen[self._sets.rows] & 2**k > 0)
        return utility

    def _choose(self, utility: np.ndarray) -> np.ndarray:
        chosen = np.zeros(len(utility))
        chosen[best_rows(utility, self._sets)] = 1.0
        return self._by_row(chosen)

    def _by_row(self, values: np.ndarray) -> np.ndarray:
        """In the order of the frame."""
        by_row = np.full(len(self.static), np.nan)
        by_row[self._sets.rows] = values
        return by_row
