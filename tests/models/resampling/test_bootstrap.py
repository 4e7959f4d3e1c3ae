import numpy as np
import pytest

from skfe import BinaryChoiceFE, ParametricBootstrap
from skfe.datasets import make_dynamic_panel
from skfe.exceptions import ConvergenceWarning, DataError, InferenceWarning
from tests.support import DYNAMIC, make_panel


@pytest.mark.parametrize("correction", ["auto", "abc1"])
@pytest.mark.parametrize("kind", ["coef", "ape"])
def test_estimate_and_basic_interval_follow_from_the_draws(panel, correction, kind):
    model = ParametricBootstrap(BinaryChoiceFE(DYNAMIC, bias_correction=correction), n_draws=30, random_state=0).fit(
        panel
    )
    original = BinaryChoiceFE(DYNAMIC, bias_correction=None if correction == "auto" else correction).fit(panel)
    draws, twice, table = (
        getattr(model, f"{kind}_draws_"),
        2 * original.tidy(kind).estimate,
        model.tidy(kind, alpha=0.2),
    )
    np.testing.assert_allclose(table.estimate, twice - draws.median())
    np.testing.assert_allclose(table.std_error, draws.std())
    np.testing.assert_allclose(table[["conf_low", "conf_high"]].T, twice - draws.quantile([0.9, 0.1]))
    assert len(draws) == 30 and model.n_failed_ == 0


def test_draws_are_refits_on_outcomes_simulated_by_hand():
    """With an interaction, whose column and partial effects must follow the simulated lag."""
    df, formula = make_panel(150, 9, rho=1.2), "y ~ lag(y) * x | id"
    estimator = BinaryChoiceFE(formula, panel=("id", "t"), bias_correction=None).fit(df)
    (rho, beta, cross), effects = estimator.coef_, estimator.fixed_effects_["id"].to_numpy()
    rng, x, y, by_hand = (
        np.random.default_rng(0),
        df.x.to_numpy().reshape(150, 9),
        df.y.to_numpy().reshape(150, 9).copy(),
        [],
    )
    for _ in range(150):
        for t in range(1, 9):
            y[:, t] = (rho + cross * x[:, t]) * y[:, t - 1] + beta * x[:, t] + effects > rng.logistic(size=150)
        refit = BinaryChoiceFE(**estimator.get_params()).fit(df.assign(y=y.ravel()))
        by_hand.append([*refit.coef_, *refit.ape_])
    model = ParametricBootstrap(estimator, n_draws=150, random_state=0).fit(df)
    draws, spread = np.hstack([model.coef_draws_, model.ape_draws_]), np.std(by_hand, axis=0)
    assert abs((draws.mean(axis=0) - np.mean(by_hand, axis=0)) / spread).max() < 3.5 * np.sqrt(2 / 150)
    np.testing.assert_allclose(draws.std(axis=0), spread, rtol=3.5 / np.sqrt(150))


def test_it_removes_the_bias():
    estimator = BinaryChoiceFE("y ~ lag(y) + x | id + time", link="probit")
    model = ParametricBootstrap(estimator, n_draws=15, random_state=0).fit(make_dynamic_panel(2000, random_state=0))
    assert model.mle_coef_["lag(y)"] < 0.35
    np.testing.assert_allclose(model.coef_, [0.5, 1], atol=0.06)


def test_failed_draws_are_counted_and_reported(panel):
    rare = np.append(panel.index[panel.y == 1][:1], panel.index[panel.y == 0][:2])
    with pytest.warns(ConvergenceWarning, match="of 20 bootstrap draws failed"):
        model = ParametricBootstrap(BinaryChoiceFE("y ~ x + rare | t"), n_draws=20, random_state=0)
        model.fit(panel.assign(rare=panel.index.isin(rare)))
    assert model.n_failed_ == 20 - len(model.coef_draws_) > 0
    assert f"20 draws, {model.n_failed_} failed" in str(model.summary())


def test_a_separated_fit_is_refused(panel):
    with pytest.raises(DataError, match="separate"):
        ParametricBootstrap(BinaryChoiceFE("y ~ v | id")).fit(panel.assign(v=panel.y * panel.z))


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["y ~ x * d | id", "y ~ lag(y) + x | id"])
def test_count_weights_are_repeated_rows(formula):
    df = make_panel(40, 10).eval("copies = 2 + id % 4")
    repeated = df.loc[df.index.repeat(df.copies)]
    repeated = repeated.assign(copy=repeated.groupby(["id", "t"]).cumcount())

    def bootstrap(data, unit, weights=None):
        estimator = BinaryChoiceFE(formula, panel=(unit, "t"))
        return ParametricBootstrap(estimator, n_draws=120, random_state=0).fit(data, sample_weight=weights)

    got, want = bootstrap(df, "id", df.copies), bootstrap(repeated, "id^copy")
    for kind in ("coef", "ape"):
        own, other = got.tidy(kind), want.tidy(kind)
        np.testing.assert_allclose(own.std_error, other.std_error, rtol=3.5 / np.sqrt(120))
        assert (abs(own.estimate - other.estimate) / other.std_error).max() < 3.5 * 1.25 * np.sqrt(2 / 120)


@pytest.mark.parametrize(
    ("params", "weights", "message"),
    [({"cluster": "id"}, None, "clusters"), ({"vcov": "robust"}, None, "robust"), ({}, "z", "whole numbers")],
)
def test_what_the_draws_ignore_is_reported(panel, params, weights, message):
    model = ParametricBootstrap(BinaryChoiceFE(DYNAMIC, **params), n_draws=3, random_state=0)
    with pytest.warns(InferenceWarning, match=message):
        model.fit(panel, sample_weight=panel.get(weights))
