"""Turns ids and categories into integer codes, and finds the same labels again in new data."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from skfe._data.frames import Frame, Values, as_values
from skfe._messages import listing, warn
from skfe.exceptions import DataError, DataWarning

MISSING_MARKS = frozenset(
    [".", "..", "-", "--", "–", "—", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "\\n", "<na>", "missing"]
)
_LARGEST_EXACT = 2.0**53


@dataclass(frozen=True)
class Grouping:
    """Each row's level of an effect, a unit or a cluster, in sorted order of the labels; −1 where it is missing."""

    columns: tuple[str, ...]
    codes: np.ndarray
    levels: pd.Index

    @property
    def name(self) -> str:
        return "^".join(self.columns)

    def subset(self, rows: np.ndarray | slice) -> "Grouping":
        """These rows, none of them missing, and only the levels that they have."""
        if isinstance(rows, slice):
            return self
        codes, present = _encode_integers(self.codes[rows])
        return Grouping(self.columns, codes, self.levels[present])

    def implies(self, other: "Grouping") -> bool:
        """Whether each of these levels lies within one level of the other grouping."""
        if len(self.levels) < len(other.levels):
            return False
        within = np.empty(len(self.levels), other.codes.dtype)
        for rows in (slice(0, 5000), slice(None)):  # the first rows nearly always say no
            within[self.codes[rows]] = other.codes[rows]
            if not np.array_equal(within[self.codes[rows]], other.codes[rows]):
                return False
        return True


def read_grouping(frame: Frame, column: str) -> Grouping:
    return Grouping((column,), *encode(frame[column], column))


def combine(parts: Sequence[Grouping]) -> Grouping:
    """The grouping by all of several columns."""
    if len(parts) == 1:
        return parts[0]
    known = np.logical_and.reduce([part.codes >= 0 for part in parts])
    joint, digits = np.zeros(np.count_nonzero(known), np.intp), np.empty((0, 1), np.intp)
    for part in parts:
        joint, present = _encode_integers(joint * len(part.levels) + part.codes[known])
        earlier, own = np.divmod(present, max(len(part.levels), 1))
        digits = np.vstack([digits[:, earlier], own])
    codes = np.full(len(known), -1)
    codes[known] = joint
    columns = tuple(part.name for part in parts)
    return Grouping(columns, codes, pd.MultiIndex([part.levels for part in parts], list(digits), names=columns))


def encode(values: Values, name: str) -> tuple[np.ndarray, pd.Index]:
    """Codes, and the labels that occur: in a categorical's own order, else sorted. Blank text is missing."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "iu" and values.dtype != np.uint64:
        codes, present = _encode_integers(values)
        return codes, pd.Index(present, name=name)
    try:
        codes, found = pd.factorize(values)
    except TypeError as error:
        raise DataError(f"The values of {name!r} cannot serve as labels ({error}). Use numbers or text.") from None
    if isinstance(values, pd.Categorical):
        labels, order = _as_index(values.categories[found.codes]), np.argsort(found.codes)
    else:
        labels = _as_index(found)
        order = _sorting(labels)
    text = text_of(labels)
    if text is not None:
        order = order[np.asarray(text.str.strip() != "")[order]]
    renumbered = np.full(len(labels) + 1, -1)
    renumbered[order] = np.arange(len(order))
    return renumbered[codes], labels[order].rename(name)


def _encode_integers(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if not len(values):
        return values.astype(np.intp), values.astype(np.intp)
    low, high = int(values.min()), int(values.max())
    if high - low > 4 * len(values) + 1000:
        return pd.factorize(values.astype(np.int64, copy=False), sort=True)
    shifted = values.astype(np.intp, copy=False) - low if low else values.astype(np.intp, copy=False)
    present = np.zeros(high - low + 1, bool)
    present[shifted] = True
    return shifted if present.all() else (np.cumsum(present) - 1).take(shifted), np.flatnonzero(present) + low


def _as_index(labels: Values) -> pd.Index:
    """The labels in their plainest type, so that 2010.0 is 2010."""
    labels = as_values(labels)
    if isinstance(labels, np.ndarray) and labels.dtype.kind == "f":
        whole = (abs(labels) < _LARGEST_EXACT).all() and (labels == np.round(labels)).all()
        labels = labels.astype(np.int64 if whole else np.float64)
    return pd.Index(labels, tupleize_cols=False)


def _sorting(labels: pd.Index) -> np.ndarray:
    try:
        return labels.argsort()
    except TypeError:  # labels of several types
        return np.argsort([repr(label) for label in labels])


def text_of(labels: pd.Index) -> pd.Index | None:
    """The labels as text, if any of them is text."""
    if isinstance(labels, pd.MultiIndex) or labels.dtype.kind != "O":
        return None
    if labels.inferred_type == "string":
        return labels
    return pd.Index([str(label) for label in labels]) if any(isinstance(label, str) for label in labels) else None


def warn_about_labels(labels: pd.Index, name: str) -> None:
    """Warn of labels that are probably not what they seem."""
    if labels.dtype.kind == "f" and (abs(labels) >= _LARGEST_EXACT).any():
        message = f"{name!r} holds floats above 2**53, where different ids may have been rounded to one. "
        warn(message + "Read the column as integers or as text.", DataWarning)
    text = text_of(labels)
    if text is None:
        return
    folded = text.str.strip().str.lower()
    if not folded.is_unique:
        alike = labels[folded.duplicated(keep=False)]
        alike = alike[folded[folded.duplicated(keep=False)].argsort()]
        message = f"{name!r} has labels that differ only in case, type or outer spaces: {listing(alike)}. "
        warn(message + "They are kept apart; clean the column if they mean the same.", DataWarning)
    marks = folded.isin(MISSING_MARKS)
    if marks.any():
        message = f"{name!r} has labels that look like missing values: {listing(labels[marks])}. "
        warn(message + "They count as levels; set them to NaN if they are missing.", DataWarning)


def match(labels: pd.Index, levels: pd.Index) -> np.ndarray:
    """The position of each label among the levels, or −1. Numbers and dates match their spelling as text."""
    found = levels.get_indexer(labels)
    if (found < 0).any() and labels.inferred_type != levels.inferred_type:
        plain_labels, plain_levels = _plain(labels), _plain(levels)
        if plain_levels.is_unique:
            found = np.where(found < 0, plain_levels.get_indexer(plain_labels), found)
    return found


def _plain(labels: pd.Index) -> pd.Index:
    if labels.dtype.kind == "b":
        labels = labels.astype(int)
    return pd.Index([str(label).removesuffix(" 00:00:00").removesuffix(".0") for label in labels], dtype=object)


def match_grouping(grouping: Grouping, levels: pd.Index) -> np.ndarray:
    """The position of each of a grouping's levels among the levels of the same columns at the fit, or −1."""
    own = grouping.levels
    if not isinstance(own, pd.MultiIndex):
        return match(own, levels)
    digits = [match(new, old)[codes] for new, old, codes in zip(own.levels, levels.levels, own.codes)]
    return pd.MultiIndex.from_arrays(levels.codes).get_indexer(pd.MultiIndex.from_arrays(digits))
