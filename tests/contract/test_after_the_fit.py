"""Margins, combinations and fit statistics hold their identities for every estimator."""

import numpy as np
import pytest
from hypothesis import given

from skfe import ParametricBootstrap
from skfe.exceptions import DataError
from tests.contract.cases import cases, examples, fitted, listen, quietly, seeds
from tests.contract.summaries import complete_rows
from tests.contract.test_standard_errors import assert_errors_or_warnings

with_margins = cases(lambda case: hasattr(case.estimator, "margins"))


@with_margins
@examples(1)
@given(seeds)
def test_margins(case, seed):
    df, model = fitted(case, seed)
    at = {"d": {"observed": lambda rows: rows.d, "off": 0, "on": 1}}
    report, messages = listen(model.margins, df, at)
    table = report.to_frame()
    assert_errors_or_warnings(model, table, messages)
    assert table.estimate["observed"] == pytest.approx(complete_rows(case, df).y.mean(), abs=1e-7)
    is_median = isinstance(model, ParametricBootstrap)  # of few draws, and not linear
    allowed = model.ape_std_errors_["d"] if is_median else 1e-6
    assert table.estimate["on"] - table.estimate["off"] == pytest.approx(model.ape_["d"], abs=allowed)


@with_margins
@examples(1)
@given(seeds)
def test_effects_at_the_observed_values(case, seed):
    df, model = fitted(case, seed)
    table = quietly(model.partial_effects, df, at={"x": lambda rows: rows.x}).loc["function"]
    np.testing.assert_allclose(table.iloc[:, :2], model.tidy("ape").iloc[:, :2], rtol=1e-6)


@with_margins
@examples(1)
@given(seeds)
def test_combinations_and_statistics(case, seed):
    _, model = fitted(case, seed)
    for kind in ("coef", "ape"):
        np.testing.assert_allclose(
            quietly(model.combine, ["x", "d"], kind), model.tidy(kind).loc[["x", "d"]], rtol=1e-9
        )
    statistics = quietly(model.fit_statistics)
    assert statistics.n_obs == model.n_obs_ and statistics.wald_df == len(model.coef_)
    if hasattr(model, "loglik_"):
        assert statistics.loglik == model.loglik_ > statistics.loglik_null
    else:
        assert statistics[["loglik", "loglik_null", "pseudo_r2", "deviance", "aic", "bic"]].isna().all()


@cases()
def test_the_checks_of_assumptions(case):
    df, model = fitted(case, 0)
    report, messages = listen(model.check_assumptions, df)
    table = quietly(report.to_frame)
    assert not messages and table.p_value.between(0, 1).all() and (table.df >= 1).all()
    assert all(f"{name.capitalize()}:" in str(report) for name in table.index) and report.to_latex()
    assert ("further lag" in table.index) == case.is_dynamic
    assert "feedback" in table.index or case.layout not in ("panel", "adoption")
    with pytest.raises(DataError, match="estimation data"):
        model.check_assumptions(df.assign(x=df.x**3))
