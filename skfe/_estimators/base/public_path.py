"""Lets a pickle name an estimator as skfe.BinaryChoiceFE, so that the file which defines it may move.

Setting `__module__` would do that too, but `inspect`, and with it IPython and debuggers, finds a class's source by it.
"""

import copyreg
import sys
from abc import ABCMeta
from typing import Any


class SavedByPublicPath(ABCMeta):
    """The type of the estimators' classes. It derives from ABCMeta so that a subclass may mix in abstract classes."""


class _Package:
    """Opens as the module skfe, which cannot be pickled itself."""

    def __reduce__(self) -> tuple[Any, ...]:
        return __import__, ("skfe",)


def _reduce_class(cls: type) -> Any:
    if getattr(sys.modules["skfe"], cls.__name__, None) is cls:
        return getattr, (_Package(), cls.__name__)
    return cls.__qualname__  # a caller's subclass is saved as usual


copyreg.pickle(SavedByPublicPath, _reduce_class)
