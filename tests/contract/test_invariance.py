"""The result does not depend on how the data are written down."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from skfe import DistributionRegression, FractionalResponseFE, PoissonFE, TobitFE
from tests.contract.cases import (
    assert_same_estimates,
    cases,
    estimates,
    examples,
    fitted,
    fitted_with_weights,
    predictions,
    seeds,
    terms_of,
)
from tests.contract.frames import LABELS

scales = st.sampled_from([1e-7, 1e8, 0.03, 700.0])


@cases()
@examples(1)
@given(seeds)
def test_the_order_of_rows_and_columns(case, seed):
    df, want = fitted(case, seed)
    shuffled = df.sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed)
    model = case.fit(shuffled)
    assert_same_estimates(estimates(model), estimates(want))
    np.testing.assert_allclose(predictions(model, shuffled), predictions(want, df)[shuffled.index], atol=1e-5)


@cases()
@examples(1)
@given(seeds, st.sampled_from(["no. {:03}".format, lambda k: 10**12 + 7 * k, lambda k: k / 4 - 9]))
def test_other_labels(case, seed, label):
    df, want = fitted(case, seed)
    # The jackknives and the bootstrap take the units in the order of their labels.
    ranks = np.arange(100) if case.resamples else np.random.default_rng(seed).permutation(100)
    relabelled = df.assign(**{name: [label(k) for k in ranks[df[name]]] for name in LABELS if name in df})
    if "t" in df:
        relabelled["t"] = 5 * df.t - 3
    assert_same_estimates(estimates(case.fit(relabelled)), estimates(want))


@cases()
@examples(1)
@given(seeds)
def test_single_precision(case, seed):
    df, want = fitted(case, seed)
    assert_same_estimates(estimates(case.fit(df.astype("float32"))), estimates(want), tolerance=1e-4)


@cases()
@examples(1)
@given(seeds)
def test_nullable_types(case, seed):
    df, want = fitted(case, seed)
    for backend in ("numpy_nullable", "pyarrow"):
        assert_same_estimates(estimates(case.fit(df.convert_dtypes(dtype_backend=backend))), estimates(want))


@cases()
@examples(2)
@given(seeds, scales, st.sampled_from([-1, 1]), st.sampled_from([1e4, -30, 0]))
def test_a_rescaled_and_shifted_regressor(case, seed, scale, sign, shift):
    df, want = fitted(case, seed)
    got = estimates(case.fit(df.assign(x=sign * scale * (df.x + shift))))
    got.loc[terms_of(got) == "x"] *= [sign * scale, scale]
    assert_same_estimates(got, estimates(want))


def counts_weights_as_rows(case, model):
    """As docs/method.md says of these covariances and corrections. Those of means alone measure the variance."""
    is_analytical = (model.bias_correction_ or "").startswith("abc")
    assumes_variance = not isinstance(case.inner, PoissonFE | FractionalResponseFE)
    is_model_based = case.inner.vcov in ("hessian", "opg") and case.inner.cluster is None
    return is_model_based or (is_analytical and assumes_variance)


@cases()
@examples(1)
@given(seeds, st.sampled_from([1000, 3]))
def test_rescaled_weights(case, seed, scale):
    df, want = fitted_with_weights(case, seed)
    got = case.fit(df, scale * df.w)
    np.testing.assert_allclose(got.mle_coef_, want.mle_coef_, atol=1e-6)
    if not counts_weights_as_rows(case, want):
        assert_same_estimates(estimates(got), estimates(want))


@cases(lambda case: case.outcome in ("count", "amount", "capped amount", "continuous"))
@examples(3)
@given(seeds, scales)
def test_a_rescaled_outcome(case, seed, scale):
    df, want = fitted(case, seed)
    limits = {name: scale * limit for name in ("left", "right") if (limit := getattr(case.inner, name, None))}
    got = estimates(case.fit(df.assign(y=scale * df.y), **limits))
    power = np.where(terms_of(got) == "lag(y)", -1, 0)
    if not isinstance(case.estimator, DistributionRegression):
        power += isinstance(case.inner, TobitFE) | (got.index.get_level_values("kind") == "ape")
    assert_same_estimates(got.div(scale**power, axis=0), estimates(want))


@cases(
    lambda case: (
        case.outcome in ("binary", "share")
        and case.layout != "matched sets"
        and getattr(case.inner, "link", None) != "cloglog"
        and not hasattr(case.estimator, "n_draws")
        and not case.differences  # whose grid is placed after a zero, and whose draws change
    )
)
@examples(1)
@given(seeds)
def test_a_flipped_outcome(case, seed):
    df, want = fitted(case, seed)
    got = estimates(case.fit(df.assign(y=1 - df.y)))
    got.loc[terms_of(got) != "lag(y)", "estimate"] *= -1
    assert_same_estimates(got, estimates(want))
