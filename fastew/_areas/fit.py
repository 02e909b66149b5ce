"""How well each area's weights meet its targets."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from fastew._areas.batch import Batch, Chunk, solved_batches
from fastew._areas.cautions import note_weighting
from fastew._areas.each import AreaMessages, EachArea
from fastew._areas.targets import warn_of_rescaling
from fastew._base.formatting import shares_of
from fastew._base.typing import Array, Floats
from fastew._columns.categorical import level_of
from fastew._kernels.partition import sum_by
from fastew._targets.matching import MatchedMargin

_FIGURES = ["before", "after", "target", "difference", "gap"]


class _Balance(NamedTuple):
    """One margin or number in some areas. Each of the figures broadcasts to areas × levels."""

    before: Array | float
    after: Floats
    target: Array | float
    gap: Floats


def solved_and_fit(each: EachArea) -> tuple[Sequence[Batch], pd.DataFrame, pd.DataFrame]:
    """Weight all areas. Returns their batches, the summary and the balance.

    The two frames have the worst areas first, and their positions as the index.
    """
    messages = AreaMessages(each)
    ess = np.full(len(each.totals), np.nan)
    gaps = ess.copy()
    batches = []
    frames = []
    rescaled = []
    for batch in solved_batches(each, messages):
        batches.append(batch)
        frames.append(_of_batch(batch, ess, messages))
        rescaled += batch.targets.rescaled
        batch.put_away()
    warn_of_rescaling(rescaled)
    messages.issue()
    balance = pd.concat(frames)
    counted = shares_of(balance)
    np.fmax.at(gaps, counted.index.to_numpy(), counted["gap"].abs().to_numpy())
    summary = pd.DataFrame({"total": each.totals, "ess": ess, "largest_gap": gaps})
    # Gaps of mere rounding are all alike, and the least precise area then comes first.
    order = np.lexsort([ess, -gaps * (gaps > 1e-8 * each.totals)])
    by_rank = np.argsort(order.argsort()[balance.index], kind="stable")
    return batches, summary.iloc[order], balance.iloc[by_rank]


def _of_batch(batch: Batch, ess: Floats, messages: AreaMessages) -> pd.DataFrame:
    """The balance. Each area's entry of `ess` is filled in too."""
    cells = batch.cells
    tables = []
    for chunk in batch.chunks(batch.areas):
        factors = chunk.factors
        squares = np.einsum("s,as,as->a", cells.squares, factors, factors)
        ess[chunk.areas] = np.einsum("s,as->a", cells.size, factors) ** 2 / squares
        note_weighting(batch, chunk, ess[chunk.areas].tolist(), messages)
        parts = [*_of_margins(batch, chunk), *_of_numbers(batch, chunk)]
        tables.append(np.concatenate([np.broadcast_arrays(*part) for part in parts], axis=2))
    before, after, target, gap = np.concatenate(tables, axis=1)
    area, row = np.indices(gap.shape).reshape(2, -1)
    figures = (each.ravel() for each in (before, after, target, after - target, gap))
    frame = _labels(batch).take(row).set_axis(batch.areas[area])
    return frame.assign(**dict(zip(_FIGURES, figures, strict=True)))


def _labels(batch: Batch) -> pd.DataFrame:
    """The columns that are the same in every area."""
    applied = batch.template.applied
    rows = []
    for margin in applied.margins:
        counts = sum_by(margin.entries + 1, margin.rows, len(margin.counts.sizes) + 1)[1:]
        for entry, count in enumerate(counts):
            rows.append((margin.name, level_of(margin.counts.variables, entry), int(count)))
    rows += [(each.name, "mean", int(each.rows[each.answered].sum())) for each in applied.numbers]
    names, levels, counts = zip(*rows, strict=True)
    return pd.DataFrame({"variable": names, "level": np.fromiter(levels, object), "n": counts})


def _of_margins(batch: Batch, chunk: Chunk) -> Iterator[_Balance]:
    weighting = chunk.weighting
    constraints = weighting.problem.constraints
    before = weighting.rows.totals(weighting.incoming) * weighting.curve.mean[:, np.newaxis]
    after = weighting.rows.totals(weighting.weights)
    cells = batch.cells
    for at, columns in enumerate(constraints.margins):
        margin = columns.example
        if not margin.name:
            continue
        first = before[:, constraints.levels(at)] * columns.units[:, np.newaxis]
        last = after[:, constraints.levels(at)] * columns.units[:, np.newaxis]
        if margin.table is None and not constraints.answers:
            # Those who skipped it stand in as the targets' shares, which the balance leaves out.
            skipped = cells.size * (cells.problem.constraints.margins[at].entries < 0)
            incoming = (skipped * cells.old).sum() * weighting.curve.mean
            first -= incoming[:, np.newaxis] * columns.sizes
            last -= np.einsum("s,as->a", skipped, chunk.factors)[:, np.newaxis] * columns.sizes
        yield _of_margin(margin, first, last, columns.sizes)


def _of_margin(margin: MatchedMargin, before: Floats, after: Floats, sizes: Floats) -> _Balance:
    """From its totals in each area, as `Survey.balance` shows them."""

    def sums(totals: Floats) -> Floats:
        found = totals.sum(axis=1, keepdims=True)
        return np.where(found == 0, np.nan, found)

    if margin.is_of_number:
        return _Balance(before, after, sizes, after - sizes)
    wanted = sizes if margin.table else sizes * sums(after)
    shares = sizes / sums(sizes)
    return _Balance(before / sums(before), after / sums(wanted), shares, after - wanted)


def _of_numbers(batch: Batch, chunk: Chunk) -> Iterator[_Balance]:
    cells = batch.cells
    chain = cells.weighted.chain
    for at, number in enumerate(batch.template.applied.numbers):
        weights = np.zeros((2, len(chain.cells)))
        weights[0, number.cells] = number.answered
        weights[1, number.cells] = np.nan_to_num(number.values)
        sums = np.array(list(map(cells.sums, weights * chain.last.factors * chain.cells.sums[0])))
        size, total = np.einsum("ks,s->k", sums, cells.old)
        sizes, totals = np.einsum("ks,as->ka", sums, chunk.factors)[..., np.newaxis]
        target: Array | float = number.target.value
        if at < len(batch.targets.numbers):  # and not just watched
            target = batch.targets.numbers[at][batch.rows_of(chunk.areas), np.newaxis]
        target = target / (sizes if number.target.is_total else 1.0)
        yield _Balance(total / size, totals / sizes, target, totals / sizes - target)
