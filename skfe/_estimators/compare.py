"""compare and bandwidth_sensitivity."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from sklearn.base import clone

from skfe._core.arguments import ANY_KIND, at_most, check, require
from skfe._estimators.base.fitting import unfrozen
from skfe._estimators.base.panel_estimator import PanelEstimator
from skfe._estimators.base.reporting import Reporting
from skfe._estimators.base.shared_help import with_shared_help
from skfe._estimators.distribution_regression import DistributionRegression
from skfe._results.bases import find_bases
from skfe._results.report.comparison import Comparison, Sensitivity, by_bandwidth, side_by_side
from skfe._results.report.display import Display, Patterns
from skfe.exceptions import ParameterError

_MOST_BANDWIDTHS = 200


@with_shared_help
def compare(
    models: Mapping[str, Any],
    kind: str = "coef",
    *,
    alpha: float = 0.05,
    exponentiate: bool = False,
    keep: Patterns = None,
    drop: Patterns = None,
    labels: Mapping[str, str] | None = None,
    digits: int | None = None,
    statistics: Sequence[str] | None = None,
) -> Comparison:
    """Put fitted models side by side.

    Parameters
    ----------
    models : mapping
        Column heading → fitted skfe estimator.
    statistics : list of str
        Names from ``fit_statistics()`` to show under the estimates, such as ``["loglik", "pseudo_r2"]``.

    Returns
    -------
    report
        It prints as text and shows as HTML, and has ``to_latex``, ``to_html``, ``to_frame`` and ``plot``.

    Examples
    --------
    >>> from skfe import BinaryChoiceFE, compare
    >>> from skfe.datasets import make_dynamic_panel
    >>> panel, formula = make_dynamic_panel(random_state=1), "y ~ lag(y) + x | id + time"
    >>> models = {link: BinaryChoiceFE(formula, link=link).fit(panel) for link in ("logit", "probit")}
    >>> table = compare(models, kind="ape", keep="x", labels={"x": "Income"})
    >>> table.to_frame()["estimate"].round(2).tolist()
    [0.22, 0.22]
    >>> latex = table.to_latex()
    """
    models = {name: unfrozen(model) for name, model in models.items()} if isinstance(models, Mapping) else {}
    if any(isinstance(model, DistributionRegression) for model in models.values()):
        raise ParameterError(
            "compare takes one estimate for each term, and a DistributionRegression has one at each threshold. "
            "Use its tidy() or plot()."
        )
    if not models or not all(isinstance(model, Reporting) for model in models.values()):
        raise ParameterError("models must map names to fitted skfe estimators, as in compare({'ABC1': model}).")
    check(alpha=alpha, statistics=statistics)
    require("kind", kind, ANY_KIND)
    fits = {name: model.__skfe_results__() for name, model in models.items()}
    names = [] if statistics is None else [statistics] if isinstance(statistics, str) else list(statistics)
    bases = {
        name: find_bases(model._internals.fitted_design.spec, model.dropped_terms_) for name, model in models.items()
    }
    known = [name for model in models.values() for name in model._known_names()]
    return side_by_side(fits, bases, kind, alpha, Display(exponentiate, keep, drop, labels, digits), names, known)


@with_shared_help
def bandwidth_sensitivity(
    estimator: Any,
    data: Any,
    bandwidths: Iterable[int] = range(5),
    *,
    kind: str = "coef",
    y: Any = None,
    sample_weight: Any = None,
    alpha: float = 0.05,
) -> Sensitivity:
    """Refit a model at several bandwidths, to show how much the estimates depend on that choice.

    Parameters
    ----------
    estimator : BinaryChoiceFE, LinearProbabilityFE, PoissonFE, TobitFE or FractionalResponseFE
        It is cloned, and need not be fitted.
    data : data frame
        The panel.
    bandwidths : iterable of int
        The bandwidths to try, at most 200.
    kind : {"coef", "ape"}
        The coefficients or the average partial effects.
    y : array of shape (n_rows,)
        The outcome. By default the formula's left side in `data`.
    sample_weight : column name or array of shape (n_rows,)
        The weights of the fits.

    Returns
    -------
    report
        A table with a column for each bandwidth. It prints as text and shows as HTML, and has ``to_latex``,
        ``to_html`` and ``to_frame``. Its ``plot`` draws the path of each estimate.

    Examples
    --------
    >>> from skfe import BinaryChoiceFE, bandwidth_sensitivity
    >>> from skfe.datasets import make_dynamic_panel
    >>> panel, formula = make_dynamic_panel(random_state=1), "y ~ lag(y) + x | id + time"
    >>> report = bandwidth_sensitivity(BinaryChoiceFE(formula, link="probit"), panel, bandwidths=[1, 2, 3])
    >>> report.to_frame().xs("lag(y)", level="term")["estimate"].round(2).tolist()
    [0.54, 0.55, 0.53]
    """
    estimator = unfrozen(estimator)
    if not isinstance(estimator, PanelEstimator) or getattr(estimator, "bandwidth", None) is None:
        raise ParameterError(
            f"estimator must be a BinaryChoiceFE or another model with a bandwidth, not {estimator!r}."
        )
    if getattr(estimator, "bias_correction", "auto") is None:
        raise ParameterError("The bandwidth belongs to the correction, but the estimator has bias_correction=None.")
    bandwidths = at_most(_MOST_BANDWIDTHS, "bandwidths", bandwidths) if isinstance(bandwidths, Iterable) else []
    if not bandwidths:
        raise ParameterError("bandwidths must hold at least one whole number.")
    check(kind=kind, alpha=alpha)
    for bandwidth in bandwidths:
        check(bandwidth=bandwidth)
    models = [clone(estimator).set_params(bandwidth=bandwidth).fit(data, y, sample_weight) for bandwidth in bandwidths]
    fits = {model.bandwidth_: model.__skfe_results__() for model in models}
    return by_bandwidth(fits, kind, alpha, models[0]._known_names())
