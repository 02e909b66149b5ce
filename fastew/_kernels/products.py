"""Products of the matrices of fits. A result is an array if it is small, and else a sparse one."""

from typing import Any

import numpy as np

from fastew._base.typing import Floats
from fastew._kernels import methods
from fastew._kernels.arrays import stable_product
from fastew._kernels.gram import gram
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.packed import PackedMatrix
from fastew._kernels.partition import Partition
from fastew._kernels.sparse import block_diagonal, diagonal, table_totals
from fastew._kernels.tiles import Vector, as_array

Matrix = ModelMatrix | PackedMatrix | Partition


def cross(left: Matrix, right: Matrix, weights: Vector) -> Any:
    """Lᵀ diag(w) R."""
    if left is right and isinstance(left, PackedMatrix):
        found = gram(left, weights)
        if isinstance(found, np.ndarray):
            return found[0] if len(found) == 1 else block_diagonal(found)
        return found
    rows = left.shape[0] if isinstance(left, ModelMatrix) else left.rows
    weights = as_array(weights, rows)
    if methods.crosses_sparsely(left.width, right.width, rows):
        return left.to_sparse().T.tocsr() @ (diagonal(weights) @ right.to_sparse())
    if left is right:
        return left.unpacked.gram(weights)
    ours, our_levels = factors(left, right.width, rows * right.terms)
    theirs, their_levels = factors(right, ours.width, rows * ours.terms)
    return unpack(unpack(ours.cross(theirs, weights), their_levels).T, our_levels).T


def factors(matrix: Matrix, partners: int, rows: int) -> tuple[ModelMatrix, ModelMatrix | None]:
    """X as a product K E with few terms in K, if that pays in a table by so many other columns.

    Otherwise X itself, and None. `rows` are how many will be added to the table.
    """
    if isinstance(matrix, PackedMatrix):
        entries = int(matrix.firsts[-1]) + matrix.width
        if methods.packs_terms(rows, partners * entries / 4):
            return matrix.by_entry, matrix.entry_levels
    is_plain = isinstance(matrix, ModelMatrix) and matrix.values is None and matrix.terms > 2
    if is_plain and methods.packs_terms(rows, partners * 2 * matrix.width):
        return matrix.unpacked.packed
    return matrix.unpacked, None


def unpack(table: Floats, levels: ModelMatrix | None) -> Floats:
    """T E, for the second of those factors."""
    return table if levels is None else table_totals(levels, table.T.copy()).T


def compressed(matrix: Any) -> Any:
    """A sparse matrix in whichever form is quicker to multiply by."""
    is_dense = methods.multiplies_densely(matrix.nnz, matrix.shape[0] * matrix.shape[1])
    return matrix.toarray() if is_dense else matrix


def times(table: Floats, matrix: Any) -> Floats:
    """A vector or a table, times a dense or sparse matrix."""
    if not isinstance(matrix, np.ndarray):
        return np.ascontiguousarray(table @ matrix)
    return stable_product(table, matrix) if table.ndim == 2 else np.einsum("i,ij", table, matrix)
