"""Comparisons of stages, given replicates, subsets, tests and intervals."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from typing import Any, Literal

import numpy as np

from fastew import Replicates, Survey
from r_bridge import _wrappers as r
from r_bridge._cases import STANDARD_ERROR, Case
from r_bridge._comparison import Comparison
from r_bridge._session import call

_REPLICATES = 12
_R_TYPES: dict[Any, str] = {
    "brr": "BRR",
    "fay": "Fay",
    "jk1": "JK1",
    "sdr": "successive-difference",
    "bootstrap": "bootstrap",
    "other": "other",
}


def two_stages(case: Case) -> Iterator[Comparison]:
    """Every row is a school. Each district is given up to two more, which were not drawn."""
    rows = case.sample.assign(school=range(len(case.sample)), districts=757)
    drawn = rows.groupby("dnum")["school"].transform("size")
    rows["schools"] = drawn + (drawn > 1) * (rows["dnum"].astype(int) % 3)
    stages = replace(
        case, sample=rows, design={"cluster": ["dnum", "school"], "fpc": ["districts", "schools"]}
    )
    yield from stages.with_se(
        "two stages, mean",
        lambda: stages.survey.mean("api00"),
        lambda: r.svymean(stages.in_r, "api00"),
    )
    yield from stages.with_se(
        "two stages, total",
        lambda: stages.survey.total("api00"),
        lambda: call("survey_mean", stages.in_r, "api00", None, True),
    )


def _factors(case: Case) -> dict[str, np.ndarray]:
    """The formulas do not care how replicates were made, so any spread of factors will do."""
    factors = 1 + 0.5 * np.sin(np.arange(len(case.sample) * _REPLICATES) ** 2)
    return {f"r{at}": each for at, each in enumerate(factors.reshape(_REPLICATES, -1))}


def given_replicates(case: Case) -> Iterator[Comparison]:
    columns = {name: case.base * each for name, each in _factors(case).items()}
    rows, targets = case.sample.assign(**columns), case.targets(["stype", "sch.wide"])

    def of_method(method: Any) -> Iterator[Comparison]:
        rho = 0.3 if method == "fay" else None
        scale = np.linspace(0.1, 0.4, _REPLICATES) if method == "other" else None
        given = Replicates(
            list(columns), method, rho=rho, scale=None if scale is None else scale.tolist()
        )
        ours = cache(lambda: Survey(rows, weights="pw", replicates=given))
        theirs = cache(
            lambda: call(
                "given_replicates", rows, "pw", tuple(columns), _R_TYPES[method], rho, scale
            )
        )
        yield case.compare(
            f"given replicates, {method}, se",
            lambda: ours().mean("api00")["se"],
            lambda: r.svymean(theirs(), "api00")["se"],
            STANDARD_ERROR,
        )
        if method == "fay":
            yield case.compare(
                "given replicates, calibrated, se",
                lambda: ours().calibrate(targets).mean("api00")["se"],
                lambda: r.svymean(r.calibrate(theirs(), targets), "api00")["se"],
                STANDARD_ERROR,
            )

    for method in _R_TYPES:
        yield from of_method(method)


def factors_and_zones(case: Case) -> Iterator[Comparison]:
    """A mean would hide replicates on the wrong scale, and a total the wrong half of a zone."""
    factors = _factors(case)
    at = np.arange(len(case.sample))
    rows = case.sample.assign(**factors, zone=at // 10, half=at % 2)

    def both(name: str, given: Replicates, design: Callable[[], r.Design]) -> Iterator[Comparison]:
        ours = cache(lambda: Survey(rows, weights="pw", replicates=given))
        theirs = cache(design)
        yield case.compare(
            f"{name}, se of a mean",
            lambda: ours().mean("api00")["se"],
            lambda: r.svymean(theirs(), "api00")["se"],
            STANDARD_ERROR,
        )
        yield case.compare(
            f"{name}, se of a total",
            lambda: ours().total("api00")["se"],
            lambda: call("survey_mean", theirs(), "api00", None, True)["se"],
            STANDARD_ERROR,
        )

    def of_zones(name: str, per_zone: Literal[1, 2]) -> Iterator[Comparison]:
        return both(
            f"jackknife zones, {name}",
            Replicates.from_zones("zone", "half", per_zone=per_zone),
            lambda: call("zone_replicates", rows, "pw", "zone", "half", per_zone),
        )

    yield from both(
        "replicates as factors",
        Replicates(list(factors), "fay", rho=0.3, factors=True),
        lambda: call("factor_replicates", rows, "pw", tuple(factors)),
    )
    yield from of_zones("one half", 1)
    yield from of_zones("both halves", 2)


def inference(case: Case) -> Iterator[Comparison]:
    yield from case.with_se(
        "mean of a subset",
        lambda: case.survey.subset({"enroll": "400+"}).mean("api00"),
        lambda: call("survey_subset_mean", case.in_r, "api00", "enroll", 400.0),
    )
    yield case.compare(
        "Rao-Scott test",
        lambda: case.survey.chi_square("stype", "sch.wide").iloc[0],
        lambda: call("survey_chisq", case.in_r, ("stype", "sch.wide")),
        STANDARD_ERROR,
    )
    for kind in ("wilson", "beta"):
        yield case.compare(
            f"{kind} interval",
            lambda kind=kind: case.survey.mean("award", interval=kind)[["ci_low", "ci_high"]].iloc[
                0
            ],
            lambda kind=kind: call(f"survey_{kind}_interval", case.in_r, "award"),
            STANDARD_ERROR,
        )
