"""The parts of the estimators' help that are the same in several. A docstring takes one by a line such as `$panel`."""

import inspect
from string import Template
from typing import TypeVar

Documented = TypeVar("Documented")

_PARAMETERS = {
    "link": """
        link : {"logit", "probit", "cloglog", "cauchit"}, default "logit"
            The function that turns the index into a probability.
        """,
    "analytical_correction": """
        bias_correction : {"auto", None, "abc1", "abc2", "abc3", "abc4"}, default "auto"
            The analytical bias correction (ABC). "abc1" subtracts an estimate of the bias once, and the others iterate.
            "auto" is "abc1" with one to three effects, or "abc2" where that overshoots; with more effects it is None,
            which is plain maximum likelihood.
        """,
    "bandwidth": """
        bandwidth : "auto" or int, default "auto"
            The number of periods L over which the correction allows regressors to respond to past outcomes. "auto" is
            0 unless the formula lags the outcome. Then it is 1 if units average under 12 periods and else 2, and at
            least the longest lag.
        """,
    "panel": """
        panel : (unit, time), default None
            The columns that place a row in the panel, as in ``("id", "year")``. The unit may be a combination, as in
            ``"exporter^importer"``. By default they are the formula's first effect and its second.
        """,
    "cluster": """
        cluster : str or list of str, default None
            The columns by which standard errors are clustered. Naming any implies clustered errors; by default those
            are by the unit. For ``vcov="dyadic"``, name the sender and the receiver.
        """,
    "cluster_of_units": """
        cluster : str or list of str, default None
            The columns by which standard errors are clustered, by default the unit. A cluster must hold whole units.
        """,
    "small_sample": """
        small_sample : bool, default False
            Multiply robust and clustered covariances by G/(G − 1), and test with the t distribution on G − 1 degrees of
            freedom. G is the number of clusters in the dimension that has the fewest.
        """,
    "ape": """
        ape : {"auto", "terms", None}, default "auto"
            The average partial effects (APEs). "auto" gives one for each variable, which moves through all of its
            columns, as ``age`` does in ``age + I(age**2)``. "terms" gives one for each column. None skips them, and
            saves time.
        """,
    "ape_inference": """
        ape_variance : {"population", "conditional", "unrestricted"}, default "population"
            What the APEs' standard errors allow for. "population" counts that units and periods were sampled, and
            "conditional" holds them fixed. "unrestricted" is the main formula of Czarnowske and Stammann (2019).
        n_population : int, default None
            The number of rows in the population, if it is finite. It makes the APEs' standard errors smaller.
        ape_bias_rows : {"all", "movers"}, default "all"
            The rows by which the APEs' bias is divided: all complete ones, or those that are not perfectly classified.
            "movers" reproduces R's alpaca and Stata's probitfe, and overcorrects if many units never change.
        """,
    "handle_unknown": """
        handle_unknown : {"average", "nan", "error"}, default "average"
            What a prediction does with a unit, period or other level that the fit has not seen: average over the
            effects that it might have, give NaN, or raise an error.
        """,
    "solver": """
        solver : {"auto", "pyhdfe"}, default "auto"
            "auto" is Newton's method with the largest effect eliminated. "pyhdfe" is the slower algorithm of Czarnowske
            and Stammann (2019): iteratively weighted least squares with alternating projections.
        """,
    "context": """
        context : mapping, default None
            Your own functions and constants for the formula, by name, as in ``{"cube_root": np.cbrt}``.
        """,
    "iteration": """
        tol : float, default 1e-08
            The error that may be left in any row's index when the iteration stops.
        max_iter : int, default 200
            The most steps that an iteration may take.
        """,
    "n_threads": """
        n_threads : int, default None
            The number of threads, by default one for each core that the process may use. No result depends on it.
        """,
    "verbose": """
        verbose : int, default 0
            If positive, print each stage and step of the fit.
        """,
    "refits": """
        n_jobs : int, default None
            The number of fits that joblib runs at once. None is one, and -1 is one for each core.
        verbose : int, default 0
            If positive, show a progress bar.
        """,
}

_ATTRIBUTES = {
    "estimates": """
        coef_, std_errors_ : Series of shape (n_terms,)
            The coefficients, after any correction, and their standard errors.
        vcov_ : DataFrame of shape (n_terms, n_terms)
            The covariance of the coefficients.
        ape_, ape_std_errors_ : Series
            The average partial effects and their standard errors; None with ``ape=None``.
        ape_vcov_ : DataFrame
            The covariance of the average partial effects.
        doubtful_terms_ : dict
            The names in ``coef_`` or ``ape_`` whose intervals should not be trusted, each with the reason.
        dropped_terms_ : dict
            The terms of the formula that have no coefficient, each with the reason.
        mle_coef_ : Series of shape (n_terms,)
            The coefficients without any correction.
        bias_correction_ : str or None
            The correction that was applied.
        bandwidth_ : int
            The bandwidth that the correction used.
        """,
    "fixed_effects": """
        fixed_effects_ : dict of Series
            Each effect's values by level. A level whose outcome always lies at one end of its range has -inf or inf.
        """,
    "other_effects": """
        fixed_effects_ : dict of Series
            The values by level of each effect but the unit's.
        """,
    "sample": """
        n_obs_, n_obs_used_ : int
            The number of complete rows, and of those that are not perfectly classified.
        sample_mask_ : ndarray of shape (n_rows,)
            True for the rows used, in the order of the input. For a Dask frame it is a lazy column.
        n_params_ : int
            The number of parameters that the rows used identify.
        converged_ : bool
            False if an iteration stopped short, or the likelihood has no maximum.
        """,
    "likelihood": """
        loglik_ : float
            The log-likelihood at ``coef_``.
        n_iter_ : int
            The number of steps that the solver took.
        """,
    "classes": """
        classes_ : ndarray of shape (2,)
            The outcome's two values, in the order of the columns of ``predict_proba``.
        """,
    "features": """
        feature_names_in_ : ndarray of shape (n_columns,)
            The names of the columns of `X`.
        n_features_in_ : int
            Their number.
        """,
}

_PARTS = {name: inspect.cleandoc(text).rstrip() for name, text in (_PARAMETERS | _ATTRIBUTES).items()}


def with_shared_help(documented: Documented) -> Documented:
    """Put the shared parts into the docstring of a class or a function."""
    if documented.__doc__:  # python -OO strips it
        documented.__doc__ = Template(inspect.cleandoc(documented.__doc__)).substitute(_PARTS)
    return documented
