"""What an estimator asks of the design, and the role that this gives each column. The columns' names settle that."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from skfe._design.data.frames import Frame
from skfe._design.data.groupings import Columns, as_columns
from skfe._design.data.panel import Panel, require_panel
from skfe._design.formula.compiler import compile_expression
from skfe._design.formula.expressions import Scope, column_name
from skfe._design.formula.learning import CompiledTerms, compile_terms
from skfe._design.formula.parsing import Formula
from skfe._design.formula.spellings import unknown_name
from skfe._design.left_side import outcome_columns
from skfe._families.family import Range
from skfe.exceptions import FormulaError, ParameterError


@dataclass(frozen=True)
class Request:
    """The hyperparameters that shape a design."""

    formula: Formula
    panel: Sequence[str] | None
    context: Mapping[str, Any] | None
    ape: str | None
    cluster: str | Sequence[str] | None
    default_cluster: Literal["unit", "unit if any", "effects"] | None = None  # when `cluster` names nothing
    is_dyadic: bool = False  # the two clusters are the roles of one set of nodes
    outcome_range: Range | None = None  # of a numeric outcome; None for one with two values
    looks_for_pair: bool = False  # whether a network's pair is the unit when `panel` names none
    shard_by: Columns = ()  # if the frame is a shard, the grouping of which it holds whole levels
    needs_time: str | None = None  # what, besides a lag, needs the order of the periods
    looks_for_ready_made_lag: bool = False
    looks_back: bool = False  # at the regressors of initial rows, which only the check of serial correlation needs
    # If given, the unit is the first effect, and gets no parameters. The other effects are all kept, as dummies.
    unit_effect: Literal["conditioned", "integrated"] | None = None


@dataclass(frozen=True)
class Roles:
    outcome: str  # its source
    terms: CompiledTerms
    effects: tuple[Columns, ...]
    clusters: list[Columns]
    panel: Panel
    needs_time: str | None  # what needs the order of the periods
    is_panel_given: bool  # by `panel=` or by a network's labels, and not by the order of the effects
    needs_pair: bool  # whether the unit must be matched with one of a gravity model's effects

    @property
    def groupings(self) -> list[Columns]:
        groupings = [*self.effects, *self.clusters]
        if self.needs_time:
            return [*groupings, *self.panel]
        return [*groupings, self.panel.unit] if self.needs_pair else groupings


def assign_roles(request: Request, formula: Formula, panel: Panel, frame: Frame, y: Any, sample_weight: Any) -> Roles:
    """The frame may be without rows. Of `y` and `sample_weight` only the names count."""
    clusters = _name_clusters(request, formula, panel, frame)
    if request.is_dyadic and (len(clusters) != 2 or len(clusters[0]) != len(clusters[1])):
        raise ParameterError(
            "vcov='dyadic' needs the two columns that name a row's nodes, as in cluster=('exporter', 'importer'), "
            f"but cluster is {request.cluster!r}."
        )
    if y is not None:
        name = getattr(y, "name", None)
        outcome = formula.outcome or f"`{name if name and isinstance(name, str) else 'y'}`"
    elif formula.outcome is None:
        raise FormulaError("Without a left side in the formula, fit requires y to be passed, but the target y is None.")
    else:
        outcome = formula.outcome
        compile_expression(outcome, Scope(frame.known, request.context or {}))  # its unknown names are reported first
    weight_columns = {sample_weight} if isinstance(sample_weight, str) else set()
    terms = compile_formula(request, formula, frame, outcome, [*formula.effects, *panel, *clusters], weight_columns)
    needs_time = "lag(), lead() and diff()" if any(key.lag for key in terms.inputs) else request.needs_time
    if needs_time:
        require_panel(panel, needs_time)
    is_panel_given = request.panel is not None or list(formula.effects[:2]) != [columns for columns in panel if columns]
    needs_pair = request.looks_for_pair and is_panel_given and len(formula.effects) == 3
    roles = Roles(outcome, terms, formula.effects, clusters, panel, needs_time, is_panel_given, needs_pair)
    for name in (name for columns in roles.groupings for name in columns if name not in frame.known):
        raise unknown_name(name, frame.known, is_effect=True)
    return roles


def _name_clusters(request: Request, formula: Formula, panel: Panel, frame: Frame) -> list[Columns]:
    if request.cluster is not None:
        names = [request.cluster] if isinstance(request.cluster, str) else request.cluster
        return list(dict.fromkeys(as_columns(name, frame) for name in names))
    if request.default_cluster is None:
        return []
    if request.default_cluster == "effects" and formula.effects:
        return list(formula.effects)
    if panel.unit:
        return [panel.unit]
    if request.default_cluster == "unit":
        raise ParameterError("vcov='cluster' clusters by the unit, but there is none. Set cluster= or panel=.")
    return []


def compile_formula(
    request: Request, formula: Formula, frame: Frame, outcome: str, reserved: list[Columns], weight_columns: set[str]
) -> CompiledTerms:
    if formula.regressors is None:
        ids = weight_columns.union(*reserved) if formula.effects else weight_columns
        features = tuple(name for name in frame.names if name not in ids)
        return compile_terms(formula.terms(features), Scope(frame.known, context={}))
    context = request.context or {}
    unused: tuple[str, ...] = ()
    if "." in formula.regressors:
        used = {column_name(outcome), *outcome_columns(outcome, frame, context), *weight_columns}.union(*reserved)
        unused = tuple(name for name in frame.names if name not in used)
    return compile_terms(formula.terms(unused), Scope(frame.known, context, outcome))
