"""fastew and its peers on the same frames. Each must reach the same margins and weights."""

from functools import partial

import contenders as c
import numpy as np
import pytest
import workloads as w

from fastew import Population, Survey

M = 1_000_000
# For each case, its data and then each contender with its number of rounds.
CASES = {
    "job, 10M, categorical": (
        partial(w.births, 10 * M),
        {
            "fastew": (c.fastew_job, 40),
            "floor": (c.floor, 40),
            "pandas pipeline": (c.pandas_pipeline, 5),
            "rimpy, rake alone": (c.rimpy_rake, 3),
            "glum, fit alone": (c.glum_fit, 1),
            "svy, rake alone": (c.svy_rake, 1),
        },
    ),
    "rake with predictions, 10M": (
        partial(w.births, 10 * M),
        {"fastew": (c.fastew_predictions, 40)},
    ),
    "job, 10M, two recodes": (partial(w.births, 10 * M), {"fastew": (c.fastew_recoded, 40)}),
    "job, 10M, clustered": (
        partial(w.clustered_births, 10 * M),
        {"fastew": (c.fastew_clustered, 40)},
    ),
    **{
        f"job, 10M, {kind}": (
            partial(w.births, 10 * M, kind),
            {
                "fastew": (c.fastew_job, 30),
                "pandas pipeline": (c.pandas_pipeline, 3),
                "rimpy, rake alone": (c.rimpy_rake, 2),
            },
        )
        for kind in ("int64", "string")
    },
    "job, 100M": (partial(w.births, 100 * M), {"fastew": (c.fastew_job, 7)}),
    "job, 1M": (
        partial(w.births, M),
        {
            "fastew": (c.fastew_job, 100),
            "weightipy, rake alone": (c.weightipy_rake, 5),
            "R": (c.r_job, 1),
        },
    ),
    "job, 3,000": (partial(w.births, 3000), {"fastew": (c.fastew_job, 200), "R": (c.r_job, 9)}),
    "rake, 1M, 12 variables": (
        w.twelve_variables,
        {"fastew": (c.fastew_rake, 9), "rimpy, rake alone": (c.rimpy_rake, 5)},
    ),
    "job, 5M, 500,000 cells": (
        w.many_cells,
        {"fastew": (c.fastew_job, 5), "glum, fit alone": (c.glum_fit, 2)},
    ),
    "200 bootstrap rakes, 100,000": (
        partial(w.births, 100_000),
        {"fastew": (c.fastew_bootstrap, 9), "R": (c.r_bootstrap, 1)},
    ),
    "multilevel, 60,000": (
        w.states,
        {
            "fastew": (c.fastew_pooled, 5),
            "glmer": (c.glmer, 1),
            "glmer on counts": (c.glmer_on_counts, 1),
        },
    ),
}


def gap(found, expected):
    return float(np.abs(found - expected).max() / np.abs(expected).max())


def margin_error(work, weights):
    errors = []
    for name, levels in work.margins.items():
        totals = work.records[[name]].assign(w=weights).groupby(name)["w"].sum()[list(levels)]
        targets = np.array(list(levels.values()))
        errors.append(np.abs(totals / totals.sum() / (targets / targets.sum()) - 1).max())
    return max(errors)


@pytest.mark.parametrize(
    ("case", "name"), [(case, name) for case in CASES for name in CASES[case][1]]
)
def test_speed(case, name, measure):
    load, contenders = CASES[case]
    work, (prepare, rounds) = load(), contenders[name]
    result, figures = measure(case, name, prepare(work), rounds)
    figures["records"] = len(work.records)
    if prepare is c.floor:
        assert len(result) == len(work.records)
    elif prepare is c.glum_fit:
        model = (
            Survey(work.records).equivalent(work.formula, Population(work.cells, count="n")).model
        )
        figures["gap"] = gap(result, model.coef.to_numpy())
        assert figures["gap"] < 1e-3
    elif case.startswith("multilevel"):
        figures["gap"] = gap(result, c.fastew_pooled(work)())
        assert figures["gap"] < 1e-3
    else:
        figures["margin_error"] = margin_error(work, result)
        assert figures["margin_error"] < (1e-9 if name == "fastew" else 1e-4)
        if name != "fastew" and "bootstrap" not in case:  # whose draws differ
            ours = (c.fastew_rake if "rake alone" in name else c.fastew_job)(work)()
            figures["gap"] = gap(result / result.mean(), ours / ours.mean())
            assert figures["gap"] < 1e-4
