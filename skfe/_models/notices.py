"""A warning that a fit has for its user. The estimator gives it, unless it names its topic as one to omit."""

from enum import Enum
from typing import NamedTuple

from skfe.exceptions import (
    ConvergenceWarning,
    DataWarning,
    DroppedTermWarning,
    InferenceWarning,
    PanelWarning,
    SeparationWarning,
    SkfeWarning,
)


class Topic(Enum):
    """What a notice is about, and its class of warning."""

    OFFSET = "an offset is too wide", DataWarning
    NO_CENSORING = "no row is censored", DataWarning
    READY_MADE_LAG = "a column is the lagged outcome", PanelWarning
    ONE_WAY_OUTCOME = "the outcome changes one way only", InferenceWarning

    DROPPED_TERMS = "terms are not identified", DroppedTermWarning
    SEPARATED_ROWS = "regressors separate some rows", DroppedTermWarning
    SEPARATION = "the likelihood has no maximum", SeparationWarning
    CONVERGENCE = "an iteration stopped short", ConvergenceWarning
    NOTHING_TO_FIT = "all rows are perfectly classified", DataWarning
    BOUNDARY = "a variance is zero", InferenceWarning

    LEFT_UNCORRECTED = "no correction is known", InferenceWarning
    UNSUITED_CORRECTION = "the correction does not suit the design", InferenceWarning
    PANEL = "the unit or the time may be misread", PanelWarning
    FEW_ROWS = "levels have few rows", InferenceWarning
    WEIGHTS = "the scale of the weights matters", InferenceWarning
    IMPOSSIBLE_EFFECTS = "a partial effect is impossible", InferenceWarning

    DOUBTS = "terms are doubtful", InferenceWarning
    SINGLE_CLUSTER = "there is one cluster", InferenceWarning
    FEW_CLUSTERS = "there are few clusters", InferenceWarning
    REPAIRED_COVARIANCE = "a covariance was repaired", InferenceWarning
    MISSING_ERRORS = "standard errors are missing", InferenceWarning
    SMALL_SAMPLE = "the small-sample factor does not apply", InferenceWarning

    @property
    def category(self) -> type[SkfeWarning]:
        return self.value[1]


class Notice(NamedTuple):
    message: str
    topic: Topic
