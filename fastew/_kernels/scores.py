"""The scores Xᵀ (total − size × mean) of many regressions that share a model matrix.

The regressions lie side by side in a tile, which reads its rows of X once for all of them.
"""

from collections.abc import Callable

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._kernels.arrays import readonly
from fastew._kernels.families import RegressionFamily
from fastew._kernels.jit import kernel
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.sparse import table_totals

_TILE = 1 << 14  # entries, so that a few arrays of them stay in the second cache
_SHORTEST_RUN = 256  # rows of one regression in a tile
_LANES = 64  # sums side by side, which the compiler adds with vector instructions


class BatchScores:
    """X, with its terms sorted by how quickly a pass can take them.

    Indicators are packed into a few keys. A number with one column is dense, and needs no look-up.
    The rest are numbers by level. A pass works on *entries*: X's columns, one for none, and then
    the combinations of the keys.
    """

    def __init__(self, matrix: ModelMatrix) -> None:
        self._rows, self._width = matrix.shape
        columns, values, none = matrix.columns, matrix.nonzeros, matrix.width
        is_plain = (values == 1).all(axis=1)
        firsts = columns.min(axis=1)
        is_own = columns == firsts[:, np.newaxis]
        is_dense = ~is_plain & (is_own | (columns == none)).all(axis=1)
        is_rest = ~is_plain & ~is_dense
        keys = np.zeros((0, self._rows), np.uint32)
        self._levels = ModelMatrix.indicators(np.array([none]), none)
        if is_plain.any():
            packed, self._levels = ModelMatrix(columns[is_plain], none).packed
            keys = packed.columns + np.uint32(none + 1)
        self._terms = (
            keys.astype(np.uint32, copy=False),
            firsts[is_dense].astype(np.uint32),
            values[is_dense] * is_own[is_dense],
            columns[is_rest].astype(np.uint32, copy=False),
            values[is_rest],
        )

    def at(
        self, betas: Floats, family: RegressionFamily, sizes: Floats, totals: Floats, which: Array
    ) -> Floats:
        """A row of scores for each row of `betas`, whose data are the rows `which` of the rest."""
        padded = np.column_stack([betas, np.zeros(len(betas))])
        tables = np.column_stack([padded, padded[:, self._levels.columns].sum(axis=1)])

        def means(some: slice, rows: slice) -> Floats:
            eta = np.empty((some.stop - some.start, rows.stop - rows.start))
            _predict(eta, rows.start, np.ascontiguousarray(tables[some]), *self._terms)
            return family.means(eta.ravel()).reshape(eta.shape)

        return self._added(means, sizes, totals, which)

    def under(self, means: Floats, sizes: Floats, totals: Floats) -> Floats:
        """The scores of all regressions, if they have the same `means`."""
        return self._added(
            lambda _, rows: means[np.newaxis, rows], sizes, totals, np.arange(len(sizes))
        )

    def _added(
        self, means: Callable[[slice, slice], Floats], sizes: Floats, totals: Floats, which: Array
    ) -> Floats:
        count, own = len(which), self._width + 1
        entries = own + self._levels.shape[0]
        sums = np.zeros((count, 2, entries))
        run = min(max(_TILE // count, _SHORTEST_RUN), self._rows)
        for start in range(0, self._rows, run):
            rows = slice(start, min(start + run, self._rows))
            for first in range(0, count, _TILE // run):
                some = slice(first, min(first + _TILE // run, count))
                data = readonly(means(some, rows)), sizes, totals, which[some]
                _add_scores(*data, start, sums[some], *self._terms)
        by_entry = sums[:, 0] + sums[:, 1]
        return by_entry[:, : own - 1] + table_totals(self._levels, by_entry[:, own:].T.copy()).T


@kernel
def _predict(
    eta: Floats,
    start: int,
    tables: Floats,
    keys: Array,
    dense_columns: Array,
    dense: Floats,
    columns: Array,
    values: Floats,
) -> None:
    """Fill a tile with X β, from each regression's table of entries."""
    stop = start + eta.shape[1]
    for at in range(len(eta)):
        out, table = eta[at], tables[at]
        for i in range(len(out)):
            out[i] = 0.0
        for t in range(len(keys)):
            own = keys[t, start:stop]
            for i in range(len(out)):
                out[i] += table[own[i]]
        for t in range(len(dense)):
            x, slope = dense[t, start:stop], table[dense_columns[t]]
            for i in range(len(out)):
                out[i] += slope * x[i]
        for t in range(len(columns)):
            own, x = columns[t, start:stop], values[t, start:stop]
            for i in range(len(out)):
                out[i] += table[own[i]] * x[i]


@kernel
def _add_scores(
    means: Floats,
    sizes: Floats,
    totals: Floats,
    which: Array,
    start: int,
    sums: Floats,
    keys: Array,
    dense_columns: Array,
    dense: Floats,
    columns: Array,
    values: Floats,
) -> None:
    """Add a tile's scores to the sums by entry. One row of `means` may serve all regressions.

    Neighbours add to two sums by turns, since in sorted data they would queue for one.
    """
    residuals, lanes = np.empty(means.shape[1]), np.empty(_LANES)
    count, stop = len(residuals), start + len(residuals)
    for at in range(len(which)):
        mean, even, odd = means[at % len(means)], sums[at, 0], sums[at, 1]
        size, total = sizes[which[at], start:stop], totals[which[at], start:stop]
        for i in range(count):
            residuals[i] = total[i] - size[i] * mean[i]
        for t in range(len(keys)):
            own = keys[t, start:stop]
            for pair in range(count // 2):
                even[own[2 * pair]] += residuals[2 * pair]
                odd[own[2 * pair + 1]] += residuals[2 * pair + 1]
            if count % 2:
                even[own[-1]] += residuals[-1]
        for t in range(len(dense)):
            even[dense_columns[t]] += _dot(residuals, dense[t, start:stop], lanes)
        for t in range(len(columns)):
            own, x = columns[t, start:stop], values[t, start:stop]
            for i in range(count):
                even[own[i]] += residuals[i] * x[i]


@kernel
def _dot(left: Floats, right: Floats, lanes: Floats) -> float:
    """`lanes` is scratch."""
    for i in range(len(lanes)):
        lanes[i] = 0.0
    for first in range(0, len(left), len(lanes)):
        a, b = left[first : first + len(lanes)], right[first : first + len(lanes)]
        for i in range(len(a)):
            lanes[i] += a[i] * b[i]
    total = 0.0
    for lane in lanes:
        total += lane
    return total
