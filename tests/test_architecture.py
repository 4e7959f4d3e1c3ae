"""The public surface, and the direction of imports."""

import ast
from pathlib import Path

import skfe

PACKAGE = Path(skfe.__file__).parent
MAY_IMPORT = {
    "_design": set(),
    "_solve": set(),
    "_infer": {"_design", "_solve"},
    "_report": set(),
    "_estimators": {"_design", "_solve", "_infer", "_report"},
}


def imports(stage):
    nodes = [node for file in (PACKAGE / stage).glob("*.py") for node in ast.walk(ast.parse(file.read_text("utf-8")))]
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    return modules | {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}


def test_stages_import_only_what_they_may():
    for stage, allowed in MAY_IMPORT.items():
        used = {module.split(".")[1] for module in imports(stage) if module.startswith("skfe.")}
        assert used & MAY_IMPORT.keys() <= allowed | {stage}, stage


def test_the_numerical_stages_see_arrays_only():
    libraries = {module.split(".")[0] for stage in ("_solve", "_infer") for module in imports(stage)}
    assert "numpy" in libraries and not libraries & {"pandas", "formulaic", "sklearn"}


def test_the_public_modules():
    assert {path.stem for path in PACKAGE.glob("[!_]*")} == {"datasets", "exceptions", "model_selection", "py"}
