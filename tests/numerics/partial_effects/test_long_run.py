"""Long-run effects, against the paper's formulas with numerical derivatives."""

import numpy as np
import pandas as pd
import pytest

from skfe import BinaryChoiceFE, CorrelatedRandomEffects, LinearProbabilityFE, SplitPanelJackknife
from skfe.exceptions import DataError, FormulaError, InferenceWarning
from tests.numerics.inference.plain import Plain, derivative
from tests.support import DYNAMIC, DYNAMIC_BINARY, GLM_LINKS, STATIC, lagged, make_panel

PROBABILITY = "long-run probability"


def settled(link, beta, rest, x, d):
    """Where the chain ends up, for y ~ lag(y) + x + d + lag(y):x."""
    after_zero = link.inverse(rest + beta[1] * x + beta[2] * d)
    after_event = link.inverse(rest + beta[0] + (beta[1] + beta[3]) * x + beta[2] * d)
    return after_zero / (1 - after_event + after_zero)


@pytest.mark.parametrize("link", GLM_LINKS)
def test_values_and_errors(link):
    df = make_panel(40, 14)
    df.loc[df.id <= 2, "y"] = 1
    df.loc[df.id == 3, "y"] = 0
    model = BinaryChoiceFE("y ~ lag(y) + x + d + lag(y):x | id + t", link=link).fit(df)
    table = model.long_run_effects(df)
    df = df.assign(lag=lagged(df, "y"), used=model.sample_mask_).eval("lag_x = lag * x").dropna()
    used = df[df.used]
    plain = Plain(used, ["lag", "x", "d", "lag_x"], ["id", "t"], link, model.coef_, model.bandwidth_)
    x, d = used.x.to_numpy(), used.d.to_numpy()

    def delta(beta, rest):
        def at(x, d):
            return settled(plain.link, beta, rest, x, d)

        return np.column_stack([derivative(lambda v: at(v, d), x), at(x, 1) - at(x, 0), at(x, d)])

    _, bias, deltas, gammas = plain.ape(delta, len(df))
    all_deltas, all_gammas = np.outer(df.y, [0.0, 0.0, 1.0]), np.zeros((len(df), 3))
    all_deltas[df.used], all_gammas[df.used] = deltas, gammas
    centred = pd.DataFrame(all_deltas - all_deltas.mean(axis=0), df.index)
    variance = (all_gammas**2).sum(axis=0) - (centred**2).sum()
    variance += (centred.groupby(df.id).sum() ** 2).sum() + (centred.groupby(df.t).sum() ** 2).sum()
    variance += 2 * ((centred.groupby(df.id).cumsum() - centred) * all_gammas).sum()
    variance[2] = ((centred + all_gammas).groupby(df.id).sum() ** 2).sum()[2]  # a level samples whole units

    assert list(table.index) == ["x", "d", PROBABILITY]
    np.testing.assert_allclose(table.estimate, all_deltas.mean(axis=0) - bias, rtol=1e-4)
    np.testing.assert_allclose(table.std_error, np.sqrt(variance) / len(df), rtol=1e-4)


@pytest.mark.parametrize("name", [name for name in DYNAMIC_BINARY if name != "linear"])
def test_subgroups_average_to_the_whole_and_persistence_magnifies(name):
    df = make_panel(80, 16, rho=1.5)
    model = DYNAMIC_BINARY[name]("y ~ lag(y) + x + g | id + t").fit(df)
    whole, parts = model.long_run_effects(df), model.long_run_effects(df, by="d")
    assert list(whole.index) == ["x", "g[T.b]", "g[T.c]", PROBABILITY]
    assert 1.1 * model.ape_["x"] < whole.estimate["x"] < 2 * model.ape_["x"]
    assert whole.estimate[PROBABILITY] == pytest.approx(df.y.mean(), abs=0.04)
    if name not in ("jackknife", "bootstrap"):  # which do not combine linearly
        average = (parts.estimate * parts.n_obs).groupby("term").sum() / model.n_obs_
        np.testing.assert_allclose(average[whole.index], whole.estimate)


def test_the_jackknife_combines_the_halves():
    df = make_panel(60, 13, rho=1)
    df.loc[df.id <= 4, "y"] = 1

    def mle(rows):
        model = BinaryChoiceFE("y ~ lag(y) + x | id", panel=("id", "t"), bias_correction=None)
        return model.fit(rows).long_run_effects(rows).estimate

    model = SplitPanelJackknife(BinaryChoiceFE("y ~ lag(y) + x | id", panel=("id", "t"))).fit(df)
    want = 2 * mle(df) - (mle(df[df.t <= 2006]) + mle(df[df.t >= 2006])) / 2
    np.testing.assert_allclose(model.long_run_effects(df).estimate, want, rtol=1e-6)


def test_a_lag_of_no_weight_gives_the_partial_effects(panel):
    model = CorrelatedRandomEffects("y ~ x + d + offset(1e-9 * lag(y)) | id + t").fit(panel)
    table = model.long_run_effects(panel).drop(index=PROBABILITY)
    np.testing.assert_allclose(table.estimate, model.ape_[table.index], rtol=1e-6)
    np.testing.assert_allclose(table.std_error, model.ape_std_errors_[table.index], rtol=1e-6)


def test_a_doubtful_lag_makes_them_doubtful():
    df = make_panel(600, 6, rho=1.5)
    with pytest.warns(InferenceWarning, match=r"'lag\(y\)'.*what builds on them\.$"):
        BinaryChoiceFE(DYNAMIC).fit(df).long_run_effects(df)


def test_models_that_have_none(panel):
    for formula in (STATIC, "y ~ lag(y) + lag(y, 3) + x | id + t"):
        with pytest.raises(FormulaError, match="need one lag of the outcome"):
            BinaryChoiceFE(formula).fit(panel).long_run_effects(panel)
    with pytest.raises(DataError, match="need the estimation data"):
        BinaryChoiceFE(DYNAMIC).fit(panel).long_run_effects(panel[panel.id > 9])
    assert not hasattr(LinearProbabilityFE(), "long_run_effects")
