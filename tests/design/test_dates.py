"""Dates as text are read if that can be done in only one way."""

import pickle

import numpy as np
import pandas as pd
import pytest

from skfe import BinaryChoiceFE
from skfe._results.event_paths import event_paths
from skfe.exceptions import DataError, PredictionWarning
from tests.support import DYNAMIC, assert_same_fit


def dated(panel, step="7D", first="2001-12-05"):
    return panel.assign(t=pd.date_range(first, periods=12, freq=step)[panel.t - 2000])


def as_text(df, form):
    return df.assign(t=df.t.dt.strftime(form))


@pytest.mark.parametrize(
    ("form", "step"),
    [
        *((form, "7D") for form in ("%d %b %Y", "%B %d, %Y", "%d%b%Y", "%Y-%b-%d", "%a, %d %B %Y")),
        *((form, "7D") for form in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%m-%d-%Y")),
        *((form, "MS") for form in ("%b %Y", "%m/%Y")),
        ("%d/%m/%Y", "YS"),  # the first of January is the same in both orders
        ("%d %b %Y %I:%M %p", "3h"),
    ],
)
def test_text_gives_the_fit_of_its_dates(panel, form, step):
    dates = dated(panel, step)
    got, want = (BinaryChoiceFE(DYNAMIC).fit(df) for df in (as_text(dates, form), dates))
    assert_same_fit(got, want)
    np.testing.assert_allclose(got.predict_proba(dates), want.predict_proba(dates), atol=1e-6)


@pytest.mark.parametrize(
    "labels",
    [
        ("03/04/2001", "03/05/2001"),
        ("13/04/2001", "04/20/2001"),
        ("15-Jun-01", "16-Jun-01"),
        ("30 Feb 2001", "1 Mar 2001"),
    ],
)
def test_text_with_two_readings_or_none_is_refused(panel, labels):
    df = panel[panel.t < 2002]
    with pytest.raises(DataError, match="no certain order"):
        BinaryChoiceFE(DYNAMIC).fit(df.assign(t=np.take(labels, df.t - 2000)))


@pytest.mark.parametrize(("form", "other"), [("%d/%m/%Y", "%m/%d/%Y"), ("%m/%d/%Y", "%d/%m/%Y")])
def test_new_rows_are_read_in_the_order_of_the_fit(panel, form, other):
    dates = dated(panel)
    got, want = (
        BinaryChoiceFE("y ~ lag(y) + x | id", panel=("id", "t")).fit(df) for df in (as_text(dates, form), dates)
    )
    new, got = dates[dates.t == "2002-02-06"], pickle.loads(pickle.dumps(got))
    np.testing.assert_allclose(got.predict_proba(as_text(new, form)), want.predict_proba(new), atol=1e-6)
    with pytest.raises(DataError, match="first at the fit"):
        got.predict(as_text(dates, other))


def test_unreadable_text_for_an_effect_of_dates_is_not_new_in_silence(panel):
    dates = dated(panel)
    with pytest.warns(PredictionWarning, match="convert the column"):
        BinaryChoiceFE("y ~ x | id + t").fit(dates).predict(as_text(dates[dates.t == "2002-02-06"], "%d/%m/%Y"))


def test_an_event_study_follows_the_dates_and_not_their_spelling(panel):
    model = BinaryChoiceFE("y ~ i(t, d) | id").fit(as_text(dated(panel), "%d/%m/%Y"))
    assert model.wald_test("t >= '06/02/2002'").df == 3
    (path,) = event_paths(model._internals.fitted_design.spec.event_terms(), model.tidy(), at_reference=0)
    assert list(path.table.index) == sorted(set(dated(panel).t))
