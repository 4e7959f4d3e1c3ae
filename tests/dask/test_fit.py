"""A fit on a cluster is the fit on the collected frame."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from skfe import BinaryChoiceFE, ConditionalLogit, PoissonFE, SplitPanelJackknife
from skfe._dask import runs
from skfe._dask.sharding_plan import count_levels
from skfe._design.data import labels
from skfe.exceptions import DataError, FormulaError, ParameterError, PredictionWarning
from tests.dask.agreement import assert_agrees, fit_both, scattered
from tests.dask.conftest import eventually
from tests.panels import make_outcomes, make_trade
from tests.support import DYNAMIC, STATIC, make_panel, recorded

pytestmark = pytest.mark.usefixtures("client")


def awkward_panel():
    """With stayers, gaps, missing values, text ids, and a category and a period that only one unit has."""
    df = make_panel(70, 9)
    df.loc[df.id <= 6, "y"] = df.id % 2
    df.loc[df.id == 9, "x"] = np.nan
    df.loc[(df.id == 11) & (df.t % 2 == 0), "g"] = "rare"
    df = df[(df.t < 2008) | (df.id == 20)].sample(frac=0.93, random_state=1)
    return df.assign(id="u" + df.id.astype(str), town=df.id % 13)


CASES = {
    "one effect": BinaryChoiceFE("y ~ x + d | id", vcov="robust"),
    "two, dynamic": BinaryChoiceFE("y ~ lag(y) + x * d + log(z) + I(z**2) + g | id + t", link="probit"),
    "three, clustered": BinaryChoiceFE("y ~ x + lag(z) + lag(d) | id + t + firm", cluster=["id", "t", "town"]),
    "the unit second": BinaryChoiceFE("y ~ x + i(firm, d, ref=0) + town | t + id", bias_correction="abc2"),
    "none": BinaryChoiceFE("y ~ x + C(firm)", cluster="town", small_sample=True),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_binary_models(name):
    fit_both(CASES[name], awkward_panel())


@pytest.mark.slow
def test_counts_with_feedback_and_separation():
    df = make_outcomes("poisson").eval("v = x + z * ((y == 0) & (firm == 1))")
    model, _, _ = fit_both(PoissonFE("y ~ log1p(lag(y)) + x + v + offset(z / 9) | id + t"), df)
    assert "v" in model.dropped_terms_


@pytest.mark.slow
def test_gravity():
    fit_both(PoissonFE("y ~ x + z | i^t + j^t + i^j"), make_trade())


def test_fewer_units_than_workers():
    model, local, lazy = fit_both(BinaryChoiceFE("y ~ x | id"), make_panel(2, 40))
    np.testing.assert_allclose(model.decision_function(lazy).compute(), local.decision_function(lazy.compute()))


@pytest.mark.slow
def test_parquet_with_y_and_weights_apart(tmp_path, capsys):
    df = make_panel().astype({"g": "category"})
    scattered(df)[0].to_parquet(tmp_path, write_index=False)
    lazy = dd.read_parquet(tmp_path)
    estimator = BinaryChoiceFE("y ~ lag(y) + x + g | id + t", vcov="cluster", verbose=1)
    model = estimator.fit(lazy.drop(columns="y"), lazy.y, sample_weight=lazy.w)
    assert "step 2: log-likelihood" in capsys.readouterr().out
    assert_agrees(model, BinaryChoiceFE(estimator.formula, vcov="cluster").fit(df, sample_weight="w"))


@pytest.mark.slow
def test_categories_that_differ_by_file_keep_the_collected_order(tmp_path):
    """The first file has one row, whose category is then the base, though most shards never see that file."""
    df = make_panel(40, 8).sort_values("g", ascending=False, ignore_index=True)
    for number, rows in enumerate([df[:1], df[:0:-1]]):
        rows.astype({"g": "category"}).to_parquet(tmp_path / f"{number}.parquet", index=False)
    lazy = dd.read_parquet(tmp_path)
    model = BinaryChoiceFE("y ~ x + g | id", ape=None).fit(lazy)
    assert list(model.coef_.index) == ["x", "g[T.a]", "g[T.b]"]
    assert_agrees(model, BinaryChoiceFE("y ~ x + g | id", ape=None).fit(lazy.compute()))


def test_the_mask_and_the_predictions_line_up_with_the_frame(tmp_path):
    """Each file's index counts from zero, Dask fuses the files that a fit reads, and only one has missing values."""
    df = make_panel(40, 6).assign(**{f"unused{j}": 0.0 for j in range(20)}).eval("id = id + 2**60")
    for number in range(6):
        rows = df[number::6]
        rows = rows.assign(d=rows.d.mask(rows.x > 1)) if number == 2 else rows
        rows.to_parquet(tmp_path / f"{number}.parquet", index=False)
    lazy = dd.read_parquet(tmp_path)
    collected = lazy.compute()
    model, local = (BinaryChoiceFE("y ~ d + g | id", ape=None).fit(data) for data in (lazy, collected))
    assert 0 < local.n_obs_used_ < local.n_obs_ < len(df)
    assert lazy[model.sample_mask_].x.compute().tolist() == collected.x[local.sample_mask_].tolist()
    with recorded():  # of the rows that lack d
        scored = lazy.assign(p=model.predict_proba(lazy)["1"])[model.sample_mask_].compute()
    np.testing.assert_allclose(scored.p, local.predict_proba(collected[local.sample_mask_])[:, 1])


