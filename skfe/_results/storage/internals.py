"""What a fitted estimator keeps beside its public attributes, and the saved form of that."""

from dataclasses import dataclass

import numpy as np

from skfe._design.design import FittedDesign
from skfe._families import FAMILIES
from skfe._families.family import Mixture
from skfe._numerics.solve.separated_rows import Direction
from skfe._results.predict.deferred import Deferred
from skfe._results.predict.predictor import Predictor
from skfe._results.predict.unit_effects import UnitEffects
from skfe._results.results import Description
from skfe._results.storage.plain import record
from skfe._results.storage.saved_design import Record, read_design, write_design

SAVED_KEYS = ("_blueprint", "_predictor", "_facts", "_seed", "_pivots", "_by_threshold")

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
    "test_df": "test_df",
    "discrete": "discrete",
    "separating": "separating",
    "ape_variance": "ape_variance",
    "sampled": "sampled",
    "criteria": "criteria",
    "effect_df": "effect_df",
    "time_split": "time_split",
    "draws": "n_draws",
    "estimator": "estimator",
    "unit_effects": "unit_effects",
    "family_facts": "family_facts",
    "static_bias": "has_static_bias",
    "remarks": "remarks",
}
_UNIT_EFFECTS = {
    "units": "units",
    "first_ticks": "first_ticks",
    "node_counts": "node_counts",
    "by_initial": "by_initial",
    "by_mean": "by_mean",
    "by_period": "by_period",
    "period_ticks": "period_ticks",
}


@dataclass(frozen=True)
class Internals:
    fitted_design: FittedDesign
    predictor: Deferred
    description: Description
    seed: int | None  # of the fit's randomness, so that it can be repeated
    coef_pivots: np.ndarray | None
    ape_pivots: np.ndarray | None
    by_threshold: tuple[Predictor, ...] = ()  # a distribution regression's; `predictor` is then the first of them


def write_internals(internals: Internals) -> Record:
    return {
        "_blueprint": write_design(internals.fitted_design),
        "_predictor": _write_predictor(internals.predictor.get()),
        "_facts": {key: getattr(internals.description, field) for key, field in _DESCRIPTION.items()},
        "_seed": internals.seed,
        "_pivots": {"coef": internals.coef_pivots, "ape": internals.ape_pivots},
        "_by_threshold": tuple(map(_write_predictor, internals.by_threshold)),
    }


def read_internals(saved: Record) -> Internals:
    return Internals(
        fitted_design=read_design(saved["_blueprint"]),
        predictor=Deferred(_read_predictor(saved["_predictor"])),
        description=Description(**{field: saved["_facts"][key] for key, field in _DESCRIPTION.items()}),
        seed=saved["_seed"],
        coef_pivots=saved["_pivots"]["coef"],
        ape_pivots=saved["_pivots"]["ape"],
        by_threshold=tuple(map(_read_predictor, saved["_by_threshold"])),
    )


def _write_predictor(predictor: Predictor) -> Record:
    return record(
        "predictor",
        family=predictor.family.name,
        family_constants=predictor.family.constants,
        coef=predictor.coef,
        levels=predictor.levels,
        constant=predictor.constant,
        unit_effects=None if predictor.unit_effects is None else _write_unit_effects(predictor.unit_effects),
        direction=None if predictor.direction is None else tuple(predictor.direction),
        choice_sets=predictor.has_choice_sets,
    )


def _read_predictor(saved: Record) -> Predictor:
    family = FAMILIES[saved["family"]].with_constants(saved["family_constants"])
    unit_effects = None if saved["unit_effects"] is None else _read_unit_effects(saved["unit_effects"])
    direction = None if saved["direction"] is None else Direction(*saved["direction"])
    return Predictor(
        family, saved["coef"], saved["levels"], saved["constant"], unit_effects, direction, saved["choice_sets"]
    )


def _write_unit_effects(effects: UnitEffects) -> Record:
    arrays = {key: getattr(effects, field) for key, field in _UNIT_EFFECTS.items()}
    posteriors, prior = ((mixture.nodes, mixture.masses) for mixture in (effects.posteriors, effects.prior))
    return record("unit effects", **arrays, posteriors=posteriors, prior=prior)


def _read_unit_effects(saved: Record) -> UnitEffects:
    arrays = {field: saved[key] for key, field in _UNIT_EFFECTS.items()}
    return UnitEffects(**arrays, posteriors=Mixture(*saved["posteriors"]), prior=Mixture(*saved["prior"]))
