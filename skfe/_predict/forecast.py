"""Predicts and simulates new rows: one result for each row, in input order."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from skfe._data.frames import Frame
from skfe._design.design import Blueprint
from skfe._messages import counted, listing, warn
from skfe._predict.averaging import Mixture, log_mean_probabilities, sum_of_draws
from skfe._predict.dynamics import Index, draw_by_period
from skfe._predict.newdata import read_new_rows, read_outcome
from skfe._solve.links import LINKS, cdf_derivatives
from skfe.exceptions import DataError, PredictionWarning

_MOST_UNKNOWN_LAGS = 12  # each doubles the work


@dataclass(frozen=True)
class Predictor:
    """Finite parameters for prediction. A linear model has no link."""

    link: str | None
    coef: np.ndarray
    levels: np.ndarray  # of all effects in turn
    constant: float


class Forecast:
    """A fitted model facing new rows."""

    def __init__(self, blueprint: Blueprint, predictor: Predictor, frame: Frame, handle_unknown: str) -> None:
        self.blueprint, self.frame = blueprint, frame
        self.link = None if predictor.link is None else LINKS.index(predictor.link)
        self.rows = rows = read_new_rows(blueprint, frame)
        self.index = Index(blueprint.spec, predictor.coef, rows.inputs)
        self.fitted = np.split(predictor.levels, np.cumsum([len(levels) for _, levels in blueprint.effects])[:-1])

        usable = np.flatnonzero(rows.usable)
        self.static = np.full(frame.n_rows, np.nan)
        self.static[usable] = self.index.static(usable) + predictor.constant
        self.n_incomplete = np.count_nonzero(np.isnan(self.static))
        self.unseen = np.zeros(frame.n_rows, np.int64)  # bit k: the row's level of effect k is new
        for k, (effect, found) in enumerate(zip(rows.effects, rows.fitted_level)):
            if handle_unknown == "error" and (found < 0).any():
                raise DataError(
                    f"{effect.name!r} has levels that the fit has not seen: {listing(effect.levels[found < 0])}. "
                    "Set handle_unknown to 'average' or 'nan' to predict such rows."
                )
            self.static += np.append(np.where(found < 0, 0.0, self.fitted[k][found]), 0.0)[effect.codes]
            self.unseen |= np.append(found < 0, False)[effect.codes].astype(np.int64) << k
        if handle_unknown == "nan":
            self.static[self.unseen > 0] = np.nan
        self._mixtures: dict[int, Mixture] = {}

    def predict(self) -> np.ndarray:
        """Shape (2, rows): the logs of 1 − p and p, or for a linear model those two themselves.

        A lagged outcome that is not known is integrated out, so rows that have one go period by period.
        """
        rows, lags = self.rows, {key: self.rows.inputs[key] for key in self.rows.earlier}
        out, usable = np.full((2, len(self.static)), np.nan), ~np.isnan(self.static)
        open_lag = np.logical_or.reduce([np.zeros_like(usable), *(np.isnan(values) for values in lags.values())])
        plain = np.flatnonzero(usable & ~open_lag)
        out[:, plain] = self._respond(plain, self.index.dynamic(plain, {}))
        for period in rows.timeline.by_period(np.flatnonzero(usable & open_lag)) if rows.timeline else []:
            chances = {}
            for key, source in rows.earlier.items():
                modelled = np.where(source[period] < 0, np.nan, out[1, source[period]])
                modelled = np.clip(modelled, 0, 1) if self.link is None else np.exp(modelled)
                guess = np.where(np.isnan(modelled), rows.prior[period], modelled)
                chances[key] = np.where(np.isnan(lags[key][period]), guess, lags[key][period])
            out[:, period] = self._integrate(period, chances)
        self._warn(self.n_incomplete + np.count_nonzero(usable & np.isnan(out[1])), "are predicted as NaN")
        return out

    def simulate(self, rng: np.random.Generator) -> np.ndarray:
        """Coded outcomes. A row whose lagged outcome is nowhere to be had is an initial value, and keeps its own."""
        rows, link, static = self.rows, self.link, self.static.copy()
        assert link is not None
        for effect, found, fitted in zip(rows.effects, rows.fitted_level, self.fitted):
            static += np.append(np.where(found < 0, rng.choice(fitted, len(found)), 0.0), 0.0)[effect.codes]
        y, inputs, initial = self._observed(), dict(rows.inputs), np.zeros(len(static), bool)
        for key, source in rows.earlier.items():
            initial |= np.isnan(inputs[key]) & (source < 0)
            inputs[key] = np.where(np.isnan(inputs[key]), rng.random(len(y)) < rows.prior, inputs[key])
        drawn = np.flatnonzero(~np.isnan(static) & ~(initial & ~np.isnan(y)))
        periods = rows.timeline.by_period(drawn) if rows.earlier and rows.timeline else [drawn]
        noise = rng.random(len(y))

        def draw(period: np.ndarray, index: np.ndarray) -> np.ndarray:
            return np.where(np.isnan(index), np.nan, noise[period] < cdf_derivatives(link, index)[0])

        draw_by_period(Index(self.index.spec, self.index.coef, inputs), static, rows.earlier, periods, y, draw)
        self._warn(np.count_nonzero(np.isnan(self.static) & ~initial), "keep their observed outcome, or are NaN")
        return y

    def _observed(self) -> np.ndarray:
        """The rows' own outcomes, else the history's, else NaN."""
        y = read_outcome(self.blueprint, self.frame)
        y = np.full(self.frame.n_rows, np.nan) if y is None else y
        history = self.blueprint.history
        if history is None or not self.rows.earlier:
            return y
        trained = np.append(history.values[self.blueprint.outcome.name], np.nan)
        return np.where(np.isnan(y), trained[history.timeline.find(0, self.rows.timeline)], y)

    def _integrate(self, rows: np.ndarray, chances: dict) -> np.ndarray:
        """The mean response when each lagged outcome is 1 with its chance, independently."""
        unknown = [key for key, chance in chances.items() if ((chance > 0) & (chance < 1)).any()]
        if len(unknown) > _MOST_UNKNOWN_LAGS:
            raise DataError(
                f"More than {_MOST_UNKNOWN_LAGS} lagged outcomes of a row are unknown. Drop the first periods."
            )
        mean = np.full((2, len(rows)), 0.0 if self.link is None else -np.inf)
        for pattern in product((0.0, 1.0), repeat=len(unknown)):
            mass = np.prod([chances[key] if one else 1 - chances[key] for key, one in zip(unknown, pattern)], axis=0)
            lags = chances | {key: np.full(len(rows), one) for key, one in zip(unknown, pattern)}
            response = self._respond(rows, self.index.dynamic(rows, lags))
            with np.errstate(divide="ignore", invalid="ignore"):
                mean = mean + mass * response if self.link is None else np.logaddexp(mean, np.log(mass) + response)
        return mean

    def _respond(self, rows: np.ndarray, dynamic: np.ndarray) -> np.ndarray:
        index, unseen, out = self.static[rows] + dynamic, self.unseen[rows], np.empty((2, len(rows)))
        for pattern in np.unique(unseen).tolist():
            if pattern not in self._mixtures:
                self._mixtures[pattern] = sum_of_draws([v for k, v in enumerate(self.fitted) if pattern >> k & 1])
            alike, (nodes, masses) = unseen == pattern, self._mixtures[pattern]
            if self.link is None:
                out[1, alike] = index[alike] + nodes @ masses
                out[0, alike] = 1 - out[1, alike]
            else:
                out[:, alike] = log_mean_probabilities(self.link, index[alike], (nodes, masses))
        return np.where(np.isnan(index), np.nan, out)

    def _warn(self, count: int | np.integer, consequence: str) -> None:
        if count:
            cause = f"a missing value in {listing(self.rows.missing)}" if self.rows.missing else "an undefined term"
            warn(f"Rows with {cause} {consequence}: {counted(count, 'row')}.", PredictionWarning)
