"""The estimators and options that are held to the contract. To add one, add a line to `CASES`."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from sklearn.base import BaseEstimator, clone

from skfe import (
    BinaryChoiceFE,
    ConditionalLogit,
    CorrelatedRandomEffects,
    DeleteOneJackknife,
    DistributionRegression,
    FractionalResponseFE,
    LinearProbabilityFE,
    ParametricBootstrap,
    PoissonFE,
    SplitPanelJackknife,
    StaggeredDiD,
    TobitFE,
)
from skfe.exceptions import SkfeWarning
from tests.contract.frames import LAYOUTS, make_frame
from tests.support import recorded

LAG = "lag(y) + x + d"
DYADIC = {"vcov": "dyadic", "cluster": ("i", "j")}
DRAWS = {"n_draws": 5, "random_state": 0}


@dataclass(frozen=True, eq=False)
class Case:
    """An estimator, and the data that it gets. The formula is made of the terms and the layout's effects."""

    estimator: BaseEstimator
    outcome: str = "binary"
    terms: str = "x + d"
    layout: str = "panel"

    @property
    def inner(self):
        """The estimator that a meta-estimator wraps, or else the estimator itself."""
        return getattr(self.estimator, "estimator", self.estimator)

    @property
    def is_dynamic(self):
        return "lag(y)" in self.terms

    @property
    def resamples(self):
        return isinstance(self.estimator, SplitPanelJackknife | DeleteOneJackknife | ParametricBootstrap)

    @property
    def differences(self):
        return getattr(self.inner, "bias_correction", None) == "afd"

    @property
    def is_staggered(self):
        return isinstance(self.estimator, StaggeredDiD)

    @property
    def reported_terms(self):
        return ["d"] if self.is_staggered else self.terms.split(" + ")

    def frame(self, seed, **shape):
        return make_frame(self.layout, self.outcome, seed, **shape)

    def make(self, **params):
        model = clone(self.estimator)
        formula = f"y ~ {self.terms} | {LAYOUTS[self.layout].effects}"
        getattr(model, "estimator", model).set_params(formula=formula, **params)
        return model

    def fit(self, df, sample_weight=None, **params):
        return quietly(self.make(**params).fit, df, sample_weight=sample_weight)


CASES = {
    "logit": Case(BinaryChoiceFE()),
    "logit, uncorrected": Case(BinaryChoiceFE(bias_correction=None, vcov="robust")),
    "logit, abc2": Case(BinaryChoiceFE(bias_correction="abc2", vcov="opg", ape_variance="conditional")),
    "logit, abc4": Case(BinaryChoiceFE(bias_correction="abc4", cluster="town", small_sample=True), terms=LAG),
    "logit, cross-section": Case(BinaryChoiceFE(), layout="cross-section"),
    "logit, network": Case(BinaryChoiceFE(**DYADIC), layout="network"),
    "probit, dynamic": Case(BinaryChoiceFE(link="probit"), terms=LAG),
    "cloglog, abc3": Case(BinaryChoiceFE(link="cloglog", bias_correction="abc3", vcov="cluster")),
    "cauchit": Case(BinaryChoiceFE(link="cauchit"), layout="cross-section"),
    "afd": Case(BinaryChoiceFE(bias_correction="afd", cluster="town"), layout="cross-section"),
    "afd, dynamic": Case(BinaryChoiceFE(link="probit", bias_correction="afd", vcov="cluster"), terms=LAG),
    "afd, two lags": Case(BinaryChoiceFE(bias_correction="afd", vcov="cluster"), terms="lag(y) + lag(y, 2) + x + d"),
    "linear": Case(LinearProbabilityFE()),
    "linear, dynamic": Case(LinearProbabilityFE(vcov="hessian"), terms=LAG),
    "poisson": Case(PoissonFE(), "count"),
    "poisson, dynamic": Case(PoissonFE(), "count", LAG),
    "poisson, network": Case(PoissonFE(**DYADIC), "count", layout="network"),
    "poisson, gravity": Case(PoissonFE(vcov="leverage"), "count", layout="gravity"),
    "tobit, dynamic": Case(TobitFE(vcov="cluster"), "amount", LAG),
    "tobit, two limits": Case(TobitFE(left=0.1, right=2.3), "capped amount", layout="cross-section"),
    "fraction": Case(FractionalResponseFE(), "share"),
    "fraction, dynamic": Case(FractionalResponseFE(link="probit", vcov="robust"), "share", LAG),
    "conditional": Case(ConditionalLogit(vcov="hessian")),
    "conditional, dynamic": Case(ConditionalLogit(), terms=LAG),
    "conditional, matched": Case(ConditionalLogit(), layout="matched sets"),
    "random": Case(CorrelatedRandomEffects(correlate=None, vcov="hessian"), layout="cross-section"),
    "random, dynamic": Case(CorrelatedRandomEffects(link="probit"), terms=LAG),
    "random, feedback": Case(CorrelatedRandomEffects(predetermined=["x"]), terms=LAG),
    "spj1, dynamic": Case(SplitPanelJackknife(BinaryChoiceFE(vcov="cluster")), terms=LAG),
    "spj2, poisson": Case(SplitPanelJackknife(PoissonFE(), method="spj2", time_split="calendar"), "count"),
    "delete-one, network": Case(DeleteOneJackknife(BinaryChoiceFE()), layout="network"),
    "delete-one, linear": Case(DeleteOneJackknife(LinearProbabilityFE(vcov="robust"))),
    "bootstrap, dynamic": Case(ParametricBootstrap(BinaryChoiceFE(), **DRAWS), terms=LAG),
    "staggered": Case(StaggeredDiD(BinaryChoiceFE(), treatment="d"), terms="x", layout="adoption"),
    "staggered, units": Case(
        StaggeredDiD(PoissonFE(cluster="town", small_sample=True), treatment="d", control="never", effects="unit"),
        "count",
        terms="x",
        layout="adoption",
    ),
    "distribution": Case(DistributionRegression(BinaryChoiceFE(), thresholds=2), "continuous"),
    "distribution, listed": Case(DistributionRegression(BinaryChoiceFE(cluster="id"), thresholds=[0.4, 0.6]), "share"),
}


