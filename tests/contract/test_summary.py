"""Every line and sentence of the summary is true of the fit. One that has no check here fails the test."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given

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
    TobitFE,
)
from tests.contract.cases import cases, estimates, examples, predictions, quietly, seeds
from tests.contract.frames import BOUNDS, LAYOUTS, codes, with_new_units
from tests.contract.summaries import (
    complete_rows,
    effects_of,
    levels_with_an_effect,
    log_likelihood,
    numbers,
    rank_of_dummies,
    read_summary,
    used_rows,
    without_singletons,
)


def has_cohort_effects(case):
    return case.is_staggered and case.estimator.effects == "cohort"


def first_treated(df):
    return df.t.where(df.d == 1).groupby(df.id).transform("min")


class Fit:
    """A fit to a frame with missing values and constant units, and what is known of it without asking the fit."""

    def __init__(self, case, seed):
        df = case.frame(seed)
        if case.layout != "matched sets":
            df = with_new_units(df, case.layout, BOUNDS[case.outcome], n_rows=None)
        self.df = df.assign(x=df.x.mask(df.index.isin([3, 4, 5])))
        self.case, self.inner, self.layout = case, case.inner, LAYOUTS[case.layout]
        self.model = case.fit(self.df)
        self.summary = read_summary(self.model)
        self.terms = case.terms.split(" + ")
        self.complete = complete_rows(case, self.df)
        if self.is_a(DistributionRegression):
            events = [self.complete.assign(y=self.complete.y <= c) for c in self.model.thresholds_]
            self.samples = [used_rows(case, rows, bounds=[0, 1]) for rows in events]
        else:
            self.samples = [self.complete if has_cohort_effects(case) else used_rows(case, self.complete)]
        self.used = self.samples[0]
        self.with_effects = self.used  # the rows whose effects are all finite
        if case.differences:
            self.with_effects = used_rows(replace(case, estimator=BinaryChoiceFE()), self.complete)
        self.is_short = self.is_a(ConditionalLogit | CorrelatedRandomEffects)

    def is_a(self, kind):
        return isinstance(self.case.estimator, kind) or isinstance(self.inner, kind)

    def count(self, grouping):
        return codes(self.complete, grouping).nunique()


fit_of = cache(Fit)


def check_outcome(fit, text):
    assert text == ("y (event: 1)" if fit.case.outcome == "binary" else "y")


def check_link(fit, text):
    assert text == getattr(fit.inner, "link", "log" if fit.is_a(PoissonFE) else "logit")


def check_censored(fit, text):
    limits = BOUNDS[fit.case.outcome]
    assert numbers(text) == [figure for limit in limits for figure in ((fit.complete.y == limit).sum(), limit)]


def check_sigma(fit, text):
    assert numbers(text) == pytest.approx([fit.model.sigma_], abs=1e-4)


def check_treatment(fit, text):
    assert numbers(text) == sorted(first_treated(fit.df).dropna().unique())


def check_controls(fit, text):
    assert ("not yet" in text) == (fit.case.estimator.control == "not_yet")


def check_thresholds(fit, text):
    thresholds = fit.case.estimator.thresholds
    if np.isscalar(thresholds):
        count, *ends = numbers(text)
        assert count == thresholds and ends == pytest.approx(np.asarray(fit.model.thresholds_)[[0, -1]], rel=1e-5)
    else:
        assert numbers(text) == [len(thresholds), min(thresholds), max(thresholds)]


def has_nothing_to_correct(fit):
    return fit.is_a(PoissonFE) and np.allclose(fit.model.coef_, fit.model.mle_coef_, rtol=1e-10, atol=0)


def check_correction(fit, text):
    estimator, asked = fit.case.estimator, getattr(fit.inner, "bias_correction", "auto")
    if fit.is_a(SplitPanelJackknife):
        want = f"{estimator.method}.*{estimator.time_split}"
    elif fit.is_a(DeleteOneJackknife):
        want = "delete-diagonal" if fit.case.layout == "network" else "delete-one"
    elif fit.is_a(ParametricBootstrap):
        want = f"bootstrap.* {estimator.n_draws} draws.* {estimator.n_draws - len(fit.model.coef_draws_)} failed"
    elif has_cohort_effects(fit.case) or has_nothing_to_correct(fit):
        want = "none"
    elif fit.is_a(LinearProbabilityFE):
        want = "Hahn" if fit.case.is_dynamic else "none"
    else:
        want = {"auto": "abc[12]", None: "none"}.get(asked, asked)
    assert re.match(want, text, re.IGNORECASE)
    if text == "none":
        np.testing.assert_array_equal(fit.model.coef_, fit.model.mle_coef_)
    for bandwidth in re.findall(r"L = (\d+)", text):
        assert int(bandwidth) == fit.model.bandwidth_ and (int(bandwidth) > 0) == fit.case.is_dynamic


def assert_levels(fit, text, effects):
    stated = {name: numbers(count)[0] for name, count in re.findall(r"([\w^]+) \(([\d,]+) levels", text)}
    assert stated == {effect: fit.count(effect) for effect in effects}


def check_fixed_effects(fit, text):
    if has_cohort_effects(fit.case):
        assert numbers(text) == [first_treated(fit.df).nunique(dropna=False), fit.count("t")]
    else:
        assert_levels(fit, text, effects_of(fit.case)[fit.is_short :])


def check_unit_effects(fit, text):
    assert_levels(fit, text, fit.layout.unit)
    assert ("conditioned" in text) == fit.is_a(ConditionalLogit)
    if fit.is_a(CorrelatedRandomEffects):
        assert ("means" in text, "initial" in text) == (fit.inner.correlate == "means", fit.case.is_dynamic)
        check_sigma(fit, text.partition("σ")[2])


def check_panel(fit, text):
    roles = dict(re.findall(r"(unit|time) ([\w^]+)", text))
    assert roles.get("time") == fit.layout.time
    assert roles["unit"] == "^".join(fit.layout.unit) or (fit.case.layout, roles["unit"]) == ("network", "i^j")


def check_rows(fit, text):
    complete, *used = numbers(text)
    sizes = [len(rows) for rows in fit.samples]
    assert (complete, used[0], used[-1]) == (len(fit.complete), min(sizes), max(sizes)) and "weighted" not in text


def check_rows_dropped(fit, text):
    n_whole = len(fit.df.dropna())
    want = {"missing": len(fit.df) - n_whole, "lag": n_whole - len(fit.complete)}
    if not fit.is_a(DistributionRegression):
        want["classified" if fit.case.outcome == "binary" else "levels"] = len(fit.complete) - len(fit.used)
    stated = re.findall(r"([\d,]+) [a-z ]*?(missing|lag|classified|levels)", text)
    assert {why: numbers(count)[0] for count, why in stated} == {why: count for why, count in want.items() if count}
    assert len(stated) == len(numbers(text))


def check_standard_errors(fit, text):
    vcov, cluster = fit.inner.vcov, fit.inner.cluster
    rows = without_singletons(fit.case, fit.complete.loc[pd.concat(fit.samples).index.unique()])
    if fit.is_a(ParametricBootstrap):
        assert "bootstrap" in text
    elif vcov == "dyadic":
        assert "dyadic" in text and numbers(text) == [len({*rows.i, *rows.j})]
    elif cluster or vcov in ("cluster", "leverage") or fit.case.is_staggered:
        default = effects_of(fit.case) if fit.is_a(LinearProbabilityFE) else ["^".join(fit.layout.unit)]
        want = {name: codes(rows, name).nunique() for name in ([cluster] if cluster else default)}
        assert {name: numbers(count)[0] for name, count in re.findall(r"([\w^]+) \(([\d,]+)", text)} == want
        assert (f"t({min(want.values()) - 1})" in text) == fit.inner.small_sample
    else:
        assert re.match({"hessian": "Hessian|classical", "opg": "outer product"}.get(vcov, vcov), text)


def check_log_likelihood(fit, text):
    want = fit.model.loglik_  # tests/numerics/short_panel holds the short-panel likelihoods to brute force
    if not fit.is_short:
        rows = fit.with_effects
        model = fit.case.fit(fit.df, shrink_effects=False) if fit.is_a(BinaryChoiceFE) else fit.model
        want = log_likelihood(fit.case, model, rows, predictions(model, rows).reshape(len(rows), -1)[:, -1])
    assert numbers(text) == pytest.approx([want], abs=1e-3)


def check_parameters(fit, text):
    count, *criteria = numbers(text)
    effects = levels_with_an_effect(fit.case)
    want = len(fit.terms) + rank_of_dummies(fit.with_effects, effects) + fit.is_a(TobitFE)
    if fit.is_short:
        want -= rank_of_dummies(fit.used, effects[:1])
    if fit.is_a(CorrelatedRandomEffects):
        want += len(fit.model.effect_coef_) + 1
    assert count == want
    if criteria:
        uncorrected = {"bias_correction": None} if hasattr(fit.inner, "bias_correction") else {}
        mle = replace(fit.case, estimator=fit.inner).fit(fit.df, **uncorrected)
        penalties = count * np.array([2, np.log(len(fit.used))])
        assert criteria == pytest.approx(penalties - 2 * mle.loglik_, abs=0.06)


FACTS = {
    "Outcome": check_outcome,
    "Link": check_link,
    "Censored": check_censored,
    "σ": check_sigma,
    "Treatment": check_treatment,
    "Controls": check_controls,
    "Thresholds": check_thresholds,
    "Bias correction": check_correction,
    "Unit effects": check_unit_effects,
    "Fixed effects": check_fixed_effects,
    "Panel": check_panel,
    "Rows": check_rows,
    "Rows dropped": check_rows_dropped,
    "Standard errors": check_standard_errors,
    "Log-likelihood": check_log_likelihood,
    "Parameters": check_parameters,
}


def names_the_discrete_terms(fit, text):
    discrete = [term for term in fit.terms if set(fit.complete[term]) == {0, 1}]
    return re.search("discrete changes for (.*?);", text)[1] == ", ".join(discrete)


def names_what_is_sampled(fit, text):
    is_conditional = getattr(fit.inner, "ape_variance", None) == "conditional" or fit.is_a(ParametricBootstrap)
    return ("sampl" not in text) == is_conditional


def names_the_doubtful_terms(fit, text):
    doubts = fit.model.doubtful_terms_
    return bool(doubts) and all(term in text and reason in text for term, reason in doubts.items())


def counts_what_is_left_out(fit, text):
    if fit.case.layout == "network":
        return "network" in text and numbers(text) == [fit.count("j") + 2, fit.count("j") + 1]  # two only send
    return "panel" in text and numbers(text) == [fit.count(effect) for effect in effects_of(fit.case)]


def states_the_test_of_the_means(fit, text):
    test = fit.model.wald_test([name for name in fit.model.effect_coef_.index if "mean(" in name], "ancillary")
    return numbers(text)[:2] == pytest.approx([test.df, test.statistic], abs=0.01)


def has_weak_regressors(fit):
    return quietly(fit.model.wald_test, "x, d").statistic < 12**2


def has_choice_sets(fit):
    return fit.is_a(ConditionalLogit) and (fit.df.groupby(list(fit.layout.unit)).y.sum() == 1).all()


# Key words → whether a sentence that has them is true. A sentence must pass every entry that it matches.
CLAIMS = {
    "averages over all complete rows": lambda fit, text: fit.model.n_obs_ == len(fit.complete),
    "over the treated rows": lambda fit, text: fit.model.ape_.d == fit.model.att_,
    "discrete changes": names_the_discrete_terms,
    r"errors.*(sampl|\bfixed)": names_what_is_sampled,
    r"\bperiods\b": lambda fit, text: fit.layout.time is not None,
    "L = 0": lambda fit, text: fit.model.bandwidth_ == 0,
    "strict(ly)? exogen": lambda fit, text: not fit.case.is_dynamic or "other than lags" in text,
    "uncorrected": lambda fit, text: np.array_equal(fit.model.coef_, fit.model.mle_coef_),
    "Doubtful": names_the_doubtful_terms,
    "leaves out each": counts_what_is_left_out,
    "bootstrap": lambda fit, text: fit.is_a(ParametricBootstrap),
    "(?i)leverage|Weidner": lambda fit, text: fit.inner.vcov == "leverage",
    "an approximation|on the PSID": lambda fit, text: fit.is_a(ConditionalLogit) and fit.case.is_dynamic,
    "assume normal effects": lambda fit, text: fit.is_a(ConditionalLogit) and not has_choice_sets(fit),
    r"(?i)\bchoice|McFadden|exactly one|softmax|own probability|sum to one": lambda fit, text: has_choice_sets(fit),
    "variance is estimated as zero": lambda fit, text: fit.is_a(ConditionalLogit) and not has_choice_sets(fit),
    "specification_test": lambda fit, text: fit.is_short and not has_choice_sets(fit),
    "^(Fit|Try|Compare) |too short|likely( far)? too small|^Weigh|^Merge": lambda fit, text: bool(
        fit.model.doubtful_terms_
    ),
    "coefficients of their means": states_the_test_of_the_means,
    "cannot be checked|Persistent shocks": lambda fit, text: fit.case.is_dynamic and has_weak_regressors(fit),
    "^Predetermined|regressors as given": lambda fit, text: bool(fit.inner.predetermined),
    "boundary": lambda fit, text: getattr(fit.model, "sigma_", 0) == 0,
    "fit is the pooled": lambda fit, text: fit.is_a(CorrelatedRandomEffects),
    "threshold": lambda fit, text: fit.is_a(DistributionRegression),
    "negative estimate means higher": lambda fit, text: (fit.model.coef_.x < 0).all(),  # x raises the outcome
}


@cases(quick=True)
@examples(1)
@given(seeds)
def test_the_title_and_the_table(case, seed):
    fit = fit_of(case, seed)
    family = {LinearProbabilityFE: "linear", PoissonFE: "poisson", TobitFE: "tobit", ConditionalLogit: "conditional"}
    title = fit.summary.title.lower()
    assert (family.get(type(fit.inner)) or fit.inner.link) in title
    assert ("fractional" in title, "random" in title) == (
        fit.is_a(FractionalResponseFE),
        fit.is_a(CorrelatedRandomEffects),
    )
    rows = [re.split(" {2,}", line) for line in fit.summary.table if "Estimate" not in line]
    if fit.is_a(DistributionRegression):
        want = fit.model.tidy().sort_index(level=1, key=lambda index: index != "x", sort_remaining=False)
    else:
        has_ancillary = fit.is_a(TobitFE | CorrelatedRandomEffects)
        want = estimates(fit.model, ["coef", *["ancillary"] * has_ancillary, "ape"])
        marks = [(term, term in fit.model.doubtful_terms_) for _, term in want.index]
        assert list(want.loc["coef"].index) == list(want.loc["ape"].index) == case.reported_terms
        assert [(row[0], row[-1] == "(?)") for row in rows] == marks
    np.testing.assert_allclose(np.array([row[1:3] for row in rows], float), want.iloc[:, :2], atol=5e-5)


@cases(quick=True)
@examples(1)
@given(seeds)
def test_the_facts(case, seed):
    fit = fit_of(case, seed)
    assert {"Outcome", "Rows", "Rows dropped", "Standard errors"} <= set(fit.summary.facts) <= set(FACTS)
    untrue = []
    for name, text in fit.summary.facts.items():
        try:
            FACTS[name](fit, text)
        except AssertionError as error:  # go on, so that one fault hides no other
            untrue.append(f"{name}: {text}: {error}")
    assert not untrue, "\n".join(untrue)


@cases(quick=True)
@examples(1)
@given(seeds)
def test_the_notes(case, seed):
    fit = fit_of(case, seed)
    checks = {text: [words for words in CLAIMS if re.search(words, text)] for text in fit.summary.sentences}
    assert not [text for text, claims in checks.items() if not claims], "CLAIMS has no check for these"
    untrue = [text for text, claims in checks.items() if not all(CLAIMS[words](fit, text) for words in claims)]
    assert not untrue, untrue
    if getattr(fit.inner, "vcov", None) == "leverage":
        assert re.search("(?i)leverage|Weidner", str(fit.model.summary()))
