"""ParametricBootstrap."""

from typing import Any

from skfe._design.design import Design
from skfe._estimators.base.meta import Resampler
from skfe._estimators.binary_choice_fe import BinaryChoiceFE
from skfe._models.model import Fitted
from skfe._models.resampling.bootstrap import Bootstrap


class ParametricBootstrap(Resampler):
    """Removes the bias by refitting on outcomes simulated from the fit, as Higgins and Jochmans (2024) propose.

    The estimate is twice the original less the draws' median. Intervals are basic ones, standard errors the draws'
    spread; for partial effects both hold the units fixed. The proof covers one effect; with more it is a conjecture.

    Parameters
    ----------
    estimator : BinaryChoiceFE
        With ``bias_correction="auto"`` the MLE is bootstrapped. An explicit correction is bootstrapped as it is.
    n_draws : int
    random_state : int, NumPy generator or None
        A seed gives the same result for any `n_jobs`, and for any order of the rows.
    n_jobs : int, optional
        The number of refits that joblib runs at once.
    verbose : int
        If positive, show a progress bar.

    Attributes
    ----------
    coef_draws_, ape_draws_ : DataFrame of shape (n_refits, n_terms)
        The refitted estimates, of ``n_draws - n_failed_`` draws.
    n_failed_ : int
        The draws that are left out, because they lost a term or did not converge. The other attributes are those of
        :class:`BinaryChoiceFE`.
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
