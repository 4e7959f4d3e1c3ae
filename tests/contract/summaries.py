"""A printed summary taken apart, and the figures that it must state, computed from the frame."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from skfe import ConditionalLogit, CorrelatedRandomEffects, LinearProbabilityFE, PoissonFE, TobitFE
from tests.contract.frames import BOUNDS, LAYOUTS, codes
from tests.support import lagged


class Summary(NamedTuple):
    title: str
    facts: dict[str, str]
    table: list[str]
    sentences: list[str]


def read_summary(model):
    title, body, notes = re.split(r"\n={20,}\n?", str(model.summary()))
    head, *sections = re.split(r"\n-{20,}\n", body)
    facts = dict(re.split(" {2,}", line, maxsplit=1) for line in re.sub(r"\n +", " ", head).splitlines())
    notes = " ".join(notes.replace("-\n", "-").split())
    notes = re.sub(r"(Doubtful: [^.]*)\.", r"\1:", notes)  # the reasons belong to it
    sentences = [sentence for sentence in re.split(r"(?<=\.) ", notes) if sentence]
    return Summary(title, facts, "\n".join(sections).splitlines(), sentences)


def numbers(text):
    return [float(number.replace(",", "")) for number in re.findall(r"-?\d[\d,]*(?:\.\d+)?", text)]


def effects_of(case):
    return LAYOUTS[case.layout].effects.split(" + ")


def levels_with_an_effect(case):
    """A dynamic conditional logit has one for each unbroken run of a unit's rows."""
    has_spells = isinstance(case.inner, ConditionalLogit) and case.is_dynamic
    return ["id^spell", "t"] if has_spells else effects_of(case)


def complete_rows(case, df):
    if not case.is_dynamic:
        return df.dropna()
    lags = {term: lagged(df, "y", k) for k, term in enumerate(["lag(y)", "lag(y, 2)"], start=1) if term in case.terms}
    rows = df.assign(**lags).dropna()
    return rows.assign(spell=rows.t - rows.groupby("id").cumcount())


def used_rows(case, rows, bounds=None):
    """Drop the levels whose outcomes all lie at one bound, until none is left."""
    if isinstance(case.inner, LinearProbabilityFE | CorrelatedRandomEffects) or case.differences:
        return rows
    while True:
        is_constant = np.zeros(len(rows), bool)
        for effect in levels_with_an_effect(case):
            for bound in bounds or BOUNDS[case.outcome]:
                is_constant |= (rows.y == bound).groupby(codes(rows, effect)).transform("all").to_numpy()
        if not is_constant.any():
            return rows
        rows = rows[~is_constant]


def without_singletons(case, rows):
    if isinstance(case.inner, CorrelatedRandomEffects) or case.differences:
        return rows
    while True:
        is_shared = np.all(
            [codes(rows, effect).duplicated(keep=False) for effect in levels_with_an_effect(case)], axis=0
        )
        if is_shared.all():
            return rows
        rows = rows[is_shared]


def rank_of_dummies(rows, effects):
    dummies = [pd.get_dummies(codes(rows, effect), dtype=float) for effect in effects]
    return np.linalg.matrix_rank(np.hstack(dummies)) if dummies else 0


def log_likelihood(case, model, rows, mean):
    """Of a model with a parameter for each level, at the rows' predicted means."""
    if isinstance(case.inner, PoissonFE):
        return stats.poisson.logpmf(rows.y, mean).sum()
    if not isinstance(case.inner, TobitFE):
        return (special.xlogy(rows.y, mean) + special.xlogy(1 - rows.y, 1 - mean)).sum()
    effects = sum(rows[name].map(levels) for name, levels in model.fixed_effects_.items())
    latent = stats.norm(rows[model.coef_.index] @ model.coef_ + effects, model.sigma_)
    censored = [rows.y == case.inner.left, rows.y == case.inner.right]
    return np.select(censored, [latent.logcdf(rows.y), latent.logsf(rows.y)], latent.logpdf(rows.y)).sum()
