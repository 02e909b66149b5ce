"""The paper's population and sampling scheme. The figures are those of its author's scripts."""

from collections.abc import Mapping
from numbers import Integral

import numpy as np
import pandas as pd

from fastew._base.errors import InputError
from fastew._base.typing import Array, Floats

FORMULA = "y ~ mar + ethn + edu + age + city"
"""The paper's weighting model."""
# fmt: off
SHARES = {
    "mar": [.398, .602],
    "ethn": [.382, .226, .313, .079],
    "edu": [.098, .188, .300, .190, .224],
    "age": [.045, .080, .252, .258, .237, .116, .012],
    "city": [.009, .007, .039, .005, .061, .021, .167, .031,
             .043, .067, .085, .057, .013, .084, .125, .186],
}
SELECTION = {
    "mar": [.73, .27],
    "ethn": [.19, .43, .22, .16],
    "edu": [.042, .27, .308, .25, .13],
    "age": [.047, .14, .33, .20, .14, .082, .061],
    "city": [.095, .095, .098, .096, .097, .095, .087, .094,
             .028, .031, .038, .029, .029, .029, .029, .030],
}
EFFECTS = {
    "mar": [0, -1.630586],
    "ethn": [0, 0.920123, -0.134461, -0.628317],
    "edu": [0, 0.225783, 0.436456, 1.662171, 0.764389],
    "age": [0, -1.208666, -0.871297, 0.501383, 1.200406, -0.032696, 1.305234],
}
# fmt: on
INTERCEPT, X1_EFFECT, X2_EFFECT = 1.027710, -0.247482, 1.344625
X1_MEAN, X1_SD = 3.0, 5.0
NONRESPONSE = 0.1
VARIABLES = list(SHARES)


def simulate_population(size: int = 1_000_000, *, seed: int) -> pd.DataFrame:
    """One row a birth, with its outcomes and the true `probability` of `y`.

    Examples:
        >>> fastew.study.simulate_population(1000, seed=1).columns.tolist()
        ['mar', 'ethn', 'edu', 'age', 'city', 'x1', 'x2', 'y_continuous', 'probability', 'y']
    """
    rng = _generator(size, seed)
    births = as_frame({name: _draw(rng, np.array(shares), size) for name, shares in SHARES.items()})
    births["x1"], births["x2"] = rng.normal(X1_MEAN, X1_SD, size), rng.integers(0, 2, size)
    eta = cell_predictor(births) + X1_EFFECT * births["x1"] + X2_EFFECT * births["x2"]
    births["y_continuous"] = eta + rng.normal(size=size)
    births["probability"] = 1 / (1 + np.exp(eta))
    births["y"] = (rng.random(size) < births["probability"]).astype(np.int8)
    return births


def draw_sample(population: pd.DataFrame, size: int = 3300, *, seed: int) -> pd.DataFrame:
    """An unequal-probability sample without replacement, of whom about 90% have `responded`.

    `published_weight` is the paper's design weight. `true_weight` is the inverse of the
    selection probability, which that is not.

    Examples:
        >>> births = fastew.study.simulate_population(10_000, seed=1)
        >>> len(fastew.study.draw_sample(births, 500, seed=2))
        500
    """
    rng = _generator(size, seed)
    if size > len(population):
        raise InputError(
            f"A sample of {size:,} needs a larger population than {len(population):,}."
        )
    # The units whose exponential clocks ring first are a successive sample.
    clocks = rng.exponential(size=len(population)) / product_of(SELECTION, population)
    rows = np.sort(np.argpartition(clocks, size - 1)[:size])
    return with_design(population, rows, rng.random(size) >= NONRESPONSE)


def simulate_respondents(size: int, *, seed: int) -> pd.DataFrame:
    """Independent respondents from an unlimited population, with the five variables and `y`.

    Examples:
        >>> fastew.study.simulate_respondents(100_000, seed=1).shape
        (100000, 6)
    """
    rng, cells = _generator(size, seed), population_cells()
    chances = {name: np.multiply(SHARES[name], SELECTION[name]) for name in VARIABLES}
    codes = {name: _draw(rng, chance, size) for name, chance in chances.items()}
    cell = np.zeros(size, np.int16)
    for name, code in codes.items():
        cell = cell * len(SHARES[name]) + code
    y = rng.random(size) < cells["probability"].to_numpy()[cell]
    return as_frame(codes).assign(y=y.view(np.int8))


def population_cells(size: float = 1_000_000) -> pd.DataFrame:
    """The 4,480 cells of an unlimited population: the expected count `n` and mean `probability`.

    Examples:
        >>> round(fastew.study.population_cells()["n"].sum())
        1000000
    """
    grid = np.indices([len(shares) for shares in SHARES.values()], np.int8).reshape(len(SHARES), -1)
    cells = as_frame(dict(zip(VARIABLES, grid, strict=True)))
    shares = product_of(SHARES, cells)
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    eta = cell_predictor(cells)[:, np.newaxis] + X1_EFFECT * (X1_MEAN + X1_SD * nodes)
    by_node = (1 / (1 + np.exp(eta)) + 1 / (1 + np.exp(eta + X2_EFFECT))) / 2
    return cells.assign(
        n=size * shares / shares.sum(), probability=by_node @ weights / weights.sum()
    )


def as_frame(codes: Mapping[str, Array]) -> pd.DataFrame:
    """Categorical columns with the paper's labels: `mar` counts from 0 and the rest from 1."""
    return pd.DataFrame(
        {
            name: pd.Categorical.from_codes(code, np.arange(len(SHARES[name])) + (name != "mar"))
            for name, code in codes.items()
        }
    )


def with_design(population: pd.DataFrame, rows: Array, responded: Array) -> pd.DataFrame:
    sample = population.iloc[rows].reset_index(drop=True)
    published, true = product_of(SHARES, sample), 1 / product_of(SELECTION, sample)
    return sample.assign(
        published_weight=published / published.sum() * len(population),
        true_weight=true * product_of(SELECTION, population).sum() / len(sample),
        responded=responded,
    )


def product_of(scores: Mapping[str, list[float]], frame: pd.DataFrame) -> Floats:
    return np.prod(
        [np.take(score, frame[name].cat.codes) for name, score in scores.items()], axis=0
    )


def cell_predictor(frame: pd.DataFrame) -> Floats:
    """The part of η that the weighting variables determine. P(y = 1) is σ(−η)."""
    effects = [np.take(effect, frame[name].cat.codes) for name, effect in EFFECTS.items()]
    return INTERCEPT + np.sum(effects, axis=0)


def _generator(size: int, seed: int) -> np.random.Generator:
    if not isinstance(size, Integral) or size < 1:
        raise InputError(f"size must be a whole number from 1 up, not {size!r}.")
    return np.random.default_rng(seed)


def _draw(rng: np.random.Generator, chances: Floats, size: int) -> Array:
    return rng.choice(len(chances), size, p=chances / chances.sum()).astype(np.int8)
