"""Staggered adoption, against a GLM with a dummy for each cohort, period and cell."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats
from sklearn.base import clone

from skfe import BinaryChoiceFE, FractionalResponseFE, LinearProbabilityFE, PoissonFE, StaggeredDiD, TobitFE, compare
from skfe.exceptions import (
    DataError,
    DataWarning,
    DroppedTermWarning,
    FormulaError,
    InferenceWarning,
    ParameterError,
    PredictionWarning,
)
from tests.support import GLM_LINKS, recorded

NEVER = 9999
PLAIN = "y ~ 1 | id + t"


def make_adoption(outcome="binary", n_units=400, seed=0, cohorts=(2002, 2003, NEVER), n_periods=5):
    """Unbalanced, with a covariate x, categories k, an exposure z and weights w."""
    rng = np.random.default_rng(seed)
    unit, time = np.indices((n_units, n_periods)).reshape(2, -1)
    df = pd.DataFrame({"id": unit, "t": 2000 + time, "g": np.resize(cohorts, n_units)[unit], "w": 1.0 + unit % 4})
    df = df.assign(D=1 * (df.t >= df.g), x=rng.normal(size=len(df)), k=rng.choice(["a", "b"], len(df)))
    df["z"] = rng.uniform(1, 2, len(df))
    index = rng.normal(0, 0.4, n_units)[unit] + 0.3 * df.x + 0.1 * time - 0.3 + 0.3 * df.D * (1 + df.t - df.g)
    df["y"] = {
        "binary": rng.binomial(1, special.expit(index)),
        "count": rng.poisson(df.z * np.exp(index)),
        "share": rng.binomial(6, special.expit(index)) / 6,
        "amount": index + rng.normal(size=len(df)),
    }[outcome]
    return df[(rng.random(len(df)) < 0.9) | (time == 0) | (df.t == df.g)].reset_index(drop=True)


class ByHand:
    def __init__(self, df, family, covariates=None, control="not_yet", group="g", offset=None):
        is_cell = (df.t >= df.g) | ((control == "never") & (df.g != NEVER) & (df.t < df.g - 1))
        cells = pd.get_dummies((df.g * 10_000 + df.t).where(is_cell), dtype=float).to_numpy()
        cohorts, periods, groups = (pd.get_dummies(df[name], dtype=float).to_numpy() for name in ("g", "t", group))
        x = np.empty((0, len(df))) if covariates is None else covariates.to_numpy(float).T
        centred = [column - pd.Series(column).groupby(df.g).transform("mean").to_numpy() for column in x]
        of_cells = np.hstack([cells, *(cells * column[:, None] for column in centred)])
        others = np.hstack([cohorts, periods[:, 1:]])
        self.X = np.hstack([of_cells, groups, periods[:, 1:], *(others * column[:, None] for column in x)])
        self.df, self.family, self.n_terms = df, family, of_cells.shape[1]
        self.offset = np.zeros(len(df)) if offset is None else offset.to_numpy()
        self.glm = sm.GLM(df.y, self.X, family, offset=self.offset, var_weights=df.w).fit(tol=1e-12)
        scores = self.glm.model.score_obs(self.glm.params, scale=1)
        self.influence = scores @ np.asarray(self.glm.normalized_cov_params)

    def mean(self, rows, scale="response", population=True):
        """The estimate and its error, for a mask of rows."""
        weights = (self.df.w * rows / self.df.w[rows].sum()).to_numpy()
        inverse = self.family.link.inverse if scale == "response" else lambda index: index

        def effects(params):
            index = self.X @ params + self.offset
            return inverse(index) - inverse(index - self.X[:, : self.n_terms] @ params[: self.n_terms])

        params = self.glm.params.to_numpy()
        gradient = [(effects(params + h) - effects(params - h)) @ weights / 2e-6 for h in 1e-6 * np.eye(len(params))]
        value = effects(params) @ weights
        influence = self.influence @ gradient + population * weights * (effects(params) - value)
        return value, np.linalg.norm(np.bincount(self.df.id, influence))


def first_two(report):
    return report.to_frame()[["estimate", "std_error"]]


@pytest.mark.parametrize("control", ["not_yet", "never"])
@pytest.mark.parametrize("terms", ["1", "x + k"])
@pytest.mark.parametrize(
    ("estimator", "outcome", "family"),
    [
        (BinaryChoiceFE(link="probit"), "binary", sm.families.Binomial(GLM_LINKS["probit"])),
        (PoissonFE(ape_variance="conditional"), "count", sm.families.Poisson()),
        (FractionalResponseFE(), "share", sm.families.Binomial()),
        (LinearProbabilityFE(), "binary", sm.families.Gaussian()),
        (LinearProbabilityFE(), "amount", sm.families.Gaussian()),
    ],
    ids=["probit", "poisson", "fraction", "linear", "amount"],
)
def test_against_a_glm(estimator, outcome, family, terms, control):
    df = make_adoption(outcome)
    has_offset = outcome == "count" and terms != "1"
    estimator = clone(estimator).set_params(formula=f"y ~ {terms}{' + offset(log(z))' * has_offset} | id + t")
    model = StaggeredDiD(estimator, treatment="D", control=control).fit(df, sample_weight="w")
    covariates = None if terms == "1" else df[["x"]].assign(k=df.k == "b")
    by_hand = ByHand(df, family, covariates, control, offset=np.log(df.z) if has_offset else None)
    population, treated = outcome != "count", df.D == 1

    assert (model.att_, model.att_std_error_) == pytest.approx(by_hand.mean(treated, population=population), rel=1e-5)
    for by, label, rows, scale in [
        ("event", 1, df.t - df.g == 1, "response"),
        ("event", 0, df.t == df.g, "index"),
        ("cohort", 2003, treated & (df.g == 2003), "response"),
        ("time", 2003, treated & (df.t == 2003), "response"),
        ("cell", (2002, 2004), (df.g == 2002) & (df.t == 2004), "response"),
    ]:
        got = model.aggregate(by, scale=scale).to_frame().loc[label]
        assert (got.estimate, got.std_error) == pytest.approx(by_hand.mean(rows, scale, population), rel=1e-5), by
        assert got.n_obs == rows.sum()
    predicted = model.predict_proba(df)[:, 1] if hasattr(model, "predict_proba") else model.predict(df)
    np.testing.assert_allclose(predicted, by_hand.glm.mu, atol=1e-6)


def test_the_test_of_earlier_periods_is_walds():
    df = make_adoption()
    model = StaggeredDiD(BinaryChoiceFE(PLAIN), treatment="D", control="never").fit(df, sample_weight="w")
    by_hand = ByHand(df, sm.families.Binomial(), control="never")
    early = [0, 4, 5]  # 2000 of the first cohort, and 2000 and 2001 of the second
    sums = pd.DataFrame(by_hand.influence[:, early]).groupby(df.id).sum().to_numpy()
    terms = by_hand.glm.params.to_numpy()[early]
    statistic = terms @ np.linalg.solve(sums.T @ sums, terms)
    assert model.pre_trend_test().tolist() == pytest.approx([statistic, 3, stats.chi2.sf(statistic, 3)])
    assert list(model.aggregate("event").to_frame().index) == [-3, -2, 0, 1, 2]
    ax = model.plot()
    assert ax.get_xlabel().startswith("Periods since adoption") and [-1, 0] in ax.lines[-1].get_xydata().tolist()
    with pytest.raises(ParameterError, match="control='never'"):
        model.set_params(control="not_yet").fit(df).pre_trend_test()


def test_unit_effects_are_the_wrapped_estimators():
    df = make_adoption(n_units=150, cohorts=(2004, 2007, NEVER), n_periods=10)
    df["cell"] = (df.g * 10_000 + df.t).where(df.D == 1, 0)
    with recorded():
        model = StaggeredDiD(BinaryChoiceFE(PLAIN, link="probit"), treatment="D", effects="unit").fit(df)
        plain = BinaryChoiceFE("y ~ D:C(cell) | id + t", link="probit").fit(df)
        want = plain.partial_effects(df, by="D").loc[1, "D"]
    assert model.bias_correction_ == "abc1" and model.coef_.D < 0.95 * model.mle_coef_.D
    assert (model.att_, model.att_std_error_) == pytest.approx([want.estimate, want.std_error], rel=1e-6)
    np.testing.assert_allclose(model.predict_proba(df), plain.predict_proba(df), atol=1e-6)


def test_unit_effects_on_a_short_panel_are_doubted():
    with pytest.warns(InferenceWarning, match="Do not trust"), pytest.warns(InferenceWarning, match="rows a level"):
        model = StaggeredDiD(BinaryChoiceFE(PLAIN), treatment="D", effects="unit")
        model.fit(make_adoption(n_units=20_000, cohorts=(2001, 2002, NEVER), n_periods=3))
    assert "(?)" in str(model.aggregate("event"))


def test_dates_are_periods():
    df = make_adoption()
    want = StaggeredDiD(BinaryChoiceFE(PLAIN), treatment="D").fit(df)
    dated = df.assign(t=pd.to_datetime(df.t.astype(str)), D=df.D == 1)
    model = pickle.loads(pickle.dumps(clone(want).fit(dated)))
    pd.testing.assert_frame_equal(first_two(model.aggregate("event")), first_two(want.aggregate("event")))
    assert list(model.aggregate("cohort").to_frame().index) == list(pd.to_datetime(["2002", "2003"]))
    np.testing.assert_allclose(model.predict_proba(dated), want.predict_proba(df))
    assert (
        compare({"cells": model, "one": BinaryChoiceFE("y ~ D | g + t", bias_correction=None).fit(df)}, "ape")
        .to_frame()
        .estimate.iloc[0]
        == model.att_
    )


@pytest.mark.parametrize("terms", ["1", "x"])
def test_a_cell_whose_outcome_never_varies_counts_with_that_outcome(terms):
    df = make_adoption()
    in_cell = (df.g == 2002) & (df.t == 2003)
    df.loc[in_cell, "y"] = 0
    with pytest.warns(DroppedTermWarning, match="cohort 2002, period 2003.*count in the effects on the outcome"):
        model = StaggeredDiD(BinaryChoiceFE(f"y ~ {terms} | id + t"), treatment="D").fit(df, sample_weight="w")
    by_hand = ByHand(df, sm.families.Binomial(), None if terms == "1" else df[["x"]])
    assert (model.att_, model.att_std_error_) == pytest.approx(by_hand.mean(df.D == 1), rel=1e-4)
    assert model.aggregate("cell", scale="index").to_frame().n_obs.sum() == df.D.sum() - in_cell.sum()
    assert (model.predict_proba(df)[in_cell, 1] == 0).all()


@pytest.mark.parametrize(
    ("change", "effects", "cells"),
    [
        (lambda df: df[(df.g != NEVER) | (df.t < 2004)], "cohort", [(2002, 2004), (2003, 2004)]),
        (lambda df: df.assign(y=df.y.mask((df.g == 2003) & (df.t < 2003))), "cohort", [(2003, 2003), (2003, 2004)]),
        (lambda df: df.assign(y=df.y.mask((df.g == 2003) & (df.t < 2003), 0)), "cohort", [(2003, 2003), (2003, 2004)]),
        (lambda df: df.assign(y=df.y.mask((df.g == 2002) & (df.t == 2003), 1)), "unit", [(2002, 2003)]),
    ],
    ids=["a period without controls", "never seen untreated", "controls that never vary", "a constant cell"],
)
def test_a_cell_without_an_effect_is_named(change, effects, cells):
    df, estimator = change(make_adoption()), StaggeredDiD(BinaryChoiceFE(PLAIN), treatment="D", effects=effects)
    with recorded() as caught:
        model = clone(estimator).fit(df)
        is_lost = pd.MultiIndex.from_frame(df[["g", "t"]]).isin(cells)
        want = estimator.fit(df.assign(y=df.y.mask(is_lost)))
    names = [f"cohort {g}, period {t}" for g, t in cells]
    assert list(model.dropped_terms_) == names and all(name in str(caught[0].message) for name in names)
    assert model.att_ == pytest.approx(want.att_) and names[0] in " ".join(str(model.aggregate()).split())
    with pytest.warns(PredictionWarning, match="no effect"):
        np.testing.assert_array_equal(np.isnan(model.predict_proba(df)[:, 1]), is_lost)


@pytest.mark.parametrize("is_constant", [False, True])
def test_a_category_that_only_a_cell_has(is_constant):
    df = make_adoption()
    in_cell = (df.g == 2002) & (df.t == 2003)
    df = df.assign(new=in_cell & (df.id % 2 == 0), y=df.y.mask(in_cell & is_constant, 1))
    with pytest.warns(DroppedTermWarning, match="leaves out 1 cell.*cohort 2002, period 2003"):
        StaggeredDiD(BinaryChoiceFE("y ~ new | id + t"), treatment="D").fit(df)


def test_a_cohort_of_one_unit_is_named_and_marked():
    df = make_adoption("amount")
    df = df.assign(D=df.D.mask(df.id == 2, df.t == 2004).astype(int))
    with pytest.warns(InferenceWarning, match="under 5 units in 'cohort 2004, period 2004'"):
        model = StaggeredDiD(LinearProbabilityFE(PLAIN), treatment="D").fit(df)
    assert ["(?)" in line for line in str(model.aggregate("cohort")).splitlines() if line[:3] == "200"] == [
        False,
        False,
        True,
    ]


def test_units_treated_throughout_and_periods_after_the_last_adoption_go():
    df, estimator = make_adoption(cohorts=(2000, 2001, 2002, 2004)), StaggeredDiD(BinaryChoiceFE(PLAIN), treatment="D")
    with pytest.warns(DataWarning, match="treated throughout.* 100 "), pytest.warns(DataWarning, match="from 2004 on"):
        model = clone(estimator).fit(df)
    rest = (df.g > 2000) & (df.t < 2004)
    pd.testing.assert_frame_equal(
        model.aggregate("cell").to_frame(), estimator.fit(df[rest]).aggregate("cell").to_frame()
    )
    np.testing.assert_array_equal(model.sample_mask_, rest)


def test_an_incomplete_row_still_tells_the_cohort():
    df = make_adoption()
    model = StaggeredDiD(BinaryChoiceFE(PLAIN), treatment="D").fit(df.assign(y=df.y.mask(df.t == df.g)))
    assert list(model.aggregate("event").to_frame().index) == [1, 2]


def test_a_row_is_predicted_as_untreated_on_request():
    df = make_adoption("count")
    model = StaggeredDiD(PoissonFE("y ~ x | id + t"), treatment="D").fit(df)
    assert (model.predict(df) - model.predict(df.assign(D=0)))[df.D == 1].mean() == pytest.approx(model.att_)
    np.testing.assert_allclose(model.predict(df.assign(id=-1 - df.id)), model.predict(df))


@pytest.mark.parametrize(
    ("estimator", "change", "error", "words"),
    [
        (BinaryChoiceFE(PLAIN), lambda df: df.assign(D=df.D * (df.t < 2004)), DataError, "turns off.*id = 0 in 2004"),
        (BinaryChoiceFE(PLAIN), lambda df: df.assign(D=df.g), DataError, "'D' must be 0 or 1"),
        (BinaryChoiceFE(PLAIN), lambda df: df.assign(D=0), DataError, "needs units that adopt"),
        (BinaryChoiceFE(PLAIN), lambda df: df.assign(D=df.t == 2004), DataError, "No treated cell.*no untreated rows"),
        (BinaryChoiceFE(PLAIN), lambda df: df.drop(columns="D"), FormulaError, "no column 'D'"),
        (BinaryChoiceFE("y ~ lag(y) | id + t"), lambda df: df, FormulaError, "no lagged outcome"),
        (BinaryChoiceFE("y ~ D | id + t"), lambda df: df, FormulaError, "Leave 'D' out"),
        (BinaryChoiceFE("y ~ 1 | id + t + k"), lambda df: df, FormulaError, "only effects"),
        (TobitFE(PLAIN), lambda df: df, ParameterError, "estimator must be"),
    ],
)
def test_what_it_cannot_take(estimator, change, error, words):
    with pytest.raises(error, match=words):
        StaggeredDiD(estimator, treatment="D").fit(change(make_adoption()))
