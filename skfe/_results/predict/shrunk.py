"""Predicts a binary outcome by averaging over what is known of the effects, and not at their fitted values."""

import copy

import numpy as np

from skfe._core.codes import look_up
from skfe._core.threads import each
from skfe._design.data.frames import Frame
from skfe._design.design import FittedDesign
from skfe._design.formula.expressions import Inputs
from skfe._design.structure import split_by_effect
from skfe._families.family import Mixture, sum_in_logs
from skfe._results.predict.forecast import Forecast
from skfe._results.predict.newdata import NewRows
from skfe._results.predict.predictor import Predictor, Shrinkage
from skfe._results.predict.trends import warn_about_trends
from skfe._results.predict.unseen_levels import normal_mixture

_ROWS_AT_ONCE = 32_768
_IN_THE_TAIL = 1e-7  # a complement that is smaller loses its digits, and is summed in logs
_NO_DRAW = Mixture(np.zeros(1), np.ones(1))


class ShrunkForecast(Forecast):
    """A known level of the largest effect has its posterior, and one of another effect its posterior mean."""

    def __init__(
        self,
        fitted_design: FittedDesign,
        shrinkage: Shrinkage,
        frame: Frame,
        handle_unknown: str,
        rows: NewRows | None = None,
    ) -> None:
        self.effects = effects = shrinkage.effects
        means = effects.means.copy()
        split_by_effect(means, fitted_design.effects)[effects.largest][:] = 0.0
        predictor = Predictor(shrinkage.family, shrinkage.coef, means, shrinkage.constant)
        super().__init__(fitted_design, predictor, frame, handle_unknown, rows)
        self.level = look_up(
            self.rows.fitted_level[effects.largest], self.rows.effects[effects.largest].codes, missing=-1
        )

    def _predict_at(self, static: np.ndarray) -> np.ndarray:
        """A forecast of several periods follows the chain at one value of the effect, and only then averages."""
        rows = self.rows
        nodes, masses = self.effects.posteriors
        is_chained = any((np.isnan(rows.inputs[key]) & (source >= 0)).any() for key, source in rows.earlier.items())
        if not is_chained or nodes.shape[1] == 1:
            return super()._predict_at(static)

        def case(point: int) -> tuple[np.ndarray, np.ndarray]:
            given = copy.copy(self)
            given.effects = self.effects._replace(posteriors=Mixture(nodes[:, [point]], np.ones((len(nodes), 1))))
            return given._predict_at(static), masses[self.level, point]

        return self.family.average(case(point) for point in range(nodes.shape[1]))

    def _warn_about_trends(self, is_predicted: np.ndarray) -> None:
        levels = split_by_effect(self.effects.means, self.fitted_design.effects)  # those of the largest effect too
        warn_about_trends(self.fitted_design, self.family, levels, self.rows, is_predicted)

    def _over_effects(self, pattern: int, index: np.ndarray, rows: np.ndarray, lags: Inputs) -> np.ndarray:
        with np.errstate(invalid="ignore"):  # an undefined term
            if pattern == 0:
                return self._over_posteriors(index, self.level[rows])
            return self._with_unseen_levels(pattern, index, rows, lags)

    def _over_posteriors(self, index: np.ndarray, level: np.ndarray) -> np.ndarray:
        """For rows whose levels are all known."""
        nodes, masses = self.effects.posteriors
        prediction = np.empty((2, len(index)))

        def fill(first: int) -> None:
            rows = slice(first, first + _ROWS_AT_ONCE)
            at_nodes = nodes.take(level[rows], axis=0)
            at_nodes += index[rows, None]
            weights = masses.take(level[rows], axis=0)
            chance = np.einsum("rk,rk->r", self.family.mean(at_nodes), weights).clip(1e-300, 1 - 1e-16)
            logs = np.log([1 - chance, chance])
            far = np.flatnonzero((chance < 1e-290) | (chance > 1 - _IN_THE_TAIL))
            logs[:, far] = self._over_nodes(at_nodes[far], weights[far], _NO_DRAW)
            prediction[:, rows] = logs

        each(fill, range(0, len(index), _ROWS_AT_ONCE))
        return prediction

    def _with_unseen_levels(self, pattern: int, index: np.ndarray, rows: np.ndarray, lags: Inputs) -> np.ndarray:
        """The effects in which these rows are unseen add up to a normal one."""
        effects = self.effects
        others = [k for k in range(len(effects.prior_means)) if pattern & 2**k and k != effects.largest]
        index = index + effects.prior_means[others].sum()
        variance = effects.prior_sigmas[others] @ effects.prior_sigmas[others]
        if pattern & 2**effects.largest:
            constant, of_index, *of_lags = effects.new_levels.coef
            index += constant + of_index * self.without_effects[rows]
            for key, slope in zip(self.fitted_design.spec.outcome_lags, of_lags):
                index += slope * (lags[key] if key in lags else self.rows.inputs[key][rows])
            return self.family.predict(
                index, normal_mixture(np.sqrt(variance + effects.new_levels.sigma**2), self.family)
            )

        nodes, masses = (values[self.level[rows]] for values in effects.posteriors)
        return self._over_nodes(index[:, None] + nodes, masses, normal_mixture(np.sqrt(variance), self.family))

    def _over_nodes(self, at_nodes: np.ndarray, masses: np.ndarray, added: Mixture) -> np.ndarray:
        """From each row's index at its own nodes, to each of which a draw from the mixture is added."""
        return sum_in_logs(self.family.predict(at_nodes.ravel(), added).reshape(2, *at_nodes.shape), masses)
