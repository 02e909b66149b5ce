"""Vectors over many rows that are worked out a tile at a time, and never held whole.

Arithmetic on a `Tiled` only notes what to do. A pass then takes the rows tile by tile: it does the
arithmetic in the processor's cache, uses the result and forgets it. A short vector is simply an
array, and gives the same bits.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from operator import iadd
from typing import Any, TypeVar

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from fastew._base.typing import Array
from fastew._kernels import methods
from fastew._kernels.arrays import readonly, stable_dot
from fastew._kernels.gather import gather_into
from fastew._kernels.threads import in_parallel, parts

TILE = 1 << 16  # rows: few enough for the cache, and enough to outweigh the calls from Python
_FEW = 1 << 13  # rows, for which NumPy looks up as quickly as a kernel
_SMALLEST_PART = 1 << 17
_ARITHMETIC = {np.add, np.subtract, np.multiply, np.divide, np.minimum, np.maximum, np.clip}
_Result = TypeVar("_Result")


class Tiled(NDArrayOperatorsMixin):
    """A vector whose tile is `work(rows, *tiles)`, given the same rows of each of its `inputs`.

    `work` gives a new array or a view, or is one of NumPy's elementwise functions. Those and
    `np.where` give another vector, and any other use works it out whole.
    """

    __slots__ = ("inputs", "length", "work")

    def __init__(self, length: int, work: Callable[..., Array], inputs: tuple[Any, ...]) -> None:
        self.length = length
        self.work = work
        self.inputs = inputs

    def __len__(self) -> int:
        return self.length

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            return NotImplemented
        if not all(
            isinstance(each, Tiled | np.ndarray | np.generic | float | int) for each in inputs
        ):
            return NotImplemented
        if ufunc is np.multiply and any(map(_is_one, inputs)):
            return self
        return Tiled(self.length, ufunc, inputs)

    def __array_function__(self, function: Any, _: Any, inputs: Any, options: Any) -> Any:
        if function is np.clip:
            return Tiled(self.length, function, inputs)
        if function is np.where:
            return elementwise(function, *inputs)
        return function(*map(whole, inputs), **options)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if self.work is _as_it_is and not copy:
            return np.asarray(self.inputs[0], dtype)
        return np.asarray(held_whole(self)[0], dtype)


# An array, a `Tiled`, or one number for all rows. They mix in arithmetic.
Vector = Any


def _is_one(vector: Vector) -> bool:
    return isinstance(vector, float) and vector == 1.0


def tiled(vector: Vector) -> Vector:
    """The same vector, but such that arithmetic on it makes no long arrays."""
    if not isinstance(vector, np.ndarray) or not methods.goes_by_tiles(len(vector)):
        return vector
    return Tiled(len(vector), _as_it_is, (vector,))


def _as_it_is(_: slice, tile: Array) -> Array:
    return tile


def by_tile(length: int, work: Callable[..., Array], *inputs: Vector) -> Vector:
    """The vector whose entries in some `rows` are `work(rows, *the inputs in those rows)`."""
    if methods.goes_by_tiles(length):
        return Tiled(length, work, inputs)
    with np.errstate(all="ignore"):
        return work(slice(0, length), *map(whole, inputs))


def elementwise(function: Callable[..., Array], *inputs: Vector) -> Vector:
    """A function of each row's entries. At least one of the inputs must have a length."""
    length = next(len(each) for each in inputs if isinstance(each, Tiled) or np.ndim(each))
    return by_tile(length, partial(_without_rows, function), *inputs)


def _without_rows(function: Callable[..., Array], _: slice, *tiles: Any) -> Array:
    return function(*tiles)


def looked_up(table: Array, index: Vector) -> Vector:
    """`table[index]`."""
    return elementwise(partial(_look_up, readonly(table)), index)


def _look_up(table: Array, index: Array) -> Array:
    if index.dtype.kind != "u" or table.dtype not in (np.float64, np.uint32) or len(index) < _FEW:
        return table.take(index)
    out = np.empty(len(index), table.dtype)
    gather_into(readonly(index), table, out)
    return out


def whole(vector: Vector) -> Any:
    """As an array, or as the number that it is."""
    return np.asarray(vector) if isinstance(vector, Tiled) else vector


def held_whole(*vectors: Vector) -> list[Any]:
    """As `whole` for each, in one pass."""
    found = list(vectors)
    places = [at for at, each in enumerate(vectors) if isinstance(each, Tiled)]
    if not places:
        return found
    pending = tuple(vectors[at] for at in places)
    for at, first in zip(places, _Plan(pending).run(slice(0, 1)), strict=True):
        found[at] = np.empty(len(pending[0]), first.dtype)

    def fill(rows: slice, *tiles: Array) -> None:
        for at, tile in zip(places, tiles, strict=True):
            found[at][rows] = tile

    over_tiles(len(pending[0]), fill, *pending)
    return found


