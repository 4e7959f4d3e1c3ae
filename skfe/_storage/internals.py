"""What a fitted estimator keeps beside its public attributes, and the saved form of that."""

from dataclasses import dataclass

import numpy as np

from skfe._design.design import Blueprint
from skfe._families import FAMILIES
from skfe._families.family import Family
from skfe._predict.forecast import Predictor
from skfe._results.results import Description
from skfe._storage.blueprints import Record, read_blueprint, write_blueprint
from skfe._storage.plain import record

SAVED_KEYS = ("_blueprint", "_predictor", "_facts", "_seed", "_pivots")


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
    saved = {
        "_blueprint": write_blueprint(internals.blueprint),
        "_predictor": record(
            "predictor",
            link=predictor.family.link,
            coef=predictor.coef,
            levels=predictor.levels,
            constant=predictor.constant,
        ),
        "_facts": _write_description(internals.description),
        "_seed": internals.seed,
    }
    if internals.coef_pivots is not None:
        saved["_pivots"] = {"coef": internals.coef_pivots, "ape": internals.ape_pivots}
    return saved


def read_internals(saved: Record) -> Internals:
    predictor = saved["_predictor"]
    family = FAMILIES[predictor["link"] or "linear"]
    pivots = saved.get("_pivots", {})
    return Internals(
        blueprint=read_blueprint(saved["_blueprint"]),
        predictor=Predictor(family, predictor["coef"], predictor["levels"], predictor["constant"]),
        description=_read_description(saved["_facts"], family),
        seed=saved["_seed"],
        coef_pivots=pivots.get("coef"),
        ape_pivots=pivots.get("ape"),
    )


def _write_description(description: Description) -> Record:
    optional = {
        "ape_variance": description.ape_variance,
        "effect_df": description.effect_df,
        "time_split": description.time_split,
        "draws": description.n_draws,
    }
    return {
        "link": description.link,
        "outcome": description.outcome,
        "event": description.event,
        "unit": description.unit,
        "time": description.time,
        "dynamic": description.is_dynamic,
        "weighted": description.is_weighted,
        "dropped_rows": description.dropped_rows,
        "implied_effects": description.implied_effects,
        "vcov": description.vcov,
        "clusters": description.clusters,
        "discrete": description.discrete,
        "separating": description.separating,
        **{key: value for key, value in optional.items() if value is not None},
    }


def _read_description(saved: Record, family: Family) -> Description:
    return Description(
        title=family.title,
        family=family.name,
        link=saved["link"],
        is_least_squares=family.is_quadratic,
        outcome=saved["outcome"],
        event=saved["event"],
        unit=saved["unit"],
        time=saved["time"],
        is_dynamic=saved["dynamic"],
        is_weighted=saved["weighted"],
        dropped_rows=saved["dropped_rows"],
        implied_effects=saved["implied_effects"],
        vcov=saved["vcov"],
        clusters=saved["clusters"],
        discrete=saved["discrete"],
        separating=saved["separating"],
        ape_variance=saved.get("ape_variance"),
        effect_df=saved.get("effect_df"),
        time_split=saved.get("time_split"),
        n_draws=saved.get("draws"),
    )
