"""Which way each sum is computed, from an estimate of what each way would cost.

The ways of one choice differ only in time and memory. `forcing` overrides any choice, so that tests
can run them all on the same problem.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

_WAYS = {
    "areas": ("together", "apart"),
    "area_cells": ("shared", "split"),
    "area_records": ("merged", "each"),
    "area_chunks": ("many", "single"),
    "area_setups": ("kept", "renewed"),
    "vectors": ("whole", "tiles"),
    "figures": ("table", "records"),
    "gram": ("dense", "sparse"),
    "curvature": ("renewed", "spared"),
    "sweeps": ("table", "rows"),
    "chain": ("cells", "records"),
    "rows": ("cells", "records"),
    "reference": ("matrix", "each"),
    "variances": ("each", "table", "split"),
    "replicates": ("batch", "single"),
    "refits": ("borrowed", "own"),
    "replicate_sums": ("table", "records"),
    "system": ("dense", "iterated"),
    "cross": ("dense", "sparse"),
    "terms": ("packed", "plain"),
    "multiplier": ("dense", "sparse"),
    "leverage": ("dense", "split"),
    "households": ("drawn", "all"),
    "imputed": ("predictors", "products"),
    "bounded": ("zones", "weights"),
    "clusters": ("previewed", "counted"),
    "files": ("loaded", "streamed"),
    "text": ("numpy", "kernels"),
}
LARGEST_TABLE = 20_000_000  # entries, of which a method may hold some ten tables
LARGEST_DENSE = 2_000  # columns, whose dense factorisation takes half a second
SMALL = 300  # columns, for which dense algebra costs less than calls to SciPy
MOST_PASSES = 10_000  # over a million rows, which take a quarter of an hour or more
_forced: dict[str, str] = {}


@contextmanager
def forcing(**ways: str) -> Iterator[None]:
    """Meanwhile, take these ways wherever they are possible, as in `forcing(gram="sparse")`."""
    assert all(way in _WAYS[choice] for choice, way in ways.items()), ways
    before = dict(_forced)
    _forced.update(ways)
    try:
        yield
    finally:
        _forced.clear()
        _forced.update(before)


def cheapest(choice: str, costs: Mapping[str, float]) -> str:
    """The way to take, which is the first of any that tie.

    `costs` has each way that is possible, in nanoseconds unless the caller names another unit.
    """
    if _forced.get(choice) in costs:
        return _forced[choice]
    return min(costs, key=costs.__getitem__)


def records_per_cell(held: int, are_split: bool, only_calibrates: bool) -> float:
    """How many records a chain's cells must average, to cost less than the records would.

    A cell takes the memory and the time of a few records. A calibration's passes over many records
    that are `held` in memory are far quicker than collapsing them. Cells that bounds split cost a
    collapse and a solve for each of some four splits.
    """
    if "chain" in _forced:
        return 1 if _forced["chain"] == "cells" else float("inf")
    if held and are_split:
        return 150
    return 25 if only_calibrates and goes_by_tiles(held) else 3


def adds_up_cells(records: int, cells: float) -> bool:
    """Whether a statistic is quicker from so many fine cells, which carry several moments each."""
    costs = {"cells": 3 * records + 100 * cells, "records": 15 * records + 200_000}
    return cheapest("rows", costs) == "cells"


class VarianceJob(NamedTuple):
    """The sizes that the cost of some variances depends on. A row lies in so many `tables`."""

    rows: int
    cells: int
    units: int
    is_clustered: bool
    blocks: int
    parameters: int
    terms: int
    estimates: int
    pairs: int
    tables: int


def for_variances(
    job: VarianceJob, ready: Collection[str], rank: Callable[[], int | None] | None
) -> str:
    """A pass for "each" estimate, a dense "table" of slopes, or slopes that are "split".

    The ways that are `ready` have their shared sums. `rank` gives the width of the dense part of
    split slopes, which is itself some work to find.
    """
    rows, width, terms, estimates = job.rows, job.parameters, job.terms, job.estimates
    each = estimates * (5e4 * (1 + job.blocks) + 6 * rows + 3 * job.cells * terms + 30 * width)
    costs = {"each": each + job.pairs * (2e4 + 3 * (job.units if job.is_clustered else rows))}
    squares = 0 if job.is_clustered else job.blocks**2 * 5e4 + job.cells * terms**2
    if max(estimates, job.units) * width <= LARGEST_TABLE:
        shared = 2e5 * job.blocks + rows * (25 + 2 * terms) + squares + 1e7 * (width > SMALL)
        shared += job.units * width * (3 + 0.15 * min(width, 2 * job.units))
        own = 4e5 + rows * (10 + 3 * terms) * job.tables + job.pairs * width
        own += (estimates + job.units * job.tables) * width * (20 + 0.2 * min(width, 300))
        costs["table"] = own + shared * ("table" not in ready)
    split = 1e7 + rows * 40 * terms * job.tables**2
    split += 300 * min(estimates * width, 4 * rows * job.tables)  # about the nonzeros of its slopes
    split += (1e7 + 60 * rows * terms + squares) * ("split" not in ready)
    is_hopeful = split < min(costs.values()) or _forced.get("variances") == "split"
    dense = rank() if rank and is_hopeful else None
    if dense is not None and dense * max(estimates, dense) <= LARGEST_TABLE:
        costs["split"] = split + estimates * dense * (10 + 0.15 * dense) + job.pairs * (dense + 300)
    return cheapest("variances", costs)


def are_too_many_passes(estimates: int, rows: int, parameters: int) -> bool:
    """Whether a pass for each estimate, where large margins leave no other way, takes too long."""
    return parameters > SMALL and estimates * rows > MOST_PASSES * 10**6


def pairs_all_targets(rows: int, targets: int, terms: int, estimates: int) -> bool:
    """Whether to find the covariance of every two targets of a reference survey, once for all.

    The other way is a pass over its rows for each estimate.
    """
    costs = {"each": estimates * (1e5 + 10 * rows * terms)}
    if targets <= 1500:
        costs["matrix"] = 1e6 + 30 * rows * terms + targets**2 * (100 + 0.2 * estimates)
    return cheapest("reference", costs) == "matrix"


def goes_by_tiles(rows: int) -> bool:
    """Tiles redo their arithmetic in each pass, which pays once arrays outgrow the cache."""
    return _forced["vectors"] == "tiles" if "vectors" in _forced else rows > 1 << 17


def areas_go_together(rows: int, estimates: int, replicates: int, inverted: int) -> bool:
    """Whether areas' errors take a pass for each estimate, or each area shares sums of its own.

    `inverted` is the number of columns of each area's fit, if leverage needs its inverse.
    """
    each = 100 * replicates if replicates else 5e4 + 15 * rows
    together = estimates * each + inverted**3 / 10
    apart = 4e6 + 300 * rows + 1e6 * replicates
    return cheapest("areas", {"together": together, "apart": apart}) == "together"


def areas_split_cells(records: int, cells: int, are_distinct: Callable[[], bool]) -> bool:
    """Whether each area should split the cells at its bounds, or all share one for each weight.

    `are_distinct` says whether nearly every record would then be a cell, which is work to find.
    """
    split = 3e7 + 60 * records + 6e4 * cells
    is_long = 450 * records > split and are_distinct()
    costs = {"shared": 450.0 * (records if is_long else cells), "split": split}
    return cheapest("area_cells", costs) == "split"


def areas_merge_records(areas: int) -> bool:
    """Whether to look for records that no area can part, which takes as long as two areas do."""
    return cheapest("area_records", {"each": 450.0 * areas, "merged": 1000.0}) == "merged"


def areas_at_once(cells: int, columns: int) -> int:
    """How many areas the solver takes together: enough to outweigh the calls from Python.

    Their copies of the `cells`, and their Gram matrices of so many `columns`, must fit the cache.
    """
    most = max(min((1 << 16) // cells, (1 << 20) // columns**2), 1)
    return most if cheapest("area_chunks", {"many": 1e6 / most, "single": 1e6}) == "many" else 1


def keeps_areas(rows: int) -> bool:
    """Whether to keep chunks or batches of areas set up, if they have so many `rows` in all."""
    costs = {"renewed": 100.0 * rows}
    if rows <= 5 << 16:
        costs["kept"] = 0.0
    return cheapest("area_setups", costs) == "kept"


def has_dense_gram(columns: int, tangled: int, groups: int) -> bool:
    """Whether to factor the Gram matrix of each group's columns as a dense one.

    A sparse factorisation removes a large margin at little cost, but leaves the `tangled` columns.
    """
    dense = groups * (columns**3 / 15 + 10 * columns**2)
    sparse = groups * (4e6 + 2e3 * columns + min(tangled, 1000) ** 3 / 10)  # mostly calls to SciPy
    fits = groups * columns**2 <= 1 << 25
    return cheapest("gram", {"sparse": sparse} | ({"dense": dense} if fits else {})) == "dense"


def spares_curvature(rows: int, terms: int, numbers: int, columns: int, groups: int) -> bool:
    """Whether Newton's method had better take some more passes than a new Gram matrix."""
    factoring = groups * min(columns**3 / 15, 4e6 + 2e3 * columns + 1e7)
    renewed = rows * (3 * terms + 0.08 * numbers**2) + factoring
    return (
        cheapest("curvature", {"renewed": renewed, "spared": 6 * (rows * 2 * terms + 2e5)})
        == "spared"
    )


