"""The split of a three-way network against separate fits of its halves."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skfe import BinaryChoiceFE, LinearProbabilityFE, SplitPanelJackknife
from skfe.exceptions import DataError, FormulaError, InferenceWarning, ParameterError
from tests.support import assert_same_fit

EFFECTS = "i^t + j^t + i^j"
FORMULA = f"y ~ x | {EFFECTS}"
PANEL = ("i^j", "t")

pytestmark = pytest.mark.filterwarnings("ignore:Do not trust the estimates")  # the networks are small, to be quick


def make_network(n_nodes=17, n_periods=14, slope=0.5):
    rng = np.random.default_rng(0)
    df = pd.DataFrame(np.indices((n_nodes, n_nodes, n_periods)).reshape(3, -1).T, columns=["i", "j", "t"])
    df = df.query("i != j")
    x = rng.normal(size=len(df))
    return df.assign(x=x, y=1 * (slope * x > rng.logistic(size=len(df))))


def estimates(model):
    return np.append(model.coef_, model.ape_)


def plain(df, formula=FORMULA):
    return estimates(BinaryChoiceFE(formula, bias_correction=None).fit(df))


def halves(df):
    return (df.i <= 8, df.i >= 8), (df.j <= 8, df.j >= 8), (df.t < 7, df.t >= 7)


@pytest.mark.parametrize(("effects", "panel"), [(EFFECTS, PANEL), (EFFECTS, None), ("i^j + t^i + t^j", None)])
def test_exporters_importers_and_periods_are_halved_in_turn(effects, panel):
    df = make_network()
    want = 4 * plain(df) - sum(plain(df[rows]) for both in halves(df) for rows in both) / 2
    model = SplitPanelJackknife(BinaryChoiceFE(f"y ~ x | {effects}", panel=panel)).fit(df)
    np.testing.assert_allclose(estimates(model), want, atol=1e-6)
    assert "unit i^j, time t" in str(model.summary()) and "three-way network" in str(model.summary())


def test_spj2_halves_them_at_once():
    def fit(rows):
        return LinearProbabilityFE(FORMULA).fit(rows).coef_.x

    df = make_network()
    exporters, importers, periods = halves(df)
    want = 2 * fit(df) - np.mean([fit(df[a & b & c]) for a in exporters for b in importers for c in periods])
    model = SplitPanelJackknife(LinearProbabilityFE(FORMULA), method="spj2").fit(df)
    assert model.coef_.x == pytest.approx(want, abs=1e-8)


def test_lags_are_the_full_networks():
    raw = make_network(n_periods=15).eval("t = t - 1")
    df, formula = raw.assign(before=raw.groupby(["i", "j"]).y.shift()).dropna(), f"y ~ before + x | {EFFECTS}"
    want = 4 * plain(df, formula) - sum(plain(df[rows], formula) for both in halves(df) for rows in both) / 2
    model = SplitPanelJackknife(BinaryChoiceFE(f"y ~ lag(y) + x | {EFFECTS}", panel=PANEL)).fit(raw)
    np.testing.assert_allclose(estimates(model), want, atol=1e-6)


@settings(max_examples=3)
@given(seed=st.integers(0, 1000))
def test_neither_row_order_nor_labels_in_the_same_order_matter(seed):
    df = make_network()
    labels = dict(enumerate(f"n{k:04}" for k in np.random.default_rng(seed).integers(1, 50, 17).cumsum()))
    other = df.assign(i=df.i.map(labels), j=df.j.map(labels), t=df.t + 1990).sample(frac=1, random_state=seed)
    assert_same_fit(*(SplitPanelJackknife(BinaryChoiceFE(FORMULA)).fit(rows) for rows in (other, df)))


def test_an_overshoot_is_doubted():
    with pytest.warns(InferenceWarning, match="Do not trust the estimates and intervals of 'x'"):
        model = SplitPanelJackknife(BinaryChoiceFE(FORMULA)).fit(make_network(slope=1))
    assert model.coef_.x < 1 - model.std_errors_.x and "from the analytical correction" in model.doubtful_terms_["x"]


@pytest.mark.parametrize(
    ("change", "panel", "error", "message"),
    [
        (lambda df: df.eval("j = j + 100"), None, FormulaError, "Set panel="),
        (lambda df: df.eval("pair = 100 * i + j"), ("pair", "t"), FormulaError, "Set panel="),
        (lambda df: pd.concat([df, df]), None, DataError, "Two rows have"),
        (lambda df: df.query("t == 0"), PANEL, ParameterError, "implies"),
    ],
)
def test_refusals(change, panel, error, message):
    with pytest.raises(error, match=message):
        SplitPanelJackknife(BinaryChoiceFE(FORMULA, panel=panel)).fit(change(make_network(6, 4)))
