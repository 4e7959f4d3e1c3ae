"""Settles which effects are fitted, and numbers their levels for the solver."""

from itertools import accumulate

import numpy as np

from skfe._core.shards import Shards, Sharing
from skfe._design.data.groupings import Grouping
from skfe.exceptions import FormulaError


def drop_implied(effects: list[Grouping]) -> tuple[list[Grouping], dict[str, str]]:
    """An effect that another one implies adds nothing to the fit, but its bias would count twice.

    Returns the effects that stay, and for each other one the effect that implies it.
    """
    kept = list(effects)
    implied = {}
    for effect in reversed(effects):
        others = [other for other in kept if other is not effect]
        for other in others:
            if other.implies(effect):
                implied[effect.name] = other.name
                kept = others
                break
    return kept, implied


def find_unit_effect(effects: list[Grouping], unit: Grouping) -> int | None:
    """The effect that is the unit, or else the most similar one that splits the units or pools them."""
    by_similarity = sorted(range(len(effects)), key=lambda k: abs(effects[k].n_levels - unit.n_levels))
    for k in by_similarity:
        if effects[k].columns == unit.columns or effects[k].implies(unit) or unit.implies(effects[k]):
            return k
    return None


def number_levels(effects: list[Grouping], n_rows: int) -> tuple[np.ndarray, tuple[int, ...]]:
    """Codes that number the levels of all effects in one sequence, and where each effect's numbers begin and end."""
    bounds = (0, *accumulate(len(effect.levels) for effect in effects))
    codes = np.empty((len(effects), n_rows), np.uint32)
    for k, effect in enumerate(effects):
        np.add(effect.codes, bounds[k], out=codes[k], casting="unsafe")
    return codes, bounds


def find_sharing(effects: list[Grouping], bounds: tuple[int, ...], implied: dict[str, str], shards: Shards) -> Sharing:
    """In a shard, the one effect whose levels are not shared."""
    if not shards.are_several or not effects:
        return Sharing(shards)
    for k, effect in enumerate(effects):
        if not effect.is_shared:
            return Sharing(shards, k, bounds[k], bounds[k + 1])
    pairs = ", ".join(f"{finer!r} implies {name!r}" for name, finer in implied.items())
    raise FormulaError(
        f"A Dask frame is cut by its unit or its largest effect, which must stay in the model, but {pairs}. Keep one "
        "of the two, and name it in panel= if the model has lags."
    )
