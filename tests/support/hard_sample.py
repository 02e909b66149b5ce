"""A small sample with all that makes an estimate awkward, and the targets that it is weighted to.

The place "isle" lies in one PSU, and "void" has no value of `z`. The last stratum has one PSU, only
two records are `rare`, and one faith is called "None".
"""

import itertools

import numpy as np
import pandas as pd

SIZE = 156
TOTAL = 3000.0
LEVELS = {
    "place": ["east", "isle", "void", "west"],
    "faith": ["Church", "None", "Other"],
    "sex": ["f", "m"],
}


def _sample():
    rng = np.random.default_rng(3)
    row = np.arange(SIZE)
    psu = row // 12
    place = rng.choice(["east", "void", "west"], SIZE, p=[0.4, 0.2, 0.4])
    place[psu == 1] = "isle"
    x = rng.gamma(4, size=SIZE).round(3)
    z = (10 + x + rng.normal(size=13)[psu] + rng.normal(size=SIZE)).round(3)
    columns = {
        "stratum": psu // 4,
        "psu": psu,
        "home": row // 2,
        "d": rng.choice([12.0, 16.0, 20.0, 28.0], SIZE // 2).repeat(2),
        "place": place,
        "faith": rng.choice(LEVELS["faith"], SIZE),
        "sex": rng.choice(LEVELS["sex"], SIZE),
        "vote": rng.choice(["left", "right"], SIZE),
        "skipped": np.where(row % 11 == 0, None, rng.choice(["own", "rent"], SIZE)),
        "x": x,
        "y": rng.integers(2, size=SIZE),
        "z": np.where(place == "void", np.nan, z),
        "rare": 1 * np.isin(row, np.flatnonzero(place == "east")[[3, 30]]),
    }
    return pd.DataFrame(columns)


def cells(places=(0.36, 0.08, 0.2, 0.36), faiths=(0.3, 0.36, 0.34), sexes=(0.52, 0.48)):
    """A population in which the variables have these shares, and are independent."""
    table = pd.DataFrame(itertools.product(*LEVELS.values()), columns=list(LEVELS))
    return table.assign(n=TOTAL * np.einsum("i,j,k->ijk", places, faiths, sexes).ravel())


DATA = _sample()
NEAR = cells()
FAR = cells(places=(0.6, 0.08, 0.2, 0.12), faiths=(0.6, 0.32, 0.08))  # which takes negative weights
AREAS = {
    "hill": cells(faiths=(0.34, 0.32, 0.34), sexes=(0.48, 0.52)),
    "port": cells(faiths=(0.28, 0.4, 0.32)),
}
