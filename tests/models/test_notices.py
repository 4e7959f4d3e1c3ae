"""What a fit says of lost waves, exact fits, main effects and default clusters, and when it says nothing."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from skfe import BinaryChoiceFE, LinearProbabilityFE, SplitPanelJackknife, TobitFE
from skfe.exceptions import ConvergenceWarning, DroppedTermWarning, InferenceWarning, PanelWarning


@pytest.fixture
def df():
    rng = np.random.default_rng(0)
    unit, time = np.indices((80, 10)).reshape(2, -1)
    df = pd.DataFrame({"id": unit, "year": 1990 + time, "x": rng.normal(size=800), "female": unit % 2})
    df["index"] = 0.5 * df.x + 0.5 * rng.normal(size=80)[unit]
    df["hours"] = np.maximum(df["index"] + rng.normal(size=800), 0)
    return df.assign(y=rng.binomial(1, expit(df["index"])), size=1 + unit)


@pytest.mark.parametrize(("term", "lost"), [("lag(x)", "2000"), ("diff(x)", "2000"), ("lead(x)", "1998")])
def test_a_wave_that_is_lost_is_named(df, term, lost):
    BinaryChoiceFE(f"y ~ {term} | id + year").fit(df)
    with pytest.warns(PanelWarning, match=rf"1 period of 'year' \({lost}\), so the fit loses 80 rows"):
        BinaryChoiceFE(f"y ~ {term} | id + year").fit(df.assign(year=df.year.replace(1999, 2000)))


def test_the_wave_after_one_without_the_variable_is_named(df):
    with pytest.warns(PanelWarning, match=r"\(1995\)"):
        BinaryChoiceFE("y ~ lag(x) | id + year").fit(df.assign(x=df.x.where(df.year != 1994)))


def test_singletons_that_lower_the_tobits_sigma_are_named(df):
    whole, singles = df[df.id < 50], df[(df.id >= 50) & (df.hours > 0)].drop_duplicates("id")
    model = TobitFE("hours ~ x | id", bias_correction=None)
    sigma = model.fit(whole).sigma_
    assert model.fit(pd.concat([whole, singles[:1]])).sigma_ == pytest.approx(sigma, rel=0.005)
    with pytest.warns(InferenceWarning, match=f"{len(singles)} singletons") as caught:
        model.fit(pd.concat([whole, singles]))
    told = float(str(caught[0].message).split("by about ")[1].split("%")[0]) / 100
    assert told == pytest.approx(1 - model.sigma_ / sigma, rel=0.25)


@pytest.mark.filterwarnings("ignore::skfe.exceptions.InferenceWarning")
@pytest.mark.parametrize(("effects", "right"), [("id", None), ("id + year", 1)])
def test_a_tobit_that_fits_exactly_says_so(df, effects, right):
    with pytest.warns(ConvergenceWarning, match="σ goes to zero"):
        TobitFE(f"hours ~ x | {effects}", right=right).fit(df.assign(hours=df["index"].clip(0, right)))


@pytest.mark.parametrize("main", ["female", "C(female)", "log(size)"])
def test_an_absorbed_main_effect_is_expected(df, main):
    assert len(BinaryChoiceFE(f"y ~ x * {main} | id").fit(df).dropped_terms_) == 1
    with pytest.warns(DroppedTermWarning):
        BinaryChoiceFE(f"y ~ x + {main} | id").fit(df)


@pytest.mark.parametrize("effects", ["id + year", "year"])
def test_few_default_clusters_name_the_call_that_helps(df, effects):
    model = LinearProbabilityFE(f"y ~ lag(y) + x | {effects}", panel=("id", "year"))
    with pytest.warns(InferenceWarning, match="Set cluster='id'"):
        model.fit(df)
    model.set_params(cluster="id").fit(df)


def test_a_pooled_dynamic_model_is_no_mistake(df):
    BinaryChoiceFE("y ~ lag(y) + x | year", panel=("id", "year"), cluster="id").fit(df)


@pytest.mark.filterwarnings("ignore::skfe.exceptions.SkfeWarning")
def test_the_jackknife_does_not_advise_itself(df):
    summary = str(SplitPanelJackknife(TobitFE("hours ~ lag(hours) + x | id + year")).fit(df[df.year < 1995]).summary())
    assert "Compare the estimator alone" in " ".join(summary.split())
