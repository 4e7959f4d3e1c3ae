"""Data as people bring it gives the clean frame's result, at fit and at predict. The estimators share one reader."""

import datetime
import pickle
import warnings
from decimal import Decimal
from itertools import product

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from skfe.exceptions import PredictionWarning
from tests.support import DYNAMIC_BINARY, SHORT_PANEL, assert_same_fit, in_turn, lagged, make_panel

FORMULA = "y ~ lag(y) + x + g + lag(d) | id + t"
every_estimator = pytest.mark.parametrize("name", DYNAMIC_BINARY)


def clean():
    df = make_panel(40, 13)[["id", "t", "y", "x", "d", "g"]]
    return df.assign(x=df.x.astype(np.float32).astype(float).mask(df.index == 100))


def with_time(periods):
    return lambda df: df.assign(t=pd.Series(periods).take(df.t - 2000).set_axis(df.index))


def predictions(model, data):
    if isinstance(model, tuple(SHORT_PANEL.values())):  # z separates a few short spells here, whose log-odds are huge
        with warnings.catch_warnings(action="ignore", category=PredictionWarning):
            return model.predict_proba(data)[:, 1]
    return model.decision_function(data) if hasattr(model, "decision_function") else model.predict(data)


QUARTERS = pd.period_range("2001Q1", periods=13, freq="Q")
FORMS = {
    "duplicated index": lambda df: df.set_axis(df.index // 7),
    "text index": lambda df: df.set_axis([f"row {i}" for i in df.index]),
    "multiindex": lambda df: df.set_index(["id", "t"]),
    "outcome bool": lambda df: df.astype({"y": bool}),
    "outcome float": lambda df: df.astype({"y": float}),
    "outcome 1/2": lambda df: df.assign(y=df.y + 1),
    "outcome text": lambda df: df.assign(y=df.y.map({0: "no", 1: "yes"})),
    "outcome categorical": lambda df: df.assign(y=pd.Categorical.from_codes(df.y + 1, ["?", "no", "yes"])),
    "nullable": lambda df: df.convert_dtypes().astype({"d": "boolean", "y": "boolean"}),
    "string": lambda df: df.astype({"g": "string[python]"}),
    "objects": lambda df: df.astype(object),
    "decimals": lambda df: df.assign(x=[None if np.isnan(x) else Decimal(x) for x in df.x]),
    "arrow-backed": lambda df: df.convert_dtypes(dtype_backend="pyarrow"),
    "narrow types": lambda df: df.astype({"x": np.float32, "d": np.uint8, "id": np.int8, "t": np.uint16}),
    "unused levels": lambda df: df.assign(
        g=pd.Categorical(df.g, ["0", "a", "b", "bb", "c"]), id=pd.Categorical(df.id, range(-5, 99))
    ),
    "polars": pl.from_pandas,
    "polars categories": lambda df: pl.from_pandas(df).cast({"g": pl.Categorical}),
    "polars enum and dates": lambda df: pl.from_pandas(df).with_columns(
        pl.col("g").cast(pl.Enum(["a", "b", "c"])), t=pl.date("t", 12, 31)
    ),
    "pyarrow": pa.Table.from_pandas,
    "pyarrow dictionary": lambda df: pa.Table.from_pandas(df).set_column(5, "g", pa.array(df.g).dictionary_encode()),
    "ids as text": lambda df: df.assign(id=df.id.map("unit {:03}".format)),
    "ids as floats": lambda df: df.assign(id=df.id / 8),
    "ids as tuples": lambda df: df.assign(id=[divmod(i, 7) for i in df.id]),
    "ids above 2**53": lambda df: df.assign(id=df.id + 2**60),
    "ids above 2**63": lambda df: df.assign(id=df.id.astype(np.uint64) + np.uint64(2**63)),
    "ids above 2**64": lambda df: df.assign(id=pd.Series([i + 2**70 for i in df.id], dtype=object)),
    "every second year": with_time(range(1990, 2016, 2)),
    "fractional years": with_time(np.round(2001 + np.arange(13) / 12, 3)),
    "tenths": with_time(0.1 * np.arange(13)),
    "month starts": with_time(pd.date_range("2001-01", periods=13, freq="MS")),
    "month ends": with_time(pd.date_range("2001-01", periods=13, freq="ME")),
    "last working days": with_time(pd.date_range("2001-01", periods=13, freq="BME")),
    "quarter ends": with_time(pd.date_range("2001-01", periods=13, freq="QE")),
    "weeks": with_time(pd.date_range("2001-01", periods=13, freq="4W")),
    "working days": with_time(pd.bdate_range("2001-01-03", periods=13)),
    "days across a clock change": with_time(pd.date_range("2021-03-22", periods=13, tz="Europe/Berlin")),
    "hours": with_time(pd.date_range("2001-01-03 20:00", periods=13, freq="h")),
    "date objects": with_time([datetime.date(1995 + i, 7, 1) for i in range(13)]),
    "periods": with_time(QUARTERS),
    "text years": lambda df: df.astype({"t": str}),
    "text numbers": with_time([str(i) for i in range(13)]),
    "text dates": with_time(QUARTERS.to_timestamp().strftime("%Y-%m-%d")),
    "text quarters": with_time(QUARTERS.astype(str)),
    "stata months": with_time([f"{2001 + i // 12}m{i % 12 + 1}" for i in range(13)]),
    "ordered categories": with_time(pd.Categorical(list("mlkjihgfedcba"), list("mlkjihgfedcba"), ordered=True)),
    "missing values in unused columns": lambda df: df.assign(other=np.nan, note=None),
}
TRANSFORMS = ["center({}):d", "scale({})", "bs({}, df=4)", "poly({}, 2)", "cr({}, df=3, constraints='center')"]
FORMS_FOR_ALL = ["duplicated index", "outcome text", "polars categories", "ids as text", "month ends"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skfe.exceptions.PredictionWarning")
@pytest.mark.parametrize(
    ("name", "form"),
    [(name, form) for name in DYNAMIC_BINARY for form in (FORMS if name == "binary" else FORMS_FOR_ALL)],
)
def test_forms_of_the_same_frame(name, form, fitted_on_clean):
    data = FORMS[form](clean())
    before = data.copy() if isinstance(data, pd.DataFrame) else None
    want, want_predictions = fitted_on_clean(name)
    model = DYNAMIC_BINARY[name](FORMULA).fit(data)
    assert_same_fit(model, want)
    assert list(model.coef_.index) == ["lag(y)", "x", "g[T.b]", "g[T.c]", "lag(d)"]
    np.testing.assert_allclose(predictions(model, data), want_predictions, atol=1e-6)
    np.testing.assert_allclose(
        predictions(pickle.loads(pickle.dumps(model)), data[20:21]), want_predictions[20:21], atol=1e-6
    )
    if before is not None:
        pd.testing.assert_frame_equal(data, before)


@pytest.fixture(scope="module")
def fitted_on_clean():
    fits = {}

    def get(name):
        if name not in fits:
            model = DYNAMIC_BINARY[name](FORMULA).fit(clean())
            fits[name] = model, predictions(model, clean())
        return fits[name]

    return get


@pytest.mark.filterwarnings("ignore::skfe.exceptions.PredictionWarning")
@every_estimator
def test_row_order_and_empty_rows(name, fitted_on_clean):
    want, want_predictions = fitted_on_clean(name)
    data = clean().reindex(range(-5, 530)).sample(frac=1, random_state=0)
    model = DYNAMIC_BINARY[name](FORMULA).fit(data)
    assert_same_fit(model, want)
    np.testing.assert_allclose(predictions(model, data), pd.Series(want_predictions).reindex(data.index), atol=1e-6)
    np.testing.assert_array_equal(
        model.sample_mask_, pd.Series(want.sample_mask_).reindex(data.index, fill_value=False)
    )


@pytest.mark.filterwarnings("ignore::skfe.exceptions.PredictionWarning")
@every_estimator
@pytest.mark.parametrize("kind", [float, str, "Int64", "category"])
def test_labels_of_another_type_at_predict(name, kind, fitted_on_clean):
    model, want = fitted_on_clean(name)
    np.testing.assert_allclose(predictions(model, clean().astype({"id": kind, "t": kind, "y": kind})), want)


@every_estimator
def test_the_later_category_is_the_event(name, panel):
    data = panel.assign(y=pd.Categorical.from_codes(panel.y, ["stays", "leaves"], ordered=True))
    model, want = (DYNAMIC_BINARY[name]("y ~ lag(y) + x | id + t").fit(df) for df in (data, panel))
    assert_same_fit(model, want)
    assert "y (event: leaves)" in str(model.summary())
    if name != "linear":
        assert list(model.classes_) == ["leaves", "stays"]  # sorted, as scikit-learn's metrics assume
        np.testing.assert_allclose(model.predict_proba(data), want.predict_proba(panel)[:, ::-1])
        np.testing.assert_array_equal(model.predict(data) == "leaves", want.predict(panel))


@pytest.mark.parametrize(
    ("name", "names", "formula"),
    in_turn(
        DYNAMIC_BINARY,
        [
            (
                ["is in", "hourly pay", "größe", "unit id"],
                "`is in` ~ lag(`is in`) + scale(`hourly pay`) + log(größe) | `unit id` + t",
            ),
            (["y.n", "pay.net", "z.z", "unit.id"], "y.n ~ lag(y.n) + scale(pay.net) + log(z.z) | unit.id + t"),
            (["lag", "scale", "log", "C"], "lag ~ lag(lag) + scale(scale) + log(log) | C + t"),
            (["a|b", "np", "C", "a~b"], "`a|b` ~ lag(`a|b`) + scale(np) + log(C) | `a~b` + t"),
        ],
    ),
)
def test_awkward_column_names(name, names, formula, panel):
    data = panel.rename(columns=dict(zip(["y", "x", "z", "id"], names)))
    model, want = (
        DYNAMIC_BINARY[name](formula).fit(data),
        DYNAMIC_BINARY[name]("y ~ lag(y) + scale(x) + log(z) | id + t").fit(panel),
    )
    assert_same_fit(model, want)
    np.testing.assert_allclose(predictions(model, data), predictions(want, panel))


@pytest.mark.filterwarnings("ignore::skfe.exceptions.PredictionWarning")
@pytest.mark.parametrize(("name", "term", "column"), in_turn(DYNAMIC_BINARY, product(TRANSFORMS, ["x", "lag(x)"])))
def test_transforms_learn_from_the_complete_rows(name, term, column):
    data = make_panel(100)
    data.loc[::11, "x"] = np.nan
    complete = data.assign(v=lagged(data, "x") if "lag" in column else data.x).dropna(subset="v")
    model, want = (
        DYNAMIC_BINARY[name](f"y ~ {term.format(c)} | id + t").fit(df) for c, df in ((column, data), ("v", complete))
    )
    np.testing.assert_allclose(model.mle_coef_, want.mle_coef_, rtol=1e-6)
    np.testing.assert_allclose(model.coef_, want.coef_, rtol=1e-6)
    assert np.flatnonzero(~np.isnan(predictions(model, data))).tolist() == complete.index.tolist()


@every_estimator
@pytest.mark.parametrize(("scale", "shift"), [(1e9, 0), (1e-9, 0), (1, 1e6)])
def test_scale_and_level_of_a_regressor(name, scale, shift, panel):
    data = panel.assign(x=panel.x * scale + shift)
    model, want = (DYNAMIC_BINARY[name]("y ~ lag(y) + x + d | id + t").fit(df) for df in (data, panel))
    for attribute in ("coef_", "std_errors_", "ape_", "ape_std_errors_"):
        np.testing.assert_allclose(getattr(model, attribute) * [1, scale, 1], getattr(want, attribute), rtol=1e-6)
    np.testing.assert_allclose(predictions(model, data), predictions(want, panel), atol=1e-6)


@every_estimator
def test_zero_weights_are_absent_rows(name, panel):
    weights = (1 + panel.id % 3 if name in SHORT_PANEL else panel.w) * (panel.id > 4) * (panel.index % 17 > 0)
    formula, present = "y ~ center(x) * d | id + t", weights > 0
    model = DYNAMIC_BINARY[name](formula).fit(panel, sample_weight=weights)
    assert_same_fit(model, DYNAMIC_BINARY[name](formula).fit(panel[present], sample_weight=weights[present]))
    assert not model.sample_mask_[~present].any()


@every_estimator
def test_no_intercept_beside_an_effect_keeps_reference_coding(name, panel):
    assert_same_fit(
        *(DYNAMIC_BINARY[name](f"y ~ {terms} | id + t").fit(panel) for terms in ("0 + C(g) + x", "C(g) + x"))
    )
