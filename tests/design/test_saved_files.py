"""A panel saved and read back as people do gives the clean result, or a message that names the cause."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

from skfe import BinaryChoiceFE
from skfe.exceptions import SkfeError, SkfeWarning
from tests.support import assert_same_fit, make_panel

FORMULA = "y ~ lag(y) + x + region | id + t"


@pytest.fixture(scope="module")
def clean():
    df = make_panel(40, 14)
    months = pd.date_range("2001-03", periods=14, freq="MS")
    region = df.g.map({"a": "Köln", "b": "Nord", "c": "Süd"})
    return df.assign(t=months[df.t - 2000], x=(1000 * df.x).round(2).mask(df.index % 50 == 7), region=region)[
        ["id", "t", "y", "x", "region"]
    ]


def through_csv(df, write=None, read=None, edit=lambda text: text, encoding="utf-8"):
    return pd.read_csv(io.BytesIO(edit(df.to_csv(index=False, **write or {})).encode(encoding)), **read or {})


def through(write, read):
    def save_and_read(df):
        buffer = io.BytesIO()
        write(df, buffer)
        return read(io.BytesIO(buffer.getvalue()))

    return save_and_read


READ_RIGHT = {
    "plain": through_csv,
    "byte-order mark": lambda df: through_csv(df, encoding="utf-8-sig"),
    "utf-16": lambda df: through_csv(df, read={"encoding": "utf-16"}, encoding="utf-16"),
    "wrong code page": lambda df: through_csv(df, read={"encoding": "latin-1"}),
    "german": lambda df: through_csv(df, {"sep": ";", "decimal": ","}, {"sep": ";", "decimal": ","}),
    "empty rows": lambda df: through_csv(df, edit=lambda text: text.replace("\n7,", "\n,,,,\n\n7,") + ",,,,\n"),
    "NA": lambda df: through_csv(df, {"na_rep": "NA"}),
    "dates with slashes": lambda df: through_csv(df, {"date_format": "%Y/%m/%d"}),
    "dates with times": lambda df: through_csv(df, {"date_format": "%Y-%m-%dT00:00:00"}),
    "months": lambda df: through_csv(df, {"date_format": "%Y-%m"}),
    "spaces after commas": lambda df: through_csv(
        df, read={"skipinitialspace": True}, edit=lambda t: t.replace(",", ", ")
    ),
    "arrow": lambda df: through_csv(df, read={"dtype_backend": "pyarrow"}),
    "polars": through(
        lambda df, file: df.to_csv(file, index=False), lambda file: pl.read_csv(file, try_parse_dates=True)
    ),
    "excel": through(lambda df, file: df.to_excel(file, index=False), pd.read_excel),
    "stata": through(
        lambda df, file: df.astype({"region": "category"}).to_stata(
            file, convert_dates={"t": "tm"}, value_labels={"y": {0: "out", 1: "in"}}, version=118
        ),
        pd.read_stata,
    ),
}
READ_WRONG = {
    "wrong separator": lambda df: through_csv(df, {"sep": ";"}),
    "header row": lambda df: through_csv(df, edit=lambda text: "My panel,,,,\n" + text),
    "decimal=": lambda df: through_csv(df, {"sep": ";", "decimal": ","}, {"sep": ";"}),
    "thousands=": lambda df: through_csv(df, {"float_format": "{:,.2f}".format}),
    r"'\.'.*na_values=": lambda df: through_csv(df, {"na_rep": "."}),
    "'#VALUE!'": lambda df: through_csv(df, {"na_rep": "#VALUE!"}),
    r"no certain order.*01\.01\.2002": lambda df: through_csv(df, {"date_format": "%d.%m.%Y"}),
    "no certain order.*Apr": lambda df: through_csv(df, {"date_format": "%b-%y"}),
    "spell dates": lambda df: through_csv(df, {"date_format": "%Y%m%d"}),
    "jumps from 2001.12 to 2002.01": lambda df: through_csv(df, {"date_format": "%Y.%m"}),
    "steps by 0.0001 but jumps": lambda df: through_csv(df, {"date_format": "%m.%Y"}),
    "nearest names are ' y'": lambda df: through_csv(df, edit=lambda text: text.replace(",", ", ")),
    "has 3 values": lambda df: through_csv(df, edit=lambda text: text + text.splitlines()[0]),
}


@pytest.fixture(scope="module")
def want(clean):
    return BinaryChoiceFE(FORMULA).fit(clean)


@pytest.mark.filterwarnings("ignore::skfe.exceptions.PredictionWarning")
@pytest.mark.parametrize("way", READ_RIGHT)
def test_same_result(way, clean, want):
    data = READ_RIGHT[way](clean)
    model = BinaryChoiceFE(FORMULA).fit(data)
    assert_same_fit(model, want)
    assert np.nansum(abs(model.decision_function(data))) == pytest.approx(np.nansum(abs(want.decision_function(clean))))


@pytest.mark.parametrize("message", READ_WRONG)
def test_the_cause_is_named(message, clean):
    with pytest.raises((SkfeError, SkfeWarning), match=message):  # the tests turn warnings into errors
        BinaryChoiceFE(FORMULA).fit(READ_WRONG[message](clean))
