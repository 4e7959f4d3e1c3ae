"""How often specification_test rejects at the 5 % level, where the effects are normal and where they are not.

    python examples/specification_size.py    # 200 draws of each design

The test is that of all coefficients of random effects. The designs are the scorecard's. In those called normal the
effects are so before the initial outcome and the regressor's mean are known, and nearly so given those.
"""

import argparse
import warnings

import numpy as np
from joblib import Parallel, delayed
from scorecard_panels import draw, formula

from skfe import CorrelatedRandomEffects
from skfe.exceptions import SkfeWarning

SHARE_OF_DRAWS = {"union": 1, "four-waves": 1, "static-pairs": 1, "variance": 0.1, "trend": 0.1}  # the first are normal


def p_values(name: str, number: int) -> np.ndarray:
    panel = draw(name, "probit", np.random.default_rng([7, number]))
    with warnings.catch_warnings(action="ignore", category=SkfeWarning):
        test = CorrelatedRandomEffects(formula(name), link="probit").fit(panel).specification_test(panel)
    return test.to_frame().p_value.xs("all terms", level="term").to_numpy()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    for name, share in SHARE_OF_DRAWS.items():
        n_draws = max(int(share * args.draws), 1)
        found = Parallel(args.jobs)(delayed(p_values)(name, number) for number in range(n_draws))
        of_coef, of_ape = np.mean(np.array(found) < 0.05, axis=0)
        print(f"{name}, {n_draws} draws: rejects the coefficients in {of_coef:.1%}, the APEs in {of_ape:.1%}")


if __name__ == "__main__":
    main()
