"""Every figure, base and letter of a book, against a twin that works one figure at a time."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from fastew import Survey

SIZE, RNG = 900, np.random.default_rng(11)
SCALE = ["Strongly agree", "Somewhat agree", "Somewhat disagree", "Strongly disagree"]
TARGETS = {"sex": {"F": 5200, "M": 4800}, "age": {"old": 3000, "mid": 3500, "young": 3500}}
BANNER = ["sex", "region"]


def drawn(labels, chances, blank=0.0):
    found = RNG.choice(np.array(labels, object), SIZE, p=chances)
    return np.where(RNG.random(SIZE) < blank, None, found)


DATA = pd.DataFrame(
    {
        "sex": drawn(["F", "M"], [0.6, 0.4]),
        "age": drawn(["old", "mid", "young"], [0.45, 0.35, 0.2]),
        "region": drawn(["E", "N", "S", "W", "X"], [0.3, 0.3, 0.22, 0.15, 0.03], 0.02),
        "agrees": drawn([*SCALE, "Don't know"], [0.3, 0.25, 0.2, 0.15, 0.1], 0.05),
        "psu": np.arange(SIZE) // 10,
        "d": RNG.lognormal(0, 0.4, SIZE),
    }
)
LEAN = DATA["region"].map({"E": 0.0, "N": 0.45, "S": 0.8, "W": 1.0}).fillna(0.5).to_numpy()
SHARED = RNG.normal(size=SIZE // 10)[DATA["psu"]]
DATA["agrees"] = DATA["agrees"].mask(RNG.random(SIZE) < 0.3 * LEAN, SCALE[0])
DATA["rare"] = np.where(RNG.random(SIZE) < 0.01 + 0.06 * LEAN, "Yes", "No")
DATA["spend"] = np.where(
    RNG.random(SIZE) < 0.1, np.nan, 20 + LEAN + SHARED + RNG.gamma(3, size=SIZE)
)
for pet, chance in (("Cat", 0.3), ("Dog", 0.5)):
    DATA[f"Pets - {pet}"] = np.where(
        RNG.random(SIZE) < chance + 0.2 * LEAN + 0.2 * SHARED, pet, None
    )


def lines():
    """Each line's question, label and value for each record, which is NaN outside its base."""

    def share(name, *chosen):
        return DATA[name].isin(chosen).where(DATA[name].notna()).astype(float)

    yield from (("agrees", each, share("agrees", each)) for each in [*SCALE, "Don't know"])
    yield "agrees", "Top 2", share("agrees", *SCALE[:2])
    yield "agrees", "Bottom 2", share("agrees", *SCALE[2:])
    yield "agrees", "Mean (1 to 4)", DATA["agrees"].map(dict(zip(SCALE, (4, 3, 2, 1), strict=True)))
    yield from (("rare", each, share("rare", each)) for each in ("Yes", "No"))
    ticks = DATA.filter(like="Pets").notna()
    for pet in ("Cat", "Dog"):
        yield "Pets", pet, ticks[f"Pets - {pet}"].where(ticks.any(axis=1)).astype(float)
    yield "spend", "Mean", DATA["spend"]


class Figure:
    """A domain's mean after a rake, with its influences totalled by PSU."""

    def __init__(self, values, inside, weights, psu):
        inside = (inside & values.notna()).to_numpy()
        own, y = weights * inside, values.fillna(0).to_numpy(float)
        self.n, self.kish, self.psus = (
            inside.sum(),
            own.sum() ** 2 / (own**2).sum(),
            psu[inside].nunique(),
        )
        self.estimate = own @ y / own.sum()
        scores = inside * (y - self.estimate) / own.sum()
        x = pd.get_dummies(DATA[list(TARGETS)]).to_numpy(float)
        fitted = x @ np.linalg.lstsq((x.T * weights) @ x, (x.T * weights) @ scores, rcond=1e-10)[0]
        self.totals = np.bincount(psu, weights * (scores - fitted))
        self.variance, self.unclustered = variance_of(self.totals), ((weights * scores) ** 2).sum()
        if values.name == "spend":  # a number is measured against a simple sample of Kish's size
            self.unclustered = np.average((y - self.estimate) ** 2, weights=own) / self.kish


def variance_of(totals):
    return len(totals) * totals.var(ddof=1)


