"""Predicts and simulates new rows: one result for each row, in input order."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from skfe._core.codes import any_of, look_up
from skfe._core.messages import counted, listing, warn
from skfe._design.data.frames import Frame
from skfe._design.design import FittedDesign
from skfe._design.formula.expressions import Input, Inputs
from skfe._design.structure import split_by_effect
from skfe._families.family import AT_LIMIT, Mixture
from skfe._numerics.solve.separated_rows import Direction
from skfe._results.predict.categories import read_rows_to_predict
from skfe._results.predict.dynamics import Index, Process
from skfe._results.predict.newdata import NewRows, read_outcome
from skfe._results.predict.predictor import Predictor
from skfe._results.predict.trends import warn_about_trends
from skfe._results.predict.unit_effects import find_row_effects
from skfe._results.predict.unseen_levels import sum_of_draws
from skfe.exceptions import DataError, PredictionWarning

_LEAST_MOVE = 1e-3  # along a separating direction. What is less may be the solver's error.
_MOST_UNKNOWN_LAGS = 12  # each unknown lag doubles the cases to sum over


@dataclass(frozen=True)
class Draw:
    """Simulated outcomes, with the index and the lagged outcomes that gave them."""

    y: np.ndarray
    index: np.ndarray  # NaN for a row that was not drawn
    lags: dict[Input, np.ndarray]


class Forecast:
    """A fitted model's index on new rows, from which it predicts or simulates their outcomes."""

    def __init__(
        self,
        fitted_design: FittedDesign,
        predictor: Predictor,
        frame: Frame,
        handle_unknown: str,
        rows: NewRows | None = None,
    ) -> None:
        self.fitted_design = fitted_design
        self.frame = frame
        self.family = predictor.family
        self.rows = rows or read_rows_to_predict(fitted_design, frame)
        self.index = Index(fitted_design.spec, predictor.coef, self.rows.inputs)
        self.fitted_levels = split_by_effect(predictor.levels, fitted_design.effects)
        self._mixtures: dict[int, Mixture] = {}

        usable = np.flatnonzero(self.rows.usable)
        self.static = np.full(frame.n_rows, np.nan)  # the index, less lagged outcomes and unseen levels
        self.static[usable] = self.index.static(usable) + predictor.constant
        self.without_effects = self.static.copy()
        self.n_incomplete = np.count_nonzero(np.isnan(self.static))
        self.unseen = np.zeros(frame.n_rows, np.int64)  # the sum of 2**k over the effects k whose level is new
        self._add_effects(handle_unknown)
        if predictor.direction is not None:
            self._move_to_limits(predictor.direction)
        self.unit_effects = None
        if predictor.unit_effects is not None:
            self.unit_effects = find_row_effects(predictor.unit_effects, self.rows, self.index, ~np.isnan(self.static))
            self.unseen -= self.unseen % 2  # clear the first effect's bit: the prior covers unseen units

    def predict(self, *, warns: bool = True) -> np.ndarray:
        """The family's prediction for each row."""
        usable = ~np.isnan(self.static)
        if self.unit_effects is None:
            prediction = self._predict_at(self.static)
        else:
            numbers = range(self.unit_effects.node_counts.max(initial=1))
            cases = (self._given_effects(*self.unit_effects.case(number)) for number in numbers)
            prediction = np.where(usable, self.family.average(cases), np.nan)
        n_undefined = np.count_nonzero(usable & np.isnan(prediction[0]))
        if warns:
            self._warn(self.n_incomplete + n_undefined, "are predicted as NaN")
            self._warn_about_trends(usable)
        return prediction

    def likeliest(self) -> np.ndarray:
        """A binary outcome's likelier value, as 0 or 1."""
        other, event = self.predict()
        return np.where(np.isnan(event), np.nan, event > other)

    def _given_effects(self, effects: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.where(masses > 0, self._predict_at(self.static + effects), 0.0), masses

    def _predict_at(self, static: np.ndarray) -> np.ndarray:
        """A lagged outcome that is not known is integrated out, so rows that have one go period by period."""
        usable = ~np.isnan(static)
        lacks_lag = any_of([np.isnan(self.rows.inputs[key]) for key in self.rows.earlier], len(usable))
        complete = np.flatnonzero(usable & ~lacks_lag)
        of_complete = self._predict_at_lags(static, complete, lags={})
        prediction = np.full((len(of_complete), len(usable)), np.nan)
        prediction[:, complete] = of_complete
        if self.rows.timeline is not None:
            for rows in self.rows.timeline.by_period(np.flatnonzero(usable & lacks_lag)):
                chances = {key: self._chance_of_lag(key, rows, prediction) for key in self.rows.earlier}
                prediction[:, rows] = self._integrate_out_lags(static, rows, chances)
        return prediction

    def simulate(self, rng: np.random.Generator) -> Draw:
        """Draw coded outcomes. A row with no lagged outcome to follow is an initial value, and stays as observed."""
        rows = self.rows
        static = self._with_drawn_effects(rng)
        inputs = dict(rows.inputs)
        is_initial = np.zeros(len(static), bool)
        for key, source in rows.earlier.items():
            is_initial |= np.isnan(inputs[key]) & (source < 0)
            inputs[key] = np.where(np.isnan(inputs[key]), rng.random(len(static)) < rows.prior, inputs[key])

        observed = self._observed()
        keeps_outcome = np.isnan(static) | (is_initial & ~np.isnan(observed))
        drawn = np.flatnonzero(~keeps_outcome)
        periods = rows.timeline.by_period(drawn) if rows.earlier and rows.timeline else [drawn]
        process = Process(self.family, replace(self.index, inputs=inputs), static, rows.earlier, periods)
        y = process.draw(observed, uniform=rng.random(len(static)))
        self._warn(np.count_nonzero(np.isnan(self.static) & ~is_initial), "keep their observed outcome, or are NaN")
        self._warn_about_trends(~keeps_outcome)
        index = np.full(len(y), np.nan)
        index[drawn] = static[drawn] + process.index.dynamic(drawn, process.lags(y, drawn))
        return Draw(y, index, process.lags(y))

    def _with_drawn_effects(self, rng: np.random.Generator) -> np.ndarray:
        """The static index, plus a draw of each unit's effect and a random fitted level for each unseen one."""
        static = self.static.copy()
        if self.unit_effects is not None:
            static += self.unit_effects.draw(rng)
        for effect, found, fitted in zip(self.rows.effects, self.rows.fitted_level, self.fitted_levels):
            stand_ins = np.where(found < 0, rng.choice(fitted, len(found)), 0.0)
            static += look_up(stand_ins, effect.codes, missing=0.0)
        return static

    def _add_effects(self, handle_unknown: str) -> None:
        for k, (effect, found) in enumerate(zip(self.rows.effects, self.rows.fitted_level)):
            is_new = found < 0
            if handle_unknown == "error" and is_new.any():
                raise DataError(
                    f"{effect.name!r} has levels that the fit has not seen: {listing(effect.levels[is_new])}. "
                    "Set handle_unknown to 'average' or 'nan' to predict such rows."
                )
            self.static += look_up(np.where(is_new, 0.0, self.fitted_levels[k][found]), effect.codes, missing=0.0)
            self.unseen += look_up(np.where(is_new, 2**k, 0), effect.codes, missing=0)
        if handle_unknown == "nan":
            self.static[self.unseen > 0] = np.nan

    def _move_to_limits(self, direction: Direction) -> None:
        """Rows in the direction of the separated ones are at the same limit. An unseen level is a typical one."""
        rows = np.flatnonzero(~np.isnan(self.static))
        lags = {key: self.rows.inputs[key][rows] for key in self.rows.earlier}
        lags = {key: np.where(np.isnan(lag), self.rows.prior[rows], lag) for key, lag in lags.items()}
        move = self.index.combination(rows, direction.coef, lags)
        by_effect = split_by_effect(direction.levels, self.fitted_design.effects)
        for effect, found, levels in zip(self.rows.effects, self.rows.fitted_level, by_effect):
            of_levels = look_up(levels, found, missing=np.nan)
            move += np.where(np.isnan(of_levels), np.nanmedian(levels), of_levels)[effect.codes[rows]]
        for sign in direction.signs:
            self.static[rows[sign * move > _LEAST_MOVE]] = sign * AT_LIMIT

    def _observed(self) -> np.ndarray:
        """Each row's outcome in the frame, else in the training history, else NaN."""
        y = read_outcome(self.fitted_design, self.frame)
        if y is None:
            y = np.full(self.frame.n_rows, np.nan)
        history = self.fitted_design.history
        if history is None or not self.rows.earlier:
            return y
        same_rows = history.timeline.find(0, self.rows.timeline)
        trained = look_up(history.values[self.fitted_design.outcome.name], same_rows, missing=np.nan)
        return np.where(np.isnan(y), trained, y)

    def _chance_of_lag(self, key: Input, rows: np.ndarray, prediction: np.ndarray) -> np.ndarray:
        """The lagged outcome if it is known, else the prediction for its row, else the prior."""
        source = self.rows.earlier[key][rows]
        predicted = self.family.predicted_mean(prediction[:, source])
        if self.fitted_design.has_classes:
            predicted = np.clip(predicted, 0, 1)
        guess = np.where((source < 0) | np.isnan(predicted), self.rows.prior[rows], predicted)
        known = self.rows.inputs[key][rows]
        return np.where(np.isnan(known), guess, known)

    def _integrate_out_lags(self, static: np.ndarray, rows: np.ndarray, chances: dict[Input, np.ndarray]) -> np.ndarray:
        """The prediction when each lagged outcome is 1 with its chance, independently.

        A numeric outcome has no such cases. Its mean stands in for it.
        """
        if not self.fitted_design.has_classes:
            return self._predict_at_lags(static, rows, chances)
        unknown = [key for key, chance in chances.items() if ((chance > 0) & (chance < 1)).any()]
        if len(unknown) > _MOST_UNKNOWN_LAGS:
            raise DataError(
                f"More than {_MOST_UNKNOWN_LAGS} lagged outcomes of a row are unknown. Drop the first periods."
            )

        def case(pattern: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
            lags = dict(chances)
            mass = np.ones(len(rows))
            for key, outcome in zip(unknown, pattern):
                lags[key] = np.full(len(rows), outcome)
                mass *= chances[key] if outcome else 1 - chances[key]
            return self._predict_at_lags(static, rows, lags), mass

        return self.family.average(case(pattern) for pattern in product((0.0, 1.0), repeat=len(unknown)))

    def _predict_at_lags(self, static: np.ndarray, rows: np.ndarray, lags: dict[Input, np.ndarray]) -> np.ndarray:
        """The prediction at given lagged outcomes, averaged over the effects in which a row is unseen."""
        index = static[rows] + self.index.dynamic(rows, lags)
        unseen = self.unseen[rows]
        prediction = np.empty((self.family.prediction_parts, len(rows)))
        for pattern in np.unique(unseen).tolist():
            alike = np.flatnonzero(unseen == pattern)
            of_alike = {key: lag[alike] for key, lag in lags.items()}
            prediction[:, alike] = self._over_effects(pattern, index[alike], rows[alike], of_alike)
        prediction[:, np.isnan(index)] = np.nan
        return prediction

    def _over_effects(self, pattern: int, index: np.ndarray, rows: np.ndarray, lags: Inputs) -> np.ndarray:
        """`pattern` has a bit for each effect in which these rows are unseen."""
        return self.family.predict(index, self._unseen_mixture(pattern))

    def _unseen_mixture(self, pattern: int) -> Mixture:
        if pattern not in self._mixtures:
            unseen_effects = [levels for k, levels in enumerate(self.fitted_levels) if pattern & 2**k]
            scale = self.family.scale
            nodes, masses = sum_of_draws([levels / scale for levels in unseen_effects])
            self._mixtures[pattern] = Mixture(scale * nodes, masses)
        return self._mixtures[pattern]

    def _warn_about_trends(self, is_predicted: np.ndarray) -> None:
        warn_about_trends(self.fitted_design, self.family, self.fitted_levels, self.rows, is_predicted)

    def _warn(self, count: int | np.integer, consequence: str) -> None:
        if count:
            causes = [f"a missing value in {listing(self.rows.missing)}"] if self.rows.missing else []
            if self.rows.unfitted:
                causes.append(f"a category of {listing(self.rows.unfitted)} that no complete row of the fit had")
            cause = " or ".join(causes) or "an undefined term"
            warn(f"Rows with {cause} {consequence}: {counted(count, 'row')}.", PredictionWarning)
