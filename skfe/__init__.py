"""Binary choice models with high-dimensional fixed effects, corrected for their bias, as scikit-learn estimators."""

from skfe import datasets, exceptions, model_selection
from skfe._estimators.binary import BinaryChoiceFE
from skfe._estimators.bootstrap import ParametricBootstrap
from skfe._estimators.comparison import bandwidth_sensitivity, compare
from skfe._estimators.conditional import ConditionalLogit
from skfe._estimators.jackknife import SplitPanelJackknife
from skfe._estimators.linear import LinearProbabilityFE
from skfe._estimators.random_effects import CorrelatedRandomEffects
from skfe._estimators.study import simulation_study

__version__ = "0.1.0"

__all__ = [
    "BinaryChoiceFE",
    "ConditionalLogit",
    "CorrelatedRandomEffects",
    "LinearProbabilityFE",
    "ParametricBootstrap",
    "SplitPanelJackknife",
    "bandwidth_sensitivity",
    "compare",
    "datasets",
    "exceptions",
    "model_selection",
    "simulation_study",
]
