"""How estimates fare against the truth."""

import pandas as pd


def scores(results: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Bias, spread and coverage, from rows with an estimate's columns and its `truth`."""
    error = results["estimate"] - results["truth"]
    covered = results["truth"].between(results["ci_low"], results["ci_high"])
    groups = results.assign(error=error, square=error**2, covered=covered).groupby(by, sort=False)
    table = groups.agg(
        bias=("error", "mean"),
        rmse=("square", "mean"),
        mean_se=("se", "mean"),
        coverage=("covered", "mean"),
    )
    return table.assign(rmse=table["rmse"] ** 0.5).reset_index()
