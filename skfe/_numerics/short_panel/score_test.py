"""Tests columns that a likelihood lacks, from one pass at its maximum, and takes one Newton step towards them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from skfe._numerics.inference.covariance import Sampling
from skfe._numerics.inference.influence import Influence
from skfe._numerics.projection.linalg import Spectrum
from skfe._numerics.short_panel.dense_newton import invert
from skfe._numerics.short_panel.maximised import Maximised
from skfe._numerics.short_panel.spell_data import SpellData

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


def run_score_tests(
    likelihood: Maximised, added: Sequence[AddedColumn], n_tests: int, sampling: Sampling
) -> list[ScoreTest | None]:
    """Each test adds its own columns alone. It is None if they tell nothing. `sampling` is that of the spells."""
    data, tests_of_means = _with_columns(likelihood, added)
    tests_of_columns = np.array([column.test for column in added])
    n_means = len(tests_of_means)
    first_column = data.constants.shape[1] + likelihood.data.dense.shape[1]
    new = np.r_[:n_means, first_column : first_column + len(added)]
    is_old = np.ones(len(likelihood.theta) + len(new), bool)
    is_old[new] = False
    theta = np.zeros(len(is_old))
    theta[is_old] = likelihood.theta
    information, scores = likelihood.scoring(data, theta)
    if not np.isfinite(information).all():
        return [None] * n_tests

    # From here on, the model's own parameters follow the new ones.
    between = information[np.ix_(is_old, new)]
    following = invert(information[np.ix_(is_old, is_old)], likelihood.free) @ between
    left = information[np.ix_(new, new)] - between.T @ following
    scores = scores[:, new] - scores[:, is_old] @ following
    scale = np.sqrt(np.maximum(abs(information.diagonal()[new]), 1e-12 * data.weights.sum()))
    to_coef = -likelihood.to_coef @ following[: likelihood.to_coef.shape[1]]

    def inverse_among(chosen: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        directions = Spectrum.of(matrix, scale[chosen]).directions(floor=_SPANNED)
        return directions @ directions.T

    def run(test: int) -> ScoreTest | None:
        means, tested = np.flatnonzero(tests_of_means == test), n_means + np.flatnonzero(tests_of_columns == test)
        inverse_of_means = inverse_among(means, left[np.ix_(means, means)])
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
        statistic, df = float(standardised @ standardised), len(standardised)
        return ScoreTest(
            statistic,
            df,
            float(special.chdtrc(df, statistic)),
            z=step / np.where(errors > 0, errors, np.inf),
            move=to_coef[:, means] @ step_of_means + to_coef[:, tested] @ step,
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