@pytest.mark.slow
def test_fewer_partitions_than_workers_once_dask_has_fused_them(tmp_path):
    df = make_panel().assign(**{f"unused{j}": 0.0 for j in range(40)})
    dd.from_pandas(df, npartitions=3).to_parquet(tmp_path)
    lazy = dd.read_parquet(tmp_path)
    lazy = lazy.assign(v=lazy.x * 2)
    assert len(lazy[["y", "v"]].to_delayed()) < 3
    assert_agrees(BinaryChoiceFE("y ~ v").fit(lazy), BinaryChoiceFE("y ~ v").fit(lazy.compute()))


@pytest.mark.slow
def test_predictions_and_subgroups_stay_lazy():
    df = make_panel().assign(y=lambda df: df.y.map({0: "no", 1: "yes"}))
    model, local, lazy = fit_both(BinaryChoiceFE(DYNAMIC), df)
    collected = lazy.compute()
    probabilities = model.predict_proba(lazy)
    assert isinstance(probabilities, dd.DataFrame) and isinstance(model.sample_mask_, dd.Series)
    want = pd.DataFrame(local.predict_proba(collected), collected.index, ["no", "yes"])
    pd.testing.assert_frame_equal(probabilities.compute(), want, check_column_type=False)
    assert model.predict(lazy).compute().tolist() == local.predict(collected).tolist()
    with recorded():
        pd.testing.assert_frame_equal(model.long_run_effects(lazy, "d"), local.long_run_effects(collected, "d"))

    pd.testing.assert_frame_equal(
        *(m.margins(rows, {"x": [0, 1]}, "d").to_frame() for m, rows in ((model, lazy), (local, df)))
    )
    assert model.score(lazy) == pytest.approx(local.score(collected))
    with pytest.raises(DataError, match="cannot do this on a Dask frame"):
        model.simulate(lazy)
    with pytest.raises(ParameterError, match="by must be the name"):
        model.partial_effects(lazy, by=lazy.d)

    opened = pickle.loads(pickle.dumps(model))
    future = df[df.t >= 2010].drop(columns="y").eval("t = t + 2")
    assert opened.sample_mask_ is None and str(opened.summary()) == str(local.summary())
    np.testing.assert_allclose(opened.predict_proba(future), local.predict_proba(future), rtol=1e-6)


@pytest.mark.parametrize(
    ("estimator", "error", "message"),
    [
        (BinaryChoiceFE("y ~ poly(x, 2) | id"), FormulaError, "must see a whole column"),
        (BinaryChoiceFE("y ~ lag(bs(x, df=4)) | id + t"), FormulaError, "must see a whole column"),
        (BinaryChoiceFE("I(x > x.median()) ~ z | id"), FormulaError, "must see a whole column"),
        (BinaryChoiceFE("y ~ I(x.rank()) | id"), FormulaError, "must see a whole column"),
        (BinaryChoiceFE("y ~ x | id + t"), DataError, "'t' has over 10 levels"),
        (BinaryChoiceFE("y ~ x | id", cluster=["firm", "g"]), DataError, "'firm.g' has over 10 levels"),
        (BinaryChoiceFE("y ~ lag(y) | t", panel=("id", "t")), FormulaError, "Put 'id' right of the bar"),
        (BinaryChoiceFE("y ~ xx | id"), FormulaError, "no column 'xx'"),
        (BinaryChoiceFE(STATIC, solver="pyhdfe"), ParameterError, "all rows in one place"),
        (ConditionalLogit(STATIC), DataError, "cannot do this on a Dask frame"),
        (SplitPanelJackknife(BinaryChoiceFE(STATIC)), DataError, "cannot do this on a Dask frame"),
    ],
)
def test_what_cannot_work_is_refused_before_the_shuffle(estimator, error, message, monkeypatch):
    monkeypatch.setattr(labels, "MOST_SHARED_LEVELS", 10)
    monkeypatch.setattr("skfe._dask.source._cut", None)
    with pytest.raises(error, match=message):
        estimator.fit(scattered(make_panel())[0])


@pytest.mark.slow
def test_an_error_in_one_shard_reaches_the_user_and_leaves_nothing_behind():
    df = make_panel()
    with pytest.raises(DataError, match="Two rows have id = 1 and t = 2003"):
        BinaryChoiceFE(DYNAMIC).fit(scattered(pd.concat([df, df[3:4]]))[0])
    with pytest.raises(FormulaError, match="must see a whole column"):
        BinaryChoiceFE("y ~ I(x - x[g == 'a'].mean()) | id").fit(scattered(df)[0])
    eventually(lambda: not runs._runs)


