"""The table of comparisons on the fixtures. It drives the tests, the command and the docs."""

import json
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fastew import Survey
from r_bridge import _cases as cases
from r_bridge import _design_cases, _figure_cases, _weighting_cases
from r_bridge import _wrappers as r
from r_bridge._cases import STANDARD_ERROR, Case
from r_bridge._comparison import Comparison
from r_bridge._handover import to_svydesign
from r_bridge._session import call, versions

FIXTURES = Path(__file__).with_name("fixtures")
RECORDING = FIXTURES / "recorded.json"
_BIRTH_VARIABLES = ["mar", "ethn", "edu", "age", "city"]


def fixture(name: str, sample: str, cells: str, **design: Any) -> Case:
    population = pd.read_csv(FIXTURES / f"{cells}-cells.csv.gz")
    rows = pd.read_csv(FIXTURES / f"{sample}.csv.gz")
    labels = {column: "category" for column in population if column != "n"}
    return Case(name, rows.astype(labels), population, design)


@cache
def comparisons() -> list[Comparison]:
    return [*_models(), *_designs(), *_figures(), *_lonely_psus(), *_pooled()]


def _models() -> Iterator[Comparison]:
    def both_families(
        case: Case, terms: str, y: str, z: str, on: list[Any]
    ) -> Iterator[Comparison]:
        yield from cases.model(case, f"{y} ~ {terms}", "logistic", z, case.targets(on))
        yield from cases.model(case, f"{z} ~ {terms}", "linear", z, None)

    def hard(name: str, sample: str = "hard", **design: str) -> Case:
        return fixture(name, sample, "hard", **design)

    schools = fixture("schools", "apistrat", "api")
    yield from both_families(schools, "stype", "award", "api00", ["stype", "sch.wide"])
    nhanes = fixture("nhanes", "nhanes", "nhanes", weights="WTMEC2YR")
    nhanes = Case("nhanes", nhanes.sample.dropna(), nhanes.cells, nhanes.design)
    on: list[Any] = ["race", "agecat", "RIAGENDR"]
    yield from cases.model(
        nhanes, f"HI_CHOL ~ {' + '.join(on)}", "logistic", "HI_CHOL", nhanes.targets(on)
    )
    births = fixture("paper's design", "births", "births")
    yield from both_families(
        births, " + ".join(_BIRTH_VARIABLES), "y", "y_continuous", _BIRTH_VARIABLES
    )
    on = ["a", "b", "area"]
    yield from both_families(hard("sparse cells", "sparse"), "a + b + area", "y", "z", on)
    yield from both_families(hard("interactions"), "a * b + area", "y", "z", [("a", "b"), "area"])
    yield from both_families(
        hard("unequal base weights", weights="d"), "a + b + area", "y", "z", on
    )
    yield from both_families(hard("negative weights", "skewed"), "a + b + area", "y", "z", on)
    yield from both_families(hard("aliasing"), "a + copy + b", "y", "z", ["a", "b"])
    separated = hard("separation", "separated")
    yield from cases.model(
        separated, "y ~ a + b + area", "logistic", "z", separated.targets(on), separated=True
    )


def _designs() -> Iterator[Comparison]:
    designs = {
        "apistrat": {"strata": "stype", "fpc": "fpc"},
        "apiclus1": {"cluster": "dnum", "fpc": "fpc"},
        "apiclus2": {"cluster": "dnum"},
    }
    limits = {"apistrat": (0.9963, 1.0077), "apiclus1": (0.85, 1.8), "apiclus2": (0.6, 1.62)}
    for name, design in designs.items():
        case, on = fixture(name, name, "api", weights="pw", **design), ["stype", "sch.wide"]
        yield from cases.statistics(case, "api00", "enroll", "award", "sch.wide", "stype")
        yield from _quantiles(case)
        yield from cases.raking(case, case.targets(on), "api00")
        yield from cases.calibration(case, on, "api00", limits[name])
        yield from _replicates(case, on)
        if name == "apiclus2":
            yield from _design_cases.two_stages(case)
        else:
            yield from _design_cases.inference(case)
        if name == "apiclus1":
            yield from _weighting_cases.numbers_and_propensities(
                case, fixture("", "apistrat", "api").sample
            )
            yield from _weighting_cases.as_offices_weight(case)
        if name == "apistrat":
            yield from _design_cases.given_replicates(case)
            yield from _design_cases.factors_and_zones(case)
    case = fixture(
        "nhanes", "nhanes", "nhanes", weights="WTMEC2YR", strata="SDMVSTRA", cluster="SDMVPSU"
    )
    case.sample["psu"] = case.sample["SDMVPSU"]
    on = ["race", "agecat"]
    yield from cases.statistics(case, "HI_CHOL", "psu", "HI_CHOL", "race", "agecat")
    yield from cases.raking(case, case.targets(on), "psu")
    yield from cases.calibration(case, on, "HI_CHOL", (0.9, 1.127))