def cases(applies=lambda case: True, *, quick=False):
    """Run a test on each case to which it applies. Unless it is `quick`, only the first of each kind is not slow."""
    params, kinds = [], set()
    for name, case in CASES.items():
        if applies(case):
            kind = type(case.estimator), case.differences
            params.append(pytest.param(case, id=name, marks=[pytest.mark.slow] if kind in kinds and not quick else []))
            kinds.add(kind)
    return pytest.mark.parametrize("case", params)


def one_case_each():
    """The first case of each estimator, on a panel of `id` and `t`."""
    first = {}
    for case in CASES.values():
        is_panel = LAYOUTS[case.layout].effects == "id + t"
        first.setdefault(type(case.estimator).__name__, case if is_panel else replace(case, layout="panel"))
    return first


ONE_CASE_EACH = one_case_each()
every_estimator = pytest.mark.parametrize("case", ONE_CASE_EACH.values(), ids=ONE_CASE_EACH)


def examples(count):
    """An example costs a fit, so there are few unless --hypothesis-profile=thorough. A seed is not worth shrinking."""
    is_thorough = settings.default is settings.get_profile("thorough")
    return settings(max_examples=count * (8 if is_thorough else 1), phases=[Phase.explicit, Phase.generate])


seeds = st.integers(0, 3)  # few, so that the tests share the fits that they compare with


@cache
def fitted_with_warnings(case, seed):
    """A frame, its fit and the fit's warnings, none of which a test may change."""
    df = case.frame(seed)
    return df, *listen(case.make().fit, df)


def fitted(case, seed):
    """A frame and its fit, neither of which a test may change."""
    return fitted_with_warnings(case, seed)[:2]


@cache
def fitted_with_weights(case, seed):
    """As `fitted`, with the column w as weights."""
    df = case.frame(seed)
    return df, case.fit(df, df.w)


def listen(function, *args, **kwargs):
    """The result and the warnings of a call, all of which must be skfe's own."""
    with recorded() as caught:
        try:
            return function(*args, **kwargs), [str(warning.message) for warning in caught]
        finally:
            foreign = [w for w in caught if not issubclass(w.category, SkfeWarning)]
            assert not foreign, [f"{w.filename}:{w.lineno}: {w.message!r}" for w in foreign]


def quietly(function, *args, **kwargs):
    return listen(function, *args, **kwargs)[0]


def estimates(model, kinds=("coef", "ape")):
    """Estimates and errors by kind and term, and for a distribution regression by threshold."""
    return pd.concat({kind: model.tidy(kind)[["estimate", "std_error"]] for kind in kinds}, names=["kind"])


def terms_of(table):
    return table.index.get_level_values(-1)


def predictions(model, df):
    """The finest that the estimator has."""
    method = next(name for name in ("predict_distribution", "predict_proba", "predict") if hasattr(model, name))
    return np.asarray(quietly(getattr(model, method), df), float)


def assert_same_estimates(got, want, tolerance=1e-5):
    """To within a share of each standard error, which holds for any unit of measurement."""
    assert list(terms_of(got)) == list(terms_of(want))
    errors = want.std_error.fillna(want.estimate.abs()).to_numpy()[:, None]
    np.testing.assert_allclose(got / errors, want / errors, rtol=0, atol=tolerance, err_msg=f"\n{got}\n{want}")
