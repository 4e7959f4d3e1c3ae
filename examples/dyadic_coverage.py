"""Which standard errors cover in a network whose nodes each shift a slope?

A probit on all ordered pairs of nodes, with an effect for the sender and one for the receiver. The slope of x in a pair
is 0.5 plus a shock of each of its nodes, so any two rows that share a node, in either role, correlate. The truth is the
slope that the model finds in a network of 1,500 nodes.
"""

import argparse

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import ndtri
from tqdm import tqdm

from skfe import BinaryChoiceFE

SHOCK = 0.15  # the standard deviation
ROLES = ("sender", "receiver")
ERRORS = {
    "Hessian": {},
    "two-way clusters": {"cluster": ROLES},
    "dyadic": {"vcov": "dyadic", "cluster": ROLES},
    "dyadic, small_sample": {"vcov": "dyadic", "cluster": ROLES, "small_sample": True},
}


def draw_network(shocks: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    sender, receiver = np.nonzero(~np.eye(len(shocks), dtype=bool))
    sends, receives = rng.normal(0, 0.3, (2, len(shocks)))
    effects = sends[sender] + receives[receiver]
    x = effects / 2 + rng.normal(size=len(sender))
    y = (0.5 + shocks[sender] + shocks[receiver]) * x + effects > rng.normal(size=len(sender))
    return pd.DataFrame({"sender": sender, "receiver": receiver, "x": x, "y": y})


def fit(network: pd.DataFrame, **errors) -> pd.Series:
    model = BinaryChoiceFE("y ~ x | sender + receiver", link="probit", ape=None, **errors)
    return model.fit(network).tidy().loc["x"]


def one_draw(n_nodes: int, number: int, truth: float) -> dict:
    rng = np.random.default_rng([n_nodes, number])
    network = draw_network(rng.normal(0, SHOCK, n_nodes), rng)
    intervals = {name: fit(network, **errors) for name, errors in ERRORS.items()}
    return {"nodes": n_nodes} | {name: own.conf_low <= truth <= own.conf_high for name, own in intervals.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, nargs="+", default=[30, 100])
    parser.add_argument("--truth-nodes", type=int, default=1500)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()

    quantiles = SHOCK * ndtri((np.arange(args.truth_nodes) + 0.5) / args.truth_nodes)  # shocks without sampling error
    truth = fit(draw_network(quantiles, np.random.default_rng(0))).estimate
    tasks = [delayed(one_draw)(n_nodes, number, truth) for n_nodes in args.nodes for number in range(args.draws)]
    results = tqdm(Parallel(args.jobs, return_as="generator")(tasks), total=len(tasks), unit="network")
    table = pd.DataFrame(list(results)).groupby("nodes").mean()
    print(f"Coverage of 95 % intervals for a slope of {truth:.3f}:")
    print(table.round(3).to_string())


if __name__ == "__main__":
    main()
