"""Goes round the effects, and gives each its prior and its posteriors, with the others at their posterior means."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skfe._core.problem import take
from skfe._core.shards import IN_MEMORY, Shards, Sharing
from skfe._core.timeline import Timeline
from skfe._families.family import Family, Mixture
from skfe._numerics.projection.sorting import count_rows, sort_rows
from skfe._numerics.shrinkage.level_likelihoods import N_NODES, LevelGrids, LevelRows
from skfe._numerics.shrinkage.priors import Prior, find_moments_of_u, fit_prior, posteriors_on, summarise_posteriors

_FEW_ROWS = 200_000  # up to so many get a third round
_MOST_PLACEMENTS = 10  # of one effect's grids in a round
_FIRST_SIGMA = 2.0


@dataclass(frozen=True)
class TrainingRows:
    """What shrinking needs of the complete rows. It shares no memory with the input, so that it can wait."""

    y: np.ndarray
    weights: np.ndarray
    exogenous: np.ndarray  # the index without the effects, and without the terms that use a lagged outcome
    dynamic: np.ndarray  # those terms
    lags: tuple[np.ndarray, ...]  # of the outcome
    timeline: Timeline | None
    codes: np.ndarray  # this and the next two are as in a problem
    bounds: tuple[int, ...]
    sharing: Sharing
    weighs_whole_units: bool = False  # a weight then repeats a level of the first effect, and not the rows within it


class NewLevels(NamedTuple):
    """The normal law of the largest effect in a row of an unseen level."""

    coef: np.ndarray  # of its mean: for a constant, the row's exogenous index, and its lags
    sigma: float


class ShrunkEffects(NamedTuple):
    largest: int  # the effect with the most levels
    means: np.ndarray  # of the posteriors of all levels
    posteriors: Mixture  # of the largest effect, with the shape (levels, points)
    new_levels: NewLevels
    prior_means: np.ndarray  # this and the next have an entry for each effect, and serve for all but the largest
    prior_sigmas: np.ndarray


class _ShrinkingEffect:
    """One effect's rows, and its prior and its posteriors so far."""

    def __init__(self, rows: TrainingRows, k: int, fitted: np.ndarray) -> None:
        self.codes = rows.codes[k] - np.uint32(rows.bounds[k])
        shards = rows.sharing.shards
        self.of_other_levels, self.of_other_rows = (
            (shards, IN_MEMORY) if k == rows.sharing.effect else (IN_MEMORY, shards)
        )
        everything = np.ones(len(self.codes), bool)
        counts = count_rows(self.codes, len(fitted), everything)
        self.order, _ = sort_rows(self.codes, counts, everything)
        self.starts = np.append(0, np.cumsum(counts, dtype=np.intp)).astype(np.uint32)
        self.y = rows.y.take(self.order).astype(float)
        self.weights = np.ascontiguousarray(take(rows.weights, self.order))
        if k == 0 and rows.weighs_whole_units:
            self.weights = np.ones(len(self.order))
        self.n_levels = self.of_other_levels.sum(len(fitted))

        is_finite = np.isfinite(fitted)
        centre = self.of_other_levels.sum(fitted[is_finite].sum()) / max(self.of_other_levels.count(is_finite), 1)
        self.means = np.where(is_finite, fitted, centre)
        self.variances = np.zeros(len(fitted))
        self.prior = Prior(np.ones((1, len(fitted))), np.array([centre]), _FIRST_SIGMA)

    def depend_on(self, variables: list[np.ndarray], weights: np.ndarray) -> None:
        """Make the prior's mean linear in each level's means of these variables."""
        totals, *sums = (
            self.of_other_rows.sum(np.bincount(self.codes, values, len(self.means)))
            for values in (weights, *(weights * variable for variable in variables))
        )
        z = [np.ones(len(totals))]
        for means in np.array(sums) / totals:
            means -= self.of_other_levels.sum(means.sum()) / self.n_levels
            spread = self.of_other_levels.std(means)
            if spread > 1e-6:
                z.append(means / spread)
        self.prior = Prior(np.array(z), np.append(self.prior.delta, np.zeros(len(z) - 1)), self.prior.sigma)

    def update(self, family: Family, index: np.ndarray) -> LevelGrids:
        """Fit the prior, given the rest of each row's index. Returns the last grids."""
        rows = LevelRows(family, self.y, index.take(self.order), self.weights, self.starts, self.of_other_rows)
        for _ in range(_MOST_PLACEMENTS):
            before = self.prior
            grids = rows.on_grids(before.centres, before.sigma, self.means, self.variances)
            self.prior = fit_prior(grids, before, self.of_other_levels)
            u = find_moments_of_u(grids, self.prior)
            self.means = self.prior.centres + self.prior.sigma * u.first
            self.variances = self.prior.sigma**2 * (u.second - u.first**2)
            if _has_settled(before, self.prior):  # new grids would lie where these do
                break
            fit_the_grids = _fit_the_grids(self.means, self.variances, grids, self.of_other_levels)
            if fit_the_grids and not _is_at_a_bound(before, self.prior):
                break
        return grids


