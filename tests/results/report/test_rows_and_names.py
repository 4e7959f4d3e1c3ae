"""Tables put like beside like, take any name, and say only what holds for the model."""

import unicodedata

import numpy as np
import pytest
from matplotlib.figure import Figure
from sklearn.frozen import FrozenEstimator

from skfe import BinaryChoiceFE, ConditionalLogit, PoissonFE, TobitFE, bandwidth_sensitivity, compare, simulation_study
from skfe.exceptions import DataWarning
from tests.support import make_panel

PANEL = make_panel()


@pytest.fixture(scope="module")
def model():
    return BinaryChoiceFE("y ~ x * d + I(x**2) + g | id + t", cluster="id").fit(PANEL)


def words(report):
    return " ".join(str(report).split())


def ticks(plottable, **options):
    return [label.get_text() for label in plottable.plot(ax=Figure().add_subplot(), **options).get_yticklabels()]


def test_a_name_may_be_that_of_a_term_in_another_part(model):
    assert "I(x" not in str(model.summary(drop="I(x**2)"))
    assert ticks(model, kind="ape", drop="I(x**2)") == list(model.ape_.index)


def test_an_interaction_is_one_term_in_either_order(model):
    other = BinaryChoiceFE("y ~ d * x | id + t").fit(PANEL)
    table = compare({"a": model, "b": other}, keep="d:x", labels={"d:x": "Both"})
    assert f"Both {model.coef_['x:d']:.3f}" in words(table) and ticks(table) == ["Both"]
    assert list(table.to_frame().index) == [("a", "x:d"), ("b", "d:x")]
    assert model.wald_test("d:x = 1").statistic == pytest.approx(((model.coef_ - 1) / model.std_errors_)["x:d"] ** 2)
    assert model.combine("2 * d:x").estimate.item() == 2 * model.coef_["x:d"]


@pytest.mark.parametrize("kind", ["coef", "ape"])
def test_categories_share_a_row_only_against_one_base(model, kind):
    part = BinaryChoiceFE("y ~ g | t", bias_correction=None, panel=("id", "t")).fit(PANEL[PANEL.g != "a"])
    table = compare({"all": model, "part": part}, kind, keep="g")
    assert ticks(table) == ["g[T.b]", "g[T.c] (against a)", "g[T.c] (against b)"]
    assert "against" not in str(compare({"one": model, "two": model}, kind))


def test_periods_share_a_row_only_against_one_reference():
    models = {ref: BinaryChoiceFE(f"y ~ i(t, d, ref={ref}) | id + t").fit(PANEL) for ref in (2001, 2002)}
    assert [tick[-14:] for tick in ticks(compare(models, keep="2005"))] == ["(against 2001)", "(against 2002)"]


def test_the_event_is_named_unless_it_is_one(model):
    text = BinaryChoiceFE("y ~ x | id + t").fit(PANEL.assign(y=np.where(PANEL.y, "in", "out")))
    assert "Outcome y y = out" in words(compare({"a": model, "b": text}))
    assert "event" in text.__maketables_default_stat_keys__ and text.__maketables_stat__("event") == "out"


def test_labels_reach_the_facts_and_a_stray_one_is_named(model):
    text = words(model.summary(labels={"y": "Works", "id": "Person", "firm": "In the data"}))
    assert all(fact in text for fact in ("Outcome Works", "Person (60 levels)", "unit Person", "clustered by Person"))
    for show in (model.summary, lambda labels: compare({"a": model}, labels=labels), compare({"a": model}).plot):
        with pytest.warns(DataWarning, match=r"holds 'g\[T.z\]', but"):
            show(labels={"x": "Pay", "g[T.z]": "None"})


@pytest.mark.parametrize("keys", [(None, "abc1"), (("logit", 1), ("logit", 2)), (("a", 1, 2), 3)])
def test_any_key_heads_a_model(model, keys):
    table = compare(dict.fromkeys(keys, model))
    legend = table.plot(Figure().add_subplot()).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == list(map(str, keys))
    assert table.to_frame().index.names == ["model", "term"]


def test_a_frozen_model_is_the_model(model):
    frozen = FrozenEstimator(model)
    assert str(compare({"a": frozen})) == str(compare({"a": model}))
    assert str(bandwidth_sensitivity(frozen, PANEL, [0])) == str(bandwidth_sensitivity(model, PANEL, [0]))
    study = simulation_study(frozen, {None: frozen}, PANEL, n_draws=2, random_state=0)
    assert "failed" not in str(study) and (study.to_frame().spread > 0).all()


def test_control_characters_reach_no_output(model):
    labels = {"x": "P\x00a\x1by\r\tper\u2028day\u202e", "y": "W\x07orks"}
    summary = model.summary(labels=labels)
    for text in (str(summary), summary.to_latex(), summary.to_html(), *ticks(model, labels=labels)):
        assert text.replace("\n", "").isprintable()
    assert "Pay per day" in words(summary)


@pytest.mark.parametrize(
    ("label", "latex"), [("Zürich", "Zürich"), ("Việt", r"Vi\^{\d{e}}t"), ("q\u0308", r"\"{q}"), ("x̄", r"\bar{x}")]
)
def test_latex_has_no_combining_accents(model, label, latex):
    assert latex in model.summary(labels={"x": unicodedata.normalize("NFD", label)}).to_latex()


def test_a_static_poisson_model_claims_no_correction():
    df = PANEL.assign(w=PANEL.w * (PANEL.id > 1))
    static, dynamic = (PoissonFE(f"w ~ {terms} | id + t").fit(df) for terms in ("x", "x + lag(w)"))
    assert static.bias_correction_ == "abc1" and "ABC1" in str(dynamic.summary())
    for report in (
        static.summary(),
        compare({"a": static}),
        static.margins(df),
        static.__maketables_stat__("correction"),
    ):
        assert "none needed" in words(report) and "ABC" not in words(report)
    assert "12 in levels whose outcome is always zero" in words(static.summary())
    assert "12 in levels that are always censored" in words(TobitFE("w ~ x | id + t").fit(df).summary())


@pytest.mark.filterwarnings("ignore::skfe.exceptions.SkfeWarning")
def test_a_pooled_model_says_what_its_errors_count():
    pooled = BinaryChoiceFE("y ~ x | t", cluster="id").fit(PANEL)
    assert "clustered by id, and add how the effects vary between periods" in words(pooled.summary())


def test_maketables_gets_effects_and_statistics(model):
    assert ConditionalLogit("y ~ x | id").fit(PANEL).__maketables_fixef_string__ == "id"
    used = PANEL[model.sample_mask_]
    null = len(used) * (used.y.mean() * np.log(used.y.mean()) + (1 - used.y.mean()) * np.log(1 - used.y.mean()))
    assert model.__maketables_stat__("null_deviance") == pytest.approx(-2 * null)
    assert model.__maketables_stat__("n_clusters") == used.id.nunique()