@pytest.mark.slow
def test_shards_that_disagree_are_an_error(monkeypatch):
    """As when a worker has another version of a function."""
    estimator = BinaryChoiceFE("y ~ x | id", bias_correction=None, ape=None)
    monkeypatch.setattr("skfe._numerics.inference.covariance.squares_by", lambda _, s, *__, **___: s @ s.T)
    with pytest.raises(DataError, match="came to different estimates"):
        estimator.set_params(vcov="cluster").fit(scattered(make_panel())[0])


@pytest.mark.slow
def test_many_levels_are_counted_roughly():
    lazy = dd.from_pandas(pd.DataFrame({"a": np.arange(300_000) % 200_000}).eval("b = a % 77"), npartitions=3)
    assert count_levels(lazy, [("a",), ("b",)]) == {("a",): pytest.approx(200_000, rel=0.02), ("b",): 77}


@pytest.mark.slow
def test_a_dask_frame_still_serves_as_an_array():
    df = make_panel()[["id", "x", "y"]]
    lazy = dd.from_pandas(df, npartitions=2)
    model = BinaryChoiceFE("y ~ x | id").fit(df)
    np.testing.assert_array_equal(model.predict_proba(lazy)[:, 1], model.predict_proba(df)[:, 1])
    assert BinaryChoiceFE("x2 ~ x1 | x0").fit(lazy).coef_.x1 == pytest.approx(model.coef_.x)


@pytest.mark.slow
def test_centring_and_scaling_take_sums_over_the_shards():
    terms = "center(x) * d + scale(log(z), ddof=2) + standardize(center(x)**2) + lag(scale(w, center=False))"
    fit_both(BinaryChoiceFE(f"y ~ {terms} + scale(firm, 1, 2) | id + t"), make_panel())


@pytest.mark.slow
def test_the_score_of_counts_with_weights():
    model, local, lazy = fit_both(PoissonFE("w ~ lag(w) + x | id + t"), make_panel())
    collected = lazy.compute()
    assert model.score(lazy, sample_weight="z") == pytest.approx(local.score(collected, sample_weight="z"))
    assert model.score(lazy, lazy.d, lazy.z) == pytest.approx(local.score(collected, collected.d, collected.z))


@pytest.mark.slow
def test_a_predictions_warnings_reach_the_client(client):
    df = make_panel()
    model, _, lazy = fit_both(BinaryChoiceFE(DYNAMIC), df)
    with recorded():
        model.predict_proba(lazy[lazy.t == 2005]).compute()
        eventually(lambda: client.get_events("warn"))
    assert "lagged outcome is unknown" in pickle.loads(client.get_events("warn")[-1][1]["message"])
    with pytest.warns(PredictionWarning, match="unknown in 120 rows"):
        model.predict_proba(df[df.t.isin([2000, 2001, 2005, 2011])])


@pytest.mark.slow
def test_the_unit_and_the_time_as_levels_of_the_index():
    df = make_panel()
    indexed = dd.from_pandas(df, npartitions=3).groupby(["id", "t"])[["y", "x", "d"]].max()
    model, local = (BinaryChoiceFE(DYNAMIC).fit(rows) for rows in (indexed, df))
    assert_agrees(model, local)
    np.testing.assert_allclose(
        model.predict_proba(indexed).compute(), local.predict_proba(indexed.compute()), atol=1e-6
    )
    assert model.sample_mask_.sum().compute() == local.n_obs_used_


@pytest.mark.slow
@pytest.mark.parametrize("terms", ["x", "x + g"])
def test_categories_that_dask_found(terms):
    df = make_panel()
    lazy, estimator = (
        dd.from_pandas(df, npartitions=3).categorize(["g", "firm"]),
        BinaryChoiceFE(f"y ~ {terms} | id + t"),
    )
    assert_agrees(clone(estimator).fit(lazy), estimator.fit(lazy.compute()))


def with_other_types(df, dtypes, partition):
    parts = [df[k::3].astype(dtypes if k == partition else {}) for k in range(3)]
    return dd.from_map(lambda k: parts[k], range(3)), pd.concat([df[k::3] for k in range(3)])


@pytest.mark.slow
@pytest.mark.parametrize("partition", [0, 1])
@pytest.mark.parametrize("dtypes", [{"id": "category", "y": bool}, {"id": float, "d": "boolean", "t": "int32"}])
def test_a_partition_with_other_types(dtypes, partition):
    lazy, df = with_other_types(make_panel(40, 5), dtypes, partition)
    with recorded():
        model, local = (BinaryChoiceFE(DYNAMIC).fit(rows) for rows in (lazy, df))
    np.testing.assert_array_equal(model.sample_mask_.compute(), local.sample_mask_)
    np.testing.assert_allclose(model.predict_proba(lazy).compute(), local.predict_proba(df), atol=1e-5)


@pytest.mark.slow
def test_a_partition_with_other_values():
    with pytest.raises(DataError, match="'id' to be of type int64"):
        BinaryChoiceFE(STATIC).fit(with_other_types(make_panel(), {"id": str}, partition=1)[0])
