"""Check a chain's influences against finite differences of its own weights."""

import numpy as np
from support.samples import assert_close


def assert_influences(weigh, data, column, rows, tolerance=1e-6, step=1e-4):
    """`weigh` makes a survey from a frame whose base weights are in `d`."""

    def mean(row, change):
        nudged = data.assign(d=data["d"] * (1 + change * (data.index == row)))
        return np.average(data[column], weights=weigh(nudged).weights())

    expected = [(mean(row, step) - mean(row, -step)) / (2 * step) for row in rows]
    assert_close(weigh(data).influence(column)[list(rows)] / len(data), expected, tolerance)
