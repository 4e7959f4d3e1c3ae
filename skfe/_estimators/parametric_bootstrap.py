"""ParametricBootstrap."""

from typing import Any

from skfe._design.design import Design
from skfe._estimators.base.meta import Resampler
from skfe._estimators.base.shared_help import with_shared_help
from skfe._estimators.binary_choice_fe import BinaryChoiceFE
from skfe._models.model import Fitted
from skfe._models.resampling.bootstrap import Bootstrap


@with_shared_help
class ParametricBootstrap(Resampler):
    """Removes the bias by refitting on outcomes that are simulated from the fit.

    The estimate is twice the original less the draws' median. Intervals are basic ones, and standard errors are the
    draws' spread; for partial effects both hold the units fixed. The method is proved for one effect; with more it is
    a conjecture.

    Parameters
    ----------
    estimator : BinaryChoiceFE
        With ``bias_correction="auto"`` its uncorrected fit is bootstrapped. A correction that it names is applied in
        every draw.
    n_draws : int
        The number of simulated panels.
    random_state : int or NumPy generator
        A seed gives the same result for any `n_jobs`, and for any order of the rows.

    Attributes
    ----------
    coef_draws_, ape_draws_ : DataFrame of shape (n_refits, n_terms)
        The refitted estimates, of ``n_draws - n_failed_`` draws.
    n_failed_ : int
        The draws that are left out, because they lost a term or did not converge.
    $estimates
    $fixed_effects
    $sample
    $likelihood
    $classes
    $features

    References
    ----------
    Higgins and Jochmans (2024), "Bootstrap Inference for Fixed-Effect Models".

    Examples
    --------
    The true coefficients of this panel are 0.5 and 1. Take more draws than these for results that you report.

    >>> from skfe import BinaryChoiceFE, ParametricBootstrap
    >>> from skfe.datasets import make_dynamic_panel
    >>> probit = BinaryChoiceFE("y ~ lag(y) + x | id + time", link="probit")
    >>> model = ParametricBootstrap(probit, n_draws=49, random_state=0).fit(make_dynamic_panel(random_state=1))
    >>> model.coef_.round(1).to_dict()
    {'lag(y)': 0.6, 'x': 0.9}
    """

    _wraps = (BinaryChoiceFE,)

    def __init__(
        self,
        estimator: BinaryChoiceFE,
        *,
        n_draws: int = 499,
        random_state: Any = None,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.n_draws = n_draws
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _model(self, design: Design, seed: int | None) -> Bootstrap:
        assert seed is not None
        return Bootstrap(self._recipe().model(design), self.n_draws, seed, self._workers())

    def _further_attributes(self, fitted: Fitted) -> dict[str, Any]:
        draws = fitted.refits
        assert draws is not None
        return {"coef_draws_": draws.coef, "ape_draws_": draws.ape, "n_failed_": self.n_draws - len(draws.coef)}
