"""Rows that carry no information change no coefficient, standard error or count of clusters."""

import re

import numpy as np
import pandas as pd
from hypothesis import given

from skfe import CorrelatedRandomEffects, DistributionRegression, LinearProbabilityFE, TobitFE
from tests.contract.cases import assert_same_estimates, cases, estimates, examples, fitted, fitted_with_weights, seeds
from tests.contract.frames import BOUNDS, with_new_units
from tests.contract.summaries import read_summary


def cluster_counts(model):
    return re.findall(r"\d[\d,]*", read_summary(model).facts["Standard errors"])


def with_ordinary_units(case, df):
    """Three more units, and a mask of their rows."""
    larger = with_new_units(df, case.layout, df.y[:3].tolist(), n_rows=None)
    is_new = larger.index >= len(df)
    larger.loc[is_new, "y"] = np.resize(df.y, is_new.sum())
    return larger, is_new


def assert_same_coefficients(case, got, want):
    """Not the partial effects, which are averages over all complete rows."""
    np.testing.assert_allclose(got.mle_coef_, want.mle_coef_, atol=1e-6)
    if not case.resamples:  # whose parts and draws are defined on the complete rows
        assert_same_estimates(estimates(got, ["coef"]), estimates(want, ["coef"]))
    assert cluster_counts(got) == cluster_counts(want)


def has_unit_effects(case):
    """Random effects, the pilot of differencing included, learn from every unit, and quantiles from every outcome."""
    has_quantiles = isinstance(case.estimator, DistributionRegression) and np.isscalar(case.estimator.thresholds)
    if case.is_staggered:
        return case.estimator.effects == "unit"
    return not isinstance(case.inner, CorrelatedRandomEffects) and not case.differences and not has_quantiles


@cases()
@examples(1)
@given(seeds)
def test_rows_with_missing_values(case, seed):
    df, want = fitted(case, seed)
    larger, is_new = with_ordinary_units(case, df)
    holes = np.random.default_rng(seed).choice(["y", "x", "d"], len(larger))
    larger = larger.assign(**{name: larger[name].mask(is_new & (holes == name)) for name in "yxd"})
    model = case.fit(pd.concat([larger, df[:0].reindex([-1])]))
    assert_same_estimates(estimates(model), estimates(want))
    assert (model.n_obs_, cluster_counts(model)) == (want.n_obs_, cluster_counts(want))


@cases()
@examples(1)
@given(seeds)
def test_rows_without_weight(case, seed):
    df, want = fitted_with_weights(case, seed)
    larger, is_new = with_ordinary_units(case, df)
    model = case.fit(larger, larger.w.mask(is_new, 0))
    assert_same_estimates(estimates(model), estimates(want))
    assert (model.n_obs_, cluster_counts(model)) == (want.n_obs_, cluster_counts(want))


@cases(lambda case: has_unit_effects(case) and not isinstance(case.inner, TobitFE))
@examples(1)
@given(seeds)
def test_singletons(case, seed):
    """A tobit's likelihood, as in other programs, counts an uncensored singleton's residual of zero towards σ."""
    df, want = fitted(case, seed)
    outcomes = df.y.sample(8, random_state=seed).tolist()
    model = case.fit(with_new_units(df, case.layout, outcomes, n_rows=1 + case.is_dynamic))
    assert_same_coefficients(case, model, want)


@cases(lambda case: has_unit_effects(case) and not isinstance(case.inner, LinearProbabilityFE))
@examples(1)
@given(seeds)
def test_perfectly_classified_units(case, seed):
    df, want = fitted(case, seed)
    model = case.fit(with_new_units(df, case.layout, 3 * BOUNDS[case.outcome], n_rows=None))
    assert model.n_obs_ > want.n_obs_ and np.array_equal(model.n_obs_used_, want.n_obs_used_)
    assert_same_coefficients(case, model, want)
