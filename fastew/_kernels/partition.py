"""Rows that each lie in one class, such as the groups of a batch or the households."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._kernels.arrays import readonly
from fastew._kernels.gather import gather
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.records import add_by
from fastew._kernels.tiles import Vector, add_up, as_array, looked_up, over_tiles, whole


def sum_by(index: Vector, amounts: Vector, length: int) -> Floats:
    """The sum of the amounts with each index in `range(length)`."""

    def add(totals: Floats, _: slice, places: Array, tile: Array) -> None:
        add_by(readonly(places), readonly(np.asarray(tile, float)), totals)

    return add_up(len(index), length, add, index, amounts)


@dataclass(frozen=True, eq=False)
class Partition:
    """Which of `width` classes each of so many `rows` is in. One class needs no `of_row`.

    It is also the matrix with an indicator for each class.
    """

    rows: int
    width: int = 1
    of_row: Array | None = None
    terms = 1

    @classmethod
    def of_pieces(cls, rows: int, width: int, pieces: Iterable[tuple[Any, Any]]) -> "Partition":
        """Each piece has some rows, and their class or classes. Any other row is in the first."""
        if width == 1:
            return cls(rows)
        of_row = np.zeros(rows, np.uint32)
        for own, classes in pieces:
            of_row[own] = classes
        return cls(rows, width, of_row)

    def times(self, by_class: Array) -> Vector:
        """Each row's entry of `by_class`, or the one number if all are alike."""
        if self.of_row is None or (by_class == by_class[0]).all():
            return by_class[0].item()
        return self.look_up(by_class)

    def look_up(self, by_class: Array) -> Vector:
        return looked_up(by_class, self.classes)

    def totals(self, vector: Vector) -> Floats:
        """The sum in each class."""
        if self.of_row is not None:
            return sum_by(self.of_row, vector, self.width)

        def add(sums: Floats, _: slice, tile: Array) -> None:
            sums += tile.sum()

        return add_up(self.rows, self.width, add, vector)

    def highest(self, vector: Vector) -> Floats:
        """In each class, or -inf if it has no rows."""
        if self.of_row is None:
            return np.max(over_tiles(self.rows, lambda _, x: x.max(), vector), keepdims=True)
        found = np.full(self.width, -np.inf)
        with np.errstate(invalid="ignore"):
            np.maximum.at(found, self.of_row, as_array(vector, self.rows).astype(float, copy=False))
        return found

    def lowest(self, vector: Vector) -> Floats:
        return -self.highest(-1.0 * vector)

    @property
    def classes(self) -> Array:
        """`of_row`, even for one class."""
        return np.zeros(self.rows, np.uint32) if self.of_row is None else self.of_row

    @cached_property
    def unpacked(self) -> ModelMatrix:
        return ModelMatrix.indicators(self.classes, self.width)

    def to_sparse(self) -> Any:
        return self.unpacked.to_sparse()

    def select(self, chosen: Array) -> "Selection":
        """Some of the classes, in rising order."""
        numbers = np.full(self.width, len(chosen), np.uint32)
        numbers[chosen] = np.arange(len(chosen))
        of_row = gather(numbers, self.classes)
        rows = np.flatnonzero(of_row < len(chosen))
        own = Partition(len(rows), len(chosen), of_row[rows] if len(chosen) > 1 else None)
        return Selection(own, rows, chosen)

    def repeat(self, times: int) -> "Selection":
        """So many copies of all the rows, one after another, each in new classes."""
        firsts = np.arange(times, dtype=np.uint32) * np.uint32(self.width)
        of_row = np.add.outer(firsts, self.classes).ravel() if times * self.width > 1 else None
        rows, classes = (np.tile(np.arange(count), times) for count in (self.rows, self.width))
        return Selection(Partition(len(rows), len(classes), of_row), rows, classes, times)


class Selection(NamedTuple):
    """A new `partition`, and the old row and the old class behind each of its own.

    If it only repeats all the rows, `copies` says how often.
    """

    partition: Partition
    rows: Array
    classes: Array
    copies: int = 0

    def of_rows(self, vector: Vector) -> Any:
        """The new rows' entries of a vector, which may be None."""
        vector = whole(vector)
        if not isinstance(vector, np.ndarray):
            return vector
        if vector.strides == (0,):
            return np.broadcast_to(vector[0], len(self.rows))
        return vector.take(self.rows)
