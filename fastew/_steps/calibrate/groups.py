"""The calibration problems of all groups, side by side."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._kernels.model_matrix import ModelMatrix
from fastew._steps.calibrate.solver import CalibrationProblem, Solution


class Groups:
    """The problems of all groups, and the way between their cells and the chain's."""

    def __init__(self, problems: Sequence[CalibrationProblem], length: int) -> None:
        self.problems, self._length = problems, length
        self._is_whole = len(problems[0].cells) == length
        self._members = [slice(None) if self._is_whole else each.cells for each in problems]
        self.starts = np.cumsum([0, *(each.levels.width for each in problems)])

    def solve(
        self, size: Floats, old: Floats, zones: Floats | None = None, eta: Floats | None = None
    ) -> list[Solution]:
        return [
            each.solve(
                size[at],
                old[at],
                None if zones is None else zones[at],
                None if eta is None else eta[at],
            )
            for each, at in zip(self.problems, self._members, strict=True)
        ]

    def gather(self, solutions: Sequence[Solution], part: str) -> Array:
        """One part of the solutions over all cells. A mask that they lack is False throughout."""
        found = [getattr(solution, part) for solution in solutions]
        if found[0] is None:
            return np.zeros(self._length, bool)
        return found[0] if self._is_whole else self.spread(found, found[0].dtype)

    def spread(self, by_group: Iterable[Any], dtype: Any = float, outside: float = 0) -> Array:
        out = np.full(self._length, outside, dtype)
        for at, values in zip(self._members, by_group, strict=True):
            out[at] = values
        return out

    @property
    def indicators(self) -> ModelMatrix:
        count = len(self.problems)
        return ModelMatrix.indicators(self.spread(range(count), np.uint32, count), count)

    @cached_property
    def households(self) -> ModelMatrix | None:
        owners = [each.households for each in self.problems if each.households is not None]
        if not owners:
            return None
        starts = np.cumsum([0, *(int(each.max()) + 1 for each in owners)])
        numbers = (each + start for each, start in zip(owners, starts, strict=False))
        return ModelMatrix.indicators(self.spread(numbers, np.uint32, starts[-1]), int(starts[-1]))

    @cached_property
    def matrix(self) -> ModelMatrix:
        """The groups' levels side by side."""
        if self._is_whole:
            return self.problems[0].levels
        width = int(self.starts[-1])
        terms = max(len(each.levels.columns) for each in self.problems)
        columns = np.full((terms, self._length), width, np.uint32)
        has_values = any(each.levels.values is not None for each in self.problems)
        values = np.ones(columns.shape) if has_values else None
        for each, at, start in zip(self.problems, self._members, self.starts, strict=False):
            if values is not None:
                values[: len(each.levels.columns), at] = each.levels.nonzeros
            columns[: len(each.levels.columns), at] = each.levels.columns + start
        return ModelMatrix(columns, width, values)

    def system(self, weights: Floats, incoming: Floats) -> Callable[[Floats], Floats]:
        solvers = [
            each.system(weights[at], incoming[at])
            for each, at in zip(self.problems, self._members, strict=True)
        ]

        def solve(right: Floats) -> Floats:
            pieces = np.split(right, self.starts[1:-1])
            return np.concatenate(
                [
                    solver(piece) if piece.any() else piece
                    for solver, piece in zip(solvers, pieces, strict=True)
                ]
            )

        return solve if solvers[1:] else solvers[0]
