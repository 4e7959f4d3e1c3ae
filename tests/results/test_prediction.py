"""The rules of prediction and simulation, worked by hand from the fitted attributes."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import expit, logit

from skfe import BinaryChoiceFE, LinearProbabilityFE
from skfe._results.predict.unseen_levels import sum_of_draws
from skfe.exceptions import DataError, PredictionWarning
from tests.support import DYNAMIC, DYNAMIC_BINARY, GLM_LINKS, STATIC, fitted_index, lagged, make_panel


def plain(*args, **params):
    """These tests hold the fitted effects as they are. test_shrinkage.py has the default's."""
    return BinaryChoiceFE(*args, shrink_effects=False, **params)


@pytest.fixture
def movers():
    return make_panel().groupby("id").filter(lambda unit: 0 < unit.y[1:].mean() < 1).reset_index(drop=True)


def chance(model, df):
    return model.predict_proba(df)[:, 1]


@pytest.mark.parametrize("link", GLM_LINKS)
def test_known_levels(link, movers):
    model = plain(STATIC, link=link).fit(movers)
    want = GLM_LINKS[link].inverse(fitted_index(model, movers, ["x", "d"]))
    np.testing.assert_allclose(model.predict_proba(movers), np.column_stack([1 - want, want]), atol=1e-12)
    np.testing.assert_array_equal(model.predict(movers), want > 0.5)
    np.testing.assert_allclose(expit(model.decision_function(movers)), want)
    assert np.isfinite(model.decision_function(movers.assign(x=movers.x * 100))).all()


@pytest.mark.parametrize("link", GLM_LINKS)
def test_an_infinite_level_gets_the_penalised_estimate(link, panel):
    panel.loc[panel.id == 7, "y"] = 1
    model, F = plain(STATIC, link=link).fit(panel), GLM_LINKS[link]
    unit = panel[panel.id == 7]
    rest = unit[["x", "d"]].to_numpy() @ model.coef_ + model.fixed_effects_["t"].to_numpy()

    def penalised(effect):
        p, f = F.inverse(rest + effect), F.inverse_deriv(rest + effect)
        return -np.log(p).sum() - np.log(np.sum(f**2 / np.maximum(p * (1 - p), 1e-16))) / 2

    best = minimize_scalar(penalised, bounds=(0, 15 if link in ("logit", "cauchit") else 4), options={"xatol": 1e-9}).x
    assert model.fixed_effects_["id"][7] == np.inf
    np.testing.assert_allclose(chance(model, unit), F.inverse(rest + best), atol=1e-6)


def test_unseen_levels(movers):
    model = plain(STATIC).fit(movers)
    units, periods = (levels.to_numpy() for levels in model.fixed_effects_.values())
    new = pd.DataFrame({"id": [999, movers.id[0], 999, movers.id[0]], "t": [2000, 2050, 2050, 2000], "x": 1.0, "d": 0})
    effects = units + periods[0], units[0] + periods, np.add.outer(units, periods), units[0] + periods[0]
    want = [expit(model.coef_.x + sums).mean() for sums in effects]
    np.testing.assert_allclose(chance(model, new), want, atol=1e-8)
    np.testing.assert_allclose(model.decision_function(new), logit(want), atol=1e-7)
    np.testing.assert_allclose(chance(model.set_params(handle_unknown="nan"), new), [np.nan] * 3 + want[3:])
    with pytest.raises(DataError, match="'id' has levels that the fit has not seen: 999"):
        model.set_params(handle_unknown="error").predict(new)


def test_the_linear_model_uses_the_mean_effect(panel):
    model = LinearProbabilityFE(STATIC).fit(panel)
    assert model.predict(panel[:1].assign(id=999))[0] == pytest.approx(
        model.predict(panel[:1].merge(panel.id.drop_duplicates(), how="cross", suffixes=("_", ""))).mean()
    )


def test_many_levels_are_averaged_accurately():
    rng = np.random.default_rng(0)
    units, periods = rng.standard_t(3, 20_000), rng.normal(size=30)
    nodes, masses = sum_of_draws([units, periods])
    assert len(nodes) < 3000
    for F in (GLM_LINKS["probit"].inverse, GLM_LINKS["cauchit"].inverse):
        assert masses @ F(nodes + 0.7) == pytest.approx(F(np.add.outer(units, periods) + 0.7).mean(), abs=1e-8)


@pytest.mark.parametrize("link", GLM_LINKS)
def test_many_unseen_rows_get_what_a_few_would(link, movers):
    model = plain(STATIC, link=link, bias_correction=None).fit(movers)
    x = np.append(np.linspace(-40, 40, 6000), np.nan)
    rows = movers.iloc[np.zeros(len(x), int)].assign(id=-1, x=x)
    with warnings.catch_warnings(action="ignore", category=PredictionWarning):
        together = model.predict_proba(rows)
        apart = np.vstack([model.predict_proba(rows[first : first + 1000]) for first in range(0, len(x), 1000)])
    np.testing.assert_allclose(together, apart, rtol=0, atol=1e-8)


def test_the_first_prediction_does_not_read_the_training_frame(panel):
    expected = plain(STATIC).fit(panel).predict_proba(panel)
    training = panel.astype({"y": float})
    model = plain(STATIC).fit(training)
    assert not model.sample_mask_.all()
    training.loc[:, ["x", "y"]] = 0.0
    np.testing.assert_array_equal(model.predict_proba(panel), expected)


