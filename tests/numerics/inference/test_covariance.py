import numpy as np
import pytest
from scipy import stats
from sklearn.base import clone
from statsmodels.stats.sandwich_covariance import cov_cluster, cov_cluster_2groups

from skfe import BinaryChoiceFE, LinearProbabilityFE
from skfe.exceptions import InferenceWarning, ParameterError
from tests.support import DYNAMIC_BINARY, ESTIMATORS, STATIC, dummy_glm, make_panel, recorded


def fit(df, **params):
    return BinaryChoiceFE(STATIC, bias_correction=None, ape=None, **params).fit(df)


@pytest.mark.filterwarnings("ignore:The rows used have only")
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
@pytest.mark.filterwarnings("ignore:The rows used have only", "ignore:The variance of")
def test_an_indefinite_two_way_covariance_is_repaired(name):
    with pytest.warns(InferenceWarning, match="not positive semi-definite"):
        model = ESTIMATORS[name]("y ~ x + z + g + w | id + t", cluster=["d", "firm"]).fit(make_panel(80))
    for V in (model.vcov_, model.ape_vcov_):
        assert np.linalg.eigvalsh(V).min() > -1e-15


def test_a_single_cluster_is_pointed_out(panel):
    with pytest.warns(InferenceWarning, match="single cluster"), pytest.warns(InferenceWarning, match="zero or less"):
        assert fit(panel.assign(one=1), cluster="one").std_errors_.isna().all()


@pytest.mark.parametrize("name", ["binary", "linear", "jackknife"])
def test_few_clusters_limit_the_joint_tests(name, panel):
    with pytest.warns(InferenceWarning, match="only 3 clusters of 'g'"):
        model = ESTIMATORS[name]("y ~ x + d + z | id + t", cluster="g").fit(panel)
    assert model.wald_test("x = 0, d = 0").df == 2
    for kind in ("coef", "ape"):
        with pytest.raises(ParameterError, match="more clusters than restrictions"):
            model.wald_test("x = d = z = 0", kind)


def test_only_the_clusters_of_the_rows_used_count(panel):
    df = panel.assign(y=panel.y * (panel.id <= 8))
    with pytest.warns(InferenceWarning, match="only 8 clusters of 'id'"):
        fit(df, cluster="id")


@pytest.mark.parametrize("name", ["binary", "linear"])
def test_a_negative_variance_is_nan_even_where_a_repair_would_hide_it(name):
    df = make_panel(80)
    with recorded() as caught:
        model = ESTIMATORS[name]("y ~ x + z + g + w | id + t", cluster=["d", "firm"], bandwidth=0).fit(df)
        parts = [clone(model).set_params(cluster=by).fit(df).vcov_ for by in ("d", "firm", "d^firm")]
    negative = np.diag(parts[0] + parts[1] - parts[2]) < 0
    assert negative.any() and any("zero or less" in str(w.message) for w in caught)
    np.testing.assert_array_equal(model.tidy().p_value.isna(), negative)
    assert np.isnan(model.wald_test(model.coef_.index[negative][0]).p_value)


def test_scores_that_cancel_in_every_cluster_give_no_error(panel):
    """A difference in differences with one treated and one untreated cluster."""
    df = panel.eval("state = id % 2\ntreated = state * (t > 2005)")
    with recorded():
        model = ESTIMATORS["linear"]("y ~ treated | id + t", cluster="state").fit(df)
    assert model.std_errors_.isna().all() and model.ape_std_errors_.isna().all() and model.vcov_.isna().all(axis=None)


@pytest.mark.parametrize(
    "model",
    [
        BinaryChoiceFE(STATIC, bias_correction=None),
        BinaryChoiceFE("y ~ x", vcov="opg"),
        ESTIMATORS["linear"](STATIC, vcov="hessian"),
        ESTIMATORS["jackknife"](STATIC),
    ],
)
def test_survey_weights_are_reported_wherever_their_scale_matters(model, panel):
    with pytest.warns(InferenceWarning, match="standard errors take them for counts"):
        model.fit(panel, sample_weight=1000 * panel.z)


@pytest.mark.parametrize("name", [name for name in DYNAMIC_BINARY if name != "bootstrap"])
def test_the_small_sample_adjustment(panel, name):
    df = panel.assign(town=panel.id % 12)
    plain = DYNAMIC_BINARY[name](STATIC, cluster="town").fit(df)
    model = DYNAMIC_BINARY[name](STATIC, cluster="town", small_sample=True).fit(df)
    np.testing.assert_allclose(model.vcov_, plain.vcov_ * 12 / 11)
    np.testing.assert_allclose(model.ape_std_errors_, plain.ape_std_errors_ * np.sqrt(12 / 11))
    for table in (model.tidy(), model.tidy("ape"), model.partial_effects(df, by="d")):
        np.testing.assert_allclose(table.p_value, 2 * stats.t.sf(abs(table.statistic), 11))
        np.testing.assert_allclose(table.conf_high, table.estimate + stats.t.ppf(0.975, 11) * table.std_error)
    test = model.wald_test("x, d")
    assert test.p_value == pytest.approx(stats.f.sf(test.statistic / 2, 2, 11))
    assert "t(11) tests" in str(model.summary())


def test_the_small_sample_adjustment_counts_the_fewest_clusters_or_the_rows(panel):
    for params, count in [({"cluster": ["id", "t"]}, 12), ({"vcov": "robust"}, len(panel))]:
        plain = LinearProbabilityFE(STATIC, **params).fit(panel)
        model = LinearProbabilityFE(STATIC, small_sample=True, **params).fit(panel)
        np.testing.assert_allclose(model.vcov_, plain.vcov_ * count / (count - 1))
    with pytest.warns(InferenceWarning, match="leaves hessian ones alone"):
        model = BinaryChoiceFE(STATIC, small_sample=True).fit(panel)
    assert model.tidy().equals(BinaryChoiceFE(STATIC).fit(panel).tidy())
