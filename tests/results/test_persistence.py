"""Saved models open whole, now and in later versions."""

import copy
import inspect
import io
import pickle
import warnings
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest

import skfe
from skfe import (
    BinaryChoiceFE,
    ConditionalLogit,
    CorrelatedRandomEffects,
    DeleteOneJackknife,
    DistributionRegression,
    FractionalResponseFE,
    PoissonFE,
    SplitPanelJackknife,
    StaggeredDiD,
    TobitFE,
)
from skfe._results.storage import persistence
from skfe.exceptions import DataError, DroppedTermWarning, PredictionWarning, SkfeError, SkfeWarning
from tests.support import DYNAMIC, ESTIMATORS, STATIC, make_panel

FIXTURES = Path(__file__).parents[1] / "fixtures"


def with_rich_types(df):
    return df.assign(
        t=pd.period_range("2001Q1", periods=13, freq="Q")[df.t - 2000],
        y=df.y.map({0: "no", 1: "yes"}),
        band=pd.cut(df.z, [0, 2, 99]),
        day=pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(df.d, "D"),
    )


def rich_models():
    """Models that between them use every kind of record, and their data."""
    df = with_rich_types(make_panel(90, 13))
    terms = "lag(y) + bs(x, df=4) + C(g, Sum) + band + C(day) + I(w - w.mean()) + poly(z, 2) + offset(z / 9)"
    models = {name: make(f"y ~ {terms} | id + t").fit(df) for name, make in ESTIMATORS.items()}
    models["conditional"] = ConditionalLogit(f"y ~ {terms} | id + t", ape=None).fit(df)
    models["random"] = CorrelatedRandomEffects("y ~ lag(y, 2) + x | id + t", correlate="periods").fit(df)
    models["feedback"] = CorrelatedRandomEffects("y ~ lag(y) + x + z | id + t", predetermined=["z"]).fit(df)
    models["delete one"] = DeleteOneJackknife(
        BinaryChoiceFE("y ~ i(w, d, ref=1) + ns(x, 2) | id", panel=("id", "t"), vcov="cluster", small_sample=True)
    ).fit(df)
    models["poisson"] = PoissonFE("w ~ lag(w) + x + offset(z / 9) | id + t").fit(df)
    models["tobit"] = SplitPanelJackknife(TobitFE("z ~ lag(z) + x | id + t", left=1, right=3)).fit(df)
    models["fraction"] = FractionalResponseFE("I((w - 1) / 2) ~ x + g | id + t", link="probit").fit(df)
    binary = BinaryChoiceFE("z ~ lag(x) + C(g, Sum) | id + t")
    models["distribution"] = DistributionRegression(binary, thresholds=3, random_state=0).fit(df)
    chosen = df.assign(best=df.z == df.groupby("id").z.transform("max"), count=df.w * (df.x <= 1))
    models["choices"] = ConditionalLogit("best ~ x | id + g").fit(chosen)
    with pytest.warns(DroppedTermWarning):
        models["separated"] = PoissonFE("count ~ x + I((x > 1) * z) | id + t", ape=None).fit(chosen)
    models["combined"] = BinaryChoiceFE("y ~ tanh(x) + lag(g) | id + t^d", panel=("id", "t"), context={"tanh": np.tanh})
    models["combined"].fit(df)
    return models, df


def behaviour(model, df):
    """All that a model shows, as plain numbers and text."""
    public = {name: value for name, value in vars(model).items() if name.endswith("_") and not name.startswith("_")}
    rows = df.assign(id=df.id.mask(df.id == 1, 999)).query("id == 999 or id < 9 and t > t.min()").drop(columns="y")
    with warnings.catch_warnings(action="ignore", category=PredictionWarning):  # the new unit's first row lacks lag(g)
        prediction = getattr(model, "decision_function", model.predict)(rows)
    shown = public | {
        "params": repr(sorted((k, v) for k, v in model.get_params().items() if k != "estimator")),
        "coef table": model.tidy(),
        "ape table": None if model.ape_ is None else model.tidy("ape"),
        "prediction": prediction,
    }
    if hasattr(model, "sigma_") and model._internals.ancillary is not None:
        shown["ancillary table"] = model.tidy("ancillary")
    if hasattr(model, "fit_statistics"):
        shown["statistics"] = model.fit_statistics()
    shown |= {f"effect {name}": levels for name, levels in shown.pop("fixed_effects_").items()}
    labels = {f"{name} labels": list(map(str, value.index)) for name, value in shown.items() if hasattr(value, "iloc")}
    return {name: np.asarray(value).tolist() for name, value in (shown | labels).items()}


