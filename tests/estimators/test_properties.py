"""Seeded property-based tests: what must not change, and what may never happen."""

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from skfe import BinaryChoiceFE
from skfe.exceptions import SkfeError, SkfeWarning
from tests.support import DYNAMIC, EVERY_ESTIMATOR, SHORT_PANEL, assert_same_fit, make_panel, recorded

seeds = st.integers(0, 10**6)
concave_links = st.sampled_from(["logit", "probit", "cloglog"])


def unbalanced(seed):
    return make_panel(40, 14, seed).sample(frac=0.9, random_state=seed).sort_index()


def fit(df, link):
    return BinaryChoiceFE(DYNAMIC, link=link).fit(df)


@given(seeds, concave_links)
def test_row_order_and_unit_labels(seed, link):
    df = unbalanced(seed)
    labels = np.random.default_rng(seed).permutation(100).astype(str)
    assert_same_fit(fit(df.assign(id=labels[df.id]).sample(frac=1, random_state=seed), link), fit(df, link))


@given(seeds, concave_links, st.floats(-9, 9), st.sampled_from([-1, 1]), st.floats(-1e4, 1e4))
def test_rescaled_regressor(seed, link, exponent, sign, shift):
    df, scale = unbalanced(seed), sign * 10**exponent
    moved, want = fit(df.assign(x=(df.x + shift) * scale), link), fit(df, link)
    np.testing.assert_allclose(moved.coef_ * [1, scale, 1], want.coef_, atol=1e-6)
    np.testing.assert_allclose(moved.ape_std_errors_ * [1, abs(scale), 1], want.ape_std_errors_, rtol=1e-6)


@given(seeds, st.sampled_from(["logit", "probit"]))
def test_flipped_outcome(seed, link):
    df = unbalanced(seed)
    flipped, want = fit(df.assign(y=1 - df.y), link), fit(df, link)
    np.testing.assert_allclose(flipped.coef_ * [1, -1, -1], want.coef_, atol=1e-6)
    np.testing.assert_allclose(flipped.ape_ * [1, -1, -1], want.ape_, atol=1e-6)
    np.testing.assert_allclose(flipped.predict_proba(df.assign(y=1 - df.y)), want.predict_proba(df)[:, ::-1], atol=1e-6)


@given(seeds, concave_links, st.integers(1, 20))
def test_added_constant_units(seed, link, count):
    df = unbalanced(seed)
    extra = df[df.id <= count].assign(id=lambda rows: -rows.id, y=lambda rows: rows.id % 2)
    larger, want = (BinaryChoiceFE(DYNAMIC, link=link, bandwidth=1).fit(rows) for rows in (pd.concat([df, extra]), df))
    np.testing.assert_allclose(larger.coef_, want.coef_, atol=1e-6)
    np.testing.assert_allclose(larger.vcov_, want.vcov_, atol=1e-6)


def assert_result_or_own_error(model, df):
    with recorded() as caught:
        try:
            model.fit(df)
        except SkfeError:
            return
        warned = bool(caught)
        str(model.summary())
        errors = np.append(model.std_errors_, model.ape_std_errors_)
        if any("came out as zero or less" in str(w.message) for w in caught):
            errors = errors[~np.isnan(errors)]
        numbers = np.concatenate([model.coef_, model.ape_, errors])
        assert not (errors <= 0).any()
        assert np.isfinite(numbers).all() or (warned and "subpanel_coef_" in vars(model))
        assert model.converged_ or warned
        try:
            assert not pd.isna(model.predict(df)[model.sample_mask_]).any()
        except SkfeError:  # such as a category that only the incomplete rows have
            assert model.n_obs_ < len(df)
    assert all(issubclass(w.category, SkfeWarning) for w in caught), [str(w.message) for w in caught]


@settings(max_examples=500)
@given(
    seeds,
    st.sampled_from(list(EVERY_ESTIMATOR)),
    st.sampled_from(["x", "lag(y) + x", "1", "x * d", "g + lag(x)", "x + I(x**2) + offset(z)"]),
    st.sampled_from(["", "| id", "| id + t", "| id + t + g"]),
    st.sampled_from(["logit", "probit", "cloglog", "cauchit"]),
    st.sampled_from(["auto", "auto", "abc2", "abc4"]),
)
def test_tiny_panels(seed, name, terms, effects, link, correction):
    rng = np.random.default_rng(seed)
    df = make_panel(rng.integers(1, 7), rng.integers(1, 8), seed).sample(frac=rng.choice([0.8, 1]), random_state=seed)
    df["x"] = (df.x * 10.0 ** rng.integers(-3, 4)).round(rng.choice([0, 9])).mask(rng.random(len(df)) < 0.05)
    params = {"vcov": rng.choice(["hessian", "robust", "cluster"]), "panel": ("id", "t")}
    if name in SHORT_PANEL:
        params["vcov"] = params["vcov"].replace("robust", "cluster")
        params |= {"link": link, "max_iter": 40} if name == "random" else {}
    elif name != "linear":
        params |= {"link": link, "bias_correction": "auto" if name == "jackknife" else correction, "max_iter": 40}
    assert_result_or_own_error(EVERY_ESTIMATOR[name](f"y ~ {terms} {effects}", **params), df)


TOKENS = (
    "y x z d g id t 0 1 2 . + - * / : ^ ** | ~ ( ) ( ) , ` ' { } [ ] = > "
    "lag( lead( diff( C( I( log( bs( poly( offset( np."
)
atoms = st.sampled_from(["x", "z", "d", "g", "y", "t", "1", "0", "2", "'a'", "."])
expressions = st.recursive(
    atoms,
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from(["+", "-", "*", ":", "/", "**", ">", ",", "&"]), inner),
        st.builds(
            "{}({})".format,
            st.sampled_from(["", "lag", "diff", "C", "I", "log", "scale", "poly", "bs", "offset"]),
            inner,
        ),
    ),
    max_leaves=5,
)


@settings(max_examples=600)
@given(
    st.one_of(
        st.text(max_size=12),
        st.lists(st.sampled_from(TOKENS.split()), max_size=9).map(lambda tokens: "y ~ " + " ".join(tokens)),
        expressions.map("y ~ {} | id + t".format),
        expressions.map("{} ~ x | id + t".format),
    )
)
def test_random_formula_text(formula):
    assert_result_or_own_error(BinaryChoiceFE(formula), make_panel(12, 8))
