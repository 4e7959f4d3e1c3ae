"""What a fitted estimator keeps beside its public attributes, and the saved form of that."""

from dataclasses import dataclass

import numpy as np

from skfe._design.design import Blueprint
from skfe._families import FAMILIES
from skfe._predict.forecast import Predictor
from skfe._results.results import Description
from skfe._storage.blueprints import Record, read_blueprint, write_blueprint
from skfe._storage.plain import record

SAVED_KEYS = ("_blueprint", "_predictor", "_facts", "_seed", "_pivots")

_DESCRIPTION = {  # saved key → field
    "title": "title",
    "family": "family",
    "link": "link",
    "least_squares": "is_least_squares",
    "outcome": "outcome",
    "event": "event",
    "unit": "unit",
    "time": "time",
    "dynamic": "is_dynamic",
    "weighted": "is_weighted",
    "dropped_rows": "dropped_rows",
    "implied_effects": "implied_effects",
    "vcov": "vcov",
    "clusters": "clusters",
    "fewest_clusters": "fewest_clusters",
    "discrete": "discrete",
    "separating": "separating",
    "ape_variance": "ape_variance",
    "effect_df": "effect_df",
    "time_split": "time_split",
    "draws": "n_draws",
    "remarks": "remarks",
}


@dataclass(frozen=True)
class Internals:
    blueprint: Blueprint
    predictor: Predictor
    description: Description
    seed: int | None  # of the fit's randomness, so that it can be repeated
    coef_pivots: np.ndarray | None
    ape_pivots: np.ndarray | None


def write_internals(internals: Internals) -> Record:
    predictor = internals.predictor
    return {
        "_blueprint": write_blueprint(internals.blueprint),
        "_predictor": record(
            "predictor",
            family=predictor.family.name,
            coef=predictor.coef,
            levels=predictor.levels,
            constant=predictor.constant,
        ),
        "_facts": {key: getattr(internals.description, field) for key, field in _DESCRIPTION.items()},
        "_seed": internals.seed,
        "_pivots": {"coef": internals.coef_pivots, "ape": internals.ape_pivots},
    }


def read_internals(saved: Record) -> Internals:
    predictor = saved["_predictor"]
    family = FAMILIES[predictor["family"]]
    return Internals(
        blueprint=read_blueprint(saved["_blueprint"]),
        predictor=Predictor(family, predictor["coef"], predictor["levels"], predictor["constant"]),
        description=Description(**{field: saved["_facts"][key] for key, field in _DESCRIPTION.items()}),
        seed=saved["_seed"],
        coef_pivots=saved["_pivots"]["coef"],
        ape_pivots=saved["_pivots"]["ape"],
    )
