"""A term with several columns is tested as a whole."""

import pickle

import numpy as np
import pytest

from skfe import BinaryChoiceFE
from skfe.exceptions import DroppedTermWarning, ParameterError
from tests.support import DYNAMIC_BINARY


def assert_tests(model, text, names, kind="coef"):
    values, vcov = (model.coef_, model.vcov_) if kind == "coef" else (model.ape_, model.ape_vcov_)
    statistic = values[names] @ np.linalg.solve(vcov.loc[names, names], values[names])
    np.testing.assert_allclose(model.wald_test(text, kind)[["statistic", "df"]], [statistic, len(names)])


@pytest.mark.parametrize(
    ("terms", "text", "pattern"),
    [
        ("g * x", "g", r"^g[^:]*$"),
        ("g * x", "x : g = 0", ":"),
        ("g * x", "g, x, g:x", "."),
        ("x + C(g, Treatment('b'))", 'C(g,Treatment("b"))', "^C"),
        ("x + bs(z, df=4)", "bs(z, df = 4)", "^bs"),
        ("x + C(w):g", "C(w):g", "g"),
        ("g + i(w, g, ref=1)", "i(w, g, ref=1)", "::"),
        ("x + lag(x, [1, 2])", "lag(x, [1, 2])", "^lag"),
        ("x + pd.cut(z, [0, 1, 2, 99])", "pd.cut(z, [0, 1, 2, 99])", "cut"),
    ],
)
def test_each_kind_of_term(panel, terms, text, pattern):
    model = BinaryChoiceFE(f"y ~ {terms} | id + t").fit(panel)
    assert_tests(model, text, model.coef_.filter(regex=pattern).index)


@pytest.mark.parametrize("make", DYNAMIC_BINARY.values(), ids=DYNAMIC_BINARY)
def test_every_estimator_after_saving(panel, make):
    model = pickle.loads(pickle.dumps(make("y ~ x + C(g) | id + t").fit(panel)))
    for kind in ("coef", "ape"):
        assert_tests(model, ["C(g)"], ["C(g)[T.b]", "C(g)[T.c]"], kind)


def test_dropped_columns_are_left_out_and_a_wrong_term_is_named(panel):
    with pytest.warns(DroppedTermWarning):
        model = BinaryChoiceFE("y ~ I(w == 3) + C(w) + C(id % 3) | id").fit(panel)
    assert_tests(model, "C(w)", ["C(w)[T.2]"])
    with pytest.raises(ParameterError, match=r"No column of 'C\(id % 3\)'"):
        model.wald_test("C(id % 3)")
    with pytest.raises(ParameterError, match=r"names 'C\(firm\)'"):
        model.wald_test("C(firm)")
