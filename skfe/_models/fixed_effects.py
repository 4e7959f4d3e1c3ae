"""The model in which every level has a parameter of its own, for any family."""

from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np

from skfe._design.design import Design
from skfe._design.structure import sampling_by
from skfe._families.family import Family
from skfe._models.advice import about_doubts, advise
from skfe._models.diagnostics import about_singletons, diagnose, nothing_to_fit
from skfe._models.doubts import find_doubts, signs_of_fit
from skfe._models.labelling import label_apes, label_results, without_singletons
from skfe._models.model import Fitted
from skfe._models.notices import Notice
from skfe._models.predictors import defer_predictors
from skfe._models.reasons import Doubts, in_words
from skfe._numerics.corrected_fit import Groups, Inference, Options, infer
from skfe._numerics.inference.covariance import Sampling
from skfe._numerics.partial_effects.mean_covariance import Population
from skfe._numerics.projection.normalisation import count_identified, link_effects, normalise
from skfe._numerics.solve.mle import Fit, NothingToFit, fit_likelihood
from skfe._numerics.solve.sample import Parameters
from skfe._numerics.solve.steps import Control


@dataclass(frozen=True)
class FixedEffectsModel:
    """`estimate` takes the three steps in order. A jackknife or a bootstrap takes them one by one, and refits."""

    design: Design
    family: Family
    control: Control
    options: Options
    known_doubts: Doubts = field(default_factory=dict)  # those that follow from the design alone
    known_notices: tuple[Notice, ...] = ()  # of what the correction makes of the design
    shrink_effects: str | bool = False
    gives_advice: bool = True  # whether the summary names an estimator to try in place of a doubtful one
    if_too_short: str | None = None  # a wrapper's advice, where the usual one does not suit it

    def estimate(self, groups: Groups) -> Fitted:
        return self.report(self.infer(self.fit(), groups))

    def fit(self, rows: np.ndarray | None = None) -> Fit:
        """The uncorrected fit to all complete rows, or to those of a mask."""
        try:
            return fit_likelihood(self.design.problem, self.family, self.control, rows)
        except NothingToFit as failure:
            raise nothing_to_fit(self.design, failure.separation) from None

    def refit(self, start: Parameters | None, rows: np.ndarray | None = None) -> Fit | None:
        """The uncorrected fit to the rows of a mask, or None if they hold nothing to fit."""
        try:
            return fit_likelihood(self.design.problem, self.family, self.control, rows, start)
        except NothingToFit:
            return None

    def infer(self, fit: Fit, groups: Groups, coef: np.ndarray | None = None, scale: float | None = None) -> Inference:
        """Correct the fit, or move it to `coef` and `scale`, and take covariances and partial effects there."""
        with np.errstate(over="ignore", invalid="ignore"):  # what overflows ends as NaN, and a warning names it
            return infer(self.design.problem, fit, self.control, self.options, self.population(), groups, coef, scale)

    def population(self) -> Population:
        problem, panel, options = self.design.problem, self.design.panel, self.options
        unsampled = 1.0
        if options.n_population is not None:
            unsampled -= (problem.n_rows_in_all - 1) / (options.n_population - 1)
        dimensions = None
        if problem.changes and options.ape_variance == "population" and panel.sampled_dimensions:
            dimensions = [sampling_by("cluster", [grouping]) for grouping in panel.sampled_dimensions]
        return Population(
            form=options.ape_variance or "population",
            unsampled=unsampled,
            # Without a static bias, a unit's ΣΔ is a multiple of its outcomes' sum, and so holds its later surprises.
            has_feedback=options.bandwidth > 0 and self.family.has_static_bias,
            clusters=Sampling.of(problem, options.vcov),
            units=cache(partial(panel.sampled_units, options.vcov)),
            dimensions=dimensions,
        )

    def report(self, inference: Inference, further_doubts: Doubts | None = None) -> Fitted:
        """Put names and words to the numbers."""
        group_effects = label_apes(self.design, inference)
        problem = self.design.problem
        sample = inference.fit.sample
        coef, levels = inference.parameters(problem.n_levels)
        links = link_effects(problem, inference.fit.separation.keep, present=~np.isnan(levels))
        parameters = Parameters(coef, normalise(levels, links))
        n_params = len(inference.profile.beta) + count_identified(sample.effects, links)
        informative = without_singletons(problem, inference.family, inference.fit.separation.keep)

        signs = signs_of_fit(self.design, inference, Sampling.of(problem, self.options.vcov), informative)
        doubts = self.known_doubts | find_doubts(self.design, signs)
        doubts |= {name: replace(doubt, earlier=doubts.get(name)) for name, doubt in (further_doubts or {}).items()}
        results = label_results(
            self.design, self.control, self.options, inference, parameters, group_effects[0], n_params, informative
        )
        results = results.with_doubts(in_words(doubts))
        advice = advise(self.design, results, doubts, self.if_too_short)
        if self.gives_advice:
            results = results.with_remarks(*advice)
        notices = [*self.known_notices, *diagnose(self.design, self.options, inference, results)]
        notices += about_singletons(self.design, inference, informative)
        notices += about_doubts(results, doubts, advice, inference.overshoot)
        shrinks = inference.correction is not None if self.shrink_effects == "auto" else bool(self.shrink_effects)
        separation = inference.fit.separation
        return Fitted(
            results=results,
            group_effects=group_effects,
            predictors=defer_predictors(self.design, inference.family, parameters, separation, shrinks=shrinks),
            notices=notices,
            n_informative=problem.shards.count(informative),
            doubts=doubts,
            influences={"coef": inference.coef.influence, "ape": inference.apes[0].influence},
        )
