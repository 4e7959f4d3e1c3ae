"""PoissonFE."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from sklearn.utils import Tags

from skfe._design.design import Design
from skfe._design.roles import Request
from skfe._estimators.base.fixed_effects_estimator import FixedEffectsRegressor
from skfe._estimators.base.shared_help import with_shared_help
from skfe._families.family import Family
from skfe._families.poisson import Poisson
from skfe._models.notices import Notice, Topic
from skfe._numerics.corrected_fit import Options
from skfe._numerics.inference.gravity import GravityLayout
from skfe.exceptions import ParameterError


@with_shared_help
class PoissonFE(FixedEffectsRegressor):
    """A Poisson model with fixed effects, for counts, trade flows or any outcome that is not negative.

    Only the mean, exp(index), need be right. Zeros that the effects or the regressors separate are dropped. The
    correction removes the bias of feedback, as from a lagged outcome, and in a three-way gravity model Weidner and
    Zylkin's bias. Other static models have none, and get the estimates of Stata's ppmlhdfe and R's fepois.

    Parameters
    ----------
    formula : str
        As in ``"y ~ x + exposure(population) | id + time"``, or for gravity
        ``"trade ~ fta | exporter^year + importer^year + exporter^importer"``. If the labels do not show which columns
        make the pair, set ``panel=("exporter^importer", "year")``. None takes all columns of `X` and an intercept.
    vcov : {"cluster", "leverage", "robust", "dyadic", "hessian", "opg"}
        The standard errors. The first two cluster by the unit or the pair; with neither, they are robust. "leverage"
        adds Weidner and Zylkin's correction of their downward bias. "dyadic" lets two rows of a network correlate when
        they share a node. "hessian" and "opg" assume that the outcome's variance equals its mean.

    Attributes
    ----------
    $estimates
    $fixed_effects
    $sample
    $likelihood
    $features

    References
    ----------
    Weidner and Zylkin (2021), "Bias and Consistency in Three-Way Gravity Models".

    Examples
    --------
    >>> import numpy as np
    >>> from skfe import PoissonFE
    >>> from skfe.datasets import make_dynamic_panel
    >>> panel, rng = make_dynamic_panel(random_state=1), np.random.default_rng(0)
    >>> panel["visits"] = rng.poisson(np.exp(0.5 * panel["x"]))
    >>> model = PoissonFE("visits ~ x | id + time").fit(panel)
    >>> model.coef_.round(2).to_dict()
    {'x': 0.48}
    """

    _takes_dask = True
    _covariances = ("cluster", "leverage", "robust", "dyadic", "hessian", "opg")

    def __init__(
        self,
        formula: str | None = None,
        *,
        bias_correction: str | None = "auto",
        bandwidth: int | str = "auto",
        panel: Sequence[str] | None = None,
        vcov: str = "cluster",
        cluster: str | Sequence[str] | None = None,
        small_sample: bool = False,
        ape: str | None = "auto",
        ape_variance: str = "population",
        n_population: float | None = None,
        ape_bias_rows: str = "all",
        handle_unknown: str = "average",
        solver: str = "auto",
        context: Mapping[str, Any] | None = None,
        tol: float = 1e-8,
        max_iter: int = 200,
        n_threads: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.formula = formula
        self.bias_correction = bias_correction
        self.bandwidth = bandwidth
        self.panel = panel
        self.vcov = vcov
        self.cluster = cluster
        self.small_sample = small_sample
        self.ape = ape
        self.ape_variance = ape_variance
        self.n_population = n_population
        self.ape_bias_rows = ape_bias_rows
        self.handle_unknown = handle_unknown
        self.solver = solver
        self.context = context
        self.tol = tol
        self.max_iter = max_iter
        self.n_threads = n_threads
        self.verbose = verbose

    def _family(self) -> Family:
        return Poisson()

    def _request(self, ape: str | None) -> Request:
        request = replace(super()._request(ape), looks_for_pair=True)
        return replace(request, default_cluster="unit if any") if self.vcov in ("cluster", "leverage") else request

    def _options(self, design: Design, correction: str | None, *, is_assessed: bool) -> Options:
        options = super()._options(design, correction, is_assessed=is_assessed)
        if self.vcov == "leverage":
            if len(design.clusters) > 1:
                raise ParameterError(
                    "vcov='leverage' clusters in one dimension. Write the pair as 'exporter^importer'."
                )
            options = replace(options, covariance_at_mle=True)
        network = design.panel.gravity if is_assessed else None
        if network is None:
            return options
        if design.problem.sharing.effect not in (None, network.pair_effect):
            raise ParameterError("On a Dask frame, this gravity model needs panel=(pair, time).")
        if correction and options.bandwidth:
            raise ParameterError(
                "The correction of a three-way gravity model needs strictly exogenous regressors, but this one has a "
                "lagged outcome or a bandwidth. Leave that out, use SplitPanelJackknife, or set bias_correction=None."
            )
        return options if options.bandwidth else replace(options, network=network)

    def _about_correction(self, design: Design, correction: str | None, *, is_assessed: bool) -> Iterator[Notice]:
        yield from super()._about_correction(design, correction, is_assessed=is_assessed)
        if is_assessed and design.panel.gravity is not None:
            yield from _about_the_pair(design, design.panel.gravity)
        else:
            yield from _about_other_networks(design, is_corrected=correction is not None)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags


def _about_the_pair(design: Design, layout: GravityLayout) -> Iterator[Notice]:
    panel = design.panel
    if not panel.is_unit(layout.pair_effect) or any(set(effect.columns) == set(panel.time) for effect in panel.effects):
        name = panel.effects[layout.pair_effect].name
        yield Notice(
            f"These are the effects of a three-way gravity model, and its correction takes {name!r} for the pair. "
            "Set panel=(pair, time) to change or confirm this.",
            Topic.PANEL,
        )


def _about_other_networks(design: Design, *, is_corrected: bool) -> Iterator[Notice]:
    """For three effects of which two share their periods, when no gravity correction is applied."""
    panel = design.panel
    if len(panel.effects) != 3:
        return
    sizes = design.problem.level_counts
    has_default_clusters = bool(panel.clusters) and not panel.has_chosen_clusters
    if not panel.is_certain and has_default_clusters and sizes[0] < max(sizes) and panel.are_disconnected(0, 1):
        yield Notice(
            f"The errors are clustered by the first effect, {panel.effects[0].name!r}, which does not look like the "
            "unit. In a gravity model set panel=(pair, time), or choose with cluster=.",
            Topic.PANEL,
        )
    for k in range(3):
        if is_corrected and panel.is_unit(k) and panel.are_disconnected(*{0, 1, 2} - {k}):
            yield Notice(
                "The gravity correction needs an effect for each pair in each direction, which "
                f"{panel.effects[k].name!r} is not. Its bias is left in; set bias_correction=None to confirm.",
                Topic.UNSUITED_CORRECTION,
            )
