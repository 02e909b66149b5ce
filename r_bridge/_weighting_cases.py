"""Comparisons of weights from numeric totals, households and propensities."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from fastew import Survey
from r_bridge._cases import ESTIMATE, Case
from r_bridge._comparison import Comparison
from r_bridge._session import call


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
