"""The code in the README, the docs and the examples runs."""

import contextlib
import io
import json
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from distributed import Client

import skfe
from tests.contract.cases import ONE_CASE_EACH, fitted

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NAVIGATION = [ROOT / "docs/conf.py", ROOT / "docs/site/templates/reference.rst", *ROOT.glob("docs/site/*.md")]


def code_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def starts_a_cluster(block):
    return "Client(" in block


def run_as_script(blocks):
    """What each block prints."""
    names, printed = {"__name__": "__main__"}, {}
    for block in blocks:
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(block, names)
        printed[block] = output.getvalue()
    return printed


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(map(starts_a_cluster, code_blocks(page)))], ids=lambda page: page.name
)
def test_page_with_its_cluster(page, tmp_path, monkeypatch):
    """The workers are processes, as the page has them, but listen on this machine only."""
    clients = []

    class LocalClient(Client):
        def __init__(self, **options):
            super().__init__(**options, host="127.0.0.1", dashboard_address="127.0.0.1:0")
            clients.append(self)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("distributed.Client", LocalClient)
    run_as_script(code_blocks(page))
    assert len(clients) == sum(map(starts_a_cluster, code_blocks(page)))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed = run_as_script(block for block in code_blocks(page) if not starts_a_cluster(block))
    text = page.read_text("utf-8")
    for block, shown in re.findall(r"```python\n([^`]*)```\n\n```text\n(.*?)```", text, re.DOTALL):
        assert printed[block] == shown
    assert all((page.parent / target).exists() for target in re.findall(r"\]\((?!http)([^)#]+)", text))
    assert text.startswith("# ")


def test_the_reference_names_everything_public():
    reference = set(re.findall(r"\w+", (ROOT / "docs" / "api.md").read_text("utf-8")))
    public = {*skfe.__all__, *skfe.datasets.__all__, *skfe.model_selection.__all__}
    for case in ONE_CASE_EACH.values():
        _, model = fitted(case, 0)
        public |= set(dir(model)) - set(model.get_params())
    assert not {name for name in public - reference if not re.search("^_|_$|_request$|_params$|_routing$", name)}
    assert all(name in (ROOT / "docs" / "data.md").read_text("utf-8") for name in skfe.exceptions.__all__)


@pytest.mark.examples
@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("quickstart.py", "Bias correction  AFD"),
        ("bias_by_periods.py --periods 4 --draws 2 --jobs 1", "coverage"),
        ("calibration.py wagepan --units 3000", "Calibration slope"),
        ("pipeline.py", "Best:"),
        ("ape_coverage.py --draws 4 --jobs 1", "g[T.c]"),
        ("dyadic_coverage.py --nodes 20 --truth-nodes 60 --draws 2 --jobs 1", "Hessian"),
        ("jackknives.py network-25 --draws 2 --jobs 1", "coverage"),
        ("outcome_coverage.py --units 30 --periods 5 --draws 1 --jobs 1", "gravity"),
        ("margins_coverage.py poisson --draws 2 --jobs 1", "contrast, one period"),
        ("staggered_coverage.py --draws 1 --jobs 1", "pre-trend test rejects"),
        ("specification_size.py --draws 1 --jobs 1", "rejects"),
        ("scorecard.py static --draws 2 --jobs 1", "terms pass"),
        ("scorecard_assumptions.py feedback-static --draws 1 --jobs 1", "Advice"),
        ("scorecard_assumptions.py serial --checks --estimators CRE --draws 1 --jobs 1", "further lag"),
        ("replicate_paper.py --draws 2 --jobs 1", "of 348 cells"),
        ("distribution_coverage.py square --draws 1 --jobs 1", "worst coefficient"),
        ("long_run_coverage.py union --draws 1 --jobs 1", "long-run probability"),
    ],
)
@pytest.mark.filterwarnings("default")  # as outside the tests
def test_example(command, expected, monkeypatch, capsys):
    """In this process, which has the libraries and the kernels loaded."""
    script, *arguments = command.split()
    monkeypatch.chdir(ROOT / "examples")
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(sys, "argv", [script, *arguments])
    runpy.run_path(script, run_name="__main__")
    assert expected in capsys.readouterr().out


@pytest.mark.examples
@pytest.mark.skipif(sys.platform == "win32", reason="reads peak memory through the resource module")
@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("benchmark.py survey small --repeats 1 --peers", "skfe default probit"),
        ("benchmark_cluster.py dynamic:0.02", "a Newton step, kB"),
    ],
)
def test_benchmark(command, expected):
    """These start processes that import the script. They get the checkout's package, whose kernels are compiled."""
    command, environment = [sys.executable, *command.split()], os.environ | {"PYTHONPATH": str(ROOT)}
    assert expected in subprocess.check_output(command, cwd=ROOT / "examples", env=environment, text=True)


def test_every_page_is_in_the_navigation():
    navigation = "".join(path.read_text("utf-8") for path in NAVIGATION)
    assert not {page.stem for page in PAGES[1:]} - set(re.findall(r"(?:\.\.|docs)/([\w-]+)", navigation))


@pytest.mark.parametrize("page", [ROOT / "README.md", ROOT / "docs/tutorial.md"], ids=lambda page: page.name)
def test_the_first_pages_show_their_outputs(page):
    """So that `test_page` checks each of them."""
    text = page.read_text("utf-8")
    assert 0 < text.count("```text") == len(re.findall(r"```python\n[^`]*```\n\n```text", text))


def test_the_notebook_is_saved_with_its_outputs():
    notebook = json.loads((ROOT / "examples" / "application.ipynb").read_text("utf-8"))
    cells = [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert all(cell["outputs"] for cell in cells[1:])
    assert ".py:" not in "".join(line for cell in cells for out in cell["outputs"] for line in out.get("text", ""))
