"""DeleteOneJackknife."""

from dataclasses import replace
from functools import partial

from skfe._design.design import Design
from skfe._design.roles import Request
from skfe._estimators.base.meta import Refittable
from skfe._estimators.base.shared_help import with_shared_help
from skfe._estimators.split_panel_jackknife import JackknifeEstimator
from skfe._models.resampling.jackknife import Jackknife, with_own_advice
from skfe._models.resampling.omissions import plan_omissions
from skfe._models.resampling.overshoot import doubts_of_overshoot
from skfe.exceptions import ParameterError


@with_shared_help
class DeleteOneJackknife(JackknifeEstimator):
    """Removes the bias of a static model by refitting it without each unit and each period, or each diagonal.

    With two effects a panel takes N + T refits, and with a unit effect alone T. A network of N nodes,
    ``y ~ x | sender + receiver``, takes N − 1: each leaves out one pair of every sender and of every receiver.
    ``bias_correction_`` is "delete-one" for a panel and "delete-diagonal" for a network. The standard errors are the
    full panel's, at the jackknifed coefficients.

    A fitted jackknife has the attributes below as far as the estimator that it wraps does, and a tobit's ``sigma_``.

    Parameters
    ----------
    estimator : BinaryChoiceFE, LinearProbabilityFE, PoissonFE, TobitFE or FractionalResponseFE
        Its uncorrected fit is jackknifed, so it must not ask for a correction of its own. It must have one or two
        effects, and neither a lagged outcome nor a bandwidth. With one effect it needs ``panel=``.

    Attributes
    ----------
    subpanel_coef_, subpanel_ape_ : DataFrame of shape (n_subpanels, n_terms)
        Each sub-panel's uncorrected estimates.
    $estimates
    $fixed_effects
    $sample
    $likelihood
    $classes
    $features

    See Also
    --------
    SplitPanelJackknife : For dynamic models and three-way networks. It takes few refits, but needs halves that are
        alike.

    Notes
    -----
    Two effects are a network's if most labels occur in both, and if those are names or else hardly any row pairs a
    label with itself.

    A term that some sub-panel cannot identify is NaN. That is so for every period dummy, and for event-study terms if
    all units are treated at one date.

    In short panels this jackknife overshoots. A term that lies over half a standard error from the analytical
    correction is listed in ``doubtful_terms_``.

    Examples
    --------
    >>> from skfe import BinaryChoiceFE, DeleteOneJackknife
    >>> from skfe.datasets import make_dynamic_panel
    >>> probit = BinaryChoiceFE("y ~ x | id", link="probit", panel=("id", "time"))
    >>> model = DeleteOneJackknife(probit).fit(make_dynamic_panel(random_state=1))
    >>> len(model.subpanel_coef_)  # one refit for each period
    16
    >>> model.mle_coef_.round(2).to_dict(), model.coef_.round(2).to_dict()
    ({'x': 1.16}, {'x': 1.06})
    """

    _instead_of_ready_made_lag = "Write {} in its place, and use SplitPanelJackknife or the estimator alone."

    def __init__(self, estimator: Refittable, *, n_jobs: int | None = None, verbose: int = 0) -> None:
        self.estimator = estimator
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _request(self, ape: str | None) -> Request:
        n_effects = len(self._formula().effects)
        if n_effects not in (1, 2):
            message = f"The delete-one jackknife is defined for one or two effects, and this model has {n_effects}."
            if n_effects == 3:
                message += " Use an analytical correction, or SplitPanelJackknife for a three-way network."
            raise ParameterError(message)
        request = replace(super()._request(ape), looks_for_ready_made_lag=True)
        if n_effects == 1:  # two effects name the units and the periods themselves
            request = replace(request, needs_time="the delete-one jackknife")
        return request

    def _model(self, design: Design, seed: int | None) -> Jackknife:
        model = with_own_advice(self._recipe().model(design))
        if design.is_dynamic:
            _refuse_feedback("the formula lags the outcome")
        if model.options.bandwidth:
            _refuse_feedback(f"bandwidth={model.options.bandwidth} says that regressors respond to past outcomes")
        return Jackknife(model, plan_omissions(design), self._workers(), partial(doubts_of_overshoot, model))


def _refuse_feedback(reason: str) -> None:
    raise ParameterError(
        f"The delete-one jackknife is for static models, but {reason}. Leaving out one period does not remove the "
        "bias of that. Use SplitPanelJackknife, or fit the estimator alone for its analytical correction."
    )
