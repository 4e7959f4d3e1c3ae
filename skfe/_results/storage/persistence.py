"""Turns a fitted estimator into plain data under a format number, and back.

The state holds only Python's own types and NumPy arrays: no class of skfe's inside and no pandas object, since both
change between versions. To change what is saved, or what a key means, raise FORMAT and add a migration that rewrites
the plain data of the format before; keep that format's fixture.
"""

from typing import Any, NamedTuple

from skfe._results.storage.internals import SAVED_KEYS, Internals, read_internals, write_internals
from skfe._results.storage.migrations import MIGRATIONS
from skfe._results.storage.plain import from_plain, to_plain
from skfe._results.storage.saved_design import Record
from skfe.exceptions import SkfeError

FORMAT = 12
_FIRST_FOR_UNFITTED = 10  # the migrations of earlier formats concern only what was fitted
AS_BEFORE = {"shrink_effects": False}  # for a file without the hyperparameter, where its default would change results


class Contents(NamedTuple):
    """All that an estimator holds."""

    params: dict[str, Any]  # the caller's own objects, which are saved as they are, apart from a context's
    attributes: dict[str, Any]  # the public ones, and any that the caller or scikit-learn added
    internals: Internals | None  # None before the fit


def save(contents: Contents) -> Record:
    attributes = dict(contents.attributes)
    if contents.internals is not None:
        attributes |= write_internals(contents.internals)
    params = dict(contents.params)
    if isinstance(params.get("context"), dict):
        params["context"] = to_plain(params["context"])
    return {"format": FORMAT, "params": params, "attributes": to_plain(attributes)}


def load(state: Record) -> Contents:
    saved_format = state.get("format")
    if not isinstance(saved_format, int) or not 1 <= saved_format <= FORMAT:
        raise SkfeError(
            f"This model was saved in format {saved_format}, by a newer skfe than this one, which reads formats up to "
            f"{FORMAT}. Upgrade skfe to open it."
        )
    plain = state["attributes"]
    is_fitted = "_blueprint" in plain  # the format's key for the fitted design
    for version in range(saved_format, FORMAT):
        if is_fitted or version >= _FIRST_FOR_UNFITTED:
            plain = MIGRATIONS[version](plain)
    saved = from_plain(plain)
    params = dict(state["params"])
    if "context" in params:
        params["context"] = from_plain(params["context"])
    return Contents(
        params=params,
        attributes={name: value for name, value in saved.items() if name not in SAVED_KEYS},
        internals=read_internals(saved) if is_fitted else None,
    )
