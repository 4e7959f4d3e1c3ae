"""The jackknife against separate fits of sub-panels that are cut here."""

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix

from skfe import BinaryChoiceFE, LinearProbabilityFE, SplitPanelJackknife
from skfe.exceptions import DroppedTermWarning, InferenceWarning, ParameterError
from tests.support import DYNAMIC, STATIC, dummy_glm, lagged, make_panel


def prepared(df):
    return df.assign(ly=lagged(df, "y")).dropna()


def plain(df, effects="id + t", linear=False):
    formula = f"y ~ ly + x + d | {effects}"
    model = (
        LinearProbabilityFE(formula, bandwidth=0, vcov="robust")
        if linear
        else BinaryChoiceFE(formula, bias_correction=None)
    )
    model.fit(df)
    return np.append(model.coef_, model.ape_)


def estimates(model):
    return np.append(model.coef_, model.ape_)


@pytest.mark.parametrize("linear", [False, True])
def test_spj1_and_spj2_share_the_middle_of_odd_counts(linear):
    raw = make_panel(81, 14)
    df, estimator = prepared(raw), LinearProbabilityFE(DYNAMIC, vcov="robust") if linear else BinaryChoiceFE(DYNAMIC)
    units, periods = (df.id <= 41, df.id >= 41), (df.t <= 2007, df.t >= 2007)
    whole, halves = plain(df, linear=linear), [plain(df[rows], linear=linear) for rows in (*units, *periods)]
    quarters = [plain(df[a & b], linear=linear) for a in units for b in periods]
    first, second = (SplitPanelJackknife(estimator, method=method).fit(raw) for method in ("spj1", "spj2"))
    np.testing.assert_allclose(estimates(first), 3 * whole - np.sum(halves, axis=0) / 2, atol=1e-7)
    np.testing.assert_allclose(estimates(second), 2 * whole - np.mean(quarters, axis=0), atol=1e-7)
    np.testing.assert_allclose(np.hstack([first.subpanel_coef_, first.subpanel_ape_]), halves, atol=1e-7)
    np.testing.assert_allclose(first.mle_coef_, whole[:3], atol=1e-7)


def test_no_overlap_weights_both_cuts_by_length():
    raw = make_panel(81, 10)
    df, estimator = prepared(raw), BinaryChoiceFE("y ~ lag(y) + x + d | id", panel=("id", "t"))
    parts = df.t <= 2004, df.t > 2004, df.t <= 2005, df.t > 2005
    want = 2 * plain(df, "id") - sum(rows.mean() * plain(df[rows], "id") for rows in parts) / 2
    np.testing.assert_allclose(estimates(SplitPanelJackknife(estimator, overlap=False).fit(raw)), want, atol=1e-7)


