"""What the dummy of each category or period is held against."""

from collections.abc import Collection

from skfe._design.formula.spec import Spec
from skfe._results.report.cells import row_label


def find_bases(spec: Spec, dropped: Collection[str]) -> dict[str, str]:
    """An i() term without a reference is held against the periods that were `dropped`."""
    bases: dict[str, str] = {}
    for factor in spec.factors:
        if factor.levels is not None:
            base = row_label(factor.levels[factor.base])
            bases |= {f"{factor.name}[T.{level}]": base for level in factor.levels}
    for term in spec.event_terms():
        references = [level for level, name in term.points if name is None]
        references = references or [level for level, name in term.points if name in dropped]
        bases |= {name: ", ".join(map(row_label, references)) for _, name in term.points if name is not None}
    return bases
