"""Margins and effects at chosen values, against the delta method by hand."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from skfe import BinaryChoiceFE, ConditionalLogit, CorrelatedRandomEffects, LinearProbabilityFE, PoissonFE, TobitFE
from skfe._models import fixed_effects
from skfe.exceptions import DataError, ParameterError
from tests.panels import make_outcomes
from tests.support import DYNAMIC, GLM_LINKS, QUICKSTART, STATIC, dummies, dummy_glm, make_panel, recorded

CURVED = "y ~ x + I(x**2) + x:d + d + C(g)"


def margins(model, *args, **kwargs):
    return model.margins(*args, **kwargs).to_frame()


def delta_method(function, params, vcov):
    steps = 1e-6 * np.eye(len(params))
    gradient = np.array([function(params + step) - function(params - step) for step in steps]) / 2e-6
    return function(params), np.sqrt(gradient @ vcov @ gradient)


@pytest.mark.slow
@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_without_effects_they_are_the_delta_methods(panel, link):
    family = sm.families.Binomial(GLM_LINKS[link])
    glm = smf.glm(CURVED, panel, family=family).fit(tol=1e-12)
    scores = glm.model.score_obs(glm.params)
    vcov = glm.cov_params().to_numpy() @ scores.T @ scores @ glm.cov_params().to_numpy()
    model = BinaryChoiceFE(CURVED, link=link, vcov="robust", ape_variance="conditional").fit(panel)

    def mean(params, rows, **values):
        X = smf.glm(CURVED, pd.concat([panel.assign(**values), panel]), family=family).exog[: len(panel)]
        return family.link.inverse(X @ params)[rows].mean()

    table = margins(model, panel, at={"x": [-1, 0.5], "g": ["a", "c"]}, by="firm")
    assert table.index.names == ["firm", "x", "g"] and list(table) == list(model.tidy())
    for (firm, x, g), row in table.iloc[::7].iterrows():
        want = delta_method(lambda b, f=firm, x=x, g=g: mean(b, panel.firm == f, x=x, g=g), glm.params.to_numpy(), vcov)
        assert (row.estimate, row.std_error) == pytest.approx(want, rel=1e-5)

    everyone = np.ones(len(panel), bool)
    ratio = margins(model, panel, at={"d": [0, 1]}, contrast="ratio").loc[1]
    want = delta_method(lambda b: mean(b, everyone, d=1) / mean(b, everyone, d=0), glm.params.to_numpy(), vcov)
    assert (ratio.estimate, ratio.std_error, ratio.statistic) == pytest.approx(
        [*want, np.log(want[0]) / (want[1] / want[0])], rel=1e-5
    )

    def slope(b):
        return (mean(b, everyone, x=0.5001) - mean(b, everyone, x=0.4999)) / 2e-4

    effect = model.partial_effects(panel, at={"x": 0.5}).loc[0.5, "x"]
    assert (effect.estimate, effect.std_error) == pytest.approx(
        delta_method(slope, glm.params.to_numpy(), vcov), rel=1e-4
    )


@pytest.mark.parametrize("form", ["population", "conditional"])
def test_with_effects_against_a_glm_with_dummies(form):
    df = make_panel(80, 6)
    model = BinaryChoiceFE(STATIC, link="probit", bias_correction=None, ape_variance=form).fit(df)
    used = model.sample_mask_
    glm = dummy_glm(df[used], ["x", "d"], ["id", "t"], "probit")
    X, in_group = glm.model.exog, (df.t == 2003).to_numpy()
    changed = np.column_stack([X[:, 0] + 0.5, X[:, 1:]])

    def delta(params):
        return special.ndtr(changed @ params) - special.ndtr(X @ params)

    margin = (df.y[in_group].sum() + delta(glm.params)[in_group[used]].sum()) / in_group.sum()
    steps = 1e-6 * np.eye(X.shape[1])
    gradient = [(delta(glm.params + h) - delta(glm.params - h))[in_group[used]].sum() / 2e-6 for h in steps]
    influence, level = np.zeros(len(df)), df.y.to_numpy(float)
    influence[used] = (
        glm.model.score_obs(glm.params) @ glm.cov_params() @ gradient + (df.y[used] - glm.mu) * in_group[used]
    )
    level[used] = special.ndtr(changed @ glm.params)
    if form == "population":
        influence = pd.Series(influence + (level - margin) * in_group).groupby(df.id).sum()

    got = margins(model, df, at={"x": {"raised": lambda d: d.x + 0.5}}, by="t").loc[2003, "raised"]
    assert not used.all()
    assert (got.estimate, got.std_error) == pytest.approx(
        [margin, np.linalg.norm(influence) / in_group.sum()], rel=1e-5
    )


def test_a_linear_models_margin(panel):
    model = LinearProbabilityFE(STATIC).fit(panel)
    within = np.linalg.lstsq(np.hstack([panel[["x", "d"]], dummies(panel, ["id", "t"])]), panel.y)[0][0]
    assert margins(model, panel, at={"x": 2}).estimate[2] == pytest.approx(
        panel.y.mean() + within * (2 - panel.x.mean())
    )
    by_unit = (panel.y - panel.y.mean()).groupby(panel.id).sum()
    assert margins(model, panel).std_error["all"] == pytest.approx(np.linalg.norm(by_unit) / len(panel))


@settings(max_examples=8)
@given(st.integers(0, 5), st.floats(-2, 2), st.sampled_from(["logit", "probit", "cauchit"]))
def test_the_effect_at_a_value_is_the_slope_of_the_margins(seed, x, link):
    df = make_panel(40, 10, seed)
    with recorded():
        model = BinaryChoiceFE("y ~ lag(y) * x + I(x**2) + d | id + t", link=link).fit(df)
    slope = margins(model, df, at={"x": [x - 1e-4, x + 1e-4], "d": 1}, contrast="difference").estimate.item() / 2e-4
    effects = model.partial_effects(df, at={"x": x, "d": 1}).droplevel([0, 1]).estimate
    assert effects["x"] == pytest.approx(slope, abs=1e-6)
    of_lag = margins(model, df, at={"x": x, "d": 1, "lag(y)": [0, 1]}, contrast="difference").estimate.item()
    assert effects["lag(y)"] == pytest.approx(of_lag, abs=1e-9)


@pytest.mark.parametrize(
    ("term", "at", "effect"),
    [
        ("C(g)", {"g": ["a", "c"]}, "C(g)[T.c]"),
        ("C(g)", {"C(g)": ["a", "b"]}, "C(g)[T.b]"),
        ("g * x", {"g[T.c]": [0, 1]}, "g[T.c]"),
        ("C(firm)", {"firm": [0, 3]}, "C(firm)[T.3]"),
        ("I(z > 2) * x", {"I(z>2)": [False, True]}, "I(z > 2)"),
        ("C(z // 3)", {"C(z // 3)": [0, 1]}, "C(z // 3)[T.1]"),
        ("i(t, d, ref=2003)", {"t::2005:d": [0, 1]}, "t::2005:d"),
        ("lag(d) + d", {"lag(d)": [0, 1]}, "lag(d)"),
    ],
)
def test_variables_are_named_as_in_the_partial_effects(panel, term, at, effect):
    with recorded():
        model = BinaryChoiceFE(f"y ~ {term} | id + t").fit(panel)
    assert margins(model, panel, at, contrast="difference").estimate.item() == pytest.approx(model.ape_[effect])


def test_a_variable_moves_through_its_transforms_and_offsets():
    df = make_outcomes("poisson")
    model = PoissonFE("y ~ log(z) + x + offset(log(w)) | id + t").fit(df)
    at = {"z": [lambda d: d.z, lambda d: 2 * d.z], "w": [lambda d: d.w, lambda d: 3 * d.w]}
    doubled = 2 ** model.coef_["log(z)"]
    np.testing.assert_allclose(margins(model, df, at).estimate / df.y.mean(), [1, 3, doubled, 3 * doubled], rtol=1e-6)
    np.testing.assert_allclose(margins(model, df, {"log(z)": 0}), margins(model, df, {"z": 1}))


def test_a_lag_takes_the_outcomes_labels(panel):
    df = panel.assign(y=panel.y.map({0: "no", 1: "yes"}))
    with recorded():
        model = BinaryChoiceFE(DYNAMIC).fit(df)
    np.testing.assert_allclose(margins(model, df, {"lag(y)": ["no", "yes"]}), margins(model, df, {"lag(y)": [0, 1]}))


@pytest.mark.parametrize(
    "estimator",
    [BinaryChoiceFE(link="probit", bias_correction="afd"), ConditionalLogit(), CorrelatedRandomEffects()],
    ids=["afd", "conditional", "random"],
)
def test_short_panels_on_wagepan(wagepan, estimator):
    model = estimator.set_params(formula=QUICKSTART).fit(wagepan)
    got = margins(model, wagepan, {"lag(union)": [0, 1]}, contrast="difference").iloc[0]
    pd.testing.assert_series_equal(got, model.tidy("ape").loc["lag(union)"], check_names=False, rtol=1e-5)
    rows = wagepan[wagepan.year > 1980]
    by_man = (rows.union - rows.union.mean()).groupby(rows.nr).sum()
    observed = margins(model, wagepan).iloc[0]
    assert (observed.estimate, observed.std_error) == pytest.approx(
        [rows.union.mean(), np.linalg.norm(by_man) / len(rows)]
    )


@pytest.mark.parametrize(
    ("estimator", "df"),
    [
        (BinaryChoiceFE(DYNAMIC, link="probit", cluster="id", small_sample=True), make_panel()),
        (PoissonFE(DYNAMIC), make_outcomes("poisson")),
        (TobitFE(STATIC), make_outcomes("tobit")),
    ],
    ids=["probit", "poisson", "tobit"],
)
def test_the_fitted_effects_serve_and_nothing_warns_again(estimator, df, monkeypatch):
    with recorded():
        model = estimator.fit(df, sample_weight="w")
    monkeypatch.setattr(fixed_effects, "fit_likelihood", None)
    shuffled = df.sample(frac=1, random_state=0)
    with recorded() as caught:
        effects = model.partial_effects(shuffled, sample_weight="w")
        model.margins(shuffled, {"x": [0, 1]}, by="g", sample_weight="w")
    assert not caught
    pd.testing.assert_frame_equal(effects.drop(columns="n_obs"), model.tidy("ape"), rtol=1e-7)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"at": {"maried": 1}}, ParameterError, "'maried'.*'married'"),
        ({"at": {"married": "yes"}}, DataError, "'married'.*'yes'"),
        ({"at": {"married": np.nan}}, DataError, "'married'.*missing"),
        ({"at": {"married": []}}, ParameterError, "no value for 'married'"),
        ({"at": {"hours": 0}}, DataError, "'hours' at 0.*infinite"),
        ({"at": {"hours": 1, "log(hours)": 2}}, ParameterError, "both"),
        ({"at": {"hours": lambda d: d.hours[:5]}}, DataError, "'hours'.*5 values"),
        ({"at": {"hours": np.arange(4360)}}, ParameterError, "function"),
        ({"at": {"region": "west"}}, DataError, "'region' to 'west'.*not seen"),
        ({"at": {"educ": 12}}, DataError, "'educ'"),
        ({"at": {"black": 1}}, DataError, "'black'"),
        ({"at": {"year": 1984}}, DataError, "'year' is a fixed effect"),
        ({"at": ["married"]}, ParameterError, "at must map"),
        ({"at": {"married": 1}, "contrast": "ratio"}, ParameterError, "two scenarios"),
        ({"contrast": "odds"}, ParameterError, "contrast must be"),
    ],
)
def test_what_cannot_be_set_is_named(wagepan, arguments, error, words):
    df = wagepan.assign(region=np.where(wagepan.south, "south", "other"))
    with recorded():
        model = BinaryChoiceFE("union ~ married + log(hours) + region + educ + black:lwage | nr + year").fit(df)
    with pytest.raises(error, match=words):
        model.margins(df, **arguments)


@pytest.mark.parametrize("change", [lambda d: d.assign(d=1), lambda d: d.assign(x=d.x + d.z), lambda d: d[d.t > 2002]])
def test_other_data_are_refused(panel, change):
    with pytest.raises(DataError, match="estimation data"):
        BinaryChoiceFE(STATIC).fit(panel).margins(change(panel), {"d": [0, 1]})


def test_a_dummy_that_predicts_perfectly_cannot_be_switched_off(panel):
    df = panel.assign(sure=1 * ((panel.y == 1) & (panel.z > 3)))
    with recorded():
        model = BinaryChoiceFE("y ~ x + sure | id + t").fit(df)
    with pytest.raises(DataError, match="do not identify the effect of 'sure'"):
        model.margins(df, {"x": 0, "sure": 0})


def test_the_report_marks_what_builds_on_a_doubtful_term(wagepan):
    with recorded():
        model = BinaryChoiceFE(QUICKSTART, link="probit").fit(wagepan)
    assert str(model.margins(wagepan, {"lag(union)": [0, 1]})).count("(?)") == 3
    assert "(?)" not in str(model.margins(wagepan, {"married": [0, 1]}))


def test_the_plot_is_a_curve_for_a_numeric_variable(panel):
    model = BinaryChoiceFE(STATIC).fit(panel)
    report = model.margins(panel, {"x": [1, -1, 0], "d": [0, 1]})
    ax = report.plot()
    assert ax.get_xlabel() == "x" and [text.get_text() for text in ax.get_legend().get_texts()] == ["d = 0", "d = 1"]
    np.testing.assert_allclose(
        ax.lines[1].get_xydata(), report.to_frame().xs(1, level="d").estimate.sort_index().reset_index()
    )
    assert [label.get_text() for label in model.margins(panel, by="g").plot().get_xticklabels()] == ["a", "b", "c"]
