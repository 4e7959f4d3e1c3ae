"""BinaryChoiceFE."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from sklearn.base import ClassifierMixin
from sklearn.utils import Tags

from skfe._design.design import Design
from skfe._design.formula.parsing import split_formula
from skfe._design.roles import Request
from skfe._estimators.base.fixed_effects_estimator import FixedEffectsEstimator
from skfe._estimators.base.panel_estimator import PanelEstimator, binary_only
from skfe._families import LINKS
from skfe._families.family import Family
from skfe._models.differencing import DifferencingModel
from skfe._models.model import Model
from skfe.exceptions import ParameterError

if TYPE_CHECKING:
    from skfe._dask.source import Source


class BinaryChoiceFE(ClassifierMixin, FixedEffectsEstimator):
    """A binary choice model with high-dimensional fixed effects, corrected for its incidental parameter bias.

    Parameters
    ----------
    formula : str, optional
        ``"y ~ x + lag(y) | id + time"``: formulaic's terms with ``lag``, ``lead``, ``diff`` and ``offset``, and any
        number of effects right of the bar. By default all columns of `X` and an intercept.
    link : {"logit", "probit", "cloglog", "cauchit"}
    bias_correction : {"auto", None, "abc1", "abc2", "abc3", "abc4", "afd"}
        "auto" is "abc1" with one to three effects, or "abc2" where that overshoots; else none. These need about 15
        periods or more. "afd", approximate functional differencing, is for shorter panels. It needs regressors that
        are strictly exogenous, but for the outcome's first lag. Its errors are always clustered, by default by unit.
    bandwidth : "auto" or int
        The number of lags L in the correction for regressors that respond to past outcomes. "auto" is 0 unless the
        formula lags the outcome; then 1 if units average under 12 periods, else 2; and at least the longest lag.
    panel : (unit, time), optional
        Column names; the unit may be ``"a^b"``. By default the first effect and the second.
    vcov : {"hessian", "opg", "robust", "cluster", "dyadic"}
        "dyadic" lets two rows of a network correlate when they share a node; it needs ``cluster=(sender, receiver)``.
    cluster : str or list of str, optional
        The columns to cluster by, which implies ``vcov="cluster"``. By default the unit.
    small_sample : bool
        Multiply robust and clustered covariances by G/(G − 1) and test with t(G − 1), for the fewest clusters G.
    ape : {"auto", "terms", None}
        Average partial effects: one for each variable, through all of its columns; one for each column; or none.
    ape_variance : {"population", "conditional", "unrestricted"}
        Whether their standard errors count the sampling of units and periods, hold those fixed, or follow the paper's
        main formula.
    n_population : int, optional
        The number of rows in a finite population. By default it is infinite.
    ape_bias_rows : {"all", "movers"}
        The rows that divide the bias of the partial effects. "movers" reproduces alpaca and Stata's probitfe.
    handle_unknown : {"average", "nan", "error"}
        What prediction does with an unseen level of an effect.
    shrink_effects : {"auto", True, False}
        Whether predictions average over each effect's empirical Bayes posterior, which calibrates them, or take the
        fitted effects as they are. "auto" shrinks whenever a bias correction is applied. No estimate depends on it.
    solver : {"auto", "pyhdfe"}
        Newton's method with the largest effect eliminated, or the paper's IWLS with alternating projections.
    context : mapping, optional
        Further names for the formula, such as functions.
    tol : float
        The error left in any row's index when the iteration stops.
    max_iter : int
        The most steps of any one iteration.
    n_threads : int, optional
        By default all cores that the process may use. Results do not depend on it.
    verbose : int
        If positive, print each stage and step.

    Attributes
    ----------
    coef_, std_errors_ : Series of shape (n_terms,)
        Corrected where a correction applies.
    vcov_ : DataFrame of shape (n_terms, n_terms)
    ape_, ape_std_errors_, ape_vcov_
        The same for the average partial effects; None with ``ape=None``.
    mle_coef_ : Series of shape (n_terms,)
        The uncorrected estimate.
    bias_correction_ : str or None
    bandwidth_ : int
    fixed_effects_ : dict of Series
        Each effect's values by level, at ``coef_``; ±inf for a level whose outcome never varies.
    n_obs_, n_obs_used_ : int
        The complete rows, and those that are not perfectly classified.
    n_params_ : int
        The coefficients, and the effects that the rows used identify. The summary gives AIC and BIC with it.
    sample_mask_ : ndarray of shape (n_rows,), or a lazy column for a Dask frame
        Marks the rows used in the input.
    dropped_terms_ : dict
        Why a term is absent from ``coef_``.
    doubtful_terms_ : dict
        Why the interval of a name in ``coef_`` or ``ape_`` should not be trusted.
    loglik_ : float
        At ``coef_``.
    converged_, n_iter_, classes_, feature_names_in_, n_features_in_
        As usual in scikit-learn.

    References
    ----------
    Czarnowske and Stammann, "Fixed Effects Binary Choice Models: Estimation and Inference with Long Panels".
    For "afd": Bonhomme (2012), and Dhaene and Weidner (arXiv 2301.13736).
    """

    _takes_dask = True
    score = PanelEstimator.score  # not the mixin's, which needs y and cannot skip rows

    def __init__(
        self,
        formula: str | None = None,
        *,
        link: str = "logit",
        bias_correction: str | None = "auto",
        bandwidth: int | str = "auto",
        panel: Sequence[str] | None = None,
        vcov: str = "hessian",
        cluster: str | Sequence[str] | None = None,
        small_sample: bool = False,
        ape: str | None = "auto",
        ape_variance: str = "population",
        n_population: float | None = None,
        ape_bias_rows: str = "all",
        handle_unknown: str = "average",
        shrink_effects: str | bool = "auto",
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
        self.shrink_effects = shrink_effects
        self.solver = solver
        self.context = context
        self.tol = tol
        self.max_iter = max_iter
        self.n_threads = n_threads
        self.verbose = verbose

    def _family(self) -> Family:
        return LINKS[self.link]

    def _shrinking(self) -> str | bool:
        return self.shrink_effects

    def _check_differencing(self) -> None:
        if self.bandwidth not in ("auto", 0):
            raise ParameterError(
                f"bias_correction='afd' needs strictly exogenous regressors, and has no use for bandwidth="
                f"{self.bandwidth}. Write the outcome's lag as lag(y). For other feedback use bias_correction='auto'."
            )
        for name, default in {"ape_variance": "population", "n_population": None, "ape_bias_rows": "all"}.items():
            if getattr(self, name) != default:
                raise ParameterError(
                    f"{name}={getattr(self, name)!r} belongs to the analytical corrections. With "
                    f"bias_correction='afd' leave it at {default!r}."
                )

    def _request(self, ape: str | None) -> Request:
        request = super()._request(ape)
        if self.bias_correction == "afd" and split_formula(self.formula, self.context).effects:
            return replace(request, unit_effect="conditioned", default_cluster=None, looks_for_ready_made_lag=True)
        return request

    def _model(self, design: Design, seed: int | None) -> Model:
        if self.bias_correction != "afd" or not design.effects:
            return super()._model(design, seed)
        vcov = "dyadic" if self.vcov == "dyadic" else "cluster"
        return DifferencingModel(design, self._family(), vcov, self._control(), self.n_threads, self.shrink_effects)

    def _source(self, X: Any, y: Any, sample_weight: Any, ape: str | None) -> "Source":
        if self.bias_correction == "afd":
            raise ParameterError(
                "bias_correction='afd' needs all rows in one place. Collect the Dask frame, or a sample of its units, "
                "with .compute(), or use bias_correction='auto'."
            )
        return super()._source(X, y, sample_weight, ape)

    def __sklearn_tags__(self) -> Tags:
        return binary_only(super().__sklearn_tags__())
