"""The short-panel estimators on inputs that strain them: products with traits, far values and perfect predictors."""

import numpy as np
import pandas as pd
import pytest

from skfe import BinaryChoiceFE, ConditionalLogit, CorrelatedRandomEffects
from skfe._numerics.differencing import batches
from skfe.exceptions import DataError, FormulaError

pytestmark = pytest.mark.filterwarnings("ignore::skfe.exceptions.SkfeWarning")


def make_panel(n_units=200, n_periods=5):
    rng = np.random.default_rng(0)
    unit, t = np.indices((n_units, n_periods)).reshape(2, -1)
    effect = rng.normal(size=n_units)[unit]
    d = pd.DataFrame({"id": unit, "t": t, "x": rng.normal(size=len(t)) + effect, "female": unit % 2})
    d["region"] = np.array(list("abc"))[unit % 3]
    d["school"] = rng.uniform(1, 3, n_units)[unit]
    d["age"] = rng.integers(20, 60, n_units)[unit] + t
    d["kind"] = rng.choice(list("uvw"), len(d))
    d["o"] = rng.normal(size=len(d)) / 5
    return d.assign(y=1 * (effect * (1 + d.female) + 0.5 * d.x > rng.logistic(size=len(d))))


def afd(formula, **options):
    return BinaryChoiceFE(formula, bias_correction="afd", **options)


@pytest.mark.parametrize(
    ("trait", "at", "correlate"),
    [("female", 1, "means"), ("region", "b", "means"), ("log(school)", 2.0, "means"), ("female", 0, "periods")],
)
def test_a_traits_effects_do_not_depend_on_the_origin_of_another_variable(trait, at, correlate):
    found = []
    for origin in (0, 3):
        d = make_panel().assign(x=lambda d, origin=origin: d.x + origin)
        formula = f"y ~ lag(y) + {trait} * x + offset(o) | id + t"
        model = CorrelatedRandomEffects(formula, correlate=correlate).fit(d)
        scenario = {"school" if "school" in trait else trait: [at], "x": [origin + 1.0]}
        tables = [
            model.tidy("ape"),
            model.margins(d, at=scenario).to_frame(),
            model.partial_effects(d, at=scenario),
            model.long_run_effects(d),
        ]
        found.append(np.vstack([table[["estimate", "std_error"]] for table in tables]))
    np.testing.assert_allclose(*found, atol=1e-5)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "cauchit"])
@pytest.mark.parametrize(("term", "value", "outcome"), [("t", 2, 1), ("t", 0, 0), ("kind", "u", 1), ("kind", "w", 0)])
def test_random_effects_drop_the_rows_that_are_certain(link, term, value, outcome):
    d = make_panel()
    is_certain = d[term] == value
    d.loc[is_certain, "y"] = outcome
    model = CorrelatedRandomEffects("y ~ x + kind | id + t", link=link, correlate=None)
    expected = model.fit(d[~is_certain]).tidy().loc["x", ["estimate", "std_error"]]
    model.fit(d)
    np.testing.assert_allclose(model.tidy().loc["x", ["estimate", "std_error"]], expected, rtol=1e-3)
    assert model.converged_
    assert abs(model.predict_proba(d)[is_certain, 1].mean() - outcome) < 0.03
    if term == "t":
        assert model.fixed_effects_["t"][value] == (np.inf if outcome else -np.inf)
    else:
        assert model.dropped_terms_


def test_age_is_doubted_beside_the_years_alone():
    d = make_panel().sample(frac=0.9, random_state=0)
    assert list(CorrelatedRandomEffects("y ~ x + age + female | id + t").fit(d).doubtful_terms_) == ["age"]
    assert not CorrelatedRandomEffects("y ~ x + age + female | id").fit(d).doubtful_terms_


def test_afd_ignores_how_far_out_a_certain_row_lies():
    d = make_panel()
    is_far = (d.y == 1) & (d.index % 23 == 0)
    near, far = (afd("y ~ x | id", link="probit").fit(d.assign(x=d.x.mask(is_far, value))) for value in (60, 2000))
    assert far.coef_["x"] == pytest.approx(near.coef_["x"], rel=0.01)
    assert far.std_errors_["x"] == pytest.approx(near.std_errors_["x"], rel=0.01)
    assert not far.doubtful_terms_


@pytest.mark.parametrize("make", [afd, CorrelatedRandomEffects])
def test_an_extreme_value_casts_doubt_on_every_term(make):
    d = make_panel()
    of_a_stayer = d.index[d.groupby("id").y.transform("max") == 0][-1]
    model = make("y ~ lag(y) + x | id + t").fit(d.assign(x=d.x.mask(d.index == of_a_stayer, 1e12)))
    assert "'x'" in model.doubtful_terms_["lag(y)"]


def test_the_scale_of_weights_changes_no_prediction_after_afd():
    d = make_panel()
    one, other = (afd("y ~ x | id + t").fit(d, sample_weight=scale * d.school) for scale in (1, 1000))
    np.testing.assert_allclose(one.predict_proba(d), other.predict_proba(d), atol=1e-4)


def test_a_long_spell_has_the_same_derivatives_in_either_directions(monkeypatch):
    d = make_panel(6, 60)
    model = afd("y ~ lag(y) * x | id + kind", panel=("id", "t"))
    by_parameters = model.fit(d).tidy(), model.tidy("ape")
    monkeypatch.setattr(batches, "_LONG_SPELL", 1000)
    for found, expected in zip(by_parameters, (model.fit(d).tidy(), model.tidy("ape"))):
        pd.testing.assert_frame_equal(found, expected, rtol=1e-6)


def test_input_past_the_limits_is_refused():
    with pytest.raises(DataError, match="at most 5,000 rows of a unit"):
        afd("y ~ x | id").fit(make_panel(2, 5001))
    with pytest.raises(FormulaError, match="'firm'.*limit"):
        CorrelatedRandomEffects("y ~ x | id + firm").fit(make_panel(600).assign(firm=lambda d: d.index % 1500))


@pytest.mark.parametrize(("n_firms", "is_biased"), [(10, False), (300, True)])
def test_dummies_with_few_rows_each_are_doubted_where_they_bias(n_firms, is_biased):
    rng, unit = np.random.default_rng(1), np.repeat(np.arange(600), 6)
    firm, x = rng.integers(0, n_firms, len(unit)), rng.normal(size=len(unit))
    y = rng.normal(size=600)[unit] + x > rng.logistic(size=len(unit))
    model = ConditionalLogit("y ~ x | id + firm", ape=None).fit(
        pd.DataFrame({"id": unit, "firm": firm, "x": x, "y": y})
    )
    assert (model.conf_int().loc["x"].min() > 1) == is_biased == ("few rows" in model.doubtful_terms_.get("x", ""))
