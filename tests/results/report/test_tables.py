import ast
import html
import re
from pathlib import Path
from xml.etree import ElementTree

import maketables
import numpy as np
import pandas as pd
import pyfixest
import pytest
import statsmodels.formula.api as smf
from sklearn.exceptions import NotFittedError

import skfe
from skfe import BinaryChoiceFE, LinearProbabilityFE, SplitPanelJackknife, bandwidth_sensitivity, compare
from skfe._results.report.cells import Page, Section
from skfe._results.report.latex import to_latex
from skfe.exceptions import ParameterError
from tests.support import DYNAMIC, DYNAMIC_BINARY, ESTIMATORS, QUICKSTART, STATIC


def test_the_summary_says_what_was_fitted(wagepan):
    model = BinaryChoiceFE(QUICKSTART, link="probit", cluster="nr", solver="pyhdfe").fit(wagepan)
    text = " ".join(str(model.summary(alpha=0.1)).split())
    parts = [
        "Outcome union (event: 1)",
        "Link probit",
        "ABC1, bandwidth L = 1",
        "222 degrees of freedom",  # 216 men who change, and 7 years
        "unit nr, time year",
        "3,815 complete, 1,512 used",
        "545 without a lag or lead, 2,303 perfectly classified",
        "clustered by nr (216)",
        "Coefficient Estimate Std. error z p 5% 95%",
        f"lag(union) {model.coef_.iloc[0]:.4f} {model.std_errors_.iloc[0]:.4f}",
        f"lag(union) {model.ape_.iloc[0]:.4f} {model.ape_std_errors_.iloc[0]:.4f}",
    ]
    assert re.search(".*".join(map(re.escape, parts)), text), text


@pytest.mark.parametrize("name", DYNAMIC_BINARY)
def test_every_form_holds_the_same_numbers(name, panel):
    model = DYNAMIC_BINARY[name](DYNAMIC).fit(panel)
    report = model.summary()
    pd.testing.assert_frame_equal(report.to_frame().loc["ape"], model.tidy("ape"))
    for form in (str(report), report._repr_html_(), report.to_latex()):
        assert all(f"{value:.4f}" in form for value in report.to_frame().estimate)
    with pytest.raises(NotFittedError):
        DYNAMIC_BINARY[name](DYNAMIC).summary()


def test_names_and_labels_stay_text(panel):
    name = r"<b>a_1 & 5% $x$ \it #{~^}"
    df = panel.assign(g=panel.g.replace("b", name), y=panel.y.map({0: "!", 1: name}), **{"u_<i>": panel.id})
    model = BinaryChoiceFE("y ~ g | `u_<i>`").fit(df)
    escaped = (
        r"\textless{}b\textgreater{}a\_1 \& 5\% \$x\$ \textbackslash{}it \#\{\textasciitilde{}\textasciicircum{}\}"
    )
    for report in (model.summary(), compare({name: model})):
        page, latex = report.to_html(), report.to_latex()
        assert "<b>" not in page and "<i>" not in page and name in html.unescape(re.sub("<.*?>", "", page))
        assert escaped in latex and not re.search(r"(?<!\\)[_#]|5%", latex)


def test_small_and_large_numbers_stay_readable(panel):
    model = BinaryChoiceFE("y ~ x + z | id").fit(panel.eval("x = x * 1e9\nz = z / 1e9"))
    assert all(f"{value:.2e}" in str(model.summary()) for value in model.coef_)


def test_compare_lines_up_different_terms(panel):
    models = {"A": BinaryChoiceFE(STATIC).fit(panel), "B": LinearProbabilityFE("y ~ lag(y) + x | id + t").fit(panel)}
    report = compare(models, kind="ape")
    pd.testing.assert_frame_equal(report.to_frame().loc["B"], models["B"].tidy("ape"))
    lines = {line.split()[0]: line.split()[1:] for line in str(report).splitlines()}
    assert lines["x"] == [f"{model.ape_.x:.3f}***" for model in models.values()] and len(lines["d"]) == 1
    assert lines["Correction"] == ["ABC1", "HK"]
    with pytest.raises(ParameterError, match="map names to fitted"):
        compare(list(models.values()))


@pytest.mark.parametrize(
    "estimator", [BinaryChoiceFE(DYNAMIC), LinearProbabilityFE(DYNAMIC, vcov="robust")], ids=["binary", "linear"]
)
def test_bandwidth_sensitivity_refits(estimator, panel):
    report = bandwidth_sensitivity(estimator, panel)
    want = type(estimator)(**estimator.get_params() | {"bandwidth": 3}).fit(panel)
    pd.testing.assert_frame_equal(report.to_frame().loc[3], want.tidy())
    assert "L = 4" in str(report) and not hasattr(estimator, "coef_")


@pytest.mark.parametrize(
    "estimator", [BinaryChoiceFE(DYNAMIC, bias_correction=None), SplitPanelJackknife(BinaryChoiceFE(DYNAMIC))]
)
def test_bandwidth_sensitivity_needs_a_bandwidth(estimator, panel):
    with pytest.raises(ParameterError):
        bandwidth_sensitivity(estimator, panel)


def test_maketables_mixes_ours_with_pyfixest_and_statsmodels(panel):
    ours = [make(STATIC).fit(panel) for make in ESTIMATORS.values()]
    peers = [pyfixest.feols(STATIC, panel), smf.logit("y ~ x + d", panel).fit(disp=0)]
    table = maketables.ETable(ours + peers, coef_fmt="b:.4f (se:.4f)", model_stats=["N", "correction"])
    rows = table.df.droplevel(0)
    assert list(rows.loc["x"][:4]) == [f"{model.coef_.x:.4f} ({model.std_errors_.x:.4f})" for model in ours]
    assert rows.loc["x"].iloc[1].split()[0] == rows.loc["x"].iloc[4].split()[0]  # the linear model is pyfixest's
    assert list(rows.loc["id"][:4]) == ["x"] * 4 and list(rows.loc["Bias correction"][:2]) == ["ABC1", "none"]
    assert np.all(rows.loc["Observations"] == "720") and "tabular" in table.make("tex")


def test_in_html_each_error_stands_under_its_estimate(panel):
    models = {"static": BinaryChoiceFE(STATIC).fit(panel), "dynamic": BinaryChoiceFE(DYNAMIC).fit(panel)}
    table = ElementTree.fromstring(compare(models).to_html())
    rows = [["".join(cell.itertext()) for cell in row] for row in table]
    for column, model in enumerate(models.values(), start=1):
        for term, found in model.tidy().iterrows():
            line = [row[0] for row in rows].index(term)
            assert rows[line][column].startswith(f"{found.estimate:.3f}")
            assert rows[line + 1][column] == f"({found.std_error:.3f})"


def latex_of(text):
    return to_latex(Page("Title", [Section(["", text], [[text, text]])], notes=[text]))


def test_latex_has_commands_for_symbols_and_keeps_accented_labels():
    sigma, square, minus = r"\ensuremath{\sigma}", r"\ensuremath{{}^{2}}", r"\ensuremath{-}"
    assert rf"{sigma}{square} {minus} \ensuremath{{\hat{{\omega}}}} Zürich" in latex_of("σ² − ω̂ Zürich")


def test_latex_can_spell_every_text_in_the_source():
    for path in Path(skfe.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        texts = [str(node.value) for node in nodes if isinstance(node, ast.Constant) and node not in docstrings]
        assert path.name == "latex.py" or latex_of(" ".join(texts)).isascii(), path