class _Plan:
    """The arithmetic behind some vectors, in an order in which it can be done on a tile.

    A vector that several others use is done once, and its tile is let go after the last of them.
    """

    def __init__(self, vectors: Sequence[Vector]) -> None:
        self._vectors = vectors
        self._steps: dict[int, Tiled] = {}
        for vector in vectors:
            self._add(vector)
        last_use = {id(each): key for key, step in self._steps.items() for each in step.inputs}
        self._done_with: dict[int, list[int]] = {key: [] for key in self._steps}
        for key in self._steps.keys() - set(map(id, vectors)):
            self._done_with[last_use[key]].append(key)

    def _add(self, vector: Vector) -> None:
        if isinstance(vector, Tiled) and id(vector) not in self._steps:
            for each in vector.inputs:
                self._add(each)
            self._steps[id(vector)] = vector

    def run(self, rows: slice) -> list[Array]:
        """Some rows of each vector. One number for all becomes an array too."""
        tiles: dict[int, Array] = {}

        def tile(vector: Vector) -> Any:
            if isinstance(vector, Tiled):
                return tiles[id(vector)]
            return vector[rows] if isinstance(vector, np.ndarray) and vector.ndim else vector

        if self._steps:
            with np.errstate(all="ignore"):  # whoever asked for the arithmetic has long returned
                for key, step in self._steps.items():
                    inputs = list(map(tile, step.inputs))
                    spent = [tiles.pop(used) for used in self._done_with[key]]
                    tiles[key] = _worked_out(step.work, rows, inputs, spent)
        found = map(tile, self._vectors)
        return [x if np.ndim(x) else np.full(rows.stop - rows.start, x) for x in found]


def _worked_out(work: Any, rows: slice, inputs: list[Any], spent: list[Array]) -> Array:
    """Arithmetic overwrites a tile that is `spent`, since that is already in the cache."""
    if work in _ARITHMETIC:
        spare = (each for each in spent if each.flags.owndata and each.dtype == np.float64)
        return work(*inputs, out=next(spare, None))
    return work(*inputs) if isinstance(work, np.ufunc) else work(rows, *inputs)


def in_rows(vector: Vector, rows: slice) -> Array:
    return _Plan([vector]).run(rows)[0]


def _tiles(part: slice, vectors: Sequence[Vector]) -> Iterator[tuple[Any, ...]]:
    plan = _Plan(vectors)
    for start in range(part.start, part.stop, TILE):
        rows = slice(start, min(start + TILE, part.stop))
        yield rows, *plan.run(rows)


def over_tiles(length: int, work: Callable[..., _Result], *vectors: Vector) -> list[_Result]:
    """`work(rows, *tiles)` for each tile, in order."""
    found = in_parallel(
        lambda part: [work(*tile) for tile in _tiles(part, vectors)],
        parts(length, smallest=_SMALLEST_PART),
    )
    return [result for of_part in found for result in of_part]


def add_up(length: int, size: int, add: Callable[..., None], *vectors: Vector) -> Array:
    """An array of `size` sums, to which `add(sums, rows, *tiles)` adds each tile."""

    if 0 < length <= TILE and all(isinstance(each, np.ndarray) for each in vectors):
        add(sums := np.zeros(size), slice(0, length), *vectors)
        return sums

    def of_part(part: slice) -> Array:
        sums = np.zeros(size)
        for tile in _tiles(part, vectors):
            add(sums, *tile)
        return sums

    is_wide = 8 * size > length  # so that more sets of sums would cost as much as the rows
    split = [slice(0, length)] if is_wide else parts(length, size, _SMALLEST_PART)
    return reduce(iadd, in_parallel(of_part, split))


def dot(left: Vector, right: Vector) -> float:
    """The sum of the products of two vectors, of which the first must have a length."""
    return sum(over_tiles(len(left), lambda _, a, b: stable_dot(a, b), left, right))


def compact(vector: Vector) -> Vector:
    """For arithmetic: the one number that a broadcast array repeats, or else `tiled`."""
    is_repeated = isinstance(vector, np.ndarray) and vector.strides == (0,)
    return vector[0].item() if is_repeated else tiled(vector)


def spanning(vector: Vector, length: int) -> Vector:
    """The same vector, but with a length even if it is one number."""
    if isinstance(vector, Tiled) or np.ndim(vector):
        return vector
    return by_tile(length, lambda rows: np.full(rows.stop - rows.start, vector))


def as_array(vector: Vector, length: int) -> Array:
    """As `whole`, but one number is repeated."""
    found = whole(vector)
    return found if np.ndim(found) else np.full(length, found)


def anywhere(is_so: Vector) -> bool:
    if not isinstance(is_so, Tiled):
        return bool(np.any(is_so))
    return any(over_tiles(len(is_so), lambda _, tile: tile.any(), is_so))
