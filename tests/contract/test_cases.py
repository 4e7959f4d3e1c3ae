"""No public estimator can be left out."""

from sklearn.base import BaseEstimator

import skfe
from tests.contract.cases import CASES
from tests.support import EVERY_ESTIMATOR, STATIC

PUBLIC = {
    member
    for member in (getattr(skfe, name) for name in skfe.__all__)
    if isinstance(member, type) and issubclass(member, BaseEstimator)
}


def test_every_public_estimator_has_a_case():
    assert {type(case.estimator) for case in CASES.values()} == PUBLIC


def test_the_other_tests_know_every_public_estimator():
    """But for the one that needs a treatment, and reads its data through one of the others."""
    assert {type(make(STATIC)) for make in EVERY_ESTIMATOR.values()} == PUBLIC - {skfe.StaggeredDiD}
