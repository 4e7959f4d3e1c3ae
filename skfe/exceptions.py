"""The errors and warnings of skfe. Every error is a ``ValueError``; every warning can be filtered by its class."""

from sklearn.exceptions import ConvergenceWarning as _SklearnConvergenceWarning

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "DroppedTermWarning",
    "FormulaError",
    "InferenceWarning",
    "PanelWarning",
    "ParameterError",
    "PredictionWarning",
    "SeparationWarning",
    "SkfeError",
    "SkfeWarning",
]


class SkfeError(ValueError):
    """Base class of skfe's errors."""


class FormulaError(SkfeError):
    """The formula cannot be read, or cannot be evaluated on the data."""


class DataError(SkfeError):
    """The data cannot be used as it is."""


class ParameterError(SkfeError):
    """A hyperparameter or an argument has a value that is not allowed."""


class SkfeWarning(UserWarning):
    """Base class of skfe's warnings."""


class DataWarning(SkfeWarning):
    """The data was used as it is, but looks like a mistake."""


class PanelWarning(SkfeWarning):
    """The unit, the time or the dynamics may not be what was meant."""


class DroppedTermWarning(SkfeWarning):
    """A term or a partial effect is not identified, and is left out or NaN."""


class ConvergenceWarning(SkfeWarning, _SklearnConvergenceWarning):
    """An iteration stopped short of its solution."""


class SeparationWarning(ConvergenceWarning):
    """Regressors separate the outcomes, so that the likelihood has no maximum."""


class InferenceWarning(SkfeWarning):
    """A correction or a covariance is doubtful on this panel."""


class PredictionWarning(SkfeWarning):
    """Some rows could not be predicted as they were given."""
