"""Factor the Gram matrix H of some margins once, for the solver, the derivative and leverage.

H is singular, because every margin contains the total, and may have 100,000 columns. Levels that
share no rows, such as the counties of one margin, have a diagonal block, which is eliminated
exactly. That is repeated while it keeps the matrix sparse. What is left is usually small, and gets
a dense factorisation. Two large unrelated margins leave much, and conjugate gradients solve that.

SciPy's sparse LU would not do: it cannot leave out aliased columns, or stop when it fills in.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fastew._base.errors import ConvergenceError
from fastew._base.typing import Array, Floats, Mask
from fastew._kernels.arrays import stable_dot, stable_product
from fastew._kernels.cholesky import ALIASED, Cholesky
from fastew._kernels.jit import kernel
from fastew._kernels.sparse import diagonal

# A dense factorisation takes about 5 ms, 60 ms and half a second at these sizes.
_SMALL, _LARGEST_DENSE_STEP, LARGEST_DENSE = 400, 1_000, 2_000
_MOST_NEIGHBOURS, _MOST_COST = 128, 1e9  # eliminating a column costs its neighbours squared
_MOST_GROWTH = 2  # in the number of nonzeros
_LEAST_SHARE = 1 / 256  # of the columns, which a round must remove to be worth its cost
_ROUNDING = 1e-14  # of a pivot, relative to its diagonal
# Conjugate gradients stall on a singular matrix once rounding leaves its range. The ridge that
# prevents this biases the solution in step with the condition number, so it is just above rounding.
_RIDGE = 1e-14
# The residual at which conjugate gradients stop, relative to the right-hand side. A derivative must
# be exact. A step of Newton's method need not be, since the next one corrects it.
_ACCURACY, _STEP_ACCURACY = 1e-12, 1e-4
_MOST_ITERATIONS, _MOST_STEP_ITERATIONS = 50_000, 1_000
LARGEST_BASIS = 60_000_000  # entries, or about half a gigabyte
_ROWS_AT_ONCE = 1 << 13


class _Round(NamedTuple):
    """One elimination. `multiples` is the block of H at (chosen, rest), divided by the pivots."""

    chosen: Array
    rest: Array
    inverse_pivots: Floats
    multiples: Any


class SplitInverse(NamedTuple):
    """An inverse in the form `sparse + basis middle basisᵀ`, where the basis has few columns."""

    sparse: Any
    basis: Floats
    middle: Floats

    @classmethod
    def of_sparse(cls, inverse: Any) -> "SplitInverse":
        return cls(inverse, np.zeros((inverse.shape[0], 0)), np.zeros((0, 0)))

    @classmethod
    def of_dense(cls, inverse: Floats) -> "SplitInverse":
        return cls(diagonal(np.zeros(len(inverse))), np.eye(len(inverse)), inverse)

    def quadratic(self, rows: Any) -> Floats:
        """xᵀ H⁻¹ x for each row x of a sparse matrix."""
        through, found = stable_product(self.basis, self.middle), []
        for start in range(0, rows.shape[0], _ROWS_AT_ONCE):
            some = rows[start : start + _ROWS_AT_ONCE]
            dense = np.einsum("ij,ij->i", some @ through, some @ self.basis)
            found.append(dense + (some @ self.sparse).multiply(some).sum(axis=1))
        return np.concatenate(found)


def with_diagonal(gram: Any, entries: Floats | None) -> Any:
    if entries is None:
        return gram
    return gram + (np.diag(entries) if isinstance(gram, np.ndarray) else diagonal(entries))


class System:
    """Solves H x = b, for a dense or sparse H and a b in its range.

    A column that the others determine is 0 in every solution. With a `ridge` on its diagonal, H is
    for a step of Newton's method: no column is left out, and a large solve may be approximate.
    """

    def __init__(self, gram: Any, ridge: Floats | None = None) -> None:
        self._is_step = ridge is not None
        self._tolerance = _ROUNDING if self._is_step else ALIASED
        self._rounds: list[_Round] = []
        gram = with_diagonal(gram, ridge)
        self._diagonal = np.abs(gram.diagonal())
        self._scales = self._diagonal  # of the columns that are left
        if not isinstance(gram, np.ndarray):
            gram = self._eliminate(gram.tocsr())
            if gram.shape[0] <= (_LARGEST_DENSE_STEP if self._is_step else LARGEST_DENSE):
                gram = gram.toarray()
        self._rest, self._dense = gram, None
        if isinstance(gram, np.ndarray):
            # The largest levels come last, so that they are the ones left out.
            order = np.argsort(self._scales, kind="stable")
            self._dense = Cholesky(gram, order, self._tolerance, self._scales)

    def _eliminate(self, gram: Any) -> Any:
        """Eliminate columns in rounds, and return the matrix of the rest."""
        most_nonzeros = _MOST_GROWTH * gram.nnz
        while gram.shape[0] > _SMALL:
            neighbours = np.diff(gram.indptr)
            order = np.lexsort([self._scales, neighbours])
            is_chosen = _unconnected(order, gram.indptr, gram.indices)
            # A costly round pays only for a system that is used often, and that it makes dense.
            cost = (neighbours[is_chosen].astype(float) ** 2).sum()
            if self._is_step or cost > _MOST_COST or (~is_chosen).sum() > _LARGEST_DENSE_STEP:
                is_chosen &= neighbours <= _MOST_NEIGHBOURS
            if is_chosen.mean() < _LEAST_SHARE:
                break
            chosen, rest = np.flatnonzero(is_chosen), np.flatnonzero(~is_chosen)
            pivots = gram.diagonal()[chosen]
            inverses = 1 / np.where(pivots > self._tolerance * self._scales[chosen], pivots, np.inf)
            block = gram[chosen][:, rest]
            multiples = diagonal(inverses) @ block
            reduced = (gram[rest][:, rest] - block.T.tocsr() @ multiples).tocsr()
            if reduced.nnz > most_nonzeros and len(rest) > _LARGEST_DENSE_STEP:
                break
            self._rounds.append(_Round(chosen, rest, inverses, multiples))
            gram, self._scales = reduced, self._scales[rest]
        return gram

    def solve(self, right: Floats) -> Floats:
        eliminated = []
        for each in self._rounds:
            eliminated.append(right[each.chosen])
            right = right[each.rest] - eliminated[-1] @ each.multiples
        solution = self._dense.solve(right) if self._dense else self._conjugate_gradients(right)
        for each, own in zip(reversed(self._rounds), reversed(eliminated), strict=True):
            whole = np.empty(len(own) + len(solution))
            whole[each.chosen] = each.inverse_pivots * own - each.multiples @ solution
            whole[each.rest] = solution
            solution = whole
        return solution

    def _conjugate_gradients(self, right: Floats) -> Floats:
        """SciPy's own takes its dot products from BLAS, whose rounding depends on its threads."""
        ridge = 0.0 if self._is_step else _RIDGE * self._scales
        solution, residual = np.zeros(len(right)), right.copy()
        direction = self._inverse_diagonal * residual
        size = stable_dot(residual, direction)
        goal = size * (_STEP_ACCURACY if self._is_step else _ACCURACY) ** 2
        for _ in range(_MOST_STEP_ITERATIONS if self._is_step else _MOST_ITERATIONS):
            image = self._rest @ direction + ridge * direction
            if size <= goal or (curvature := stable_dot(direction, image)) <= 0:
                return solution
            solution += size / curvature * direction
            residual -= size / curvature * image
            scaled = self._inverse_diagonal * residual
            size, last = stable_dot(residual, scaled), size
            direction = scaled + size / last * direction
        if self._is_step:
            return solution
        raise ConvergenceError(
            f"The standard errors did not settle in {_MOST_ITERATIONS:,} iterations over "
            f"{len(right):,} levels. Merge levels of the large margins, or use with_replicates()."
        )

    @cached_property
    def _inverse_diagonal(self) -> Floats:
        entries = self._rest.diagonal()
        return 1 / np.where(entries > self._tolerance * self._scales, entries, np.inf)

    def diagonal_inverse(self) -> SplitInverse:
        """Near H⁻¹ for large unrelated margins, in which two levels share few of their rows."""
        sizes = np.where(self._diagonal > 0, self._diagonal, np.inf)
        return SplitInverse.of_sparse(diagonal(1 / sizes))

    def inverse(self) -> SplitInverse | None:
        """H⁻¹, unless conjugate gradients serve or it would be too large."""
        from scipy import sparse

        size = len(self._scales)
        if not self._dense or size * len(self._diagonal) > LARGEST_BASIS:
            return None
        rest = np.array([self._dense.solve(unit) for unit in np.eye(size)]).reshape(size, size)
        found = SplitInverse.of_dense(rest)
        for each in reversed(self._rounds):
            # From a solution on the rest to one on all the columns, as in `solve`.
            order = np.argsort(np.concatenate([each.chosen, each.rest]))
            back = sparse.vstack([-each.multiples, diagonal(np.ones(len(each.rest)))], "csr")[order]
            own = diagonal(np.append(each.inverse_pivots, np.zeros(len(each.rest)))[order])
            found = SplitInverse(
                own + back @ found.sparse @ back.T, back @ found.basis, found.middle
            )
            # Margins that overlap in a long chain tie each level to all the others.
            if found.sparse.nnz > max(_MOST_NEIGHBOURS * len(order), LARGEST_DENSE**2):
                return None
        return found


@kernel
def _unconnected(order: Array, starts: Array, columns: Array) -> Mask:
    """Go through the columns in `order`, and choose each that has no chosen neighbour."""
    is_chosen = np.zeros(len(starts) - 1, np.bool_)
    is_blocked = np.zeros(len(starts) - 1, np.bool_)
    for column in order:
        if not is_blocked[column]:
            is_chosen[column] = True
            for at in range(starts[column], starts[column + 1]):
                is_blocked[columns[at]] = True
    # Rounding can store an entry on one side of the diagonal alone.
    for column in order:
        for at in range(starts[column], starts[column + 1]):
            if columns[at] != column and is_chosen[columns[at]]:
                is_chosen[column] = False
    return is_chosen
