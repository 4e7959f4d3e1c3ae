import numpy as np
import pytest
from scipy import stats

from skfe import BinaryChoiceFE
from skfe.exceptions import ParameterError
from tests.support import STATIC, dummy_glm


def test_tidy_and_intervals_equal_a_dummy_glms(panel):
    model = BinaryChoiceFE(STATIC, bias_correction=None).fit(panel)
    glm = dummy_glm(panel[model.sample_mask_], ["x", "d"], ["id", "t"])
    want = np.column_stack([glm.params, glm.bse, glm.tvalues, glm.pvalues, glm.conf_int(0.1)])[:2]
    np.testing.assert_allclose(model.tidy(alpha=0.1), want, rtol=1e-5)
    np.testing.assert_allclose(model.conf_int(0.1), want[:, 4:], rtol=1e-5)


@pytest.mark.parametrize("kind", ["coef", "ape"])
@pytest.mark.parametrize(
    ("text", "R", "q"),
    [
        ("x = lag(y), C(g)[T.b] = 0", [[-1, 1, 0, 0, 0, 0], [0, 0, 0, 1, 0, 0]], [0, 0]),
        ("x = lag(y) = -1", [[-1, 1, 0, 0, 0, 0], [1, 0, 0, 0, 0, 0]], [0, -1]),
        ("I(x**2)", [[0, 0, 1, 0, 0, 0]], [0]),
        ("-2 * `x:d` + x / 4 = -1e-1", [[0, 0.25, 0, 0, 0, -2]], [-0.1]),
        (["x:d == x", "C(g)[T.c] - 1 = C(g)[T.b]"], [[0, -1, 0, 0, 0, 1], [0, 0, 0, -1, 1, 0]], [0, 1]),
    ],
)
def test_wald_test(panel, kind, text, R, q):
    model = BinaryChoiceFE("y ~ lag(y) + x + I(x**2) + C(g) + x:d | id + t", ape="terms").fit(panel)
    estimate, V = (model.coef_, model.vcov_) if kind == "coef" else (model.ape_, model.ape_vcov_)
    R = np.array(R)
    gap = R @ estimate.to_numpy() - q
    statistic = gap @ np.linalg.solve(R @ V.to_numpy() @ R.T, gap)
    want = {"statistic": statistic, "df": len(q), "p_value": stats.chi2.sf(statistic, len(q))}
    assert model.wald_test(text, kind).to_dict() == pytest.approx(want)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("z = 0", "'z', which is not among"),
        ("x * d = 0", "linear"),
        ("", "Cannot read"),
        ("x = 0, 2 * x = 1", "follows from"),
        (3, "text"),
    ],
)
def test_bad_restrictions(panel, text, message):
    with pytest.raises(ParameterError, match=message):
        BinaryChoiceFE(STATIC).fit(panel).wald_test(text)


def test_no_partial_effects(panel):
    model = BinaryChoiceFE(STATIC, ape=None).fit(panel)
    assert model.ape_ is None and "Partial effect" not in str(model.summary())
    with pytest.raises(ParameterError, match="ape=None"):
        model.tidy("ape")
