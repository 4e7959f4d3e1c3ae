"""A column means the same in any library and type, at the fit and afterwards."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from skfe import BinaryChoiceFE
from skfe.exceptions import DataError, DataWarning, PredictionWarning
from tests.support import DYNAMIC, STATIC, assert_same_fit

LIBRARIES = {
    "polars": pl.from_pandas,
    "pyarrow": pa.Table.from_pandas,
    "arrow-backed": lambda df: pa.Table.from_pandas(df).to_pandas(types_mapper=pd.ArrowDtype),
}


@pytest.mark.parametrize(("library", "ordered"), [("pyarrow", True), ("pyarrow", False), ("arrow-backed", True)])
def test_arrow_dictionaries_keep_their_order_and_nulls(panel, library, ordered):
    df = panel.assign(
        y=pd.Categorical.from_codes(panel.y, ["out", "in"], ordered=ordered),
        g=pd.Categorical(panel.g.where(panel.index % 17 > 0), ["c", "a", "b"], ordered=ordered),
    )
    model = BinaryChoiceFE("y ~ g + x | id + t")
    assert_same_fit(BinaryChoiceFE(model.formula).fit(LIBRARIES[library](df)), model.fit(df))


@pytest.mark.parametrize("term", ["I(g >= 'a')", "I(g.cat.codes)", "I(lag(g) < 'b')"])
@pytest.mark.parametrize(
    "change",
    [
        lambda df: df.astype({"g": str}),
        lambda df: df.assign(g=pd.Categorical(df.g.astype(str), ordered=True)),
        lambda df: pl.from_pandas(df.astype({"g": str})),
    ],
)
def test_ordered_categories_keep_the_fits_order(panel, term, change):
    df = panel.assign(g=pd.Categorical(panel.g, ["c", "a", "b"], ordered=True))
    model, rows = BinaryChoiceFE(f"y ~ {term} | id + t").fit(df), df[(df.g != "c") & (df.t > 2000)]
    np.testing.assert_allclose(
        model.predict_proba(change(rows)), model.predict_proba(df[df.t > 2000])[df.g[df.t > 2000] != "c"]
    )
    with pytest.raises(DataError, match="'new'"):
        model.predict(rows.assign(g="new"))


DATES = {
    "naive": lambda dates: dates,
    "zoned": lambda dates: dates.dt.tz_localize("Europe/Berlin"),
    "period": lambda dates: dates.dt.to_period("Y"),
    "text": lambda dates: dates.dt.strftime("%Y-%m-%d"),
    "date": lambda dates: dates.dt.date,
    "seconds": lambda dates: dates.astype("datetime64[s]"),
}


@pytest.mark.parametrize("day", ["01-01", "12-31"])
@pytest.mark.parametrize("at_fit", DATES)
def test_dates_in_any_type_are_the_same_levels_and_periods(panel, at_fit, day):
    dates, rows = pd.to_datetime(panel.t.astype(str) + "-" + day), panel.t == 2004
    model = BinaryChoiceFE(DYNAMIC, handle_unknown="error").fit(panel.assign(t=DATES[at_fit](dates)))
    want = BinaryChoiceFE(DYNAMIC).fit(panel).predict_proba(panel[rows])
    for name, convert in DATES.items():
        np.testing.assert_allclose(model.predict_proba(panel.assign(t=convert(dates))[rows]), want, err_msg=name)


@pytest.mark.parametrize("frequency", ["MS", "D", "h"])
@pytest.mark.parametrize("library", LIBRARIES)
def test_zoned_dates_are_the_same_instants_in_any_library_and_zone(panel, library, frequency):
    dates = pd.date_range("2020-10-24 20:00" if frequency == "h" else "2020", periods=12, freq=frequency, tz="CET")
    df, rows = panel.assign(t=dates[panel.t - 2000]), panel.t == 2007
    want = BinaryChoiceFE(DYNAMIC).fit(panel).predict_proba(panel[rows])
    in_utc = df.assign(t=df.t.dt.tz_convert("UTC"))[rows].reset_index(drop=True)
    for fitted, new in ((df, LIBRARIES[library](in_utc)), (LIBRARIES[library](df), in_utc)):
        np.testing.assert_allclose(BinaryChoiceFE(DYNAMIC).fit(fitted).predict_proba(new), want)


def test_a_date_as_a_regressor_keeps_the_fits_zone(panel):
    df = panel.assign(day=pd.Timestamp("2020-01-01", tz="CET") + pd.to_timedelta(panel.w, "D"))
    model = BinaryChoiceFE("y ~ I(day.dt.day) | id + t").fit(df)
    np.testing.assert_allclose(model.predict_proba(df.assign(day=df.day.dt.tz_convert("UTC"))), model.predict_proba(df))


def restarting(days, count):
    dates = [pd.Timestamp(year, 1, 1) + pd.Timedelta(days=days * k) for year in (2020, 2021) for k in range(count)]
    return pd.DatetimeIndex(dates[count - 6 :])


@pytest.mark.parametrize(
    "dates",
    [
        restarting(7, 52),
        restarting(14, 26),
        pd.date_range("2020-01-01", periods=13, freq="SMS"),
        pd.date_range("2020-01-03", periods=13, freq="7D") - pd.to_timedelta([0, 0, 1, *[0] * 10], "D"),
    ],
    ids=["Stata's weeks", "fortnights", "half months", "a holiday"],
)
@pytest.mark.filterwarnings("ignore:No row has its lags and leads in 1 period")
def test_dates_that_step_with_a_wobble(panel, dates):
    df = panel[panel.t != 2008]
    dated = df.assign(t=dates[df.t - 2000])
    model, want = BinaryChoiceFE(DYNAMIC).fit(dated), BinaryChoiceFE(DYNAMIC).fit(df)
    assert_same_fit(model, want)
    np.testing.assert_allclose(
        model.predict_proba(df[:1].assign(t=dates[12])), want.predict_proba(df[:1].assign(t=2012))
    )


def test_float_labels_in_either_precision(panel):
    df = panel.assign(id=panel.id + 0.1)
    model = BinaryChoiceFE(STATIC, handle_unknown="error").fit(df.astype({"id": np.float32}))
    np.testing.assert_allclose(model.predict_proba(df), BinaryChoiceFE(STATIC).fit(panel).predict_proba(panel))


@pytest.mark.parametrize("twin", ["José\xa0M", "José M\u200b", "\ufeffJosé M", "Jose\u0301 M", "José  M", "José\tM"])
def test_labels_that_only_look_the_same(panel, twin):
    df = panel.assign(g=panel.g.replace("a", "José M"))
    with pytest.warns(DataWarning, match="invisible"):
        BinaryChoiceFE("y ~ x | id + g").fit(df.assign(g=df.g.replace("b", twin)))
    with pytest.warns(PredictionWarning, match="invisible"):
        BinaryChoiceFE("y ~ x | id + g").fit(df).predict(df.assign(g=twin))


def test_levels_that_are_all_unseen_for_their_type_are_reported(panel):
    model = BinaryChoiceFE(STATIC).fit(panel.assign(t=pd.to_datetime(panel.t.astype(str))))
    with pytest.warns(PredictionWarning, match="No level of 't'"):
        model.predict(panel)


def test_a_series_whose_index_is_in_another_order(panel):
    shuffled = panel.sample(frac=1, random_state=0)
    model = BinaryChoiceFE(STATIC).fit(shuffled, shuffled.y)
    for call in (
        lambda: model.score(shuffled, panel.y),
        lambda: model.partial_effects(shuffled, by=panel.g),
        lambda: model.fit(shuffled, sample_weight=panel.w),
        lambda: model.fit(shuffled, panel.y),
    ):
        with pytest.warns(DataWarning, match="index.*another order"):
            call()
