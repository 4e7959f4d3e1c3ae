"""Turns ids and categories into codes, alike in all shards; matches them in new data; warns of doubtful labels."""

import unicodedata
from collections.abc import Iterator

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from skfe._core.codes import look_up
from skfe._core.messages import listing, warn
from skfe._core.shards import Shards
from skfe._design.data.dates import as_dates, in_common_form
from skfe._design.data.values import Values, as_values
from skfe.exceptions import DataError, DataWarning

MISSING_MARKS = frozenset(
    [".", "..", "-", "--", "–", "—", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "\\n", "<na>", "missing"]
)
LARGEST_EXACT = 2**53  # floats cannot tell larger whole numbers apart
MOST_SHARED_LEVELS = 1_000_000  # the shards exchange a sum for each of these levels at every step


def encode(values: Values, name: str) -> tuple[np.ndarray, pd.Index]:
    """Codes, and the labels that occur: in a categorical's own order, else sorted. Blank text is missing."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "iu" and values.dtype != np.uint64:
        codes, present = encode_integers(values)
        return codes, pd.Index(present, name=name)
    try:
        codes, found = pd.factorize(values)
    except TypeError as error:
        raise DataError(f"The values of {name!r} cannot serve as labels ({error}). Use numbers or text.") from None
    if isinstance(values, pd.Categorical):
        labels = _as_index(values.categories[found.codes])
        order = np.argsort(found.codes)
    else:
        labels = _as_index(found)
        order = sorting(labels)
    text = text_of(labels)
    if text is not None:
        is_blank = np.asarray(text.str.strip() == "")
        order = order[~is_blank[order]]
    renumbered = np.full(len(labels), -1)
    renumbered[order] = np.arange(len(order))
    return look_up(renumbered, codes, missing=-1), labels[order].rename(name)


def encode_integers(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Codes, and the sorted values that occur. Values in a narrow range need no hashing."""
    if not len(values):
        return values.astype(np.intp), values.astype(np.intp)
    low, high = int(values.min()), int(values.max())
    if high - low > 4 * len(values) + 1000:
        return pd.factorize(values.astype(np.int64, copy=False), sort=True)
    codes = values.astype(np.intp, copy=False)
    if low:
        codes = codes - low
    present = np.zeros(high - low + 1, bool)
    present[codes] = True
    if not present.all():
        codes = (np.cumsum(present) - 1).take(codes)
    return codes, np.flatnonzero(present) + low


def _as_index(labels: Values) -> pd.Index:
    """The labels in their plainest type, so that 2010.0 is 2010."""
    labels = as_values(labels)
    if isinstance(labels, np.ndarray) and labels.dtype.kind == "f":
        labels = labels.astype(np.float64)
        if (abs(labels) < LARGEST_EXACT).all() and (labels == np.round(labels)).all():
            labels = labels.astype(np.int64)
    return pd.Index(labels, tupleize_cols=False)


def sorting(labels: pd.Index) -> np.ndarray:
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
    if any(isinstance(label, str) for label in labels):
        return pd.Index([str(label) for label in labels])
    return None


def encode_everywhere(values: Values, name: str, shards: Shards) -> tuple[np.ndarray, pd.Index]:
    """As `encode` would on the rows of all shards. The shards exchange one value for each label."""
    codes, labels = encode(values, name)
    if not shards.are_several:
        return codes, labels
    refuse_many_levels(len(labels), name)
    some_row = np.zeros(len(labels) + 1, np.intp)  # the last place takes the missing values
    some_row[codes] = np.arange(len(codes))
    examples = shards.gather(pd.Series(values[some_row[:-1]]))
    filled = [of_shard for of_shard in examples if len(of_shard)] or examples
    all_values = union_categoricals(filled) if isinstance(values, pd.Categorical) else as_values(pd.concat(filled))
    all_codes, all_labels = encode(all_values, name)
    refuse_many_levels(len(all_labels), name)
    first = sum(map(len, examples[: shards.number]))
    return look_up(all_codes[first : first + len(labels)], codes, missing=-1), all_labels


