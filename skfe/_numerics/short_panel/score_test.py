"""Tests columns that a likelihood lacks, from one pass at its maximum, and takes one Newton step towards them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from skfe._numerics.inference.covariance import Sampling
from skfe._numerics.inference.influence import Influence
from skfe._numerics.projection.linalg import Spectrum
from skfe._numerics.short_panel.dense_newton import Search, invert, maximise
from skfe._numerics.short_panel.maximised import Maximised
from skfe._numerics.short_panel.spell_data import SpellData
from skfe._numerics.solve.steps import Control

LEVEL = 0.01  # of the tests
_FAR = 0.5  # the untested means' χ² over the root of the number of spells. A z is off by under half of that.
_MOST_STEPS, _LAST_STEP = 10, 0.02
_SPANNED = 1e-6  # a column goes if the other parameters leave less than this share of its information


class AddedColumn(NamedTuple):
    values: np.ndarray  # of the problem's rows
    test: int  # the number of the test that it belongs to
    has_mean: bool = True  # whether its mean over the spell joins z, untested


class ScoreTest(NamedTuple):
    statistic: float
    df: int
    p_value: float
    z: np.ndarray  # of each of its columns, after the step
    move: np.ndarray  # of the problem's coefficients, in that step
    far_means: np.ndarray | None = (
        None  # (spells, variables): the untested means, if their distance may explain the test
    )


def run_score_tests(
    likelihood: Maximised,
    added: Sequence[AddedColumn],
    n_tests: int,
    sampling: Sampling,
    control: Control,
    trends: Callable[[], np.ndarray],
) -> Iterator[ScoreTest | None]:
    """Each test adds its own columns alone. It is None if they tell nothing. `sampling` is that of the spells.

    Where the effects go with a regressor's trend, the untested means matter so much that a test from afar rejects
    whatever the truth. So such a rejection is tested again, once the means and the `trends` are fitted.
    """
    for number, test in enumerate(_from_one_pass(likelihood, added, n_tests, sampling)):
        if test is None or test.far_means is None or test.p_value >= LEVEL:
            yield test
            continue
        nearer = _with_means_fitted(likelihood, np.hstack([test.far_means, trends()]), control)
        own = [column._replace(test=0) for column in added if column.test == number]
        (again,) = _from_one_pass(nearer, own, 1, sampling)
        yield again and again._replace(move=again.move + nearer.coef - likelihood.coef)


def _with_means_fitted(likelihood: Maximised, means: np.ndarray, control: Control) -> Maximised:
    in_z = np.column_stack([np.ones(len(means)), likelihood.data.constants])
    beyond_z = means - in_z @ np.linalg.lstsq(in_z, means)[0]
    beyond_z = beyond_z @ Spectrum.of(beyond_z.T @ beyond_z / len(means), means.std(axis=0)).directions(floor=_SPANNED)
    n_means = beyond_z.shape[1]
    data = likelihood.data.with_constants(beyond_z)
    free = np.append(np.ones(n_means, bool), likelihood.free)
    rough = replace(control, verbose=0, max_iter=_MOST_STEPS)
    search = Search(free, data.weights.sum(), rough, _LAST_STEP)
    start = np.append(np.zeros(n_means), likelihood.theta)
    with np.errstate(over="ignore", invalid="ignore"):  # a wild step, which the line search will refuse
        theta = maximise(lambda theta: likelihood.scoring(data, theta)[0], start, search).theta
    to_coef = np.pad(likelihood.to_coef, [(0, 0), (n_means, 0)])
    return replace(likelihood, data=data, theta=theta, free=free, to_coef=to_coef, has_correlates=False)


def _from_one_pass(
    likelihood: Maximised, added: Sequence[AddedColumn], n_tests: int, sampling: Sampling
) -> list[ScoreTest | None]:
    data, tests_of_means = _with_columns(likelihood, added)
    tests_of_columns = np.array([column.test for column in added])
    n_means = len(tests_of_means)
    first_column = data.constants.shape[1] + likelihood.data.dense.shape[1]
    new = np.r_[:n_means, first_column : first_column + len(added)]
    is_old = np.ones(len(likelihood.theta) + len(new), bool)
    is_old[new] = False
    theta = np.zeros(len(is_old))
    theta[is_old] = likelihood.theta
    (_, _, information), scores = likelihood.scoring(data, theta)
    if not np.isfinite(information).all():
        return [None] * n_tests

    # From here on, the model's own parameters follow the new ones.
    between = information[np.ix_(is_old, new)]
    following = invert(information[np.ix_(is_old, is_old)], likelihood.free) @ between
    left = information[np.ix_(new, new)] - between.T @ following
    scores = scores[:, new] - scores[:, is_old] @ following
    scale = np.sqrt(np.maximum(abs(information.diagonal()[new]), 1e-12 * data.weights.sum()))
    to_coef = -likelihood.to_coef @ following[: likelihood.to_coef.shape[1]]

    def run(test: int) -> ScoreTest | None:
        means, tested = np.flatnonzero(tests_of_means == test), n_means + np.flatnonzero(tests_of_columns == test)
        of_means = Spectrum.of(left[np.ix_(means, means)], scale[means]).directions(floor=_SPANNED)
        inverse_of_means = of_means @ of_means.T
        means_follow = inverse_of_means @ left[np.ix_(means, tested)]
        own_information = left[np.ix_(tested, tested)] - left[np.ix_(tested, means)] @ means_follow
        directions = Spectrum.of(own_information, scale[tested]).directions(floor=_SPANNED)
        if not directions.size:
            return None
        own_scores = (scores[:, tested] - scores[:, means] @ means_follow) @ directions
        gradient = own_scores.sum(axis=0)
        covariance = Influence(own_scores, data.weights, sampling).covariance().matrix
        standardised = gradient @ Spectrum.of(covariance, np.ones(len(gradient))).directions(floor=_SPANNED)
        if not len(standardised):
            return None
        step = directions @ gradient
        errors = np.sqrt(np.vecdot(directions @ covariance, directions))
        step_of_means = inverse_of_means @ scores[:, means].sum(axis=0) - means_follow @ step
        pull = scores[:, means].sum(axis=0) @ of_means
        distance = pull @ pull / data.weights.mean() / np.sqrt(data.n_spells)
        statistic, df = float(standardised @ standardised), len(standardised)
        is_far = distance > _FAR and special.chdtrc(df, max(np.sqrt(statistic) - distance / 2, 0) ** 2) >= LEVEL
        return ScoreTest(
            statistic,
            df,
            float(special.chdtrc(df, statistic)),
            z=step / np.where(errors > 0, errors, np.inf),
            move=to_coef[:, means] @ step_of_means + to_coef[:, tested] @ step,
            far_means=data.constants[:, means] @ of_means if is_far else None,
        )

    return [run(test) for test in range(n_tests)]


def _with_columns(likelihood: Maximised, added: Sequence[AddedColumn]) -> tuple[SpellData, np.ndarray]:
    """The data with the columns after its dense ones and their means before its constants, and each mean's test."""
    spells, data = likelihood.spells, likelihood.data
    dense, means, tests_of_means = [], [], []
    for column in added:
        values = column.values[spells.rows]
        values = (values - values.mean()) / (values.std() or 1.0)
        if column.has_mean:
            mean = spells.sums(values) / spells.sizes
            values = values - mean[spells.of_row]
            if likelihood.has_correlates:
                means.append(mean)
                tests_of_means.append(column.test)
        dense.append(values)
    data = replace(data, dense=np.column_stack([data.dense, *dense]))
    return data.with_constants(np.reshape(means, (len(means), len(spells))).T), np.array(tests_of_means, int)
