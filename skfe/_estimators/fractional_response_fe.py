"""FractionalResponseFE."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from skfe._design.design import Design
from skfe._design.roles import Request
from skfe._design.variables.targets import is_binary
from skfe._estimators.base.fixed_effects_estimator import FixedEffectsRegressor
from skfe._estimators.base.shared_help import with_shared_help
from skfe._families import FRACTIONS
from skfe._families.family import Family
from skfe._numerics.corrected_fit import Options


@with_shared_help
class FractionalResponseFE(FixedEffectsRegressor):
    """A logit or probit for shares between 0 and 1, with fixed effects, corrected for its bias.

    Only the mean need be right: the correction measures the outcome's variance in each level. For grouped binomial
    data, the outcome is the share of successes and ``sample_weight`` the number of trials.

    Parameters
    ----------
    formula : str
        As in ``"I(passed / pupils) ~ spending | school + year"``. None takes all columns of `X` and an intercept.
    vcov : {"cluster", "robust", "dyadic", "hessian", "opg"}
        The standard errors. "cluster" is by the unit, or robust if there is none. "dyadic" lets two rows of a network
        correlate when they share a node. "hessian" is only for binomial data with independent trials, and "opg" only
        for outcomes of 0 and 1.

    Attributes
    ----------
    $estimates
    $fixed_effects
    $sample
    $likelihood
    $features

    Examples
    --------
    >>> import numpy as np
    >>> from skfe import FractionalResponseFE
    >>> from skfe.datasets import make_dynamic_panel
    >>> panel, rng = make_dynamic_panel(random_state=1), np.random.default_rng(0)
    >>> panel["share"] = rng.binomial(10, 1 / (1 + np.exp(-panel["x"]))) / 10
    >>> model = FractionalResponseFE("share ~ x | id + time").fit(panel)
    >>> model.coef_.round(2).to_dict()
    {'x': 1.02}
    """

    def __init__(
        self,
        formula: str | None = None,
        *,
        link: str = "logit",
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
        self.link = link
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
        return FRACTIONS[self.link]

    def _request(self, ape: str | None) -> Request:
        request = super()._request(ape)
        return replace(request, default_cluster="unit if any") if self.vcov == "cluster" else request

    def _options(self, design: Design, correction: str | None, *, is_assessed: bool) -> Options:
        options = super()._options(design, correction, is_assessed=is_assessed)
        return replace(options, measures_variance=not is_binary(design.problem.y, design.problem.shards))
