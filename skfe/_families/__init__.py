"""One file for each likelihood. The other stages see only the interface in `family.py`."""

import math

from skfe._families.binary import BinaryFamily
from skfe._families.cauchit import Cauchit
from skfe._families.cloglog import Cloglog
from skfe._families.family import Family
from skfe._families.fraction import Fraction
from skfe._families.linear import Linear
from skfe._families.logit import Logit
from skfe._families.poisson import Poisson
from skfe._families.probit import Probit
from skfe._families.tobit import Tobit

LINKS: dict[str, BinaryFamily] = {family.name: family for family in (Logit(), Probit(), Cloglog(), Cauchit())}
FRACTIONS = {link: Fraction(family) for link, family in LINKS.items()}

# A logit that also takes the outcome ½. Separation depends on the signs of the scores alone, and shows quickly in it.
PILOT = FRACTIONS["logit"]

# By the name under which a model is saved.
FAMILIES: dict[str, Family] = {
    family.name: family for family in (*LINKS.values(), *FRACTIONS.values(), Linear(), Poisson(), Tobit(0.0, math.inf))
}
