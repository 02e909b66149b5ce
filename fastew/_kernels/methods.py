"""Which way each sum is computed, from an estimate of what each way would cost.

The ways of one choice differ only in time and memory. `forcing` overrides any choice, so that tests
can run them all on the same problem.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

_WAYS = {
    "areas": ("together", "apart"),
    "vectors": ("whole", "tiles"),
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
}
LARGEST_TABLE = 20_000_000  # entries, of which a method may hold some ten tables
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
    """The way to take. `costs` has the nanoseconds of each way that is possible."""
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
        shared = 2e5 * job.blocks + rows * (25 + 2 * terms) + squares + 1e7 * (width > 300)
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