def p_value(one, other, is_share, is_clustered):
    variance, freedom = variance_of(one.totals - other.totals), np.inf
    if is_share:
        pooled = np.average([one.estimate, other.estimate], weights=[one.kish, other.kish])
        simple = one.unclustered + other.unclustered
        if min(pooled, 1 - pooled) * min(one.kish, other.kish) >= 15:
            simple = sum(each.estimate * (1 - each.estimate) / each.kish for each in (one, other))
        effect = max(variance * (1 - 1 / SIZE) / simple, 1)
        variance = pooled * (1 - pooled) * (1 / one.kish + 1 / other.kish) * effect
        if is_clustered:
            parts = [each.kish**-2 / min(each.kish - 1, each.psus - 1) for each in (one, other)]
            freedom = min((1 / one.kish + 1 / other.kish) ** 2 / sum(parts), SIZE // 10 - 1)
    return 2 * stats.t.sf(abs(one.estimate - other.estimate) / variance**0.5, freedom)


def interval(figure, is_share, z):
    p, se = figure.estimate, figure.variance**0.5
    if not is_share:
        return p - z * se, p + z * se
    size = p * (1 - p) / se**2 if 1e-9 < p < 1 - 1e-9 else figure.kish
    return sorted(np.roots([1 + z**2 / size, -2 * p - z**2 / size, p**2]))


def effective_bases(figures, is_clustered):
    """The lines of one base share the clusters' effect, which the shares among them show."""
    found = {}
    for (question, label, column), figure in figures.items():
        alone = question == "Pets" or label.startswith("Mean")
        peers = [
            each
            for (q, own, c), each in figures.items()
            if (q, c) == (question, column)
            and (own == label if alone else not own.startswith("Mean"))
        ]
        simple = sum(each.unclustered for each in peers)
        effect = sum(each.variance for each in peers) / simple if simple > 1e-20 else 1
        found[question, label, column] = figure.kish / (max(effect, 1) if is_clustered else 1)
    return found


@pytest.mark.parametrize("adjust", [None, "bonferroni", "holm"])
@pytest.mark.parametrize("is_clustered", [False, True])
@pytest.mark.parametrize("rows", ["records", "cells"])
def test_a_book(rows, is_clustered, adjust, force):
    force(chain="cells", rows=rows)
    survey = Survey(DATA, weights="d", cluster="psu" if is_clustered else None).rake(TARGETS)
    tables = survey.tables(
        ["agrees", "rare", "Pets", "spend"], banner=BANNER, confidence=0.9, adjust=adjust
    )
    weights, psu = survey.weights(), DATA["psu"] if is_clustered else pd.Series(DATA.index)
    columns = {("Total", "Total"): DATA["d"] > 0}
    columns |= {(b, x): DATA[b] == x for b in BANNER for x in sorted(DATA[b].dropna().unique())}
    names = dict(zip(list(columns)[1:], "ABCDEFG", strict=True))
    figures = {
        (question, label, column): Figure(values, inside, weights, psu)
        for question, label, values in lines()
        for column, inside in columns.items()
    }
    bases, letters = effective_bases(figures, is_clustered), dict.fromkeys(figures, "")
    for (question, label, _), banner in itertools.product(lines(), BANNER):
        keys = [(question, label, column) for column in columns if column[0] == banner]
        pairs = itertools.combinations([key for key in keys if bases[key] >= 30], 2)
        is_share = not label.startswith("Mean")
        tests = sorted(
            (p_value(figures[a], figures[b], is_share, is_clustered), a, b) for a, b in pairs
        )
        for rank, (p, *pair) in enumerate(tests):
            if p >= 0.1 / {None: 1, "bonferroni": len(tests), "holm": len(tests) - rank}[adjust]:
                break
            lower, higher = sorted(pair, key=lambda key: figures[key].estimate)
            letters[higher] = "".join(sorted(letters[higher] + names[lower[2]]))

    frame = tables.frame[tables.frame["kind"] != "median"]
    assert tables.letters == names
    assert [(r.question, r.level, (r.banner, r.column)) for r in frame.itertuples()] == list(
        figures
    )
    assert frame["letters"].tolist() == list(letters.values())
    assert sum(map(len, letters.values())) > 12
    for row, (key, figure) in zip(frame.itertuples(), figures.items(), strict=True):
        ends = interval(figure, row.kind != "mean", stats.norm.ppf(0.95))
        expected = [figure.estimate, figure.variance**0.5, *ends, figure.n, bases[key]]
        found = [row.estimate, row.se, row.ci_low, row.ci_high, row.n, row.ess]
        assert found == pytest.approx(expected, rel=1e-7, abs=1e-8), key
        assert row.small_base == (bases[key] < 30)
    medians = tables.frame.query("kind == 'median'")
    for row, inside in zip(medians.itertuples(), columns.values(), strict=True):
        own = DATA.assign(w=weights)[inside].dropna(subset="spend").sort_values("spend")
        assert row.estimate == own["spend"][own["w"].cumsum() >= own["w"].sum() / 2].iloc[0]
        assert (row.n, row.letters) == (len(own), "")