def encode_integers_everywhere(values: np.ndarray, name: str, shards: Shards) -> tuple[np.ndarray, np.ndarray]:
    codes, present = encode_integers(values)
    refuse_many_levels(len(present), name)
    all_present = shards.union(present)
    return np.searchsorted(all_present, present)[codes], all_present


def refuse_many_levels(count: int, name: str) -> None:
    if count > MOST_SHARED_LEVELS:
        raise DataError(
            f"{name!r} has over {MOST_SHARED_LEVELS:,} levels. On a Dask frame only one effect may have that many, and "
            "no cluster but that effect. Use a coarser grouping, or collect the frame with .compute() on a machine "
            "that holds it."
        )


def match(labels: pd.Index, levels: pd.Index) -> np.ndarray:
    """The position of each label among the levels, or −1. A label also matches its value in another type."""
    found = levels.get_indexer(labels)
    if (found < 0).any():
        for new, fitted in _common_forms(labels, levels):
            if fitted.is_unique:
                found = np.where(found < 0, fitted.get_indexer(new), found)
    return found


def _common_forms(labels: pd.Index, levels: pd.Index) -> Iterator[tuple[pd.Index, pd.Index]]:
    if labels.dtype.kind == levels.dtype.kind == "f":  # one side may have been stored in single precision
        with np.errstate(over="ignore"):
            new, fitted = labels.astype(np.float32), levels.astype(np.float32)
        if (new == labels).all() or (fitted == levels).all():
            yield new, fitted
    if labels.dtype == levels.dtype and labels.inferred_type == levels.inferred_type:
        return
    dates, fitted_dates = as_dates(labels), as_dates(levels)
    if dates is not None and fitted_dates is not None:
        yield in_common_form(dates, fitted_dates)
    yield _spelt(labels), _spelt(levels)


def _spelt(labels: pd.Index) -> pd.Index:
    if labels.dtype.kind == "b":
        labels = labels.astype(int)
    return pd.Index([str(label).removesuffix(" 00:00:00").removesuffix(".0") for label in labels], dtype=object)


def warn_about_labels(labels: pd.Index, name: str) -> None:
    """Warn of labels that are probably not what they seem."""
    if labels.dtype.kind == "f" and (np.isfinite(labels) & (abs(labels) >= LARGEST_EXACT)).any():
        warn(
            f"{name!r} holds floats above 2**53, where different ids may have been rounded to one. "
            "Read the column as integers or as text.",
            DataWarning,
        )
    text = text_of(labels)
    if text is None:
        return
    folded = fold(text)
    if not (folded is labels or folded.is_unique):
        has_twin = folded.duplicated(keep=False)
        twins = labels[has_twin][folded[has_twin].argsort()]
        warn(
            f"{name!r} has labels that differ only in case, type, spaces or invisible characters: {listing(twins)}. "
            "They are kept apart; clean the column if they mean the same.",
            DataWarning,
        )
    marks = folded.isin(MISSING_MARKS)
    if marks.any():
        warn(
            f"{name!r} has labels that look like missing values: {listing(labels[marks])}. "
            "They count as levels; set them to NaN if they are missing.",
            DataWarning,
        )


def fold(text: pd.Index) -> pd.Index:
    """Text as it looks: without case, outer or repeated spaces, invisible characters and Unicode's variants."""
    joined = "|".join(text.to_numpy())
    if not (joined.isascii() and joined.isprintable()) or "  " in joined:
        text = pd.Index([_visible(label) for label in text])
    elif " " not in joined and joined == joined.lower():
        return text
    return text.str.strip().str.lower()


def _visible(label: str) -> str:
    spaced = " ".join(unicodedata.normalize("NFKC", label).split())
    return "".join(character for character in spaced if unicodedata.category(character) not in ("Cf", "Cc"))
