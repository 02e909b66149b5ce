"""The options of the sweep, and the job that a choice of them makes.

The plain job is a rake on five margins, and one mean. Counties, many groups, many domains and
households are more numerous in a larger sample, so that work which goes by their square shows.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import synthetic

from fastew import Replicates, Survey

MARGINS = {"sex": 2, "age": 7, "school": 5, "origin": 6, "town": 3}
NUMBERS = 3
QUESTIONS = 3
REPLICATES = 10
RATIO_BOUNDS = (0.3, 3)
# What each option sets. Two that set the same thing cannot be paired.
OPTIONS: dict[str, dict[str, Any]] = {
    "bounds": {"bounds": (0.2, 5)},
    "ratio_bounds": {"ratio_bounds": RATIO_BOUNDS},
    "linear": {"method": "linear"},
    "raking": {"method": "raking"},
    "logit": {"method": "logit"},
    "numbers": {"numbers": NUMBERS},
    "soft": {"soft": True},
    "few_groups": {"by": "state"},
    "many_groups": {"by": "district"},
    "within": {"within": "home"},
    "keep": {"missing": "keep"},
    "impute": {"missing": "impute"},
    "drop": {"missing": "drop"},
    "large_margin": {"has_counties": True},
    "strata": {"strata": "stratum"},
    "clusters": {"cluster": "psu"},
    "fpc": {"fpc": "fraction"},
    "small_sample": {"small_sample": True},
    "nonresponse": {"has_nonresponse": True},
    "trim": {"trim": 3},
    "reference": {"has_reference": True},
    "few_domains": {"domains": "region"},
    "many_domains": {"domains": "trade"},
    "book": {"estimate": "book", "domains": None},
    "quantile": {"estimate": "quantile"},
    "glm": {"estimate": "glm", "domains": None},
    "drawn_replicates": {"replicates": "drawn"},
    "given_replicates": {"replicates": "given"},
}


def pairs(names: Sequence[str]) -> Iterator[tuple[str, str]]:
    for first, second in combinations(names, 2):
        if not OPTIONS[first].keys() & OPTIONS[second].keys():
            yield first, second


def settings(names: Sequence[str]) -> dict[str, Any]:
    return {key: value for name in names for key, value in OPTIONS[name].items()}


def replicates(names: Sequence[str]) -> int:
    """What the job's time is divided by."""
    return REPLICATES if "replicates" in settings(names) else 1


@cache
def _sample(size: int) -> pd.DataFrame:
    """Households lie in counties, and counties in districts and in states."""
    rng = np.random.default_rng(6)
    frame = synthetic.people(size, MARGINS, NUMBERS)
    home = frame["home"].to_numpy()
    county = synthetic.skewed(rng, home[-1] + 1, size // 100)[home]
    return frame.assign(
        county=county,
        district=county.codes // 4,
        state=county.codes % 5,
        region=synthetic.skewed(rng, size, 9),
        trade=synthetic.skewed(rng, size, size // 100),
        fraction=0.02,
        responded=(rng.random(home[-1] + 1) < 0.85)[home],
        **synthetic.questions(size, QUESTIONS),
        **synthetic.replicate_weights(frame["base"], REPLICATES),
    )


@cache
def _inputs(
    size: int,
    margins: tuple[str, ...],
    numbers: int,
    by: str | None,
    missing: str | None,
    has_nonresponse: bool,
) -> tuple[pd.DataFrame, pd.DataFrame, synthetic.Targets]:
    """The sample, a reference sample and targets. Those two are of the rows that get a weight."""
    complete = _sample(size)
    frame = synthetic.with_skips(complete, margins, 0.02) if missing else complete
    kept = frame.dropna(subset=list(margins)) if missing == "drop" else frame
    if has_nonresponse:
        kept = kept[kept["responded"]]
        kept = kept.assign(ideal=kept["ideal"] / frame["responded"].mean())
    reference = complete.loc[kept.index, [*MARGINS, "county", "district", "state"]].join(
        kept[["ideal", *(f"x{at}" for at in range(NUMBERS))]]
    )
    return frame, reference, synthetic.targets(kept, margins, numbers, by)


def _estimate(survey: Survey, kind: str | None, domains: str | None) -> object:
    if kind == "book":
        return survey.tables([f"ask{at}a" for at in range(QUESTIONS)], banner=["sex", "region"])
    if kind == "quantile":
        return survey.quantile("y", 0.5, by=domains)
    if kind == "glm":
        return survey.glm("yes ~ region + x0", family="logistic")
    return survey.mean("y", by=domains)


def job(names: Sequence[str], size: int) -> Callable[[], object]:
    """The job with these options on. Its data are made here, outside its time."""
    chosen = settings(names)

    def among(*keys: str) -> dict[str, Any]:
        return {key: chosen[key] for key in keys if key in chosen}

    margins = (*MARGINS, "county") if "has_counties" in chosen else tuple(MARGINS)
    numbers = chosen.get("numbers", 0)
    frame, reference, targets = _inputs(
        size, margins, numbers, chosen.get("by"), chosen.get("missing"), "has_nonresponse" in chosen
    )
    design = among("strata", "cluster", "fpc", "small_sample", "missing")
    if chosen.get("replicates") == "given":
        design["replicates"] = Replicates("rw*", "sdr")
    step = among("bounds", "ratio_bounds", "method", "soft", "by", "within")
    if step.get("method") == "logit":
        step.setdefault("ratio_bounds", RATIO_BOUNDS)
    if "ratio_bounds" in step:
        step.setdefault("method", "raking")
    if "has_reference" in chosen:
        step["on"] = [*margins, *(f"numeric(x{at})" for at in range(numbers))]

    def call() -> object:
        survey = Survey(frame, weights="base", **design)
        if "has_nonresponse" in chosen:
            survey = survey.nonresponse("responded", by="region")
        wanted = Survey(reference, weights="ideal") if "has_reference" in chosen else targets
        survey = (survey.calibrate if "method" in step else survey.rake)(wanted, **step)
        if "trim" in chosen:
            survey = survey.trim(upper=chosen["trim"])
        if chosen.get("replicates") == "drawn":
            survey = survey.with_replicates("bootstrap", count=REPLICATES, seed=1)
        return _estimate(survey, chosen.get("estimate"), chosen.get("domains"))

    return call
