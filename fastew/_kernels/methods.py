"""Which way each sum is computed, from an estimate of what each way would cost.

The ways of one choice differ only in time and memory. `forcing` overrides any choice, so that tests
can run them all on the same problem.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

_WAYS = {
    "vectors": ("whole", "tiles"),
    "gram": ("dense", "sparse"),
    "sweeps": ("table", "rows"),
}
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


def goes_by_tiles(rows: int) -> bool:
    """Tiles redo their arithmetic in each pass, which pays once arrays outgrow the cache."""
    return _forced["vectors"] == "tiles" if "vectors" in _forced else rows > 1 << 17


def has_dense_gram(columns: int, groups: int) -> bool:
    """Whether to factor the Gram matrix of each group's columns as a dense one."""
    dense = groups * (columns**3 / 15 + 10 * columns**2)
    sparse = groups * (4e6 + 2e3 * columns)  # nearly all of it in calls to SciPy
    fits = groups * columns**2 <= 1 << 25
    return cheapest("gram", {"sparse": sparse} | ({"dense": dense} if fits else {})) == "dense"


def sweeps_on_table(rows: int, entries: int) -> bool:
    """Whether to rake a table with so many entries, which one pass fills, in place of the rows."""
    sweeps = 6
    costs = {"table": 3 * rows + (1 + sweeps) * entries, "rows": 3 * sweeps * rows}
    return cheapest("sweeps", costs) == "table"
