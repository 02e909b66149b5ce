"""Run fastew on the paper's own random draws, which only R can make."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from fastew.study import _births
from fastew.study._paper import Study
from r_bridge._convert import to_r
from r_bridge._session import call

REPLICATIONS = 300
_NOT_PRINTED = ""
# The table, its row and column; the paper's figure; and the figure that its draws give, which is
# what fastew must match. docs/study.md explains where the last two differ.
FIGURES = [
    ("bias", "design", "mean", "0.352", "0.3515"),
    ("bias", "design", "mse", "0.000595", "0.000595"),
    ("bias", "design", "sd", "0.0121", "0.0121"),
    ("variance", "design", "empirical_v", _NOT_PRINTED, "0.440"),
    ("ess", "design", "mean_ess", _NOT_PRINTED, "1795"),
    ("bias", "linear", "mean", "0.374", "0.3743"),
    ("bias", "linear", "mse", "0.000148", "0.000148"),
    ("bias", "linear", "sd", "0.0121", "0.0121"),
    ("variance", "linear", "empirical_v", "0.437", "0.437"),
    ("variance", "linear", "mean_v_hat", "0.479", "0.479"),
    ("variance", "linear", "coverage", "0.976", "0.973"),
    ("ess", "linear", "mean_ess", _NOT_PRINTED, "1210"),
    ("bias", "logistic", "mean", "0.369", "0.3690"),
    ("bias", "logistic", "mse", "0.000194", "0.000194"),
    ("bias", "logistic", "sd", "0.0134", "0.0134"),
    ("variance", "logistic", "empirical_v", "0.542", "0.542"),
    ("variance", "logistic", "mean_v_hat", "0.562", "0.563"),
    ("variance", "logistic", "coverage", "0.947", "0.947"),
    ("ess", "logistic", "mean_ess", "1140", "1140"),
    ("bias", "model estimate", "mean", _NOT_PRINTED, "0.3725"),
    ("bias", "model estimate", "mse", _NOT_PRINTED, "0.000157"),
    ("bias", "model estimate", "sd", _NOT_PRINTED, "0.0126"),
    ("variance", "model estimate", "empirical_v", _NOT_PRINTED, "0.473"),
    ("variance", "model estimate", "mean_v_hat", _NOT_PRINTED, "0.510"),
    ("variance", "model estimate", "coverage", _NOT_PRINTED, "0.973"),
    ("bias", "logistic, raked", "mean", _NOT_PRINTED, "0.3731"),
    ("bias", "logistic, raked", "mse", _NOT_PRINTED, "0.000183"),
    ("bias", "logistic, raked", "sd", _NOT_PRINTED, "0.0135"),
    ("variance", "logistic, raked", "empirical_v", _NOT_PRINTED, "0.551"),
    ("variance", "logistic, raked", "mean_v_hat", _NOT_PRINTED, "0.530"),
    ("variance", "logistic, raked", "coverage", _NOT_PRINTED, "0.950"),
    ("ess", "logistic, raked", "mean_ess", _NOT_PRINTED, "1108"),
    ("ess-limit", "true probabilities", "mean", "0.371", "0.371"),
    ("ess-limit", "true probabilities", "q1", "0.360", "0.360"),
    ("ess-limit", "true probabilities", "q3", "0.385", "0.385"),
    ("ess-limit", "fitted weights", "mean", "0.379", "0.380"),
    ("ess-limit", "fitted weights", "q1", "0.369", "0.369"),
    ("ess-limit", "fitted weights", "q3", "0.393", "0.393"),
    ("ess-limit", "true cell means", "mean", _NOT_PRINTED, "0.378"),
]


def replay(replications: int, advance: Callable[[int], None]) -> Study:
    """The study on the first of the published samples."""
    shares = {name: np.array(values) for name, values in _births.SHARES.items()}
    drawn = call("published_population", shares, 1_000_000)
    births = _births.as_frame({name: drawn.pop(name) for name in _births.VARIABLES}).assign(**drawn)
    # Ties between units decide the draw, so the scores are multiplied in the published order.
    order = ["city", *_births.VARIABLES[:-1]]
    scores = to_r(_births.product_of({name: _births.SELECTION[name] for name in order}, births))
    study = Study(births)
    for replication in range(1, replications + 1):
        sample = call("published_sample", scores, replication, 3300)
        study.add(_births.with_design(births, sample["rows"], sample["responded"]))
        advance(1)
    return study


def beside_the_paper(study: Study, *, complete: bool) -> pd.DataFrame:
    tables = {name: table.set_index(table.columns[0]) for name, table in study.tables().items()}
    rows = []
    for table, method, column, printed, expected in FIGURES:
        ours = f"{tables[table].loc[method, column]:.{len(expected.partition('.')[2])}f}"
        verdict = ("ok" if ours == expected else "MISMATCH") if complete else "too few draws"
        prefix = "ESS / n, " if table == "ess-limit" else ""
        quantity = f"{prefix}{method}: {column}"
        rows.append((quantity, ours, printed, expected, verdict))
    return pd.DataFrame(rows, columns=["quantity", "fastew", "paper", "expected", "verdict"])
