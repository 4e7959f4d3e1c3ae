"""The public surface, and the direction of imports."""

import ast
from pathlib import Path

import skfe

PACKAGE = Path(skfe.__file__).parent
HELPERS = ["exceptions", "_messages", "_allocator", "_threads", "_shards", "_jit"]
STAGES = ["_arrays", "_effects", "_data", "_formula", "_design", "_families", "_arguments", "_solve", "_infer"]
STAGES += [
    "_spells",
    "_predict",
    "_results",
    "_models",
    "_resampling",
    "_distributions",
    "_cluster",
    "_report",
    "_storage",
    "_interface",
    "_estimators",
]
ORDER = [*HELPERS, *STAGES, "datasets", "model_selection"]
NUMERICAL = ["_arrays", "_families", "_effects", "_solve", "_infer", "_spells"]


def files(stage):
    return list((PACKAGE / stage).glob("*.py")) or [PACKAGE / f"{stage}.py"]


def imports(*paths):
    """Every module and name that these files import, at any depth."""
    found = set()
    for node in (node for path in paths for node in ast.walk(ast.parse(path.read_text("utf-8")))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level
            found |= {f"{node.module}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
    return found


def stages_used_by(stage):
    return {module.split(".")[1] for module in imports(*files(stage)) if module.startswith("skfe.")}


def test_every_part_has_its_place():
    assert {path.stem for path in PACKAGE.iterdir()} - {"__init__", "__pycache__", "py"} == set(ORDER)


def test_stages_import_only_what_they_may():
    for position, stage in enumerate(ORDER):
        assert stages_used_by(stage) <= set(ORDER[: position + 1]), stage


def test_the_numerical_stages_see_arrays_only():
    libraries = {module.split(".")[0] for stage in NUMERICAL for module in imports(*files(stage))}
    assert "numpy" in libraries and not libraries & {"pandas", "formulaic", "sklearn"}
    for stage in NUMERICAL:
        assert stages_used_by(stage) <= {*HELPERS, *NUMERICAL}, stage


def test_reports_see_results_only():
    assert stages_used_by("_report") <= {*HELPERS, "_results", "_report"}


def test_no_stage_knows_a_particular_family():
    for stage in ["_effects", "_solve", "_infer", "_predict", "_resampling"]:
        used = {name for name in imports(*files(stage)) if name.startswith("skfe._families")}
        assert all(name.split(".")[2] in ("family", "rows") for name in used), stage


def test_one_file_imports_formulaic():
    users = [path.name for path in PACKAGE.rglob("*.py") if any(m.startswith("formulaic") for m in imports(path))]
    assert users == ["formulaic_bridge.py"]


def test_folders_stay_small():
    assert max(len(files(stage)) for stage in ORDER) <= 14  # about a dozen, and __init__.py


def test_the_public_modules():
    assert {path.stem for path in PACKAGE.glob("[!_]*")} == {"datasets", "exceptions", "model_selection", "py"}
