"""Seeded property-based tests of formulas, on tiny panels and as random text. tests/contract has those of the data."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skfe import BinaryChoiceFE
from skfe.exceptions import DataError, FormulaError, ParameterError, SkfeWarning
from tests.support import DYNAMIC_BINARY, SHORT_PANEL, make_panel, recorded

seeds = st.integers(0, 10**6)


def assert_result_or_refusal(model, df, refusals):
    """`refusals` maps the errors that this input may earn to the words that they must have."""
    with recorded() as caught:
        try:
            model.fit(df)
        except tuple(refusals) as error:
            assert re.search(refusals[type(error)], str(error)), error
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
        except DataError as error:  # a category that only the incomplete rows have
            assert model.n_obs_ < len(df) and "has the value" in str(error), error
    assert all(issubclass(w.category, SkfeWarning) for w in caught), [str(w.message) for w in caught]


@pytest.mark.slow
@settings(max_examples=250)
@given(
    seeds,
    st.sampled_from(list(DYNAMIC_BINARY)),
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
    causes = ["No row is complete", "only one class"]
    if name != "linear":
        causes += ["complete rows are perfectly classified", "never changes"]
    if name == "bootstrap":
        causes += ["cannot be bootstrapped", "bootstrap draws failed"]
    if name == "jackknife":
        causes += ["jackknife needs"]
    if name == "linear" and params["vcov"] == "hessian":
        causes += ["needs more rows"]
    refusals = {DataError: "|".join(causes)}
    if name == "jackknife" and effects in ("", "| id + t + g"):
        refusals[ParameterError] = "one or two effects"
    if name == "conditional" and "lag(y)" in terms and params["vcov"] == "hessian":
        refusals[ParameterError] = "two steps"
    assert_result_or_refusal(DYNAMIC_BINARY[name](f"y ~ {terms} {effects}", **params), df, refusals)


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


@pytest.mark.slow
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
    """Most of it is nonsense. The data is sound, so it may be blamed only for what the formula makes of it."""
    made_by_formula = "The outcome .* has|No row is complete|perfectly classified|is infinite"
    assert_result_or_refusal(BinaryChoiceFE(formula), make_panel(12, 8), {FormulaError: "", DataError: made_by_formula})


variables = st.sampled_from(
    ["x", "z", "log(z)", "lag(x)", "diff(z)", "scale(x)", "I(x**2)", "d", "g", "C(w)", "lag(y)"]
)
products = st.builds(str.join, st.sampled_from([":", " * "]), st.lists(variables, min_size=1, max_size=2, unique=True))


@given(st.lists(products, min_size=1, max_size=3).map(" + ".join))
def test_a_well_formed_formula_is_never_refused(terms):
    assert_result_or_refusal(BinaryChoiceFE(f"y ~ {terms} | id + t"), make_panel(), refusals={})
