"""Random effects with regressors that respond to past outcomes, against the two steps made by hand."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skfe import CorrelatedRandomEffects
from skfe.exceptions import DataError, FormulaError, InferenceWarning, ParameterError
from tests.models.test_assumptions import simulate, text_of

FORMULA = "y ~ lag(y) + x + w | id + t"


def fit(df, formula=FORMULA, sample_weight=None, **options):
    options.setdefault("predetermined", ["x"])
    return CorrelatedRandomEffects(formula, **options).fit(df, sample_weight=sample_weight)


def unit_parts_by_hand(df):
    """Two-stage least squares with a matrix of forward orthogonal deviations, on a balanced panel."""
    x, y, w = (df[df.t > 0].pivot(index="id", columns="t", values=name).to_numpy() for name in "xyw")
    n_steps = x.shape[1] - 1
    forward = np.zeros((n_steps - 1, n_steps))
    for t, later in enumerate(range(n_steps - 1, 0, -1)):
        forward[t, t:] = np.sqrt(later / (later + 1)) * np.array([1, *[-1 / later] * later])
    sides, regressors, instruments, targets = [], [], [], []
    for i in range(len(x)):
        state, others = np.column_stack([x[i, :-1], y[i, :-1]]), np.column_stack([w[i, 1:], np.eye(n_steps)[:, 1:]])
        backward = [state[t] - state[:t].mean(axis=0) if t else np.zeros(2) for t in range(n_steps - 1)]
        sides.append(np.hstack([state, others]))
        regressors.append(forward @ sides[-1])
        instruments.append(np.column_stack([state[:-1], backward, forward @ others, np.ones(n_steps - 1)]))
        targets.append(forward @ x[i, 1:])
    Z, X = np.vstack(instruments), np.vstack(regressors)
    coef = np.linalg.lstsq(Z @ np.linalg.lstsq(Z, X)[0], np.concatenate(targets))[0]
    return x[:, 1:].mean(axis=1) - np.mean(sides, axis=1) @ coef


def test_the_estimates_are_those_of_the_two_steps_by_hand():
    df = simulate(feedback=1.0)
    used = df[df.t > 0].groupby("id")
    z = pd.DataFrame({"part": unit_parts_by_hand(df), "start": used.x.first(), "mean_w": used.w.mean()})
    by_hand = CorrelatedRandomEffects("y ~ lag(y) + x + w + part + start + mean_w | id + t", correlate=None)
    by_hand.fit(df.join(z, on="id"))
    model = fit(df)
    np.testing.assert_allclose(model.coef_, by_hand.coef_[:3], rtol=1e-5)
    np.testing.assert_allclose(model.ape_, by_hand.ape_[:3], rtol=1e-5)
    assert model.effect_coef_["unit part(x)"] == pytest.approx(by_hand.coef_["part"], rel=1e-4)
    assert abs(model.coef_["x"] - 1.5) < 2 * model.std_errors_["x"] and not model.doubtful_terms_


@pytest.mark.slow
def test_the_errors_follow_from_each_clusters_weight():
    """A cluster's influence is the derivative of the estimates in its weight, through both steps.

    The errors leave out terms of the first step that vanish with many units.
    """
    df = simulate(feedback=1.0, n_units=2400).assign(town=lambda d: d.id % 12)

    def estimates(town, step):
        model = fit(df, sample_weight=1 + step * (df.town == town), cluster="town", tol=1e-12)
        return np.append(model.coef_, model.ape_)

    influence = np.array([(estimates(town, 1e-3) - estimates(town, -1e-3)) / 2e-3 for town in range(12)])
    model = fit(df, cluster="town")
    errors = np.append(model.std_errors_, model.ape_std_errors_)
    np.testing.assert_allclose(errors, np.linalg.norm(influence, axis=0), rtol=0.03)


@settings(max_examples=3)
@given(st.integers(0, 100), st.floats(1e-3, 1e3), st.floats(-100, 100))
def test_order_scale_and_origin_change_nothing_on_a_ragged_panel(seed, scale, shift):
    df = simulate(feedback=1.0, n_units=200).sample(frac=0.9, random_state=0)
    other = df.sample(frac=1, random_state=seed).assign(x=lambda d: scale * (d.x + shift))
    one, two = fit(df), fit(other, predetermined="x")
    assert "spell of one row" in one.effect_coef_
    np.testing.assert_allclose(one.tidy().statistic, two.tidy().statistic, rtol=1e-4)


def test_a_traits_effect_is_the_contrast_of_its_margins_wherever_x_has_its_zero():
    df = simulate(feedback=1.0).assign(trait=lambda d: d.id % 2)
    near, far = (fit(df.assign(x=df.x + shift), "y ~ lag(y) + x * trait | id + t") for shift in (0, 5))
    assert far.ape_["trait"] == pytest.approx(near.ape_["trait"], abs=0.1 * near.ape_std_errors_["trait"])
    contrast = near.margins(df, at={"trait": [0, 1]}, contrast="difference").to_frame()
    assert contrast.estimate.item() == pytest.approx(near.ape_["trait"], abs=1e-6)


def test_a_name_covers_each_of_its_columns():
    model = fit(simulate(feedback=1.0), "y ~ lag(y) + x + lag(x) + I(x**2) + w | id + t")
    assert [name for name in model.effect_coef_.index if name.startswith("mean")] == ["mean(w)"]
    assert {"first(x)", "first(lag(x))", "unit part(I(x ** 2))"} <= set(model.effect_coef_.index)
    assert "unit part(lag(x))" not in model.effect_coef_


def test_a_response_to_the_outcome_before_last_is_doubted():
    rng, n = np.random.default_rng(0), 800
    effect, x, last, before, periods = rng.normal(size=n), 0.0, 0.0, 0.0, []
    for t in range(-10, 8):
        x = 0.4 * x + 0.3 * last + 0.6 * before + 0.1 * effect + 0.7 * rng.normal(size=n)
        last, before = 1.0 * (2 * effect + last + x - 1.5 > rng.logistic(size=n)), last
        periods.append(pd.DataFrame({"id": range(n), "t": t, "y": last, "x": x}))
    with pytest.warns(InferenceWarning, match="more than the last period.*No other estimator"):
        model = fit(pd.concat(periods[10:]), "y ~ lag(y) + x | id + t")
    assert "x" in model.doubtful_terms_


def test_the_checks_cover_the_other_regressors_and_extend_the_list():
    df = simulate(feedback=1.0)
    with pytest.warns(InferenceWarning, match=r"predetermined=\['w', 'x'\]"):
        fit(df, predetermined=["w"])
    table = fit(df).check_assumptions(df).to_frame()
    assert table.df.to_dict() == {"feedback": 1, "serial correlation": 2, "further lag": 1}
    assert (table.p_value > 0.01).all()


def test_an_unseen_unit_is_predicted_without_its_own_or_later_outcomes():
    df = simulate(feedback=1.0)
    model, new = fit(df[df.id < 350]), df[df.id >= 350]
    chances = model.predict_proba(new)[:, 1]
    changed = new.assign(y=new.y.where(new.t < 3, 1 - new.y), x=new.x.where(new.t < 4, 0.0))
    np.testing.assert_allclose(model.predict_proba(changed)[new.t <= 3, 1], chances[new.t <= 3])
    assert chances[new.t > 0].mean() == pytest.approx(new.y[new.t > 0].mean(), abs=0.03)


def test_what_holds_the_regressor_as_given_says_so():
    df = simulate(feedback=1.0)
    model = fit(df)
    assert "long-run effects, simulations and forecasts hold the regressors as given" in text_of(model.summary())
    for method in (model.long_run_effects, model.simulate):
        with pytest.warns(InferenceWarning, match="'x' as given"):
            method(df)
    with pytest.raises(ParameterError, match="takes no predetermined"):
        model.specification_test(df)


@pytest.mark.parametrize(
    ("formula", "options", "error", "words"),
    [
        (FORMULA, {"predetermined": ["log(x)"]}, ParameterError, "no variable.*'w', 'x'"),
        (FORMULA, {"predetermined": ["y"]}, ParameterError, "names the outcome"),
        (FORMULA, {"predetermined": 3}, ParameterError, "list of column names"),
        (FORMULA, {"correlate": None}, ParameterError, "needs correlate='means'"),
        (FORMULA, {"vcov": "hessian"}, ParameterError, "two steps"),
        ("y ~ x + lead(x) | id + t", {}, ParameterError, "Leave the lead out"),
        ("y ~ x + trait | id + t", {"predetermined": ["trait"]}, DataError, "no term of it changes"),
        ("y ~ x + lag(y, 4) | id + t", {}, DataError, "three consecutive"),
        ("y ~ x | id", {}, FormulaError, "needed for predetermined="),
    ],
)
def test_bad_input_is_named(formula, options, error, words):
    with pytest.raises(error, match=words):
        fit(simulate(n_units=50).assign(trait=lambda d: d.id % 2), formula, **options)
