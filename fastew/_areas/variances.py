"""The estimates of all areas of a batch, and their variances under the survey's design."""

from collections.abc import Iterator

import numpy as np

from fastew._areas.batch import Batch, Chunk
from fastew._areas.replicates import replicated
from fastew._areas.slopes import Slopes, derivative_of, never
from fastew._areas.small_sample import Corrector
from fastew._areas.table import AreaTable
from fastew._base.errors import collected_warnings, warn
from fastew._base.typing import Array, Floats, Mask
from fastew._design.replicate_columns import ReplicateColumns
from fastew._inference.freedom import freedom_of_domains
from fastew._inference.parts import linearised_parts
from fastew._inference.variances import Variances
from fastew._influence.rows import WeightSums
from fastew._influence.statistic import Statistic
from fastew._statistics.ratios import Ratios

_DEVIATIONS_AT_ONCE = 1 << 23  # replicates × estimates


def variances_in(batch: Batch, ratios: Ratios) -> tuple[Array, Variances, Mask]:
    """Some areas of the batch, their variances one area after another, and which are lopsided.

    It leaves out any area in which a replicate fails or a domain's weights sum below 0, for its own
    survey to say so.
    """
    weighted = batch.cells.weighted
    table = AreaTable(ratios, batch.cells)
    corrector = Corrector(batch, table) if weighted.small_sample else None
    count = len(ratios.domain)
    replicates = weighted.replication.count if weighted.replication else 1
    most = _DEVIATIONS_AT_ONCE // max(count * replicates, 1)
    figures = np.zeros((6, len(batch.areas), count))
    is_plain = np.zeros(len(batch.areas), bool)
    is_lopsided = is_plain.copy()
    with collected_warnings() as raised:  # so that the chunks say each thing once
        for chunk in batch.chunks(batch.areas, most):
            own = batch.rows_of(chunk.areas)
            figures[:, own], is_plain[own] = _of_chunk(table, chunk, corrector)
            is_lopsided[own] = table.are_lopsided(chunk.factors)
    for message in raised:
        warn(message)
    if not corrector:
        figures[3] = np.minimum(
            figures[3], freedom_of_domains(weighted, ratios.sample)[ratios.domain]
        )
    estimates, variances, ess, freedom, *shape = figures[:, is_plain].reshape(6, -1)
    rows = np.tile(ratios.sample.sums.rows[ratios.domain], is_plain.sum())
    found = Variances(estimates, variances, ess[:0], freedom, rows, ess, shape[0], shape[1])
    return batch.areas[is_plain], found, is_lopsided[is_plain]


def _of_chunk(table: AreaTable, chunk: Chunk, corrector: Corrector | None) -> tuple[Floats, Mask]:
    """The figures of `Variances` for each area, and which areas need no warning."""
    weighted = table.cells.weighted
    ratios = table.ratios
    estimates = table.estimates(ratios.cells.totals, chunk.factors)
    by_slot = ratios.cells.weight_sums
    weights = table.by_domain(by_slot.weights, chunk.factors)
    squares = table.by_domain(by_slot.squares, chunk.factors**2)
    ess = (weights**2 / np.where(squares > 0, squares, np.inf))[:, ratios.domain]
    is_plain = np.logical_or((weights >= 0).all(axis=1), ratios.bottom is None)
    of_replicates = None
    if weighted.replication:
        # A file's replicates tell of its PSUs by how the domains' weights vary.
        with_sizes = bool(corrector) and isinstance(weighted.scheme, ReplicateColumns)
        of_replicates, has_failed = replicated(table, chunk, with_sizes)
        is_plain &= ~has_failed
    slopes = _slopes(table, chunk)
    if corrector:
        sums = WeightSums(ratios.sample.sums.rows, weights, squares)
        each = corrector.variances(chunk, list(slopes), sums, of_replicates)
        variances, freedom, skewness = np.stack([(x.own, x.freedom, x.skewness) for x in each], 1)
    else:
        variances = np.zeros(estimates.shape) if of_replicates is None else of_replicates
        for which, own in enumerate(slopes):
            variances[:, which] += _linearised(table, own)
        freedom = np.fmax(ess - 1, 1)
        skewness = np.zeros(ess.shape)
    sizes = weights[:, ratios.domain]
    return np.array(
        [estimates, np.maximum(variances, 0.0), ess, freedom, sizes, skewness]
    ), is_plain


def _slopes(table: AreaTable, chunk: Chunk) -> Iterator[Slopes]:
    """Those of each estimate, unless replicates give all of the variance."""
    if not table.cells.weighted.has_only_replicates:
        derivative = derivative_of(chunk, table.cells)
        for quotient in table.quotients(table.ratios.cells.totals, chunk.factors):
            yield Slopes(table, chunk, derivative, quotient)


def _linearised(table: AreaTable, slopes: Slopes) -> Floats:
    """One estimate's variance in each area, but for what replicates cover."""
    model = None if slopes.in_old is None else (table.cells, slopes.in_old)
    rows = table.ratios.cells.rows
    statistic = Statistic(rows, slopes.estimates, never, model=model, direct=slopes.direct)
    everyone = np.arange(len(slopes.estimates))
    parts = linearised_parts(table.cells.weighted)
    return np.sum([part.covariances(statistic, everyone, everyone) for part in parts], axis=0)
