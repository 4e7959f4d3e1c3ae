"""SplitPanelJackknife, and what it shares with the other jackknife."""

from dataclasses import replace
from functools import partial
from typing import Any

from skfe._design.data.networks import is_three_way
from skfe._design.design import Design
from skfe._design.roles import Request
from skfe._estimators.base.meta import Refittable, Resampler
from skfe._estimators.base.shared_help import with_shared_help
from skfe._estimators.binary_choice_fe import BinaryChoiceFE
from skfe._estimators.fractional_response_fe import FractionalResponseFE
from skfe._estimators.linear_probability_fe import LinearProbabilityFE
from skfe._estimators.poisson_fe import PoissonFE
from skfe._estimators.tobit_fe import TobitFE
from skfe._models.model import Fitted
from skfe._models.notices import Topic
from skfe._models.reasons import Doubt, DoubtKind
from skfe._models.resampling.halves import Splitting
from skfe._models.resampling.jackknife import Jackknife, with_own_advice
from skfe._models.resampling.overshoot import doubts_of_overshoot
from skfe.exceptions import ParameterError


class JackknifeEstimator(Resampler):
    """What the jackknives share."""

    _wraps = (BinaryChoiceFE, LinearProbabilityFE, PoissonFE, TobitFE, FractionalResponseFE)

    def _check_params(self) -> None:
        super()._check_params()
        switch = self.estimator.__skfe_recipe__().correction
        value = getattr(self.estimator, switch.name)
        if value not in ("auto", switch.off):
            raise ParameterError(
                f"The jackknife corrects uncorrected fits, but the estimator has {switch.name}={value!r}. "
                f"Leave it at 'auto' or set it to {switch.off}."
            )

    def _further_attributes(self, fitted: Fitted) -> dict[str, Any]:
        assert fitted.refits is not None
        return {"subpanel_coef_": fitted.refits.coef, "subpanel_ape_": fitted.refits.ape}


@with_shared_help
class SplitPanelJackknife(JackknifeEstimator):
    """Removes the bias of a model by refitting it on halves of the panel.

    Half a panel has twice the bias, so the difference from the whole tells how large that is. The jackknife assumes
    that the halves are alike: no trend or break in the regressors. The standard errors are the full panel's, at the
    jackknifed coefficients.

    It takes one or two effects, or the three of a network, ``exporter^year + importer^year + exporter^importer``,
    whose exporters, importers and periods are halved. Set ``panel=("exporter^importer", "year")`` on the estimator if
    the model has lags, or if exporters and importers have different labels.

    A fitted jackknife has the attributes below as far as the estimator that it wraps does, and a tobit's ``sigma_``.

    Parameters
    ----------
    estimator : BinaryChoiceFE, LinearProbabilityFE, PoissonFE, TobitFE or FractionalResponseFE
        Its uncorrected fit is jackknifed, so it must not ask for a correction of its own.
    method : {"spj1", "spj2"}
        Halve the units and the periods in turn, or both at once. With one effect they are the same.
    time_split : {"spell", "calendar"}
        Halve each unit's own rows, or the observed periods. The calendar split is biased in unbalanced panels.
    overlap : bool
        Whether the halves of an odd count share its middle. If not, the cuts on both sides of it are averaged.
    n_partitions : int
        With 1, units are halved in the order of their labels. With more, that many random orders are averaged.
    random_state : int or NumPy generator
        The seed of those random orders.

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

    References
    ----------
    Dhaene and Jochmans (2015), "Split-Panel Jackknife Estimation of Fixed-Effect Models".

    Examples
    --------
    The true coefficients of this panel are 0.5 and 1.

    >>> from skfe import BinaryChoiceFE, SplitPanelJackknife
    >>> from skfe.datasets import make_dynamic_panel
    >>> probit = BinaryChoiceFE("y ~ lag(y) + x | id + time", link="probit")
    >>> model = SplitPanelJackknife(probit).fit(make_dynamic_panel(random_state=1))
    >>> model.coef_.round(2).to_dict()
    {'lag(y)': 0.61, 'x': 0.92}
    """

    _omits = (*Resampler._omits, Topic.READY_MADE_LAG)  # halving the periods corrects a lag however it is written

    def __init__(
        self,
        estimator: Refittable,
        *,
        method: str = "spj1",
        time_split: str = "spell",
        overlap: bool = True,
        n_partitions: int = 1,
        random_state: Any = None,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.method = method
        self.time_split = time_split
        self.overlap = overlap
        self.n_partitions = n_partitions
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _request(self, ape: str | None) -> Request:
        request = super()._request(ape)
        effects = request.formula.effects
        if is_three_way(effects):
            if request.panel is None:  # the labels may still show which columns make the pair
                return request
        elif len(effects) not in (1, 2):
            message = f"The jackknife is defined for one or two effects, and this model has {len(effects)}."
            if len(effects) == 3:
                message += (
                    " Use an analytical correction, which covers three effects. The jackknife takes three only in a "
                    "network: exporter^year + importer^year + exporter^importer."
                )
            raise ParameterError(message)
        return replace(request, needs_time="the jackknife's split")

    def _model(self, design: Design, seed: int | None) -> Jackknife:
        splitting = Splitting(
            method=self.method,
            time_split=self.time_split,
            overlap=self.overlap,
            n_partitions=self.n_partitions,
            seed=seed,
        )
        model = with_own_advice(self._recipe().model(replace(design, ready_made_lag=None)))
        if design.ready_made_lag:
            model = replace(model, known_doubts={design.ready_made_lag: Doubt(DoubtKind.UNASSESSED_LAG)})
        if is_three_way(self._formula().effects):
            return Jackknife(
                model, splitting.plan_three_way(design), self._workers(), partial(doubts_of_overshoot, model)
            )
        return Jackknife(model, splitting.plan(design), self._workers())
