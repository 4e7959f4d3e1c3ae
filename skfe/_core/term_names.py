"""Takes the name of a term apart, so that its spellings count as one."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import permutations

_MOST_REORDERED = 4  # the factors of an interaction that may be given in any order
_INTERACTION = r"(?<!:):(?!:)(?!(?<=\d:)\d)(?![^(\[]*[)\]])"  # a single colon, outside brackets and times of day

Identity = tuple[str, ...]


def parts_of(name: str) -> list[str]:
    """The factors of an interaction, or else the name alone."""
    return re.split(_INTERACTION, name)


def identity(name: object) -> Identity:
    """The same for x:b and b:x, for I(x**2) and I(x ** 2), and however an accented letter is encoded."""
    text = unicodedata.normalize("NFC", str(name))
    return tuple(sorted("".join(part.split()) for part in parts_of(text)))


def in_any_order(parts: Sequence[str]) -> list[str]:
    """The names of the interaction of these parts."""
    orders = permutations(parts) if len(parts) <= _MOST_REORDERED else [tuple(parts)]
    return [":".join(order) for order in orders]
