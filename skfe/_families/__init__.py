"""One file for each likelihood. The other stages see only the interface in `family.py`."""

from skfe._families.binary import BinaryFamily
from skfe._families.cauchit import Cauchit
from skfe._families.cloglog import Cloglog
from skfe._families.family import Family
from skfe._families.linear import Linear
from skfe._families.logit import Logit
from skfe._families.probit import Probit

LINKS: dict[str, BinaryFamily] = {family.name: family for family in (Logit(), Probit(), Cloglog(), Cauchit())}
FAMILIES: dict[str, Family] = {**LINKS, "linear": Linear()}  # by the name under which a model is saved
