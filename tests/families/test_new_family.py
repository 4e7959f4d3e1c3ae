"""The solver and the corrections take a family that they have never seen."""

import math

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import optimize, stats

from skfe._core.changes import Change
from skfe._core.jit import scalar
from skfe._core.problem import ColumnTraits, Problem
from skfe._families.family import EITHER_SIGN, NEGATIVE, Family, RowTerms
from skfe._numerics.corrected_fit import Options, infer
from skfe._numerics.inference.covariance import Sampling
from skfe._numerics.partial_effects.mean_covariance import Population
from skfe._numerics.solve.mle import fit_likelihood
from skfe._numerics.solve.steps import Control
from tests.support import dummies

FIXED_UNITS = Population("conditional", 1.0, False, Sampling("hessian"), units=None, dimensions=None)


@scalar
def count_terms(y, index, constants):
    mean = math.exp(index)
    return RowTerms(y * index - mean, 1.0, y - mean, mean, mean, mean, mean)


class Counts(Family):
    name = "counts"
    row_terms = staticmethod(count_terms)

    def score_signs(self, y):
        return np.where(y == 0, NEGATIVE, EITHER_SIGN).astype(np.uint8)

    def mean(self, index):
        return np.exp(index)

    def mean_derivatives(self, index):
        return np.tile(np.exp(index), (3, 1))


@scalar
def scaled_terms(y, index, constants):
    scale = constants[0]
    z = (y - index) / scale
    slope = math.tanh(z / 2)
    loglik = -abs(z) - 2 * math.log1p(math.exp(-abs(z)))
    return RowTerms(loglik, 1.0, slope / scale, (1 - slope**2) / (2 * scale**2), 1 / (3 * scale**2), 0.0, 0.0)


class LogisticErrors(Family):
    name = "logistic errors"
    row_terms = staticmethod(scaled_terms)

    def __init__(self, scale):
        self.constants = np.array([scale])

    def mean(self, index):
        return index

    def mean_derivatives(self, index):
        return np.outer([1.0, 0.0, 0.0], np.ones(len(index)))


def make_problem(draw):
    rng = np.random.default_rng(0)
    unit, time = np.indices((30, 6)).reshape(2, -1)
    x = rng.normal(size=len(unit))
    y = draw(rng, 0.5 * x + rng.normal(-1, 1, 30)[unit]).astype(float)
    codes = np.array([unit, 30 + time], np.uint32)
    slope = Change(({0: np.ones(1)},))
    problem = Problem(y, (x,), (), np.ones(len(y)), ColumnTraits((False,)), codes, (0, 30, 36), changes=(slope,))
    return problem, pd.DataFrame({"id": unit, "t": time, "x": x, "y": y})


def test_counts_equal_a_poisson_glm_and_need_no_correction():
    problem, df = make_problem(lambda rng, index: rng.poisson(np.exp(index)))
    fit = fit_likelihood(problem, Counts(), Control())
    found = infer(problem, fit, Control(), Options("abc1", 0, "hessian", "conditional"), FIXED_UNITS, [None])

    informative = df.groupby("id").y.transform("max") > 0
    used = df[informative]
    glm = sm.GLM(used.y.to_numpy(), np.c_[used.x, dummies(used, ["id", "t"])], sm.families.Poisson()).fit(tol=1e-12)
    assert not informative.all()
    np.testing.assert_array_equal(fit.separation.keep, informative)
    np.testing.assert_allclose(found.coef.values, glm.params[:1], rtol=1e-7)
    np.testing.assert_allclose(np.sqrt(found.coef.covariance.matrix[0]), glm.bse[:1], rtol=1e-6)
    np.testing.assert_allclose(found.apes[0].values, glm.params[:1] * df.y.mean(), rtol=1e-6)


def test_a_scale_reaches_the_kernels():
    problem, df = make_problem(lambda rng, index: index + rng.logistic(size=len(index)))
    X = np.c_[df.x, dummies(df, ["id", "t"])]
    for scale in (0.5, 2.0):
        best = optimize.minimize(
            lambda b, s=scale: -stats.logistic.logpdf(problem.y, X @ b, s).sum(), np.zeros(X.shape[1]), jac="3-point"
        )
        fit = fit_likelihood(problem, LogisticErrors(scale), Control())
        np.testing.assert_allclose(fit.coef, best.x[:1], atol=1e-5)