def _figures() -> Iterator[Comparison]:
    for name, design in (("apistrat", {"strata": "stype"}), ("apiclus1", {"cluster": "dnum"})):
        case = fixture(name, name, "api", weights="pw", fpc="fpc", **design)
        yield from _figure_cases.contrasts(case, case.targets(["stype", "sch.wide"]))
        yield from _figure_cases.regressions(case, "enroll", "award", "stype")
        yield from _figure_cases.imputations(case)
    # With unequal weights no quantile falls between two records, where laeken takes the later.
    case = fixture("unequal base weights", "hard", "hard", weights="d")
    yield from _figure_cases.inequality(case, "z ** 3", "a")


def _quantiles(case: Case) -> Iterator[Comparison]:
    q = np.array([0.25, 0.5, 0.75])
    yield from case.with_se(
        "quartiles",
        lambda: case.survey.quantile("api00", q.tolist()),
        lambda: call("survey_quantile", case.in_r, "api00", q),
    )


def _replicates(case: Case, on: list[str]) -> Iterator[Comparison]:
    targets = case.targets(on)
    raked = cache(lambda: case.survey.rake(targets).with_replicates("jackknife"))
    yield case.compare(
        "jackknife se after linear calibration",
        lambda: case.survey.calibrate(targets).with_replicates("jackknife").mean("api00")["se"],
        lambda: r.svymean(r.calibrate(call("jackknife", case.in_r), targets), "api00")["se"],
        STANDARD_ERROR,
    )
    yield case.compare(
        "exported replicates in svrepdesign, se",
        lambda: raked().mean("api00")["se"],
        lambda: r.svymean(to_svydesign(raked()), "api00")["se"],
        STANDARD_ERROR,
    )


def _lonely_psus() -> Iterator[Comparison]:
    design: dict[str, Any] = {"weights": "WTMEC2YR", "strata": "SDMVSTRA", "cluster": "SDMVPSU"}
    whole = fixture("", "nhanes", "nhanes")
    rows = whole.sample.query("SDMVSTRA > 76 or SDMVPSU == 1")
    case = Case("nhanes", rows, whole.cells, design)
    for option in ("adjust", "average", "certainty", "remove"):
        yield case.compare(
            f"lonely PSUs, {option}, se",
            lambda option=option: Survey(rows, lonely_psu=option, **design).mean("HI_CHOL")["se"],
            lambda option=option: call("survey_mean", case.in_r, "HI_CHOL", None, False, option)[
                "se"
            ],
            STANDARD_ERROR,
        )


def _pooled() -> Iterator[Comparison]:
    case = fixture("areas", "hard", "hard")
    yield from cases.pooled(case, "logistic", "y")
    yield from cases.pooled(case, "linear", "z")


def recording() -> dict[str, Any]:
    """R's `versions`, and its `values` by quantity."""
    return json.loads(RECORDING.read_text(encoding="utf-8"))


def record() -> None:
    found = (pair for each in comparisons() for pair in each.record().items())
    lines = [f"{json.dumps(name)}: {json.dumps(values)}" for name, values in found]
    values = ",\n".join(lines).replace("NaN", "null")
    RECORDING.write_text(
        f'{{"versions": "{versions()}", "values": {{\n{values}\n}}}}\n', encoding="utf-8"
    )
