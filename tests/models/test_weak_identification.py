"""Errors must not claim more than the data hold."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

from skfe import (
    BinaryChoiceFE,
    ConditionalLogit,
    CorrelatedRandomEffects,
    FractionalResponseFE,
    LinearProbabilityFE,
    PoissonFE,
    TobitFE,
)
from skfe.exceptions import DroppedTermWarning, InferenceWarning, SeparationWarning
from tests.panels import make_outcomes
from tests.support import make_panel, recorded


@pytest.mark.parametrize("n_treated", [1, 2, 15])
@pytest.mark.parametrize(
    "estimator", [BinaryChoiceFE, ConditionalLogit, CorrelatedRandomEffects, LinearProbabilityFE, PoissonFE, TobitFE]
)
def test_a_policy_in_very_few_clusters_is_doubted(estimator, n_treated):
    df = make_panel(40, 30, rho=0).assign(policy=lambda d: 1 * ((d.id <= n_treated) & (d.t > 2014)))
    doubts = estimator("y ~ policy + x | id + t", cluster="id").fit(df).doubtful_terms_
    assert ("rests on" in doubts.get("policy", "")) == (n_treated < 15)
    assert "rests on" not in doubts.get("x", "")


def test_a_category_of_two_rows_is_doubted_under_robust_errors():
    df = make_outcomes("poisson").query("y > 0").assign(rare=lambda d: np.arange(len(d)) < 2)
    assert list(PoissonFE("y ~ x + rare").fit(df).doubtful_terms_) == ["rare"]
    assert not PoissonFE("y ~ x + rare", vcov="hessian").fit(df).doubtful_terms_


@pytest.mark.parametrize("vcov", ["cluster", "leverage", "robust"])
def test_singletons_change_no_count_and_no_error(vcov):
    df = make_outcomes("poisson")
    singletons = df[df.t == 2003].assign(id=lambda d: d.id + 100, y=3)
    plain, padded = (
        PoissonFE("y ~ x | id + t", vcov=vcov, small_sample=True).fit(rows)
        for rows in (df, pd.concat([df, singletons]))
    )
    pd.testing.assert_frame_equal(padded.tidy(), plain.tidy(), rtol=1e-6)


@pytest.mark.parametrize("estimator", [PoissonFE, FractionalResponseFE])
@pytest.mark.parametrize("formula", ["y ~ C(a) * b", "y ~ C(a):b | a"])
def test_a_saturated_model_has_no_robust_errors(estimator, formula):
    cells = pd.DataFrame({"a": [0, 1, 2] * 2, "b": [0, 0, 0, 1, 1, 1], "y": [0.2, 0.5, 0.4, 0.3, 0.9, 0.1]})
    with recorded() as caught:
        model = estimator(formula, vcov="robust", bias_correction=None).fit(cells)
    assert model.std_errors_.isna().all() and model.ape_std_errors_.isna().all()
    assert any("saturated" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("terms", ["| id + t", "+ treated + C(t)"])
def test_an_event_study_without_events_in_its_reference_is_doubted(terms):
    df = make_outcomes("poisson").assign(treated=lambda d: d.id % 2)
    df.loc[(df.treated == 1) & (df.t == 2004), "y"] = 0
    with recorded():
        model = PoissonFE(f"y ~ x + i(t, treated, ref=2004) {terms}", cluster="id").fit(df)
    periods = [name for name in model.coef_.index if "::" in name or name.startswith("i(")]
    assert periods and all("not identified" in model.doubtful_terms_[name] for name in periods)
    assert "x" not in model.doubtful_terms_


def test_a_duplicate_casts_no_doubt_on_its_original():
    with pytest.warns(DroppedTermWarning):
        model = PoissonFE("y ~ x + I(2 * x + id) | id + t").fit(make_outcomes("poisson"))
    assert not model.doubtful_terms_


def test_random_effects_name_a_correlate_that_separates():
    df = make_panel(150, 5)
    df = df.assign(z=df.z - df.groupby("id").z.transform("mean") + (df.id % 10 == 0), y=df.y | (df.id % 10 == 0))
    with pytest.warns(SeparationWarning, match=r"mean\(z\)"):
        assert not CorrelatedRandomEffects("y ~ x + z | id").fit(df).converged_


def test_few_strata_concern_only_the_partial_effects_under_the_hessian():
    df = make_panel(4, 80)
    with pytest.warns(InferenceWarning, match="errors of the partial effects"):
        ConditionalLogit("y ~ x | id", vcov="hessian").fit(df)


@pytest.mark.parametrize(("n_nodes", "n_periods", "is_doubted"), [(30, 25, False), (14, 7, True)])
def test_a_three_way_network_is_doubted_only_where_it_is_small(n_nodes, n_periods, is_doubted):
    rng = np.random.default_rng(0)
    df = pd.DataFrame(np.indices((n_nodes, n_nodes, n_periods)).reshape(3, -1).T, columns=list("ijt")).query("i != j")
    df = df.assign(x=rng.normal(size=len(df))).assign(y=lambda d: rng.random(len(d)) < special.expit(d.x))
    model = BinaryChoiceFE("y ~ x | i^t + j^t + i^j").fit(df)
    assert bool(model.doubtful_terms_) == is_doubted
    assert is_doubted or abs(model.coef_["x"] - 1) < 2 * model.std_errors_["x"]