def test_lags_come_from_the_rows_then_the_history(movers):
    model = plain("y ~ lag(y) + lag(x) + d | id + t").fit(movers)
    changed = movers.assign(y=1 - movers.y, x=movers.z)
    rows = changed[changed.t >= 2005]
    source = pd.concat([movers[movers.t < 2005], rows]).sort_index()
    by_hand = source.assign(ly=lagged(source, "y"), lx=lagged(source, "x")).loc[rows.index]
    np.testing.assert_allclose(chance(model, rows), expit(fitted_index(model, by_hand, ["ly", "lx", "d"])))
    later = movers[movers.t > 2000]
    np.testing.assert_allclose(chance(model, later.drop(columns=["x", "y"])), chance(model, later))


def test_unknown_lagged_outcomes_are_integrated_out(movers):
    model = plain("y ~ lag(y) * x | id", panel=("id", "t")).fit(movers)
    (rho, beta, cross), effects = model.coef_, model.fixed_effects_["id"]
    unit = movers[movers.id == movers.id[0]]

    def step(lag, x, effect=effects.iloc[0]):
        return np.mean(lag * expit(rho + (beta + cross) * x + effect) + (1 - lag) * expit(beta * x + effect))

    future = pd.DataFrame(
        {"id": [unit.id[0]] * 4 + [999], "t": [2013, 2012, 2014, 2020, 2005], "x": [0.5, 1, -1, 2, 1]}
    )
    first = step(unit.y.iloc[-1], 1)
    second = step(first, 0.5)
    want = [second, first, step(second, -1), step(unit.y.mean(), 2), step(movers.y.mean(), 1, effects.to_numpy())]
    np.testing.assert_allclose(chance(model, future), want)
    assert chance(model, movers)[0] == pytest.approx(step(unit.y.mean(), unit.x[0]))


@pytest.mark.parametrize("name", DYNAMIC_BINARY)
def test_one_row_alone_gets_what_it_gets_in_the_frame(name):
    df = make_panel(100)
    model = DYNAMIC_BINARY[name]("y ~ lag(y) + bs(x, df=4) + I(z - z.mean()) + g | id + t").fit(df)
    predict = getattr(model, "predict_proba", model.predict)
    np.testing.assert_allclose(np.concatenate([predict(df[i : i + 1]) for i in range(14)]), predict(df)[:14])
    assert len(predict(df[:0])) == 0 and np.isfinite(predict(df.assign(x=df.x * 3))).all()


def test_a_forecast_uses_no_outcome_of_its_own_period_or_later(panel):
    model = plain("y ~ lag(y) + lag(y, 2) + x | id + t").fit(panel[panel.t < 2008])
    test = panel[panel.t >= 2008]
    before, after = chance(model, test), chance(model, test.assign(y=test.y.where(test.t < 2010, 1 - test.y)))
    np.testing.assert_array_equal(after[test.t <= 2010], before[test.t <= 2010])
    assert (after != before)[test.t == 2011].all()


@pytest.mark.parametrize("labels", [[0, 1], ["no", "yes"]])
def test_a_missing_regressor_gives_nan_and_one_warning(panel, labels):
    panel["y"] = np.take(labels, panel.y)
    model, holes = plain(DYNAMIC).fit(panel), panel.assign(x=panel.x.mask(panel.index % 100 == 5))
    with pytest.warns(PredictionWarning, match="'x'.* 8 rows") as caught:
        got = model.predict_proba(holes)
    assert len(caught) == 1
    np.testing.assert_allclose(got, np.where(holes[["x"]].isna(), np.nan, model.predict_proba(panel)))
    with pytest.warns(PredictionWarning):
        np.testing.assert_array_equal(pd.isna(model.predict(holes)), holes.x.isna())
        assert model.score(holes) == pytest.approx((model.predict(panel) == panel.y)[holes.x.notna()].mean())


def test_duplicate_rows_give_no_lag(panel):
    model = plain(DYNAMIC).fit(panel)
    with pytest.warns(PredictionWarning, match="Two rows have id = 1 and t = 2000"):
        got = chance(model, pd.concat([panel.assign(y=0), panel.assign(y=1)]))
    np.testing.assert_allclose(got, np.tile(chance(model, panel), 2))


def test_simulation_follows_the_model_period_by_period():
    df = make_panel(3000, 10, rho=1.5)
    model = plain(DYNAMIC).fit(df)
    simulated = df.assign(y=model.simulate(df, random_state=0))
    np.testing.assert_array_equal(simulated.y[df.t == 2000], df.y[df.t == 2000])
    residual = (simulated.y - chance(model, simulated))[df.t > 2000]
    for by in (lagged(simulated, "y"), lagged(df, "y"), df.y, df.d):
        groups = residual.groupby(pd.Series(by))
        assert abs(groups.mean() / groups.sem()).max() < 3.5
    np.testing.assert_array_equal(model.simulate(df.drop(columns="y"), random_state=0), simulated.y)
    assert (model.simulate(df, random_state=1) != simulated.y).mean() > 0.1


def test_simulating_the_future_and_new_units(panel):
    panel["y"] = panel.y.map({0: "no", 1: "yes"})
    model = plain(DYNAMIC).fit(panel)
    future = panel.drop(columns="y").assign(t=panel.t + 12, id=panel.id + 30)
    draws = np.mean([model.simulate(future, random_state=seed) == "yes" for seed in range(100)], axis=0)
    assert draws.mean() == pytest.approx(chance(model, future).mean(), abs=0.015)
    assert np.corrcoef(draws, chance(model, future))[0, 1] > 0.9
