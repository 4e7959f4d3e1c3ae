"""No public estimator can be left out."""

from sklearn.base import BaseEstimator

import skfe
from tests.contract.cases import CASES

PUBLIC = {
    member
    for member in (getattr(skfe, name) for name in skfe.__all__)
    if isinstance(member, type) and issubclass(member, BaseEstimator)
}


def test_every_public_estimator_has_a_case():
    assert {type(case.estimator) for case in CASES.values()} == PUBLIC
