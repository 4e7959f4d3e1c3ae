"""The bases of the estimators."""

from sklearn.base import ClassifierMixin
from sklearn.utils import Tags

from skfe._estimators.base.inferring import Inferring
from skfe._estimators.base.predicting import Predicting
from skfe._estimators.base.reporting import Reporting


class PanelEstimator(Predicting, Inferring, Reporting):
    """All shared methods. `Fitting`, on which the three parents build, says what a subclass must add."""


class BinaryClassifier(ClassifierMixin, PanelEstimator):
    score = PanelEstimator.score  # not the mixin's, which needs y and cannot skip rows

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags
