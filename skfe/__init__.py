"""Nonlinear panel models with high-dimensional fixed effects, corrected for their bias, as scikit-learn estimators."""

import importlib
from types import ModuleType

from skfe import datasets, exceptions
from skfe._estimators.binary_choice_fe import BinaryChoiceFE
from skfe._estimators.compare import bandwidth_sensitivity, compare
from skfe._estimators.conditional_logit import ConditionalLogit
from skfe._estimators.correlated_random_effects import CorrelatedRandomEffects
from skfe._estimators.delete_one_jackknife import DeleteOneJackknife
from skfe._estimators.distribution_regression import DistributionRegression
from skfe._estimators.fractional_response_fe import FractionalResponseFE
from skfe._estimators.linear_probability_fe import LinearProbabilityFE
from skfe._estimators.parametric_bootstrap import ParametricBootstrap
from skfe._estimators.poisson_fe import PoissonFE
from skfe._estimators.simulation_study import simulation_study
from skfe._estimators.split_panel_jackknife import SplitPanelJackknife
from skfe._estimators.staggered_did import StaggeredDiD
from skfe._estimators.tobit_fe import TobitFE

__version__ = "0.1.0"

__all__ = [
    "BinaryChoiceFE",
    "ConditionalLogit",
    "CorrelatedRandomEffects",
    "DeleteOneJackknife",
    "DistributionRegression",
    "FractionalResponseFE",
    "LinearProbabilityFE",
    "ParametricBootstrap",
    "PoissonFE",
    "SplitPanelJackknife",
    "StaggeredDiD",
    "TobitFE",
    "bandwidth_sensitivity",
    "compare",
    "datasets",
    "exceptions",
    "model_selection",
    "simulation_study",
]


def __getattr__(name: str) -> ModuleType:
    """Load `skfe.model_selection` on first use, since scikit-learn's own is slow to import."""
    if name == "model_selection":
        return importlib.import_module("skfe.model_selection")
    raise AttributeError(f"module 'skfe' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
