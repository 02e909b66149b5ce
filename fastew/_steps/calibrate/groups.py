"""The solved problems of all groups, side by side."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fastew._base.typing import Array, Floats
from fastew._kernels.arrays import stable_product
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.system import LARGEST_BASIS, SplitInverse
from fastew._steps.calibrate.problem import CalibrationProblem
from fastew._steps.calibrate.rows import PersonRows


class Groups:
    """The problems of all groups, and the way between their cells and the chain's."""

    def __init__(self, problems: Sequence[CalibrationProblem], length: int) -> None:
        self.problems, self._length = problems, length
        self._is_whole = len(problems[0].cells) == length

    def split(self, by_cell: Array) -> list[Array]:
        return [by_cell] if self._is_whole else [by_cell[each.cells] for each in self.problems]

    def gather(self, by_group: Sequence[Array]) -> Array:
        """Undo `split`. A cell that is in no group gets 0."""
        return by_group[0] if self._is_whole else self.spread(by_group, by_group[0].dtype)

    def spread(self, by_group: Iterable[Any], dtype: Any = float, outside: float = 0) -> Array:
        """Give each group's cells its value, or its array of values."""
        out = np.full(self._length, outside, dtype)
        for problem, values in zip(self.problems, by_group, strict=True):
            out[slice(None) if self._is_whole else problem.cells] = values
        return out

    @cached_property
    def starts(self) -> Array:
        """Of each group's columns."""
        return np.cumsum([0, *(each.constraints.matrix.width for each in self.problems)])

    @property
    def indicators(self) -> ModelMatrix:
        count = len(self.problems)
        return ModelMatrix.indicators(self.spread(range(count), np.uint32, count), count)

    @cached_property
    def households(self) -> ModelMatrix | None:
        owners = [each.households for each in self.problems if each.households is not None]
        if not owners:
            return None
        starts = np.cumsum([0, *(each.size for each in owners)])
        numbers = (each.of_cell + start for each, start in zip(owners, starts, strict=False))
        return ModelMatrix.indicators(self.spread(numbers, np.uint32, starts[-1]), int(starts[-1]))

    @cached_property
    def matrix(self) -> ModelMatrix:
        """The groups' columns side by side."""
        return self.beside([each.constraints.matrix.unpacked for each in self.problems])

    def beside(self, matrices: Sequence[ModelMatrix]) -> ModelMatrix:
        """From a matrix for each group's cells to one for all."""
        if self._is_whole:
            return matrices[0]
        starts = np.cumsum([0, *(each.width for each in matrices)])
        width, terms = int(starts[-1]), max(len(each.columns) for each in matrices)
        columns = np.full((terms, self._length), width, np.uint32)
        has_values = any(each.values is not None for each in matrices)
        values = np.ones(columns.shape) if has_values else None
        for own, problem, start in zip(matrices, self.problems, starts, strict=False):
            if values is not None:
                values[: len(own.columns), problem.cells] = own.nonzeros
            columns[: len(own.columns), problem.cells] = np.where(
                own.columns == own.width, width, own.columns + start
            )
        return ModelMatrix(columns, width, values)


class GroupSystems:
    """Solves Xᵀ diag(weights) X for the columns of `Groups.matrix`, which is a block a group."""

    def __init__(self, groups: Groups, rows: Sequence[PersonRows], weights: Floats) -> None:
        self._places = list(map(slice, groups.starts, groups.starts[1:]))
        self._constraints = [each.constraints for each in rows]
        pairs = zip(rows, groups.split(weights), strict=True)
        self._systems = [each.system(own) for each, own in pairs]

    def solve(self, right: Floats) -> Floats:
        found = np.zeros(len(right))
        for at, system, own in zip(self._places, self._systems, self._constraints, strict=True):
            if right[at].any():
                found[at] = own.for_skipped(system.solve(own.shared_out(right[at])))
        return found

    @cached_property
    def inverse(self) -> SplitInverse | None:
        """The matrix that `solve` applies, if it has that form."""
        inverses = [each.inverse() for each in self._systems]
        return None if None in inverses else self._side_by_side(list(filter(None, inverses)))

    def near_inverse(self) -> SplitInverse:
        """The same, or failing that the inverse of the diagonal."""
        found = self.inverse or self._side_by_side([s.diagonal_inverse() for s in self._systems])
        assert found
        return found

    def _side_by_side(self, inverses: Sequence[SplitInverse]) -> SplitInverse | None:
        from scipy import linalg, sparse

        found = []
        for each, own in zip(inverses, self._constraints, strict=True):
            if own.stand_ins:
                sharing = own.sharing
                each = SplitInverse(
                    sharing @ each.sparse @ sharing.T, sharing @ each.basis, each.middle
                )
            if len(inverses) > 1 and len(each.middle) and not each.sparse.count_nonzero():
                # Small dense blocks down a diagonal make a sparse matrix.
                whole = stable_product(stable_product(each.basis, each.middle), each.basis.T)
                each = SplitInverse.of_sparse(sparse.coo_array(whole))
            found.append(each)
        parts, bases, middles = zip(*found, strict=True)
        if sum(map(len, bases)) * sum(map(len, middles)) > LARGEST_BASIS:
            return None
        return SplitInverse(
            sparse.csr_array(sparse.block_diag(parts)),
            linalg.block_diag(*bases),
            linalg.block_diag(*middles),
        )
