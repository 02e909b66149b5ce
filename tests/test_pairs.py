"""The options in pairs: each pair gives finite results, or a message that says why not."""

import itertools
import pickle

import duckdb
import numpy as np
import pytest
from support.samples import sample

from fastew import InputError, Population, Replicates, Survey
from fastew._base.errors import collected_warnings

UNITS = sample(900, seed=2)
DATA = sample(320).assign(home=np.arange(320) % 160, d=20.0, f=0.05, old=np.arange(320) % 60 + 18)
DATA = DATA.assign(gappy=DATA["a"].where(DATA.index % 15 > 0))
DATA = DATA.assign(**{f"r{at}": 20 + 10 * np.sin(DATA["home"] * (at + 1.0)) for at in range(6)})
# Each is some of: options of the survey, options of the rake, and what follows it.
OPTIONS = {
    "engine": {},
    "recode": {"survey": {"recode": {"b": {"levels": {1: 1, 2: 2}}}, "where": {"old": "20+"}}},
    "keep": {"survey": {"missing": "keep"}},
    "given replicates": {"survey": {"replicates": Replicates("r?", "fay", rho=0.5)}},
    "small sample": {"survey": {"small_sample": True}},
    "clusters": {"survey": {"cluster": "home", "fpc": "f"}},
    "households": {"rake": {"within": "home"}},
    "bounds": {"rake": {"bounds": (0.2, 3)}},
    "predictions": {"rake": {"model": "y ~ a + b + c"}},
    "number": {"rake": {"on": ["a", "b", "numeric(x)"]}},
    "reference": {},
    "subset": {"then": lambda survey: survey.subset({"old": "30+"})},
    "bootstrap": {"then": lambda survey: survey.with_replicates("bootstrap", count=4, seed=1)},
}
REFUSED = {
    ("engine", "bootstrap"): "needs the records in memory",
    ("given replicates", "clusters"): "one or the other",
    ("given replicates", "bootstrap"): "its own replicate weights",
}


def run(pair):
    chosen = [OPTIONS[name] for name in pair]
    data = DATA.assign(a=DATA["gappy"]) if "keep" in pair else DATA
    data = duckdb.connect().from_df(data) if "engine" in pair else data
    of_survey, of_rake = (
        {key: value for each in chosen for key, value in each.get(part, {}).items()}
        for part in ("survey", "rake")
    )
    targets = Survey(UNITS, weights="d") if "reference" in pair else Population(UNITS, count="d")
    survey = Survey(data, weights="d", **of_survey).rake(targets, **{"on": ["a", "b"]} | of_rake)
    for each in chosen:
        survey = each.get("then", lambda same: same)(survey)
    if "engine" not in pair:
        survey = pickle.loads(pickle.dumps(survey))
    assert "rake on" in survey.summary()
    return survey.tables(["opinion", "z"], banner="wave").frame


@pytest.mark.parametrize("pair", list(itertools.combinations(OPTIONS, 2)), ids=" and ".join)
def test_a_pair(pair):
    with collected_warnings():
        if pair in REFUSED:
            with pytest.raises(InputError, match=REFUSED[pair]):
                run(pair)
            return
        means = run(pair).query("kind != 'median'")
    assert ((means["ci_low"] < means["estimate"]) & (means["estimate"] < means["ci_high"])).all()