def sweeps_on_table(rows: int, entries: int) -> bool:
    """Whether to rake a table with so many entries, which one pass fills, in place of the rows."""
    sweeps = 6
    costs = {"table": 3 * rows + (1 + sweeps) * entries, "rows": 3 * sweeps * rows}
    return cheapest("sweeps", costs) == "table"


def replicates_on_table(records: int, entries: int) -> bool:
    """Whether one pass should sum a replicate by cell and slot, in a table of so many entries."""
    costs = {"records": 5.0 * records}
    if entries <= 1 << 20:  # a chunk of replicates holds a table for each
        costs["table"] = records + 16.0 * entries
    return cheapest("replicate_sums", costs) == "table"


def replicates_at_once(count: int, sums: int, records: int) -> int:
    """How many of `count` replicates go through a chain together.

    Args:
        count: The number of replicates.
        sums: The size of the chain's sums. A batch saves calls from Python, and loses once its
            arrays outgrow the cache.
        records: How many base weights each replicate holds meanwhile.
    """
    fitting = (1 << 21) // max(records, 1)
    shared = max(count // 8, fitting // 8)  # leaves chunks for threads, unless the work is little
    most = max(min((1 << 16) // sums, fitting, shared, 128), 1)
    chunks = -(-count // most) or 1
    even = -(-count // chunks) or 1
    costs = {"single": 3e5 + 50.0 * sums, "batch": 3e5 / even + 60.0 * sums}
    return even if cheapest("replicates", costs) == "batch" else 1


def borrows_curvature(rows: int, terms: int, columns: int, is_linear: bool) -> bool:
    """Whether a regression's replicates should step by the full fit's curvature, or their own."""
    passes, factorings = (3, 1) if is_linear else (7, 7)
    own = passes * (2e4 + rows * (2 * terms + (4 if is_linear else 20)))
    own += factorings * (2e4 + rows * terms**2 + columns**3 / 15)
    borrowed = 8 * (2e3 + rows * (terms / 2 + (1 if is_linear else 2)) + columns**2 / 2)
    return cheapest("refits", {"borrowed": borrowed, "own": own}) == "borrowed"


def factors_densely(columns: int, is_step: bool) -> bool:
    """Whether to factor what elimination left of a system, or to solve it by conjugate gradients.

    Those cost less for a step of Newton's method, which is solved once and need not be exact.
    """
    costs = {"dense": columns**3 / 16} if columns <= LARGEST_DENSE else {}
    if columns:
        costs["iterated"] = 6.25e7 if is_step else 5e8
    return cheapest("system", costs) == "dense"


def inverts_by_solves(columns: int, most: int = SMALL) -> bool:
    """Whether a fit may be inverted by a solve for each unit vector, if it has at `most` so many.

    Those lie outside the range of a singular fit, where conjugate gradients have no answer. Unless
    they are forced, they serve only fits that are too large for this anyway.
    """
    return columns <= most and _forced.get("system") != "iterated"


def crosses_sparsely(left: int, right: int, rows: int) -> bool:
    """Whether the product of two matrices with so many columns is quicker as a sparse one.

    The costs are in entries of a dense product.
    """
    costs = {"dense": left * right}
    if min(left, right) > 1:
        costs["sparse"] = max(SMALL**2, rows)
    return cheapest("cross", costs) == "sparse"


def packs_terms(additions: int, sums: float) -> bool:
    """Whether to fill a table by packed terms, and then unpack it.

    Args:
        additions: What plain terms would add to the table. Each is one unit of cost.
        sums: How many sums would have to be unpacked.
    """
    return cheapest("terms", {"plain": additions, "packed": 8 * sums}) == "packed"


def multiplies_densely(nonzeros: int, entries: int) -> bool:
    """Whether products with a sparse matrix are quicker from a dense copy. Costs are in entries."""
    return cheapest("multiplier", {"sparse": 6 * nonzeros, "dense": entries}) == "dense"


def for_leverage(columns: int, entries: int, can_solve: bool, can_split: bool) -> str | None:
    """A "dense" inverse, a "split" one, or None if neither is possible and leverage is estimated.

    Args:
        columns: Of each group's fit. The dense inverse takes a solve for each, which is the unit.
        entries: Of the table of PSUs by all columns, which the dense inverse needs.
        can_solve: Whether the fit can solve its equations.
        can_split: Whether it has a split inverse.
    """
    costs = {}
    if can_solve and inverts_by_solves(columns, 1_500) and entries <= LARGEST_TABLE:
        costs["dense"] = columns
    if can_split:
        costs["split"] = SMALL
    return cheapest("leverage", costs) if costs else None


def households_to_draw(households: int, columns: int) -> int:
    """How many households give Newton's method its curvature, or 0 if all had better do so.

    The costs are in households. One that is drawn costs more, as it is read out of order.
    """
    wanted = 800 * columns  # which give the curvature to a few percent
    costs = {"drawn": 4 * wanted, "all": households}
    return wanted if cheapest("households", costs) == "drawn" else 0


def holds_predictors(predictors: int, terms: int, levels: int) -> bool:
    """Whether a matrix should hold the predictors of an imputed answer, or their products.

    Args:
        predictors: The columns that they would add.
        terms: How many of those a row has.
        levels: Of the answer. A row of products has an entry for each, which is the unit of cost.
    """
    costs = {"products": levels}
    if predictors < levels:
        costs["predictors"] = predictors
    elif predictors <= 200:  # more columns are not worth adding only to make the rows shorter
        costs["predictors"] = 3 * terms
    return cheapest("imputed", costs) == "predictors"


def splits_into_zones() -> bool:
    """Whether bounds should split cells where they bind, and not by every base weight.

    Zones are never more numerous than base weights, so they are taken wherever the steps allow.
    """
    return _forced.get("bounded") != "weights"


def preview_step(rows: int) -> int:
    """One row in so many is first searched for ample PSUs. Below 2, there is no such preview."""
    step = rows // 30_000  # which are usually enough to show that every domain has ample PSUs
    if "clusters" in _forced:
        return max(step, 10) if _forced["clusters"] == "previewed" else 1
    return step


class FileSizes(NamedTuple):
    """How much of a file is held in memory, and how much is read at once.

    Attributes:
        held_rows: Past these, the codes of its columns go to temporary files.
        held_bytes: Past these, a copy of the file goes to disk.
        held_labels: Past these, a column is likely a measurement, and is not encoded.
        remembered_rows: The rows of text whose places are kept for later passes.
        batch_rows: The most in one batch.
        block: The bytes of text that are read at once.
        block_by_column: A wide file gets more, so that each column has enough to work on.
    """

    held_rows: int = 2_000_000
    held_bytes: int = 16 << 20
    held_labels: int = 1 << 16
    remembered_rows: int = 2_000_000
    batch_rows: int = 1 << 20
    block: int = 4 << 20
    block_by_column: int = 16 << 10


def file_sizes() -> FileSizes:
    """The sizes that bound memory. Forced to stream, even a small file comes in many pieces."""
    if _forced.get("files") != "streamed":
        return FileSizes()
    return FileSizes(
        held_rows=0,
        held_bytes=0,
        held_labels=30,
        remembered_rows=25,
        batch_rows=17,
        block=501,
        block_by_column=16,
    )


def splits_text_in_numpy(size: int) -> bool:
    """Whether NumPy splits a text of so many bytes sooner than the kernels would be loaded."""
    return cheapest("text", {"numpy": 25 * size, "kernels": 5e7}) == "numpy"


def figure_takes_records(added: int, is_sorted: bool, is_mixed: bool) -> bool:
    """Whether a figure is quicker on the records in memory than on a table of their sums.

    Args:
        added: The numbers that it adds up. A table has the products of every two.
        is_sorted: Whether it needs some number's own values, which a table would be split by.
        is_mixed: Whether it has overall aggregates, for which a table takes a pass for each domain.
    """
    table = 3 + 1.5 * (added + 1) * (added + 2) + 300 * is_sorted + 100 * is_mixed
    return cheapest("figures", {"table": table, "records": 30 + 15 * added}) == "records"