def assert_behaves_as(model, df, want):
    got = behaviour(model, df)
    for name, value in want.items():
        if np.asarray(value).dtype.kind == "f":
            np.testing.assert_allclose(got[name], value, rtol=1e-9, atol=1e-12, err_msg=name)
        elif name != "params":  # a later version may have more
            assert got[name] == value, name
    assert "Coefficient" in str(model.summary()) and isinstance(model.doubtful_terms_, dict)


@pytest.fixture(scope="module")
def rich():
    return rich_models()


def through_joblib(model):
    file = io.BytesIO()
    joblib.dump(model, file)
    return joblib.load(io.BytesIO(file.getvalue()))


@pytest.mark.slow
@pytest.mark.parametrize("reopen", [lambda model: pickle.loads(pickle.dumps(model)), through_joblib, copy.deepcopy])
def test_round_trip(rich, reopen):
    models, df = rich
    for model in models.values():
        opened = reopen(model)
        assert behaviour(opened, df)["params"] == behaviour(model, df)["params"]
        assert_behaves_as(opened, df, behaviour(model, df))
        assert vars(opened).keys() == vars(model).keys() and str(opened.summary()) == str(model.summary())
        for name, levels in model.fixed_effects_.items():
            pd.testing.assert_frame_equal(pd.DataFrame(opened.fixed_effects_[name]), pd.DataFrame(levels))
    assert reopen(BinaryChoiceFE(STATIC, link="probit")).get_params()["link"] == "probit"


def test_the_state_is_plain_data(rich):
    modules = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    Recorder(io.BytesIO(pickle.dumps(rich[0]))).load()
    assert {module for module in modules if not module.startswith("numpy")} <= {"skfe", "builtins", "datetime"}


@pytest.mark.parametrize("as_labels", [lambda dates: dates, lambda dates: [(date, 1) for date in dates]])
def test_time_zones_are_saved_by_name(panel, as_labels):
    """pandas 2 makes its zones with pytz, which pandas 3 does not install."""
    dates = pd.to_datetime(panel.t.astype(str)).dt.tz_localize("Europe/Berlin")
    df = panel.assign(t=dates, wave=as_labels(dates))
    model = BinaryChoiceFE("y ~ lag(y) + x | id + wave", panel=("id", "t")).fit(df)
    saved = pickle.dumps(model)
    assert b"Europe/Berlin" in saved and not any(module in saved for module in (b"pytz", b"zoneinfo", b"pandas"))
    np.testing.assert_array_equal(pickle.loads(saved).predict_proba(df), model.predict_proba(df))


def test_no_training_data_is_kept_beyond_the_history():
    df = make_panel(200, 150)
    sizes = [len(pickle.dumps(BinaryChoiceFE(STATIC, shrink_effects=shrinks).fit(df))) for shrinks in (False, True)]
    assert sizes[0] < 2 * len(df)
    assert sizes[1] - sizes[0] < 8 * 12 * (200 + 150)  # a posterior for each level
    assert len(pickle.dumps(BinaryChoiceFE(DYNAMIC).fit(df))) < 27 * len(df)


def test_a_model_does_not_follow_later_changes_to_its_data(panel):
    model, rows = BinaryChoiceFE("y ~ lag(x) | id + t").fit(panel), panel[5:6].copy()
    before = model.predict_proba(rows)
    panel.loc[:, ["x", "id"]] = 0
    np.testing.assert_array_equal(model.predict_proba(rows), before)


