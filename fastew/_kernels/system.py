"""Factor the Gram matrix H of some margins once, for the solver, the derivative and leverage.

H is singular, because every margin contains the total, and may have 100,000 columns. Levels that
share no rows, such as the counties of one margin, have a diagonal block, which is eliminated
exactly. That is repeated while it keeps the matrix sparse. What is left is usually small, and gets
a dense factorisation. Two large unrelated margins leave much, and conjugate gradients solve that.

Skipped answers tie all the levels of their margin together, but only through a term of low rank,
which is carried along and never written out.

SciPy's sparse LU would not do: it cannot leave out aliased columns, or stop when it fills in.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fastew._base.errors import ConvergenceError
from fastew._base.typing import Array, Floats, Mask
from fastew._kernels import methods
from fastew._kernels.arrays import stable_dot, stable_product
from fastew._kernels.cholesky import ALIASED, Cholesky
from fastew._kernels.jit import kernel
from fastew._kernels.sparse import block_diagonal, diagonal, sparse_row_products

_FEW_COLUMNS = 400  # whose dense factorisation takes about 5 ms, so that elimination can stop
_MOST_NEIGHBOURS, _MOST_COST = 128, 1e9  # eliminating a column costs its neighbours squared
_MOST_GROWTH = 2  # in the number of nonzeros
_LEAST_SHARE = 1 / 256  # of the columns, which a round must remove to be worth its cost
ROUNDING = 1e-14  # of a pivot, relative to its diagonal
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
    """An inverse in the form `sparse + basis middle basisᵀ`, where the sparse basis is narrow."""

    sparse: Any
    basis: Any
    middle: Floats

    @classmethod
    def of_sparse(cls, inverse: Any) -> "SplitInverse":
        from scipy import sparse

        return cls(inverse, sparse.csr_array((inverse.shape[0], 0)), np.zeros((0, 0)))

    @classmethod
    def of_dense(cls, inverse: Floats) -> "SplitInverse":
        identity = diagonal(np.ones(len(inverse)))
        return cls(type(identity)(identity.shape), identity, inverse)

    @classmethod
    def of_blocks(cls, blocks: Floats) -> "SplitInverse":
        """From a stack of dense blocks that go down the diagonal."""
        return (
            cls.of_dense(blocks[0]) if len(blocks) == 1 else cls.of_sparse(block_diagonal(blocks))
        )

    def times(self, table: Floats) -> Floats:
        """T H⁻¹."""
        through = stable_product(table @ self.basis, self.middle)
        return np.ascontiguousarray(table @ self.sparse + through @ self.basis.T)

    def quadratic(self, rows: Any) -> Floats:
        """xᵀ H⁻¹ x for each row x of a sparse matrix."""
        through, found = self.basis @ self.middle, []
        for start in range(0, rows.shape[0], _ROWS_AT_ONCE):
            some = rows[start : start + _ROWS_AT_ONCE]
            everyone = np.arange(some.shape[0])
            dense = (some @ self.basis).multiply(some @ through).sum(axis=1)
            found.append(dense + sparse_row_products(everyone, everyone, some @ self.sparse, some))
        return np.concatenate(found)


class LowRank(NamedTuple):
    """The matrix `basis middle basisᵀ`, where the basis has few columns."""

    basis: Floats
    middle: Floats

    def times(self, vector: Floats) -> Floats:
        return _times(self.basis, _times(self.middle, _times(self.basis.T, vector)))

    def diagonal(self) -> Floats:
        return np.einsum("ij,ij->i", stable_product(self.basis, self.middle), self.basis)


def _times(matrix: Floats, vector: Floats) -> Floats:
    return np.einsum("ij,j", matrix, vector)


class System:
    """Solves H x = b, for a b in the range of H, which is a sparse `gram` plus any `update`.

    A column that the others determine is 0 in every solution. With a `ridge` on its diagonal, H is
    for a step of Newton's method: no column is left out, and a large solve may be approximate.
    """

    def __init__(
        self, gram: Any, ridge: Floats | None = None, update: LowRank | None = None
    ) -> None:
        self._is_step = ridge is not None
        self._tolerance = ROUNDING if self._is_step else ALIASED
        self._rounds: list[_Round] = []
        gram = gram if ridge is None else gram + diagonal(ridge)
        self._diagonal = np.abs(gram.diagonal() + (update.diagonal() if update else 0.0))
        self._scales = self._diagonal  # of the columns that are left
        self._update = update  # likewise
        self._through: Floats | None = None  # the eliminated part of its basis, over the pivots
        self._rest = self._eliminate(gram.tocsr())
        self._dense = None
        if methods.factors_densely(self._rest.shape[0], self._is_step):
            rest = self._rest.toarray()
            if self._update:
                basis, middle = self._update
                rest += stable_product(stable_product(basis, middle), basis.T)
            # The largest levels come last, so that they are the ones left out.
            order = np.argsort(self._scales, kind="stable")
            self._dense = Cholesky(rest, order, self._tolerance, self._scales)

    def _eliminate(self, gram: Any) -> Any:
        """Eliminate columns in rounds, and return the matrix of the rest."""
        most_nonzeros = _MOST_GROWTH * gram.nnz
        # An update may make H singular on the columns of two rounds, where the pivots are not.
        while gram.shape[0] > _FEW_COLUMNS and self._through is None:
            neighbours = np.diff(gram.indptr)
            order = np.lexsort([self._scales, neighbours])
            is_chosen = _unconnected(order, gram.indptr, gram.indices)
            # A costly round pays only for a system that is used often, and that it makes dense.
            cost = (neighbours[is_chosen].astype(float) ** 2).sum()
            ends_dense = methods.factors_densely(int((~is_chosen).sum()), is_step=True)
            if self._is_step or cost > _MOST_COST or not ends_dense:
                is_chosen &= neighbours <= _MOST_NEIGHBOURS
            is_aliased = gram.diagonal() <= self._tolerance * self._scales
            if self._update:
                is_chosen &= ~(is_aliased & self._update.basis.any(axis=1))
            if is_chosen.mean() < _LEAST_SHARE:
                break
            chosen, rest = np.flatnonzero(is_chosen), np.flatnonzero(~is_chosen)
            inverses = 1 / np.where(is_aliased, np.inf, gram.diagonal())[chosen]
            block = gram[chosen][:, rest]
            multiples = diagonal(inverses) @ block
            reduced = (gram[rest][:, rest] - block.T.tocsr() @ multiples).tocsr()
            if reduced.nnz > most_nonzeros and not methods.factors_densely(len(rest), is_step=True):
                break
            self._rounds.append(_Round(chosen, rest, inverses, multiples))
            gram, self._scales = reduced, self._scales[rest]
            if self._update:
                self._carry_update(self._update, self._rounds[-1])
        return gram

    def _carry_update(self, update: LowRank, done: _Round) -> None:
        """By Woodbury's identity, the rest then has an update of the same rank."""
        own = update.basis[done.chosen]
        self._through = done.inverse_pivots[:, np.newaxis] * own
        inner = stable_product(update.middle, stable_product(own.T, self._through))
        middle = _divided(np.eye(len(inner)) + inner, update.middle)
        self._update = LowRank(update.basis[done.rest] - done.multiples.T @ own, middle)

    def solve(self, right: Floats) -> Floats:
        eliminated = []
        for each in self._rounds:
            eliminated.append(right[each.chosen])
            right = right[each.rest] - eliminated[-1] @ each.multiples
        if self._update and self._through is not None:
            basis, middle = self._update
            carried = _times(self._through.T, eliminated[0])
            solution = self._solve_rest(right - _times(basis, _times(middle, carried)))
            lost = _times(self._through, _times(middle, carried + _times(basis.T, solution)))
        else:
            solution = self._solve_rest(right)
            lost = np.zeros(1)
        for each, own in zip(reversed(self._rounds), reversed(eliminated), strict=True):
            whole = np.empty(len(own) + len(solution))
            whole[each.chosen] = each.inverse_pivots * own - lost - each.multiples @ solution
            whole[each.rest] = solution
            solution = whole
        return solution

    def _solve_rest(self, right: Floats) -> Floats:
        return self._dense.solve(right) if self._dense else self._conjugate_gradients(right)

    def _conjugate_gradients(self, right: Floats) -> Floats:
        """SciPy's own takes its dot products from BLAS, whose rounding depends on its threads."""
        ridge = 0.0 if self._is_step else _RIDGE * self._scales
        solution, residual = np.zeros(len(right)), right.copy()
        direction = self._inverse_diagonal * residual
        size = stable_dot(residual, direction)
        goal = size * (_STEP_ACCURACY if self._is_step else _ACCURACY) ** 2
        for _ in range(_MOST_STEP_ITERATIONS if self._is_step else _MOST_ITERATIONS):
            image = self._rest @ direction + ridge * direction
            if self._update:
                image += self._update.times(direction)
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
        entries = self._rest.diagonal() + (self._update.diagonal() if self._update else 0.0)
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
        found = SplitInverse.of_dense(self._dense.inverse())
        for each in reversed(self._rounds):
            # From a solution on the rest to one on all the columns, as in `solve`.
            order = np.argsort(np.concatenate([each.chosen, each.rest]))
            back = sparse.vstack([-each.multiples, diagonal(np.ones(len(each.rest)))], "csr")[order]
            own = diagonal(np.append(each.inverse_pivots, np.zeros(len(each.rest)))[order])
            found = SplitInverse(
                own + back @ found.sparse @ back.T, back @ found.basis, found.middle
            )
            # Margins that overlap in a long chain tie each level to all the others.
            if found.sparse.nnz > max(_MOST_NEIGHBOURS * len(order), methods.LARGEST_DENSE**2):
                return None
        if self._through is not None:
            found = self._with_update(found, self._through)
        if self._rounds and 2 * size > len(
            self._diagonal
        ):  # little was saved, and its basis is full
            return SplitInverse.of_dense(found.times(np.eye(len(self._diagonal))))
        return found

    def _with_update(self, found: SplitInverse, through: Floats) -> SplitInverse:
        """The inverse, with the terms by which the update ties eliminated columns together."""
        assert self._update
        basis, middle = self._update
        own = np.zeros((len(self._diagonal), len(middle)))
        own[self._rounds[0].chosen] = through
        moved = found.basis.toarray() - stable_product(own, stable_product(middle, basis.T))
        size = len(found.middle)
        both = np.zeros((size + len(middle), size + len(middle)))
        both[:size, :size] = found.middle
        both[size:, size:] = -middle
        return SplitInverse(found.sparse, type(self._rest)(np.hstack([moved, own])), both)


def _divided(matrix: Floats, right: Floats) -> Floats:
    """matrix⁻¹ right, for a small matrix. LAPACK's rounding would depend on its threads."""
    both = np.hstack([matrix, right])
    for at in range(len(matrix)):
        largest = at + int(np.abs(both[at:, at]).argmax())
        both[[at, largest]] = both[[largest, at]]
        row = both[at] / both[at, at]
        both -= np.multiply.outer(both[:, at], row)
        both[at] = row
    return both[:, len(matrix) :]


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
