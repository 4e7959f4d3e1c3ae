"""The panels of the benchmark. The effects have standard deviation 0.5, and the regressors correlate with them."""

import numpy as np
import pandas as pd


def grid(*shape: int) -> np.ndarray:
    return np.indices(shape).reshape(len(shape), -1)


def survey(rng: np.random.Generator) -> np.ndarray:
    """The size of the paper's application: 6,241 people, each seen for 10 to 28 consecutive years."""
    person, year = rows = grid(6_241, 28)
    years = np.clip(9 + rng.geometric(1 / 7, 6_241), None, 28)
    since_entry = year - rng.integers(29 - years)[person]
    return rows[:, (since_entry >= 0) & (since_entry < years[person])]


def gravity(_rng: np.random.Generator) -> np.ndarray:
    """200 countries over 25 years, with effects for the pair, the exporter's year and the importer's year."""
    rows = grid(200, 200, 25)
    exporter, importer, year = rows[:, rows[0] != rows[1]]
    return np.array([200 * exporter + importer, 25 * exporter + year, 25 * importer + year])


def mobility(rng: np.random.Generator) -> np.ndarray:
    """100,000 workers over 10 years. Each year 15 % move, to one of the 100 firms near home on a ring of 5,000."""
    home, firms = rng.integers(5_000, size=100_000), []
    for year in range(10):
        offer = (home + rng.integers(-50, 50, len(home))) % 5_000
        firms.append(np.where(rng.random(len(home)) < 0.15, offer, firms[-1]) if year else offer)
    return np.array([grid(len(home), 10)[0], np.ravel(firms, order="F")])


LAYOUTS = {
    "survey": survey,
    "wide": lambda _: grid(50_000, 20),
    "square": lambda _: grid(1_000, 1_000),
    "gravity": gravity,
    "mobility": mobility,
    "big": lambda _: grid(500_000, 20),
}


def make(name: str) -> tuple[pd.DataFrame, str]:
    """A panel and its formula."""
    rng = np.random.default_rng(0)
    ids = {f"f{k}": codes for k, codes in enumerate(LAYOUTS[name](rng), start=1)}
    effects = sum(0.5 * rng.standard_normal(codes.max() + 1)[codes] for codes in ids.values())
    latent, regressors = effects - 1.3 * rng.standard_normal(len(effects)), {}
    for j in range(12 if name == "survey" else 5):
        regressors[f"x{j}"] = rng.standard_normal(len(effects)) + 0.3 * effects
        latent += 0.5 * (-1) ** j * regressors[f"x{j}"]
    panel = pd.DataFrame({"y": (latent >= 0).astype(np.int8)} | regressors | ids, copy=False)
    return panel, f"y ~ {' + '.join(regressors)} | {' + '.join(ids)}"
