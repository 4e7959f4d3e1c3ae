"""The base of every estimator."""

from skfe._interface.inferring import Inferring
from skfe._interface.predicting import Predicting
from skfe._interface.reporting import Reporting


class PanelEstimator(Predicting, Inferring, Reporting):
    """All shared methods. `Fitting`, on which the three parents build, says what a subclass must add."""
