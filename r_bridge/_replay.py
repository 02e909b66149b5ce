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
# what fastew must match. docs/study.md explains where the last two differ. Where the paper prints
# none, R computes it, and the last entry is the number of decimals to compare.
FIGURES: list[tuple[str, str, str, str, str | int]] = [
    ("bias", "design", "mean", "0.352", "0.3515"),
    ("bias", "design", "mse", "0.000595", "0.000595"),
    ("bias", "design", "sd", "0.0121", "0.0121"),
    ("variance", "design", "empirical_v", _NOT_PRINTED, 3),
    ("ess", "design", "mean_ess", _NOT_PRINTED, 0),
    ("bias", "linear", "mean", "0.374", "0.3743"),
    ("bias", "linear", "mse", "0.000148", "0.000148"),
    ("bias", "linear", "sd", "0.0121", "0.0121"),
    ("variance", "linear", "empirical_v", "0.437", "0.437"),
    ("variance", "linear", "mean_v_hat", "0.479", "0.479"),
    ("variance", "linear", "coverage", "0.976", "0.973"),
    ("ess", "linear", "mean_ess", _NOT_PRINTED, 0),
    ("bias", "logistic", "mean", "0.369", "0.3690"),
    ("bias", "logistic", "mse", "0.000194", "0.000194"),
    ("bias", "logistic", "sd", "0.0134", "0.0134"),
    ("variance", "logistic", "empirical_v", "0.542", "0.542"),
    ("variance", "logistic", "mean_v_hat", "0.562", "0.563"),
    ("variance", "logistic", "coverage", "0.947", "0.947"),
    ("ess", "logistic", "mean_ess", "1140", "1140"),
    ("bias", "model estimate", "mean", _NOT_PRINTED, 4),
    ("bias", "model estimate", "mse", _NOT_PRINTED, 6),
    ("bias", "model estimate", "sd", _NOT_PRINTED, 4),
    ("variance", "model estimate", "empirical_v", _NOT_PRINTED, 3),
    ("variance", "model estimate", "mean_v_hat", _NOT_PRINTED, 3),
    ("variance", "model estimate", "coverage", _NOT_PRINTED, 3),
    ("bias", "logistic, raked", "mean", _NOT_PRINTED, 4),
    ("bias", "logistic, raked", "mse", _NOT_PRINTED, 6),
    ("bias", "logistic, raked", "sd", _NOT_PRINTED, 4),
    ("variance", "logistic, raked", "empirical_v", _NOT_PRINTED, 3),
    ("variance", "logistic, raked", "mean_v_hat", _NOT_PRINTED, 3),
    ("variance", "logistic, raked", "coverage", _NOT_PRINTED, 3),
    ("ess", "logistic, raked", "mean_ess", _NOT_PRINTED, 0),
    ("ess-limit", "true probabilities", "mean", "0.371", "0.371"),
    ("ess-limit", "true probabilities", "q1", "0.360", "0.360"),
    ("ess-limit", "true probabilities", "q3", "0.385", "0.385"),
    ("ess-limit", "fitted weights", "mean", "0.379", "0.380"),
    ("ess-limit", "fitted weights", "q1", "0.369", "0.369"),
    ("ess-limit", "fitted weights", "q3", "0.393", "0.393"),
    ("ess-limit", "true cell means", "mean", _NOT_PRINTED, 3),
]


def replay(replications: int, advance: Callable[[int], None]) -> tuple[Study, pd.DataFrame]:
    """The study on the first of the published samples, and R's own results for each."""
    shares = {name: np.array(values) for name, values in _births.SHARES.items()}
    drawn = call("published_population", shares, 1_000_000)
    births = _births.as_frame({name: drawn.pop(name) for name in _births.VARIABLES}).assign(**drawn)
    # Ties between units decide the draw, so the scores are multiplied in the published order.
    order = ["city", *_births.VARIABLES[:-1]]
    scores = to_r(_births.product_of({name: _births.SELECTION[name] for name in order}, births))
    study, in_r = Study(births), []
    terms = [(name,) for name in _births.VARIABLES]
    for replication in range(1, replications + 1):
        sample = call("published_sample", scores, replication, 3300)
        study.add(rows := _births.with_design(births, sample["rows"], sample["responded"]))
        in_r.append(
            pd.DataFrame(call("unprinted_figures", rows.astype({"y": float}), study.cells, terms))
        )
        advance(1)
    return study, pd.concat(in_r, ignore_index=True)


def _figures_of_r(results: pd.DataFrame, truth: float) -> dict[tuple[str, str], float]:
    found = {
        ("design", "mean_ess"): results["design_ess"].mean(),
        ("design", "empirical_v"): results["n"].mean() * results["design"].var(),
        ("linear", "mean_ess"): results["linear_ess"].mean(),
        ("logistic, raked", "mean_ess"): results["raked_ess"].mean(),
        ("true cell means", "mean"): results["limit"].mean(),
    }
    for method, name in (("model estimate", "model"), ("logistic, raked", "raked")):
        errors, se = results[name] - truth, (results[f"{name}_v"] / (results["n"] - 1)) ** 0.5
        found[method, "mean"], found[method, "sd"] = results[name].mean(), results[name].std()
        found[method, "mse"] = (errors**2).mean()
        found[method, "mean_v_hat"] = results[f"{name}_v"].mean()
        found[method, "empirical_v"] = results["n"].mean() * results[name].var()
        found[method, "coverage"] = (errors.abs() <= 1.959964 * se).mean()
    return found


def beside_the_paper(study: Study, in_r: pd.DataFrame, *, complete: bool) -> pd.DataFrame:
    tables = {name: table.set_index(table.columns[0]) for name, table in study.tables().items()}
    rows, of_r = [], _figures_of_r(in_r, study.truth)
    for table, method, column, printed, known in FIGURES:
        expected = known if isinstance(known, str) else f"{of_r[method, column]:.{known}f}"
        ours = f"{tables[table].loc[method, column]:.{len(expected.partition('.')[2])}f}"
        verdict = (
            ("ok" if ours == expected else "MISMATCH")
            if complete or not printed
            else "too few draws"
        )
        prefix = "ESS / n, " if table == "ess-limit" else ""
        quantity = f"{prefix}{method}: {column}"
        rows.append((quantity, ours, printed, expected, verdict))
    return pd.DataFrame(rows, columns=["quantity", "fastew", "paper", "expected", "verdict"])
