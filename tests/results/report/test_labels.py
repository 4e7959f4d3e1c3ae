"""Terms are chosen and labelled by the names that the user wrote."""

import pytest

from skfe import BinaryChoiceFE, CorrelatedRandomEffects, compare


@pytest.fixture
def model(panel):
    return BinaryChoiceFE("y ~ x + I(x**2) + C(g) + C(g):d | id + t").fit(panel)


@pytest.mark.parametrize(
    ("keep", "terms"),
    [("I(x**2)", ["I(x ** 2)"]), ("I( x ** 2 )", ["I(x ** 2)"]), ("C(g)", ["C(g)[T.b]", "C(g)[T.c]"])],
)
def test_keep_takes_the_formulas_spelling(model, keep, terms):
    assert list(compare({"a": model}, keep=keep).to_frame().index.get_level_values("term")) == terms


@pytest.mark.parametrize("name", ["g", "C(g)"])
def test_a_label_reaches_the_categories_and_ignores_spaces(model, name):
    text = str(model.summary(labels={name: "Group", "C(g)[T.c]": "Third", "I(x**2)": "Square"}))
    assert all(label in text for label in ("Group: b ", "Third ", "Square ", "Group: b × d"))


def test_margins_take_labels_and_digits(model, panel):
    scenarios, labels = {"g": ["a", "b"], "x": [0, 1]}, {"y": "work", "g": "Group", "a": "First"}
    margins = model.margins(panel, scenarios, contrast="difference", labels=labels, digits=2)
    text = " ".join(str(margins).split())
    assert text.startswith("Difference in the probability of work")
    assert f"First 1 {margins.to_frame().estimate['a', 1]:.2f} " in text
    assert "at Group = First and x = 0" in text
    assert "of work" in margins.plot().get_ylabel()
    assert "of rest" in margins.plot(labels={"y": "rest"}).get_ylabel()


def test_every_table_says_what_is_only_an_association(wagepan):
    model = CorrelatedRandomEffects("union ~ married + black | nr").fit(wagepan)
    for report in (model.summary(), model.margins(wagepan, {"black": [0, 1]}), compare({"a": model})):
        assert "within units: black." in " ".join(str(report).split())
