"""BinaryChoiceFE."""

from collections.abc import Mapping, Sequence
from typing import Any

from skfe._estimators.base.fixed_effects_estimator import FixedEffectsEstimator
from skfe._estimators.base.panel_estimator import BinaryClassifier
from skfe._families import LINKS
from skfe._families.family import Family


class BinaryChoiceFE(BinaryClassifier, FixedEffectsEstimator):
    """A binary choice model with high-dimensional fixed effects, corrected for its incidental parameter bias.

    Parameters
    ----------
    formula : str, optional
        ``"y ~ x + lag(y) | id + time"``: formulaic's terms with ``lag``, ``lead``, ``diff`` and ``offset``, and any
        number of effects right of the bar. By default all columns of `X` and an intercept.
    link : {"logit", "probit", "cloglog", "cauchit"}
    bias_correction : {"auto", None, "abc1", "abc2", "abc3", "abc4"}
        "auto" is "abc1" with one to three effects, or "abc2" where that overshoots; else none.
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
    """

    _takes_dask = True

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
        return LINKS[self.link]
