"""Ratios, and the choice of terms, labels and digits in tables and plots."""

import numpy as np
import pytest

from skfe import BinaryChoiceFE, DistributionRegression, LinearProbabilityFE, PoissonFE, compare
from skfe.exceptions import ParameterError
from tests.support import STATIC, make_panel, recorded

PANEL = make_panel()


@pytest.fixture(scope="module")
def model():
    with recorded():
        return BinaryChoiceFE("y ~ lag(y) + x * d + C(g) | id + t").fit(PANEL)


def ticks(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


@pytest.mark.parametrize(
    ("estimator", "name"),
    [(BinaryChoiceFE(STATIC), "Odds"), (BinaryChoiceFE(STATIC, link="cloglog"), "Hazard"), (PoissonFE(STATIC), "Rate")],
)
def test_ratios_have_their_name_and_the_same_test(estimator, name):
    model = estimator.fit(PANEL)
    plain, ratios = model.tidy(), model.tidy(exponentiate=True)
    np.testing.assert_allclose(np.log(model.conf_int(exponentiate=True)), model.conf_int())
    np.testing.assert_allclose(ratios.std_error, np.exp(plain.estimate) * plain.std_error)
    assert ratios[["statistic", "p_value"]].equals(plain[["statistic", "p_value"]])
    summary = model.summary(exponentiate=True)
    assert f"{name} ratio" in str(summary) and summary.to_frame().loc["ape"].equals(model.tidy("ape"))
    assert str(compare({"m": model}, exponentiate=True)).startswith(f"{name} ratios")
    ax = model.plot(exponentiate=True)
    assert ax.get_xlabel().startswith(f"{name} ratio") and ax.get_xscale() == "log" and ax.lines[0].get_xdata()[0] == 1


@pytest.mark.parametrize(
    ("estimator", "kind"),
    [
        (BinaryChoiceFE(STATIC, link="probit"), "coef"),
        (LinearProbabilityFE(STATIC), "coef"),
        (PoissonFE(STATIC), "ape"),
    ],
)
def test_ratios_that_mean_nothing_are_refused(estimator, kind):
    model = estimator.fit(PANEL)
    for show in (model.tidy, model.plot, lambda *args, **kwargs: compare({"m": model}, *args, **kwargs)):
        with pytest.raises(ParameterError, match="exponentiate"):
            show(kind, exponentiate=True)


@pytest.mark.parametrize(
    ("options", "terms"),
    [
        ({"keep": ["^d$", "lag(y)"]}, ["d", "lag(y)"]),
        ({"keep": "x"}, ["x", "x:d"]),
        ({"drop": [r"C\(g", ":"]}, ["lag(y)", "x", "d"]),
        ({"keep": ["g", "x"], "drop": "C(g)[T.b]"}, ["lag(y)", "C(g)[T.c]", "x", "x:d"]),
    ],
)
def test_terms_are_chosen_by_patterns_or_names(model, options, terms):
    assert list(model.summary(**options).to_frame().loc["coef"].index) == terms
    assert list(compare({"m": model}, **options).to_frame().loc["m"].index) == terms
    assert ticks(model.plot(**options)) == ticks(compare({"m": model}).plot(**options)) == terms


@pytest.mark.parametrize("options", [{"keep": "z"}, {"drop": "("}, {"keep": 3}, {"labels": ["x"]}, {"digits": -1}])
def test_options_that_cannot_be_followed(model, options):
    with pytest.raises(ParameterError):
        model.summary(**options)


def test_labels_stay_text(model):
    labels = {"x": "<b>Pay</b> in $", "d": "50%_off", "y": "Works"}
    table = compare({"m": model}, labels=labels, digits=1, statistics=["pseudo_r2", "aic"])
    assert (
        "<b>Pay</b> in $ × 50%_off" in str(table) and "Works" in str(table) and f" {model.coef_.x:.1f}*" in str(table)
    )
    assert "<b>" not in table.to_html() and r"50\%\_off" in table.to_latex()
    assert f"{model.fit_statistics().pseudo_r2:.3f}" in str(table) and "AIC" in str(table)
    assert "50%_off" in ticks(table.plot())
    with pytest.raises(ParameterError, match="'r2'"):
        compare({"m": model}, statistics=["r2"])


def test_an_intercept_is_plotted_only_on_request():
    table = compare({"pooled": BinaryChoiceFE("y ~ x").fit(PANEL), "effects": BinaryChoiceFE(STATIC).fit(PANEL)})
    assert ticks(table.plot()) == ["x", "d"] and ticks(table.plot(keep=".")) == ["Intercept", "x", "d"]


def test_an_event_plot_has_a_title_in_words():
    model = BinaryChoiceFE("y ~ i(t, d, ref=2003) | id + t").fit(PANEL)
    assert model.plot("event", labels={"d": "the reform", "t": "year"}).get_title() == "Effect of the reform, by year"


@pytest.mark.parametrize(("outcome", "scale"), [("z", "linear"), ("exp(2 * z)", "log"), ("z**4 // 3", "symlog")])
def test_skewed_thresholds_are_spread_out(outcome, scale):
    df = PANEL.assign(v=PANEL.eval(outcome))
    with recorded():
        model = DistributionRegression(BinaryChoiceFE("v ~ x + d | id"), thresholds=7, n_draws=99).fit(df)
    ax = model.distributions(df).plot()
    ax.figure.canvas.draw()
    assert ax.get_xscale() == model.plot(keep="x")[0].get_xscale() == scale
    assert ax.get_legend().get_window_extent().y0 >= ax.get_window_extent().y1
    np.testing.assert_allclose(model.tidy(exponentiate=True).estimate, np.exp(model.tidy().estimate))