def _fit_the_grids(means: np.ndarray, variances: np.ndarray, grids: LevelGrids, shards: Shards) -> bool:
    """Whether nearly all posteriors lie well inside their grids, and span more than a step."""
    spread = np.sqrt(np.maximum(variances, 0)) / grids.step
    from_end = (N_NODES - 1) / 2 - abs((means - grids.first) / grids.step - (N_NODES - 1) / 2)
    return shards.count((from_end < 3 * spread) | (spread < 0.8)) <= 0.01 * shards.sum(len(means))


def _has_settled(before: Prior, after: Prior) -> bool:
    moves = np.append(after.delta - before.delta, after.sigma - before.sigma)
    return bool(abs(moves).max() < 0.05 * before.sigma)


def _is_at_a_bound(before: Prior, after: Prior) -> bool:
    return abs(np.log(after.sigma / before.sigma)) > 0.6 or abs(after.delta - before.delta).max() > 1.9 * before.sigma


def shrink(rows: TrainingRows, family: Family, fitted_levels: np.ndarray) -> ShrunkEffects:
    """The fitted levels, which need not be finite, are the start."""
    shards = rows.sharing.shards
    effects = [_ShrinkingEffect(rows, k, fitted) for k, fitted in enumerate(np.split(fitted_levels, rows.bounds[1:-1]))]
    number = int(np.argmax([effect.n_levels for effect in effects]))
    largest, others = effects[number], [*effects[:number], *effects[number + 1 :]]
    largest.depend_on([rows.exogenous, *_initial_outcomes(rows)], rows.weights)

    index = rows.exogenous + rows.dynamic
    for effect in effects:
        index += effect.means.take(effect.codes)
    n_more_rounds = 0 if not others else 2 if shards.sum(len(index)) <= _FEW_ROWS else 1
    for effect in [largest, *n_more_rounds * [*others, largest]]:
        index -= effect.means.take(effect.codes)
        grids = effect.update(family, index)
        index += effect.means.take(effect.codes)

    describe = summarise_posteriors if family.is_concave else posteriors_on  # the cauchit is too steep for a few points
    return ShrunkEffects(
        largest=number,
        means=np.concatenate([effect.means for effect in effects]),
        posteriors=describe(grids, largest.prior),
        new_levels=_fit_new_levels(rows, largest.means.take(largest.codes), largest.variances.take(largest.codes)),
        prior_means=np.array([effect.prior.delta[0] for effect in effects]),
        prior_sigmas=np.array([effect.prior.sigma for effect in effects]),
    )


def _initial_outcomes(rows: TrainingRows) -> list[np.ndarray]:
    """For each row, the lags in its unit's first complete row."""
    if not rows.lags or rows.timeline is None:
        return []
    unit, period = rows.timeline.unit, rows.timeline.period
    first_period = np.full(unit.max() + 1, period.max())
    np.minimum.at(first_period, unit, period)
    is_first = period == first_period[unit]
    return [np.bincount(unit, lag * is_first)[unit] for lag in rows.lags]


def _fit_new_levels(rows: TrainingRows, means: np.ndarray, variances: np.ndarray) -> NewLevels:
    """Least squares of each row's posterior mean. The variance is what that leaves, plus the posteriors' own."""
    shards, weights = rows.sharing.shards, np.ascontiguousarray(rows.weights)
    variables = np.array([rows.exogenous, *rows.lags, means])
    total, sums, variance = shards.sum((weights.sum(), variables @ weights, variances @ weights))
    variables -= sums[:, None] / total
    covariance = shards.sum((variables * weights) @ variables.T) / total
    slopes = np.linalg.lstsq(covariance[:-1, :-1] + 1e-12 * np.eye(len(sums) - 1), covariance[:-1, -1])[0]
    left = max(covariance[-1, -1] - slopes @ covariance[:-1, -1], 0.0)
    constant = (sums[-1] - slopes @ sums[:-1]) / total
    return NewLevels(np.append(constant, slopes), float(np.sqrt(left + variance / total)))
