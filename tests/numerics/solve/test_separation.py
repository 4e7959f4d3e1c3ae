"""Perfect classification and separation, against a linear program."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from skfe import BinaryChoiceFE
from skfe.exceptions import DataError, DroppedTermWarning, SeparationWarning
from tests.support import ESTIMATORS, GLM_LINKS, STATIC, assert_same_fit, recorded


def separated_rows(df, effects, columns=()):
    """The rows that some direction moves towards their outcome, while it moves none away."""
    A = np.hstack([df[list(columns)], *(pd.get_dummies(df[name], dtype=float) for name in effects)])
    A, (n, k) = A * (2 * df.y.to_numpy() - 1)[:, None], A.shape
    bounds = [(None, None)] * k + [(0, 1)] * n
    return (
        linprog(np.append(np.zeros(k), -np.ones(n)), np.hstack([-A, np.eye(n)]), np.zeros(n), bounds=bounds).x[k:] > 0.5
    )


def sparse_panel(seed, n_rows, n_levels):
    rng = np.random.default_rng(seed)
    df = pd.DataFrame(rng.integers(0, n_levels, (n_rows, 3)), columns=["a", "b", "c"])
    return df.assign(y=np.arange(n_rows) % 2, x=rng.normal(size=n_rows), z=rng.normal(size=n_rows))


@settings(max_examples=80)
@given(st.integers(0, 10**6), st.sampled_from([["a", "b"], ["a", "b", "c"]]), st.integers(25, 70))
def test_exactly_the_separated_rows_are_removed(seed, effects, n_rows):
    df = sparse_panel(seed, n_rows, 9)
    separated = separated_rows(df, effects)
    model = BinaryChoiceFE(f"y ~ 1 | {' + '.join(effects)}", bias_correction=None)
    if separated.all():
        with pytest.raises(DataError, match="perfectly classified"):
            model.fit(df)
    else:
        np.testing.assert_array_equal(model.fit(df).sample_mask_, ~separated)
        assert model.converged_ and np.isfinite(model.decision_function(df)).all()


@settings(max_examples=80)
@given(st.integers(0, 10**6), st.sampled_from(list(GLM_LINKS)), st.integers(14, 30))
def test_a_fit_converges_exactly_when_a_maximum_exists(seed, link, n_rows):
    df = sparse_panel(seed, n_rows, 4)
    if separated_rows(df, ["a", "b"]).all():
        return
    with recorded() as caught:
        model = BinaryChoiceFE("y ~ x + z | a + b", link=link, bias_correction=None).fit(df)
    separated = separated_rows(df[model.sample_mask_], ["a", "b"], ["x", "z"]).any()
    assert model.converged_ != separated
    assert any(w.category is SeparationWarning for w in caught) == separated
    assert np.isfinite(model.tidy()[["estimate", "std_error"]]).all(axis=None)


def test_blocks_that_classify_each_other():
    """No level is constant, but the first units always have 1 in the later periods, and the others 0 in the earlier."""
    y = [[0, 1, 1, 1], [1, 0, 1, 1], [0, 0, 0, 1], [0, 0, 1, 0]]
    unit, time = np.indices((4, 4)).reshape(2, -1)
    model = BinaryChoiceFE("y ~ 1 | id + t", bias_correction=None).fit({"y": np.ravel(y), "id": unit, "t": time})
    np.testing.assert_array_equal(model.sample_mask_, unit // 2 == time // 2)


@pytest.mark.parametrize("value", [0, 1])
@pytest.mark.parametrize("name", ["binary", "jackknife", "bootstrap"])
def test_perfect_dummy_goes_with_its_rows(panel, name, value):
    marked = (panel.y == 1) & (panel.z > 3)
    with pytest.warns(DroppedTermWarning, match="'sure'.*predicts the outcome perfectly"):
        model = ESTIMATORS[name]("y ~ x + sure + d | id + t").fit(panel.assign(sure=marked == value))
    without = ESTIMATORS[name](STATIC).fit(panel[~marked])
    assert list(model.dropped_terms_) == ["sure"] and not model.sample_mask_[marked].any()
    np.testing.assert_allclose(model.mle_coef_, without.mle_coef_, rtol=1e-7)
    assert model.n_obs_ == len(panel)
    df = panel.assign(sure=marked == value)
    assert 0.9 < model.predict_proba(df)[marked, 1].mean() < 1
    with pytest.warns(DroppedTermWarning):
        unshrunk = ESTIMATORS[name]("y ~ x + sure + d | id + t", shrink_effects=False).fit(df)
    chance = unshrunk.predict_proba(df)[:, 1]
    assert 0.9 < chance[marked].mean() < 1
    assert chance[model.sample_mask_].mean() == pytest.approx(panel.y[model.sample_mask_].mean())


@pytest.mark.parametrize("solver", ["auto", "pyhdfe"])
@pytest.mark.parametrize("link", GLM_LINKS)
def test_separation_by_a_combination_names_its_terms(panel, link, solver):
    df = panel.assign(v=panel.z + (panel.id < 6) * (2 * panel.y - 1) * panel.w)
    with pytest.warns(SeparationWarning, match="separation by 'z', 'v', whose"):
        model = BinaryChoiceFE("y ~ x + z + v | id + t", link=link, solver=solver).fit(df)
    assert not model.converged_
    assert np.isfinite([model.coef_, model.std_errors_, model.ape_, model.ape_std_errors_]).all()
    assert np.isfinite(model.predict_proba(df)).all()


def test_constant_units_count_as_rows_with_no_partial_effect(panel):
    extra = panel[panel.id <= 10].assign(id=lambda df: df.id + 100, y=lambda df: df.id % 2)
    small, large = (BinaryChoiceFE(STATIC).fit(df) for df in (panel, pd.concat([panel, extra])))
    np.testing.assert_allclose(large.coef_, small.coef_)
    np.testing.assert_allclose(large.ape_ * large.n_obs_, small.ape_ * small.n_obs_)
    assert list(large.fixed_effects_["id"][[101, 102]]) == [np.inf, -np.inf]


def test_an_implied_effect_does_not_count_twice(panel):
    df = panel.assign(region=panel.id % 2)
    model = BinaryChoiceFE("y ~ x + d | id + t + region^t").fit(df)
    assert list(model.fixed_effects_) == ["id", "region^t"]
    assert_same_fit(model, BinaryChoiceFE("y ~ x + d | id + region:t").fit(df))
    assert "t is implied by region^t" in str(model.summary())
