"""A made-up poll as it might be exported, with its census table and its recipe."""

from pathlib import Path

import numpy as np
import pandas as pd

_RECIPE = """\
version = 1
title = "Riverton transport poll (made-up data)"

[sample]
file = "export.csv"
where = { Status = "Complete" }
missing = "impute"
recode.Sex = { from = "Gender", missing = "Prefer not to say" }
recode."Age group" = { from = "Age", levels = ["18-29", "30-44", "45-64", "65+"] }

[population]
file = "census.csv"
count = ["Female", "Male"]
across = "Sex"
where = { "Age group" = ["18-29", "30-44", "45-64", "65+"] }

[[steps]]
step = "rake"
on = ["Sex", "Age group"]
bounds = [0.3, 4]

[tables]
questions = [
    "How satisfied are you with the buses?",
    "How did you travel last week?",
    "Minutes to work",
]
banner = ["Sex", "Age group"]

[output]
data = "weighted.csv"
tables = "tables.xlsx"
report = "report.html"
"""
_CENSUS = """\
Age group,Female,Male
Under 18,"10,210","10,690"
18-29,"8,120","8,430"
30-44,"10,480","10,350"
45-64,"13,020","12,410"
65+,"9,660","7,730"
Total,"51,490","49,610"
"""
_SCALE = [
    "Very dissatisfied",
    "Somewhat dissatisfied",
    "Neither",
    "Somewhat satisfied",
    "Very satisfied",
]


def write_example(folder: Path, size: int = 1200) -> Path:
    """Returns the recipe's path. Older people answered more often, and like the buses more."""
    rng = np.random.default_rng(1)
    age = (18 + 70 * rng.beta(1.6, 1.4, size)).astype(int)
    chances = {"Car": 0.6, "Bus": age / 150, "Bicycle": 0.55 - age / 170, "On foot": 0.5}
    ticks = {mode: rng.random(size) < chance for mode, chance in chances.items()}
    opinion = np.clip(np.round(rng.normal(1 + age / 40, 1.1)), 0, 4).astype(int)
    columns = {
        "Response ID": [f"R{number:05}" for number in range(size)],
        "Status": rng.choice(["Complete", "Partial"], size, p=[0.9, 0.1]),
        "Gender": rng.choice(
            ["Female", "female ", "Male", "Prefer not to say"], size, p=[0.5, 0.08, 0.39, 0.03]
        ),
        "Age": np.where(rng.random(size) < 0.02, "", age.astype(str)),
        "How satisfied are you with the buses?": np.where(
            rng.random(size) < 0.06, "Don't know", np.array(_SCALE)[opinion]
        ),
        "How did you travel last week?": [
            ";".join(mode for mode in ticks if ticks[mode][at]) for at in range(size)
        ],
        "Minutes to work": np.where(
            age > 66, "NA", rng.gamma(3, 9, size).round().astype(int).astype(str)
        ),
        "Usual line": rng.choice([1, 2, 3, 4, 99], size, p=[0.2, 0.35, 0.1, 0.25, 0.1]),
    }
    pd.DataFrame(columns).to_csv(folder / "export.csv", index=False, encoding="utf-8-sig")
    (folder / "census.csv").write_text(_CENSUS, encoding="utf-8")
    (folder / "job.toml").write_text(_RECIPE, encoding="utf-8")
    return folder / "job.toml"
