"""Bad input gets a message that says what is wrong, where, and how to mend it."""

import sys

import numpy as np
import pytest
from support.samples import FORMULA, cells, chain, population, sample

from fastew import FastewError, InputError, Population, Survey
from fastew._models.formula import parse

DATA, TARGETS = sample(), population()
PLAIN = Survey(DATA)


def changed(column, value, rows=(2, 5)):
    return DATA.assign(**{column: DATA[column].mask(DATA.index.isin(rows), value)})


def counts(value):
    return Population(cells().assign(n=lambda t: t["n"].mask(t.index == 3, value)), count="n")


ERRORS = {
    r"'a' has no respondents \(0 rows\) in 'z'.*Merge.*\(1 \| a\)": lambda: chain(
        DATA[DATA["a"] != "z"]
    ),
    r"'a:b' has no respondents.*\('z', 2\)": lambda: chain(
        DATA.query("a != 'z' or b == 1"), formula="y ~ a * b"
    ),
    r"(?s)'a' has levels that the targets lack, in 2 rows: 'w'.*missing=\"drop\"": lambda: chain(
        changed("a", "w")
    ),
    r"'c' is missing in 2 rows. Fill": lambda: chain(changed("c", None)),
    r"'y' is missing in 2 rows": lambda: chain(changed("y", np.nan)),
    r"'y' is constant: it is 1.0 in all 400 rows": lambda: chain(DATA.assign(y=1)),
    r"'y' is constant: it is 'no'": lambda: chain(DATA.assign(y="no")),
    r"'y'.*2 rows \(first: row 3 has 2, row 6 has 2\).*between 0 and 1": lambda: chain(
        changed("y", 2)
    ),
    r"'opinion' has 3 labels": lambda: chain(DATA, formula="opinion ~ a"),
    r"'d'.*2 rows \(first: row 3 has -1": lambda: Survey(changed("d", -1), weights="d"),
    r"'d'.*row 3 has inf": lambda: Survey(changed("d", np.inf), weights="d"),
    r"'d'.*row 3 has nan": lambda: Survey(changed("d", np.nan), weights="d"),
    r"'a' should hold numbers": lambda: Survey(DATA, weights="a"),
    r"'n' of the population.*row 4 has -5": lambda: counts(-5),
    r"'n' of the population.*row 4 has nan": lambda: counts(np.nan),
    r"'a' of the population is missing in 8 rows": lambda: chain(
        DATA, Population(cells().replace({"x": None}), count="n")
    ),
    r"'z'.*row 3 has inf": lambda: Survey(changed("z", np.inf)).mean("z"),
    r"'z' is missing in every": lambda: Survey(DATA.assign(z=np.nan)).mean("z"),
    r"no column 'wav'; nearest: 'wave'": lambda: PLAIN.mean("wav"),
    r"population has no column 'wave'": lambda: PLAIN.rake(TARGETS, on="wave"),
    r"sample is empty": lambda: Survey(DATA[:0]),
    r"duplicate header: 'a'": lambda: Survey(DATA[["a", "b", "a"]]),
    r"Name a column of the sample; got a Series": lambda: Survey(DATA, weights=DATA["d"]),
    r"Name a column of the sample; got a list": lambda: Survey(DATA, weights=["a", "b"]),
    r"not a list": lambda: Survey([1, 2]),
    r"'x' has 400 distinct values.*bin it": lambda: chain(DATA, formula="y ~ a + x"),
    r"'id' has 400 distinct values.*bin it": lambda: chain(
        DATA.assign(id=range(400)), formula="y ~ id"
    ),
    r"'z' has 400 distinct values.*bin it": lambda: PLAIN.rake({"z": {1: 1}}),
    r"needs a response": lambda: PLAIN.equivalent("~ a", TARGETS),
    r"no response. Put one": lambda: PLAIN.equivalent("~ a", TARGETS, family="linear").model.coef,
    r"family must be one of": lambda: PLAIN.equivalent(FORMULA, TARGETS, family="probit"),
    r"sd applies to pooled": lambda: PLAIN.equivalent(FORMULA, TARGETS, sd=1),
    r"missing must be one of": lambda: Survey(DATA, missing="ignore"),
    r"Say which margins": lambda: PLAIN.rake(TARGETS),
    r"fastew.Population\(table": lambda: PLAIN.rake(cells(), on="a"),
    r"targets of 'b' must be finite.*2": lambda: PLAIN.rake({"b": {1: 5, 2: -1}}),
    r"total must be a finite number above 0": lambda: PLAIN.rake(TARGETS, on="a", total=0),
    r"multiples of the mean weight": lambda: PLAIN.rake(TARGETS, on="a", bounds=(2, 9)),
    r"needs both ratio_bounds": lambda: PLAIN.calibrate(TARGETS, on="a", method="logit"),
    r"trim needs lower": PLAIN.trim,
    r"straight after equivalent": lambda: chain(DATA).weights("raw"),
    r"no model": lambda: PLAIN.model,
    r"already has a column 'd'": lambda: PLAIN.attach("d"),
    r"confidence must be between": lambda: PLAIN.mean("z", confidence=95),
    r"for proportions": lambda: PLAIN.mean("z", interval="logit"),
    r"q must be a share": lambda: PLAIN.quantile("z", 50),
    r"'opinion' holds labels": lambda: PLAIN.ratio("opinion", "z"),
    r"must be 1/0, true/false or yes/no": lambda: PLAIN.nonresponse("wave", by="a"),
    r"design column 'psu' is missing in 2 rows": lambda: Survey(
        changed("psu", np.nan), cluster="psu"
    ),
    r"fpc 'd' varies in the stratum 0": lambda: Survey(DATA, strata="stratum", fpc="d"),
    r"fpc 'f' is below the number": lambda: Survey(DATA.assign(f=50), fpc="f"),
    r"'stratum', the stratum 9 has only one PSU.*'adjust'": lambda: Survey(
        changed("stratum", 9, [1]), strata="stratum"
    ).mean("z"),
    r"over the limit of 20,000": lambda: PLAIN.replicates("bootstrap", count=10**6),
    r"over the limit of 500,000,000": lambda: Survey(sample(60_000)).replicates(
        "bootstrap", count=10_000
    ),
    r"one replicate for each of the 400 PSUs": lambda: PLAIN.replicates("jackknife", count=9),
    r"limit of 1,000 terms": lambda: parse(f"y ~ ({' + '.join(f'v{i}' for i in range(40))})**40"),
    r"nests more than": lambda: parse("y ~ " + "(" * 5000),
    r"Only intercepts can be pooled": lambda: parse("y ~ (a | b)"),
    r"keep their intercept": lambda: chain(DATA, formula="y ~ a - 1"),
}


@pytest.mark.parametrize("message", ERRORS)
def test_message(message):
    with pytest.raises(InputError, match=message) as error:
        ERRORS[message]()
    assert isinstance(error.value, ValueError)
    assert isinstance(error.value, FastewError)


@pytest.mark.parametrize(
    ("module", "name", "extra"),
    [("pyreadstat", "poll.sav", "spss"), ("python_calamine", "poll.xlsx", "excel")],
)
def test_a_missing_extra_gives_the_install_command(module, name, extra, monkeypatch, tmp_path):
    Survey(sample()).write(tmp_path / name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(FastewError, match=rf"pip install 'fastew\[{extra}\]'"):
        Survey(tmp_path / name)
