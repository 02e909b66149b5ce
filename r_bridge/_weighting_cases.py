"""Comparisons of weights from numeric totals, households, absolute bounds and propensities."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from fastew import Survey
from fastew._base.typing import Distance
from r_bridge._cases import ESTIMATE, Case
from r_bridge._comparison import Comparison
from r_bridge._session import call

_WEIGHT_BOUNDS = (30.8, 34.7)  # each holds some weights


def numbers_and_propensities(case: Case, reference: pd.DataFrame) -> Iterator[Comparison]:
    """Districts stand in for households, and who answered is made up."""
    rows = case.sample.assign(answered=1.0 * (case.sample["enroll"].fillna(0) % 4 > 0))
    targets: dict[Any, Any] = {**case.targets(["stype"]), "numeric(api99)": {"total": 3_914_069}}
    totals = np.array([*targets["stype"].values(), 3_914_069.0])
    survey = Survey(rows, weights="pw", cluster="dnum")
    for method in ("linear", "raking"):
        for within in (None, "dnum"):
            yield case.compare(
                f"{method} calibration to a numeric total{', by household' if within else ''}, "
                "weights",
                lambda method=method, within=within: survey.calibrate(
                    targets, method=method, within=within
                ).weights(),
                lambda method=method, within=within: call(
                    "calibrate_numbers", rows, "stype", "api99", totals, method, within
                ),
                ESTIMATE,
            )
    formula = "~ stype + numeric(api99)"
    yield case.compare(
        "response propensity, weights",
        lambda: survey.nonresponse("answered", model=formula).weights(),
        lambda: call("response_weights", rows),
        ESTIMATE,
    )
    yield case.compare(
        "propensity against a reference, weights",
        lambda: Survey(rows).propensity(formula, Survey(reference, weights="pw")).weights(),
        lambda: call("propensity_weights", rows, reference),
        ESTIMATE,
    )


def as_offices_weight(case: Case) -> Iterator[Comparison]:
    """Districts stand in for households. The targets are the totals under some other weights."""
    members = case.sample.groupby("dnum")["dnum"].transform("size")
    rows = case.sample.assign(size=np.where(members > 8, "large", "small"))
    other = rows["pw"] * (0.8 + rows["dnum"] % 5 / 8)
    # R is given each margin as columns, in which a household's members share its 1.
    columns: dict[Any, pd.DataFrame] = {
        "stype": pd.get_dummies(rows["stype"], dtype=float),
        "sch.wide": pd.get_dummies(rows["sch.wide"], dtype=float),
        "households(size)": pd.get_dummies(rows["size"]).div(members, axis=0),
        ("sch.wide", "numeric(api99)"): pd.get_dummies(rows["sch.wide"]).mul(rows["api99"], axis=0),
    }

    def compare(what: str, margin: Any, method: Distance, **options: Any) -> Comparison:
        targets = {each: (other @ columns[each]).to_dict() for each in ("stype", margin)}
        x = pd.concat([columns["stype"], columns[margin]], axis=1, ignore_index=True)
        x = x.iloc[:, :-1] if margin == "sch.wide" else x  # its last level follows from the others
        homes = rows["dnum"].to_numpy() if "within" in options else None
        limits = np.array(options["weight_bounds"]) if "weight_bounds" in options else None
        arguments = x.rename(columns=str), rows["pw"].to_numpy(), (other @ x).to_numpy()
        survey = Survey(rows, weights="pw", cluster="dnum")
        return case.compare(
            f"{method} calibration {what}, weights",
            lambda: survey.calibrate(targets, method=method, **options).weights(),
            lambda: call("calibrate_columns", *arguments, method, homes, limits),
            ESTIMATE,
        )

    methods: list[Distance] = ["linear", "raking"]
    for method in methods:
        yield compare("to persons and households", "households(size)", method, within="dnum")
        yield compare("to totals by domain", ("sch.wide", "numeric(api99)"), method)
        yield compare("within absolute bounds", "sch.wide", method, weight_bounds=_WEIGHT_BOUNDS)
