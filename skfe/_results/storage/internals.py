"""What a fitted estimator keeps beside its public attributes, and the saved form of that."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from skfe._design.design import FittedDesign
from skfe._families import FAMILIES
from skfe._families.family import Family, Mixture
from skfe._numerics.shrinkage.rounds import NewLevels, ShrunkEffects
from skfe._numerics.solve.separated_rows import Direction
from skfe._results.by_cell import CellResults
from skfe._results.estimates import Estimates
from skfe._results.predict.deferred import Deferred, Predictors
from skfe._results.predict.predictor import Predictor, Shrinkage
from skfe._results.predict.unit_effects import UnitEffects
from skfe._results.results import Description
from skfe._results.storage.plain import record
from skfe._results.storage.saved_design import Record, read_design, write_design

SAVED_KEYS = (
    "_blueprint",
    "_predictor",
    "_facts",
    "_seed",
    "_pivots",
    "_by_threshold",
    "_ancillary",
    "_params",
    "_by_cell",
)

# A field is saved under its name, unless it has been renamed since its key entered the format.
_EARLIER_NAMES = {
    "is_least_squares": "least_squares",
    "is_dynamic": "dynamic",
    "is_weighted": "weighted",
    "n_draws": "draws",
    "has_static_bias": "static_bias",
}
_DESCRIPTION = {_EARLIER_NAMES.get(field.name, field.name): field.name for field in fields(Description)}  # key → field
_UNIT_EFFECTS = (
    "units",
    "first_ticks",
    "node_counts",
    "by_initial",
    "by_mean",
    "by_first",
    "by_period",
    "period_ticks",
)


@dataclass(frozen=True)
class Internals:
    params: dict[str, Any]  # the hyperparameters as they were at the fit
    fitted_design: FittedDesign
    predictors: Predictors
    description: Description
    seed: int | None  # of the fit's randomness, so that it can be repeated
    coef_pivots: np.ndarray | None = None
    ape_pivots: np.ndarray | None = None
    by_threshold: tuple[Predictors, ...] = ()  # a distribution regression's; `predictors` are then the first of them
    ancillary: Estimates | None = None
    by_cell: CellResults | None = None  # a staggered design's; `predictors` are then those of its cells' model


def write_internals(internals: Internals) -> Record:
    return {
        "_params": internals.params,
        "_blueprint": write_design(internals.fitted_design),
        "_predictor": _write_predictors(internals.predictors),
        "_facts": {key: getattr(internals.description, field) for key, field in _DESCRIPTION.items()},
        "_seed": internals.seed,
        "_pivots": {"coef": internals.coef_pivots, "ape": internals.ape_pivots},
        "_by_threshold": tuple(map(_write_predictors, internals.by_threshold)),
        "_ancillary": None if internals.ancillary is None else _write_estimates(internals.ancillary),
        "_by_cell": None if internals.by_cell is None else _write_cells(internals.by_cell),
    }


def read_internals(saved: Record) -> Internals:
    return Internals(
        params=saved["_params"],
        fitted_design=read_design(saved["_blueprint"]),
        predictors=_read_predictors(saved["_predictor"]),
        description=Description(**{field: saved["_facts"][key] for key, field in _DESCRIPTION.items()}),
        seed=saved["_seed"],
        coef_pivots=saved["_pivots"]["coef"],
        ape_pivots=saved["_pivots"]["ape"],
        by_threshold=tuple(map(_read_predictors, saved["_by_threshold"])),
        ancillary=None if saved["_ancillary"] is None else _read_estimates(saved["_ancillary"]),
        by_cell=None if saved["_by_cell"] is None else _read_cells(saved["_by_cell"]),
    )


def _write_cells(cells: CellResults) -> Record:
    return cells._asdict() | {"design": write_design(cells.design)}


def _read_cells(saved: Record) -> CellResults:
    cells = CellResults(**saved)
    if isinstance(cells.design, FittedDesign):  # format 9 saved it within an estimator, which has opened it already
        return cells
    return cells._replace(design=read_design(saved["design"]))


def _write_estimates(estimates: Estimates) -> Record:
    return record(
        "estimates", values=estimates.values, errors=estimates.std_errors, vcov=estimates.vcov, df=estimates.df
    )


def _read_estimates(saved: Record) -> Estimates:
    return Estimates(saved["values"], saved["errors"], saved["vcov"], df=saved["df"])


def _write_predictors(predictors: Predictors) -> Record:
    shrinkage = None if predictors.shrunk is None else _write_shrinkage(predictors.shrunk.get())
    return _write_predictor(predictors.fitted.get()) | {"shrinkage": shrinkage}


def _read_predictors(saved: Record) -> Predictors:
    fitted = _read_predictor(saved)
    shrunk = None if saved["shrinkage"] is None else Deferred(_read_shrinkage(saved["shrinkage"], fitted.family))
    return Predictors(Deferred(fitted), shrunk)


def _write_shrinkage(shrinkage: Shrinkage) -> Record:
    effects = shrinkage.effects
    return record(
        "shrinkage",
        coef=shrinkage.coef,
        constant=shrinkage.constant,
        largest=effects.largest,
        means=effects.means,
        posteriors=(effects.posteriors.nodes, effects.posteriors.masses),
        new_levels=(effects.new_levels.coef, effects.new_levels.sigma),
        priors=(effects.prior_means, effects.prior_sigmas),
    )


def _read_shrinkage(saved: Record, family: Family) -> Shrinkage:
    posteriors, new_levels = Mixture(*saved["posteriors"]), NewLevels(*saved["new_levels"])
    effects = ShrunkEffects(saved["largest"], saved["means"], posteriors, new_levels, *saved["priors"])
    return Shrinkage(family, saved["coef"], saved["constant"], effects)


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
    arrays = {key: getattr(effects, key) for key in _UNIT_EFFECTS}
    posteriors, prior = ((mixture.nodes, mixture.masses) for mixture in (effects.posteriors, effects.prior))
    return record("unit effects", **arrays, posteriors=posteriors, prior=prior)


def _read_unit_effects(saved: Record) -> UnitEffects:
    arrays = {key: saved[key] for key in _UNIT_EFFECTS}
    return UnitEffects(**arrays, posteriors=Mixture(*saved["posteriors"]), prior=Mixture(*saved["prior"]))
