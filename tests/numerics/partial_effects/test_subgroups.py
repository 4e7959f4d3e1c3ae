"""The errors of subgroups sample whole units, and a subgroup has the effects that its own rows identify."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from skfe import BinaryChoiceFE, DistributionRegression, PoissonFE
from skfe.exceptions import DataError
from tests.panels import make_trade
from tests.support import STATIC, recorded

pytestmark = pytest.mark.filterwarnings("ignore:.*(Dropped|left out):skfe.exceptions.DroppedTermWarning")


def make_adoption(seed=0, n_units=120):
    """Counts of firms in three cohorts, of which two start a programme."""
    rng = np.random.default_rng(seed)
    firm, year = np.indices((n_units, 5)).reshape(2, -1)
    df = pd.DataFrame({"firm": firm, "year": 2010 + year, "start": np.array([2011, 2013, 2099])[firm % 3]})
    df = df.assign(on=(df.year >= df.start).astype(int), x=rng.normal(size=len(df)) + rng.normal(size=n_units)[firm])
    return df.assign(y=rng.poisson(np.exp(2 + 0.3 * df.x + 0.2 * df.on + 0.3 * (firm % 3))))


def by_hand(df, dummies, in_group, sampled):
    """The error of x's mean effect in a group, from a Poisson model with dummies. `sampled` sums rows, and squares."""
    fit = smf.poisson(f"y ~ x + {dummies}", df).fit(disp=0, tol=1e-12)
    X, mean, slope = fit.model.exog, fit.predict(), fit.params["x"]
    gradient = (slope * mean * in_group) @ X + (fit.params.index == "x") * (mean @ in_group)
    delta = slope * mean * in_group
    influence = (df.y.to_numpy() - mean) * (X @ fit.cov_params().to_numpy() @ gradient)
    influence += delta - in_group * delta.sum() / in_group.sum()
    return np.sqrt(sampled(pd.Series(influence, df.index))) / in_group.sum()


@pytest.mark.parametrize("effect", ["firm", "start"])
@pytest.mark.parametrize("by", [["year"], ["start", "year"], ["on"]])
def test_a_firms_influences_are_summed_and_then_squared(effect, by):
    df = make_adoption()
    table = PoissonFE(f"y ~ x | {effect} + year", cluster="firm").fit(df).partial_effects(df, by=by)
    in_last = (df.groupby(by).ngroup() == len(table) - 1).to_numpy(float)
    want = by_hand(df, f"C({effect}) + C(year)", in_last, lambda rows: (rows.groupby(df.firm).sum() ** 2).sum())
    assert table.std_error.iloc[-1] == pytest.approx(want, rel=1e-6)


def test_a_subgroup_of_one_firm_samples_its_rows():
    df = make_adoption(n_units=15)
    table = PoissonFE("y ~ x | firm + year").fit(df).partial_effects(df, by="firm")
    sampled = df.firm.mask(df.firm == 3, 100 + df.year)
    want = by_hand(
        df, "C(firm) + C(year)", 1.0 * (df.firm == 3).to_numpy(), lambda v: (v.groupby(sampled).sum() ** 2).sum()
    )
    assert table.std_error[3, "x"] == pytest.approx(want, rel=1e-6)


def test_a_network_samples_both_ends():
    df = make_trade(n_countries=25, n_years=1).assign(high=lambda d: d.z > 0)
    table = PoissonFE("y ~ x | i + j").fit(df).partial_effects(df, by="high")
    i, j = df.i.to_numpy(), df.j.to_numpy()
    share_a_node = (i[:, None] == i) | (i[:, None] == j) | (j[:, None] == i) | (j[:, None] == j)
    want = by_hand(df, "C(i) + C(j)", df.high.to_numpy(float), lambda rows: rows @ (share_a_node @ rows))
    assert table.std_error[True, "x"] == pytest.approx(want, rel=1e-6)


def test_the_unit_of_panel_is_sampled_though_it_has_no_effect():
    df = make_adoption().assign(y=lambda d: d.y > 10)
    named, clustered = (
        BinaryChoiceFE("y ~ x | start + year", bias_correction=None, **params).fit(df).partial_effects(df, by="on")
        for params in ({"panel": ("firm", "year")}, {"cluster": "firm"})
    )
    pd.testing.assert_frame_equal(named, clustered)


def test_cohorts_give_way_to_the_clusters_that_they_hold():
    df = make_adoption()
    with_effect, with_dummies = (
        PoissonFE(f"y ~ x {rest}", cluster="firm").fit(df) for rest in ("| start", "+ C(start)")
    )
    assert with_effect.ape_std_errors_["x"] == pytest.approx(with_dummies.ape_std_errors_["x"], rel=1e-6)
    assert "sampling of levels of firm" in " ".join(str(with_effect.summary()).split())


def test_only_the_treated_identify_the_effect_of_a_treatment_by_cell():
    df = make_adoption()
    model = PoissonFE("y ~ on:C(start):C(year) | firm + year").fit(df)
    table = model.partial_effects(df, by="on")
    treated = df[df.on == 1]
    assert table.estimate[1, "on"] == pytest.approx(
        (model.predict(treated) - model.predict(treated.assign(on=0))).mean()
    )
    assert (0, "on") not in table.index and "on" not in model.ape_


@pytest.mark.parametrize("change", [{"x": 1.0}, {"y": 0}, {"d": np.nan}, {"t": 2000}])
def test_other_data_is_called_so_whatever_its_fit_runs_into(panel, change):
    model = BinaryChoiceFE("y ~ lag(y) + x + I(x**2) + i(t, d, ref=2005) | id + t").fit(panel)
    with recorded() as caught, pytest.raises(DataError, match="estimation data"):
        model.partial_effects(panel.assign(**change))
    assert not caught


def test_so_it_is_for_distributions(panel):
    model = DistributionRegression(BinaryChoiceFE(STATIC.replace("y ~", "z ~")), thresholds=2).fit(panel)
    with pytest.raises(DataError, match="estimation data"):
        model.distributions(panel.assign(z=1.0))