def test_spell_and_calendar_splits_of_an_unbalanced_panel():
    raw = make_panel(120, 17).query("t - 2000 < 9 + id % 9")
    df, estimator = prepared(raw), BinaryChoiceFE("y ~ lag(y) + x + d | id", panel=("id", "t"))
    rank, size = df.groupby("id").t.rank(), df.groupby("id").t.transform("size")

    def by_hand(*halves):
        return 2 * plain(df, "id") - np.mean([plain(df[rows], "id") for rows in halves], axis=0)

    spell = SplitPanelJackknife(estimator).fit(raw)
    np.testing.assert_allclose(estimates(spell), by_hand(rank <= np.ceil(size / 2), rank >= size // 2 + 1), atol=1e-7)
    with pytest.warns(InferenceWarning, match="unbalanced"):
        calendar = SplitPanelJackknife(estimator, time_split="calendar").fit(raw)
    np.testing.assert_allclose(estimates(calendar), by_hand(df.t <= 2008, df.t > 2008), atol=1e-7)


def test_errors_are_the_full_panels_at_the_jackknifed_coefficients(panel):
    model = SplitPanelJackknife(BinaryChoiceFE(STATIC, shrink_effects=False)).fit(panel)
    used = panel[model.sample_mask_]
    glm = dummy_glm(used, [], ["id", "t"], offset=used[["x", "d"]] @ model.coef_)
    Z = np.hstack([used[["x", "d"]], glm.model.exog])
    np.testing.assert_allclose(model.vcov_, np.linalg.inv(Z.T * (glm.mu * (1 - glm.mu)) @ Z)[:2, :2], rtol=1e-6)
    np.testing.assert_allclose(model.predict_proba(used)[:, 1], glm.mu, atol=1e-7)


def test_random_partitions_are_averaged(panel):
    first, again, other = (
        SplitPanelJackknife(BinaryChoiceFE(STATIC), n_partitions=3, random_state=seed).fit(panel) for seed in (0, 0, 1)
    )
    parts = first.subpanel_coef_
    assert len(parts) == 8 and first.coef_.equals(again.coef_) and not first.coef_.equals(other.coef_)
    np.testing.assert_allclose(first.coef_, 3 * first.mle_coef_ - parts[:6].mean() - parts[6:].mean())


def test_knots_stay_where_the_full_panel_put_them():
    df = make_panel(120)
    columns = pd.DataFrame(np.array(model_matrix("0 + bs(x, df=4)", df)), columns=list("pqrs"))
    spline, fixed = (
        SplitPanelJackknife(BinaryChoiceFE(f"y ~ {terms} | id + t")).fit(df.join(columns))
        for terms in ("bs(x, df=4)", "p + q + r + s")
    )
    np.testing.assert_allclose(spline.coef_, fixed.coef_, rtol=1e-6)


def test_a_term_that_a_half_cannot_identify_is_nan(panel):
    df = panel.eval("late = (t > 2007) * z\ntwin = d + (id > 30) * z")
    with pytest.warns(
        DroppedTermWarning, match="'d', 'twin' in the first half of units; 'late' in the first half of periods"
    ):
        model = SplitPanelJackknife(BinaryChoiceFE("y ~ x + d + late + twin | id + t")).fit(df)
    for values in (model.coef_, model.std_errors_, model.ape_, model.ape_std_errors_):
        assert values.isna().tolist() == [False, True, True, True]
    assert np.isfinite(model.predict_proba(df)).all() and model.wald_test("x = 0").p_value < 0.01


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (BinaryChoiceFE("y ~ x | id + t + firm"), "one or two effects, and this model has 3"),
        (BinaryChoiceFE("y ~ x"), "has 0"),
        (BinaryChoiceFE(STATIC, bias_correction="abc1"), "uncorrected fits"),
        (LinearProbabilityFE(STATIC, bandwidth=2), "uncorrected fits"),
    ],
)
def test_refusals(estimator, message, panel):
    with pytest.raises(ParameterError, match=message):
        SplitPanelJackknife(estimator).fit(panel)


@pytest.mark.parametrize("effect", ["region^t", "t:region", "region_year"])
def test_units_are_halved_within_regions(effect):
    df = prepared(make_panel(120, 13)).eval("region = (id - 1) // 30\nregion_year = 10000 * region + t")
    model = SplitPanelJackknife(BinaryChoiceFE(f"y ~ ly + x + d | id + {effect}", panel=("id", "t"))).fit(df)
    halves = (df.id - 1) % 30 < 15, (df.id - 1) % 30 >= 15, df.t <= 2006, df.t > 2006
    want = 3 * plain(df, "id + region^t") - sum(plain(df[rows], "id + region^t") for rows in halves) / 2
    np.testing.assert_allclose(estimates(model), want, atol=1e-7)


@pytest.mark.parametrize(("effects", "split"), [("region^t", "units"), ("id + firm", "periods"), ("t + region", None)])
def test_each_effect_is_halved_once(effects, split):
    df = make_panel(120).eval("region = id % 4")
    model = SplitPanelJackknife(BinaryChoiceFE(f"y ~ x | {effects}", panel=("id", "t"))).fit(df)
    assert {name.split()[-1] for name in model.subpanel_coef_.index} == ({split} if split else {"units", "periods"})


def test_a_split_that_cannot_halve_an_effect_is_reported():
    """Each unit moves to the next region halfway, so units are linked in a chain, and the ids follow that chain."""
    df = make_panel(200).eval("cell = 10000 * ((id + 5 * (t > 2005)) // 10) + t")
    with pytest.warns(InferenceWarning, match="do not halve the rows in each level of 'cell'"):
        SplitPanelJackknife(BinaryChoiceFE("y ~ x | id + cell", panel=("id", "t"))).fit(df)
