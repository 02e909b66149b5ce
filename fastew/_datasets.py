"""Example data."""

from pathlib import Path

import pandas as pd


def schools() -> tuple[pd.DataFrame, pd.DataFrame]:
    """A stratified sample of 200 California schools, and all 6,194 that it was drawn from.

    Columns: `stype` (elementary, middle or high), `meals` (students with subsidised meals),
    `sch.wide` (met its growth target), `awards` and the score `api00`. The sample also has the
    previous score `api99`, the design weight `pw` and the stratum size `fpc`. The data are the
    California Department of Education's, by way of R's `survey` package.

    Examples:
        >>> sample, census = fastew.schools()
        >>> len(sample), len(census)
        (200, 6194)
    """
    folder = Path(__file__).with_name("_data")
    return pd.read_csv(folder / "apistrat.csv"), pd.read_csv(folder / "apipop.csv")