def test_a_newer_format_is_refused(panel, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(persistence, "FORMAT", persistence.FORMAT + 1)
        saved = pickle.dumps(BinaryChoiceFE(STATIC).fit(panel))
    with pytest.raises(SkfeError, match="newer skfe.*Upgrade"):
        pickle.loads(saved)


@pytest.mark.parametrize("version", range(1, persistence.FORMAT + 1))
def test_files_of_every_format_open(version):
    """A fixture holds `rich_models`, their `behaviour` and their panel, as of its format. It is never rewritten.

    From format 6 on, it also holds a dynamic model that was fitted on a Dask cluster.
    """
    saved = pickle.loads((FIXTURES / f"format_{version}.pickle").read_bytes())
    assert (
        len(saved["models"])
        == {1: 5, 2: 5, 3: 7, 4: 8, 5: 12, 6: 13, 7: 15, 8: 15, 9: 15, 10: 15, 11: 15, 12: 16}[version]
    )
    for model, want in saved["models"].values():
        assert_behaves_as(model, with_rich_types(pd.DataFrame(saved["panel"])), want)
        assert getattr(getattr(model, "estimator", model), "shrink_effects", None) in (None, version >= 8 and "auto")


@pytest.mark.parametrize("name", ["binary", "random", "delete one", "distribution"])
def test_a_file_without_a_fingerprint_still_knows_its_data(name):
    saved = pickle.loads((FIXTURES / "format_9.pickle").read_bytes())
    model, df = saved["models"][name][0], with_rich_types(pd.DataFrame(saved["panel"]))
    ask = getattr(model, "margins", None) or model.distributions
    want = ask(df).to_frame()
    setting = "estimator__cluster" if hasattr(model, "estimator") else "cluster"
    model.set_params(**{setting: "firm"})
    pd.testing.assert_frame_equal(ask(df).to_frame(), want)
    with pytest.raises(DataError, match="estimation data"):
        ask(df.assign(x=df.x.to_numpy()[::-1]))


def staggered_models():
    df = make_panel(90, 13).assign(treated=lambda d: d.t >= 2003 + 4 * (d.id % 4))
    models = {
        "logit": StaggeredDiD(BinaryChoiceFE("y ~ 1 | id + t"), treatment="treated", control="never"),
        "poisson": StaggeredDiD(PoissonFE("w ~ x | id + t"), treatment="treated", effects="unit"),
    }
    with warnings.catch_warnings(action="ignore", category=SkfeWarning):
        return {name: model.fit(df) for name, model in models.items()}, df


def staggered_behaviour(model, df):
    means = [model.aggregate(by).to_frame().to_numpy(float) for by in (None, "event", "cohort", "time", "cell")]
    prediction = getattr(model, "predict_proba", model.predict)(df)
    return np.concatenate([*means, prediction, model.att_, model.att_std_error_, model.tidy()], axis=None)


@pytest.mark.parametrize("version", range(9, persistence.FORMAT + 1))
def test_a_saved_staggered_model_opens(version):
    """A fixture holds `staggered_models` as of its format. Format 9 first had them. It is never rewritten."""
    saved = pickle.loads((FIXTURES / f"format_{version}_staggered.pickle").read_bytes())
    assert len(saved["models"]) == 2
    for model, want in saved["models"].values():
        np.testing.assert_allclose(staggered_behaviour(model, pd.DataFrame(saved["panel"])), want, rtol=1e-9)
        assert "treated" in str(model.summary())


@pytest.mark.parametrize("name", [name for name in skfe.__all__ if name[0].isupper()])
def test_a_class_has_its_source_and_is_saved_by_its_public_path(name):
    cls = getattr(skfe, name)
    assert f"class {name}(" in inspect.getsource(cls)
    for protocol in range(pickle.HIGHEST_PROTOCOL + 1):
        saved = pickle.dumps(cls, protocol)
        assert b"skfe." not in saved and pickle.loads(saved) is cls


class OwnChoice(BinaryChoiceFE):
    pass


def test_a_subclass_is_saved_as_itself(panel):
    assert type(pickle.loads(pickle.dumps(OwnChoice(STATIC).fit(panel)))) is OwnChoice
