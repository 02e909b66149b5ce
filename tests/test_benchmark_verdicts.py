"""The rules by which `make bench-against` and `make bench-sweep` judge, on made-up figures."""

import math
import runpy
from pathlib import Path

import numpy as np
import pytest

RULES = runpy.run_path(str(Path(__file__).parents[1] / "benchmarks" / "verdicts.py"))
Cost = RULES["Cost"]
PLAIN = [Cost(10_000, 0.01, 1_000), Cost(80_000, 0.04, 8_000)]


@pytest.mark.parametrize(
    ("ours", "theirs", "expected"),
    [
        ([1, 2, 4], [1, 2, 4], 0),
        ([1, 2, -4], [1, 3, -4], 0.25),
        ([[1e9, 1], [1e9, 2]], [[1e9, 1], [1e9, 1]], 0.5),
        ([0, 0], [0, 0], 0),
        ([math.nan, math.inf, 1], [math.nan, math.inf, 2], 0.5),
        ([math.nan, 1], [0, 1], math.inf),
        ([math.inf], [-math.inf], math.inf),
        ([1], [1, 1], math.inf),
    ],
)
def test_the_gap_is_relative_to_each_column(ours, theirs, expected):
    ours = np.array(ours, float)
    theirs = np.array(theirs, float)
    assert RULES["gap"](ours, theirs) == RULES["gap"](theirs, ours) == expected


@pytest.mark.parametrize(
    ("ours", "theirs", "expected"),
    [(1.5, 1, True), (1.1, 1, False), (0.5, 1, False), (0.004, 0.002, False)],
)
def test_noise_does_not_count_as_slower(ours, theirs, expected):
    assert RULES["is_slower"](ours, theirs) == expected


@pytest.mark.parametrize(
    ("costs", "expected"),
    [
        (PLAIN, []),
        ([Cost(10_000, 0.04), Cost(80_000, 0.39)], []),
        ([Cost(10_000, 0.11), Cost(80_000, 0.2)], ["slow"]),
        ([Cost(10_000, 0.09), Cost(80_000, 0.41)], ["slow"]),
        ([Cost(10_000, 0.01), Cost(80_000, 0.3)], ["time outgrows input"]),
        ([Cost(10_000, 0.01, 11_000), Cost(80_000, 0.04, 20_000)], ["large"]),
        ([Cost(10_000, 0.01, 1_000), Cost(80_000, 0.04, 64_000)], ["memory outgrows input"]),
        ([Cost(10_000, 0.05, was_stopped=True)], ["slow"]),
        (
            [Cost(10_000, 0.02, 1_000), Cost(80_000, 0.8, was_stopped=True)],
            ["slow", "time outgrows input"],
        ),
    ],
)
def test_what_the_sweep_flags(costs, expected):
    assert RULES["flags"](costs, PLAIN) == expected
