"""What the checks of a model's assumptions found."""

from dataclasses import dataclass, field

import pandas as pd


@dataclass(frozen=True)
class CheckResult:
    name: str
    reading: str  # what was added, what matters and what to do, or else why there is no test
    test: pd.Series | None = None  # with statistic, df and p_value
    z: dict[str, float] = field(default_factory=dict)  # of each added term
    doubt: str = ""  # why the test itself should not be trusted
