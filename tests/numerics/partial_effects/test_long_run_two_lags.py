"""Long-run effects with two lags, against the four-state chain solved row by row, with numerical derivatives."""

import numpy as np
import pytest

from skfe import BinaryChoiceFE, CorrelatedRandomEffects, SplitPanelJackknife
from tests.numerics.inference.plain import Plain, derivative
from tests.support import lagged, make_panel

PROBABILITY = "long-run probability"
TERMS = ["lag(y)", "lag(y, 2)", "x", "d", "lag(y):x", "lag(y, 2):d"]


def settled(link, beta, rest, x, d):
    states = [(latest, older) for latest in (0, 1) for older in (0, 1)]
    moves = np.zeros((len(x), 4, 4))
    for k, (latest, older) in enumerate(states):
        chance = link.inverse(
            rest
            + beta[0] * latest
            + beta[1] * older
            + (beta[2] + beta[4] * latest) * x
            + (beta[3] + beta[5] * older) * d
        )
        moves[:, states.index((1, latest)), k], moves[:, states.index((0, latest)), k] = chance, 1 - chance
    balance = moves - np.eye(4)
    balance[:, 0] = 1  # in place of one equation, the shares add up to 1
    return np.linalg.solve(balance, np.eye(4)[0])[:, 2:].sum(axis=1)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_corrected_values_and_errors(link):
    df = make_panel(30, 18, rho=0.8)
    model = BinaryChoiceFE(f"y ~ {' + '.join(TERMS)} | id + t", link=link, ape_variance="conditional").fit(df)
    table = model.long_run_effects(df)
    df = df.assign(a=lagged(df, "y"), b=lagged(df, "y", 2), used=model.sample_mask_).dropna()
    used = df[df.used].eval("ax = a * x").eval("bd = b * d")
    plain = Plain(used, ["a", "b", "x", "d", "ax", "bd"], ["id", "t"], link, model.coef_[TERMS], model.bandwidth_)
    x, d = used.x.to_numpy(), used.d.to_numpy()

    def delta(beta, rest):
        def at(x, d):
            return settled(plain.link, beta, rest, x, d)

        return np.column_stack([derivative(lambda v: at(v, d), x), at(x, 1) - at(x, 0), at(x, d)])

    _, bias, deltas, gammas = plain.ape(delta, len(df))
    totals = deltas.sum(axis=0) + np.array([0, 0, df.y[~df.used].sum()])
    assert list(table.index) == ["x", "d", PROBABILITY]
    np.testing.assert_allclose(table.estimate, totals / len(df) - bias, rtol=1e-4)
    np.testing.assert_allclose(table.std_error[:2], np.linalg.norm(gammas, axis=0)[:2] / len(df), rtol=1e-4)


@pytest.mark.filterwarnings("ignore::skfe.exceptions.InferenceWarning", "ignore:Dropped 1 term")
@pytest.mark.parametrize(
    "make",
    [
        CorrelatedRandomEffects,
        lambda formula: BinaryChoiceFE(formula, bias_correction="afd"),
        lambda formula: SplitPanelJackknife(BinaryChoiceFE(formula)),
    ],
)
def test_a_second_lag_of_no_weight_changes_nothing(make):
    df = make_panel(100, 7, rho=1)
    df["older"] = lagged(df, "y", 2)  # which leaves out the same rows, and gives the effects the same initial outcomes
    df["start"] = df.id.map(df[df.t == 2000].set_index("id").y)
    two = make("y ~ lag(y) + x + start + offset(1e-9 * lag(y, 2)) | id + t").fit(df).long_run_effects(df)
    one = make("y ~ lag(y) + x + start + offset(0 * older) | id + t").fit(df).long_run_effects(df)
    rows = ["x", PROBABILITY]
    np.testing.assert_allclose(
        two.loc[rows, ["estimate", "std_error"]], one.loc[rows, ["estimate", "std_error"]], rtol=0.01
    )
