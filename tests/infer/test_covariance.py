import numpy as np
import pytest
from statsmodels.stats.sandwich_covariance import cov_cluster, cov_cluster_2groups

from skfe import BinaryChoiceFE
from skfe.exceptions import InferenceWarning
from tests.support import ESTIMATORS, STATIC, dummy_glm, make_panel


def fit(df, **params):
    return BinaryChoiceFE(STATIC, bias_correction=None, ape=None, **params).fit(df)


def test_sandwiches_equal_those_of_a_dummy_glm(panel):
    used = panel[fit(panel).sample_mask_]
    glm = dummy_glm(used, ["x", "d"], ["id", "t"])
    ids, periods, firms = (used[name].to_numpy() for name in ("id", "t", "firm"))
    for params, want in [
        ({"vcov": "robust"}, cov_cluster(glm, np.arange(len(used)), use_correction=False)),
        ({"vcov": "cluster"}, cov_cluster(glm, ids, use_correction=False)),
        ({"cluster": "firm"}, cov_cluster(glm, firms, use_correction=False)),
        ({"cluster": "firm^t"}, cov_cluster(glm, firms * 10_000 + periods, use_correction=False)),
        ({"cluster": ["id", "t"]}, cov_cluster_2groups(glm, ids, periods, use_correction=False)[0]),
    ]:
        np.testing.assert_allclose(fit(panel, **params).vcov_, want[:2, :2], rtol=1e-6, err_msg=str(params))


def test_opg_links_the_hessian_and_the_sandwich(panel):
    hessian, opg, robust = (fit(panel, vcov=kind).vcov_.to_numpy() for kind in ("hessian", "opg", "robust"))
    np.testing.assert_allclose(hessian @ np.linalg.inv(opg) @ hessian, robust)


def test_a_repeated_cluster_variable_changes_nothing(panel):
    two, three = (fit(panel.eval("same = -id"), cluster=names) for names in (["id", "t"], ["id", "t", "same"]))
    np.testing.assert_allclose(three.vcov_, two.vcov_)


def test_robust_errors_do_not_depend_on_the_scale_of_the_weights(panel):
    model = BinaryChoiceFE(STATIC, bias_correction=None, vcov="robust")
    small, large = (model.fit(panel, sample_weight=scale * panel.w).summary().to_frame() for scale in (1e-3, 1e4))
    np.testing.assert_allclose(small, large, rtol=1e-6)


@pytest.mark.parametrize("name", ["binary", "linear", "jackknife"])
def test_an_indefinite_two_way_covariance_is_repaired(name):
    with pytest.warns(InferenceWarning, match="not positive semi-definite"):
        model = ESTIMATORS[name]("y ~ x + z + g + w | id + t", cluster=["d", "firm"]).fit(make_panel(80))
    for V in (model.vcov_, model.ape_vcov_):
        assert np.linalg.eigvalsh(V).min() > -1e-15


def test_a_single_cluster_is_pointed_out(panel):
    with pytest.warns(InferenceWarning, match="single cluster"):
        fit(panel.assign(one=1), cluster="one")
