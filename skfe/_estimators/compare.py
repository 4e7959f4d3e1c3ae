"""compare and bandwidth_sensitivity."""

from collections.abc import Iterable, Mapping
from typing import Any

from sklearn.base import clone

from skfe._core.arguments import check
from skfe._estimators.base.panel_estimator import PanelEstimator
from skfe._estimators.distribution_regression import DistributionRegression
from skfe._results.report.comparison import Comparison, Sensitivity, by_bandwidth, side_by_side
from skfe.exceptions import ParameterError


def compare(models: Mapping[str, Any], kind: str = "coef", *, alpha: float = 0.05) -> Comparison:
    """Put fitted models side by side.

    Parameters
    ----------
    models : mapping
        Column heading → fitted skfe estimator.
    kind : {"coef", "ape"}
    alpha : float
        The intervals of ``plot()`` and ``to_frame()`` have the level 1 − alpha.

    Returns
    -------
    report
        It prints as text and shows as HTML, and has ``to_latex``, ``to_html``, ``to_frame`` and ``plot``.
    """
    if isinstance(models, Mapping) and any(isinstance(model, DistributionRegression) for model in models.values()):
        raise ParameterError(
            "compare takes one estimate for each term, and a DistributionRegression has one at each threshold. "
            "Use its tidy() or plot()."
        )
    if not isinstance(models, Mapping) or not models or not all(isinstance(m, PanelEstimator) for m in models.values()):
        raise ParameterError("models must map names to fitted skfe estimators, as in compare({'ABC1': model}).")
    check(kind=kind, alpha=alpha)
    return side_by_side({name: model.__skfe_results__() for name, model in models.items()}, kind, alpha)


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
    """Refit a model at several bandwidths, as the paper recommends.

    Parameters
    ----------
    estimator : BinaryChoiceFE, LinearProbabilityFE, PoissonFE, TobitFE or FractionalResponseFE
        It is cloned, and need not be fitted.
    data, y, sample_weight
        As for its ``fit``.
    bandwidths : iterable of int
    kind : {"coef", "ape"}
    alpha : float
        The intervals of ``plot()`` and ``to_frame()`` have the level 1 − alpha.

    Returns
    -------
    report
        As from :func:`compare`, with a column for each bandwidth. Its ``plot`` draws the path of each estimate.
    """
    if not isinstance(estimator, PanelEstimator) or getattr(estimator, "bandwidth", None) is None:
        raise ParameterError(
            f"estimator must be a BinaryChoiceFE or another model with a bandwidth, not {estimator!r}."
        )
    if getattr(estimator, "bias_correction", "auto") is None:
        raise ParameterError("The bandwidth belongs to the correction, but the estimator has bias_correction=None.")
    bandwidths = list(bandwidths) if isinstance(bandwidths, Iterable) else []
    if not bandwidths:
        raise ParameterError("bandwidths must hold at least one whole number.")
    check(kind=kind, alpha=alpha)
    models = [clone(estimator).set_params(bandwidth=bandwidth).fit(data, y, sample_weight) for bandwidth in bandwidths]
    return by_bandwidth({model.bandwidth_: model.__skfe_results__() for model in models}, kind, alpha)
