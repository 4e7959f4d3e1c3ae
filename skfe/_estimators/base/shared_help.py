"""The parts of the help that are the same in several estimators or methods.

A docstring describes only the arguments that mean something of their own there. The others come from here, in the order
of the signature and with its defaults. A line such as `$sample` takes a group of attributes.
"""

import inspect
import re
from collections.abc import Callable
from string import Template
from typing import Any, TypeVar

Documented = TypeVar("Documented", bound=Callable[..., Any])

_ARGUMENTS = """
link : {"logit", "probit", "cloglog", "cauchit"}
    The function that turns the index into a probability.
bias_correction : {"auto", None, "abc1", "abc2", "abc3", "abc4"}
    The analytical bias correction (ABC). "abc1" subtracts an estimate of the bias once, and the others iterate.
    "auto" is "abc1" with one to three effects, or "abc2" where that overshoots; with more effects it is None,
    which is plain maximum likelihood.
bandwidth : "auto" or int
    The number of periods L over which the correction allows regressors to respond to past outcomes. "auto" is
    0 unless the formula lags the outcome. Then it is 1 if units average under 12 periods and else 2, and at
    least the longest lag.
panel : (unit, time)
    The columns that place a row in the panel, as in ``("id", "year")``. The unit may be a combination, as in
    ``"exporter^importer"``. By default they are the formula's first effect and its second.
cluster : str or list of str
    The columns by which standard errors are clustered. Naming any implies clustered errors; by default those
    are by the unit. For ``vcov="dyadic"``, name the sender and the receiver.
small_sample : bool
    Multiply robust and clustered covariances by G/(G − 1), and test with the t distribution on G − 1 degrees of
    freedom. G is the number of clusters in the dimension that has the fewest.
ape : {"auto", "terms", None}
    The average partial effects (APEs). "auto" gives one for each variable, which moves through all of its
    columns, as ``age`` does in ``age + I(age**2)``. "terms" gives one for each column. None skips them, and
    saves time.
ape_variance : {"population", "conditional", "unrestricted"}
    What the APEs' standard errors allow for. "population" counts that units and periods were sampled, and
    "conditional" holds them fixed. "unrestricted" is the main formula of Czarnowske and Stammann (2019).
n_population : int
    The number of rows in the population, if it is finite. It makes the APEs' standard errors smaller.
ape_bias_rows : {"all", "movers"}
    The rows by which the APEs' bias is divided: all complete ones, or those that are not perfectly classified.
    "movers" reproduces R's alpaca and Stata's probitfe, and overcorrects if many units never change.
handle_unknown : {"average", "nan", "error"}
    What a prediction does with a unit, period or other level that the fit has not seen: average over the
    effects that it might have, give NaN, or raise an error.
solver : {"auto", "pyhdfe"}
    "auto" is Newton's method with the largest effect eliminated. "pyhdfe" is the slower algorithm of Czarnowske
    and Stammann (2019): iteratively weighted least squares with alternating projections.
context : mapping
    Your own functions and constants for the formula, by name, as in ``{"cube_root": np.cbrt}``.
tol : float
    The error that may be left in any row's index when the iteration stops.
max_iter : int
    The most steps that an iteration may take.
n_threads : int
    The number of threads, by default one for each core that the process may use. No result depends on it.
n_jobs : int
    The number of fits that joblib runs at once. None is one, and -1 is one for each core.
verbose : int
    If positive, print each stage and step of a fit, or show a progress bar where there are many fits.
random_state : int or NumPy generator
    The seed. It gives the same result however many jobs or threads share the work.
X : data frame or array of shape (n_rows, n_columns)
    The rows to predict. They need not hold the outcome, and may have new units and periods.
data : data frame
    The rows that were passed to :meth:`fit`, in any order.
y : array of shape (n_rows,)
    The outcome that was passed to :meth:`fit`, if any, in the order of `data`.
sample_weight : column name or array of shape (n_rows,)
    The weights that were passed to :meth:`fit`, if any, in the order of `data`.
by : column name, list of names, or array of shape (n_rows,)
    The subgroups. Rows where it is missing form one of their own.
kind : {"coef", "ape", "ancillary"}
    The coefficients, the average partial effects, or the further parameters of a tobit or of random effects.
scale : {"response", "index"}
    The effect on the outcome's mean, or on the index.
alpha : float
    The intervals have the level 1 − alpha.
exponentiate : bool
    Give a logit's odds ratios, a Poisson model's rate ratios or a cloglog's hazard ratios in place of the
    coefficients. The ends of each interval are exponentiated too, and the test is unchanged.
keep : str or list of str
    Regular expressions, or whole names, of the terms to show, in their order. A plot draws an intercept only if
    this asks for it.
drop : str or list of str
    Regular expressions, or whole names, of the terms to hide.
labels : mapping
    The name of a term, a variable, a category, an effect or the outcome → the text to show for it.
digits : int
    The decimals of the estimates. By default four, or three in a comparison, and more for a small one.
ax : matplotlib axes
    Where to draw, by default in a new figure. A plot of several panels needs one for each.
"""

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

_GROUPS = {name: inspect.cleandoc(text).rstrip() for name, text in _ATTRIBUTES.items()}
_PARAMETERS = r"\n\nParameters\n-+\n(.*?)(?=\n\n|\Z)"
_NEXT_SECTION = r"(?=\n\n\w[\w ]*\n-+\n)|\Z"


def with_shared_help(documented: Documented) -> Documented:
    """Complete the docstring of a function, or those of a class and its public methods."""
    members = [member for name, member in vars(documented).items() if not name.startswith("_")]
    methods = [getattr(member, "fn", member) for member in members]  # `available_if` holds its method so
    functions: list[Any] = [documented, *filter(inspect.isfunction, methods)]
    for function in functions:
        if function.__doc__ and function.__module__ == documented.__module__:  # python -OO strips the docstrings
            function.__doc__ = _completed(inspect.cleandoc(function.__doc__), inspect.signature(function))
    return documented


def _completed(text: str, signature: inspect.Signature) -> str:
    own = re.search(_PARAMETERS, text, re.DOTALL)
    entries = _entries(_ARGUMENTS) | _entries(own[1] if own else "")
    lines = []
    for name, parameter in signature.parameters.items():
        if name in entries:
            kind, description = entries[name]
            default = "" if parameter.default is parameter.empty else f", default {parameter.default!r}"
            lines.append(f"{name} : {kind}" + default.replace("'", '"') + description)
    section = "\n\nParameters\n----------\n" + "\n".join(lines) if lines else ""
    text = re.sub(_PARAMETERS if own else _NEXT_SECTION, lambda _: section, text, count=1, flags=re.DOTALL)
    return Template(text).substitute(_GROUPS)


def _entries(section: str) -> dict[str, tuple[str, str]]:
    """Each argument's kind, and its indented description."""
    return {name: (kind, text) for name, kind, text in re.findall(r"^(\w+) : (.*)((?:\n .*)*)", section, re.MULTILINE)}
