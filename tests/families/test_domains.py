"""What a family states of its outcome and its link."""

import numpy as np

from skfe._families import FAMILIES, FRACTIONS, LINKS
from skfe._families.family import Range
from skfe._families.tobit import Tobit


def test_only_a_numeric_outcome_has_a_range():
    assert all(family.outcome_range is None for family in (*LINKS.values(), FAMILIES["linear"]))
    assert all(family.outcome_range == Range(0, 1) for family in FRACTIONS.values())
    assert FAMILIES["poisson"].outcome_range == Range(0, np.inf)


def test_the_range_of_a_tobit_follows_its_limits():
    saved = Tobit(-1.0, 3.0).with_scale(2.0).constants
    assert FAMILIES["tobit"].with_constants(saved).outcome_range == Range(-1, 3, censors=True)


def test_a_share_has_the_scale_of_its_link():
    assert FRACTIONS["logit"].link_scale == LINKS["logit"].link_scale == 1.7
    assert FRACTIONS["probit"].link_scale == LINKS["probit"].link_scale == 1.0
