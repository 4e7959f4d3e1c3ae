"""The public surface, and the direction of imports."""

import ast
from collections import Counter
from pathlib import Path

import pytest

import skfe

PACKAGE = Path(skfe.__file__).parent
FILES = [path for path in PACKAGE.rglob("*.py") if path.name != "__init__.py"]

# Each folder's entries, in an order in which each imports only those before it.
ORDER = {
    "": "exceptions _core _families _numerics _design _results _models _dask _estimators datasets model_selection",
    "_core": "messages term_names arguments threads jit shards codes nesting changes timeline spells problem",
    "_families": "elementary family rows binary logit probit cloglog cauchit linear poisson tobit fraction",
    "_numerics": "projection solve inference partial_effects corrected_fit short_panel differencing shrinkage",
    "_numerics/projection": (
        "linalg sweeps sparse_schur layout sorting projection alternating_projections normalisation basis"
    ),
    "_numerics/solve": """sample likelihood concentration steps acceleration ascent scale perfect_dummies separation
        separated_rows mle null_model stand_ins""",
    "_numerics/inference": """information gravity bias corrections remaining_bias leverage covariance cluster_counts
        influence""",
    "_numerics/partial_effects": "identification deltas long_run_deltas cell_deltas means mean_covariance",
    "_numerics/short_panel": """spell_data correlates dense_newton grids quadrature integrated_likelihood recursion
        posterior_means choice_sets maximised spell_fit screening extension score_test feedback
        random_effects conditional_fit
        conditional_effects""",
    "_numerics/differencing": """outcome_sequences batches moments chain_means solution pilot differencing_fit
        given_effects""",
    "_numerics/shrinkage": "level_likelihoods priors rounds",
    "_design": """data formula variables left_side roles reading complete_rows column_traits structure design sequences
        build fingerprint generated neighbours long_run at_values scenarios_at in_scenarios adoption""",
    "_design/data": "values precision dates frames labels weights schema groupings periods outcome panel networks",
    "_design/formula": """formulaic_bridge expressions syntax spellings functions parsing compiler evaluation spec
        coding learning restrictions combinations""",
    "_design/variables": "chosen_values targets slopes counterfactuals absorbed",
    "_results": """estimates doubted results fit_statistics by_threshold by_cell checks predict report time_axes
        event_paths bases storage""",
    "_results/predict": """newdata categories trends dynamics unseen_levels unit_effects predictor deferred forecast
        choices shrunk distributions""",
    "_results/report": """wording cells html latex table display alignment estimate_tables axes plots summary
        comparison study_report threshold_reports specification_report assumptions_report margins_report
        staggered_report""",
    "_results/storage": "plain metadata_requests saved_design internals migrations persistence",
    "_models": """notices reasons model frozen_fit labelling design_checks doubts advice exogeneity diagnostics
        predictors fixed_effects spell_results correlate_changes predetermined short_panels differencing specification
        assumptions subgroups restoring mean_doubts averages resampling distribution_regression staggered""",
    "_models/resampling": "workers plan halves omissions overshoot jackknife generating_process bootstrap study",
    "_models/distribution_regression": "thresholds threshold_notices regression scenarios scenario_means bands",
    "_models/staggered": "cell_fit cell_means effects_on_treated new_cells",
    "_dask": "runs waiting lockstep partitions sharding_plan source mask fit_on_shards lazy_predictions",
    "_estimators": """base binary_choice_fe linear_probability_fe poisson_fe tobit_fe fractional_response_fe
        conditional_logit correlated_random_effects split_panel_jackknife delete_one_jackknife parametric_bootstrap
        distribution_regression staggered_did compare simulation_study""",
    "_estimators/base": """shared_help public_path attributes fitting reporting panel_estimator meta
        fixed_effects_estimator short_panel_estimator""",
}


def nodes(entry):
    """The syntax of a file, or of all files in a folder."""
    paths = list((PACKAGE / entry).rglob("*.py")) or [PACKAGE / f"{entry}.py"]
    return [node for path in paths for node in ast.walk(ast.parse(path.read_text("utf-8")))]


def imports(entry):
    """Every module and name that it imports, at any depth."""
    found = set()
    for node in nodes(entry):
        if isinstance(node, ast.ImportFrom):
            assert not node.level
            found |= {f"{node.module}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
    return found


def entries_used(entry, of_folder):
    prefix = ".".join(["skfe", *Path(of_folder).parts, ""])
    return {name.removeprefix(prefix).split(".")[0] for name in imports(entry) if name.startswith(prefix)}


def repeated(names):
    return [name for name, count in Counter(names).items() if count > 1]


def test_every_file_has_its_place():
    placed = {Path(folder, entry) for folder, entries in ORDER.items() for entry in entries.split()}
    found = {path.relative_to(PACKAGE).with_suffix("") for path in FILES} | {Path(folder) for folder in ORDER if folder}
    assert placed == found


@pytest.mark.parametrize("folder", ORDER)
def test_imports_point_one_way(folder):
    entries = ORDER[folder].split()
    for position, entry in enumerate(entries):
        assert entries_used(Path(folder, entry), folder) <= set(entries[: position + 1]), entry


def test_the_top_of_the_package_shows_a_few_parts():
    assert sum(entry.startswith("_") for entry in ORDER[""].split()) <= 9
    assert {path.stem for path in PACKAGE.glob("[!_]*")} == {"datasets", "exceptions", "model_selection", "py"}


def test_a_name_means_one_thing():
    assert not repeated(node.name.lstrip("_") for node in nodes("") if isinstance(node, ast.ClassDef))
    assert not repeated(path.name for path in FILES)


def test_the_main_estimator_has_few_base_classes():
    assert sum(base.__module__.startswith("skfe") for base in skfe.BinaryChoiceFE.__mro__[1:]) <= 4


def test_the_numerical_stages_see_arrays_only():
    libraries = {name.split(".")[0] for part in ("_core", "_families", "_numerics") for name in imports(part)}
    assert "numpy" in libraries and not libraries & {"pandas", "formulaic", "sklearn"}


def test_reports_see_results_only():
    assert entries_used("_results/report", of_folder="") <= {"exceptions", "_core", "_results"}
    assert not entries_used("_results/report", of_folder="_results") & {"predict", "storage"}


def test_the_formula_stage_knows_nothing_of_shards():
    assert not [name for name in imports("_design/formula") if "shards" in name or "everywhere" in name]


@pytest.mark.parametrize(
    "stage",
    [
        "_numerics/projection",
        "_numerics/solve",
        "_numerics/inference",
        "_numerics/partial_effects",
        "_results/predict",
        "_models/resampling",
    ],
)
def test_no_stage_knows_a_particular_family(stage):
    assert entries_used(stage, of_folder="_families") <= {"family", "rows", "PILOT"}


def test_one_file_imports_formulaic():
    users = [path.name for path in FILES if any(name.startswith("formulaic") for name in imports(path.with_suffix("")))]
    assert users == ["formulaic_bridge.py"]
