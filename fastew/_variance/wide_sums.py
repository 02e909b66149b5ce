"""The variances of many estimates from one pass, after a chain with thousands of parameters.

The algebra is that of `SharedSums`, whose tables of estimates by parameters would be too large. A
county's estimate leans on its own county's multiplier, and on all the others only through the few
multipliers of the small margins. So b = S + Z Uᵀ, for a sparse S and narrow dense Z and U.
"""

from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from fastew._base.typing import Array, Floats, Mask
from fastew._cells.cells import sum_by
from fastew._kernels.arrays import stable_product
from fastew._kernels.sparse import diagonal, row_products
from fastew._kernels.system import SplitInverse
from fastew._kernels.tiles import as_array
from fastew._steps.tangent import Block
from fastew._variance.derivative import Derivative
from fastew._variance.rows import Rows
from fastew._variance.shared_sums import LARGEST_TABLE, equation_form, record_multipliers
from fastew._variance.stages import Stage
from fastew._variance.statistic import Statistic

# Between these shares of its parts a variance has lost too many digits, and below them it is 0.
_DOUBTFUL, _ROUNDING = 1e-6, 1e-13


class _Slopes(NamedTuple):
    """The matrix `sparse + factors basisᵀ`, with a row for each estimate."""

    sparse: Any
    factors: Floats
    basis: Floats

    def times(self, matrix: Any) -> "_Slopes":
        return _Slopes(self.sparse @ matrix, self.factors, matrix.T @ self.basis)

    def dot_sparse(self, left: Array, other: Any, right: Array) -> Floats:
        """The product of each of its rows `left` with the row `right` of a sparse matrix."""
        dense = row_products(left, right, self.factors, np.ascontiguousarray(other @ self.basis))
        return _sparse_products(self.sparse, left, other, right) + dense

    def dot(self, left: Array, other: "_Slopes", right: Array) -> Floats:
        """Likewise, with other slopes."""
        through = self.sparse @ other.basis
        through += stable_product(self.factors, stable_product(self.basis.T, other.basis))
        dense = row_products(left, right, np.ascontiguousarray(through), other.factors)
        return self.dot_sparse(left, other.sparse, right) + dense


class WideSums:
    """What all tables share: the blocks' inverses, and ψ by record and by design unit."""

    def __init__(
        self,
        derivative: Derivative,
        inverses: dict[Block, SplitInverse],
        rows: Rows,
        stage: Stage,
    ) -> None:
        from scipy import sparse

        self._derivative, self._inverses, self._stage = derivative, inverses, stage
        self._units, blocks = len(stage.stratum_of_unit), derivative.blocks
        self._matrices = x = {block: block.matrix.to_sparse() for block in blocks}
        self._squares = [
            (members.to_sparse(), diagonal(weights)) for members, weights in stage.as_squares()
        ]
        self._by_unit = self._by_block(
            rows, rows.unit, self._units, {b: rows.totals(equation_form(rows, b)) for b in blocks}
        )
        self._of_records = None
        if (multipliers := record_multipliers(stage, rows)) is not None:

            def products(first: Block, second: Block) -> Any:
                each = rows.products(equation_form(rows, first), equation_form(rows, second))
                return _cross(x[first], rows.by_cell(multipliers * each), x[second])

            self._of_records = sparse.block_array(
                [[products(first, second) for second in blocks] for first in blocks], format="csr"
            )

    @classmethod
    def of(cls, derivative: Derivative, rows: Rows, stage: Stage) -> "WideSums | None":
        """None if the inverse of some block has no such form, as after large unrelated margins."""
        inverses = {}
        for block in derivative.blocks:
            if (inverse := block.inverse()) is None:
                return None
            inverses[block] = inverse
        rank = sum(len(inverse.middle) for inverse in inverses.values())
        return (
            cls(derivative, inverses, rows, stage)
            if rank * derivative.width <= LARGEST_TABLE
            else None
        )

    def can_serve(self, statistic: Statistic) -> bool:
        """Whether its tables would be of a size to hold."""
        if (scores := statistic.scores) is None or statistic.model:
            return False
        rank = sum(len(inverse.middle) for inverse in self._inverses.values())
        slots = np.ones(scores.coefficients.shape[1])
        slots = scores.entries.pattern().totals(slots) if scores.entries else slots
        slots = scores.totals.pattern().totals(slots)
        entries = scores.gradient.pattern().times(slots).sum()
        return bool(max(entries, rank * len(statistic.estimates)) <= LARGEST_TABLE)

    def _by_block(self, rows: Rows, index: Any, count: int, amounts: dict[Block, Floats]) -> Any:
        """Σ amount × x by each row's `index`, with the blocks side by side."""
        from scipy import sparse

        def of_block(block: Block) -> Any:
            own = amounts.get(block, np.zeros(len(rows)))
            at = np.flatnonzero(own)
            by_cell = sparse.csr_array(
                (own[at], (index[at], rows.cell[at])), (count, len(rows.chain.cells))
            )
            return by_cell @ self._matrices[block]

        return sparse.hstack(list(map(of_block, self._derivative.blocks)), format="csr")

    def covariances(self, statistic: Statistic, left: Array, right: Array) -> tuple[Floats, Mask]:
        """The covariances of some pairs of estimates, and which have lost too many digits."""
        from scipy import sparse

        rows, scores, derivative = statistic.rows, statistic.scores, self._derivative
        assert scores is not None and rows.unit is not None
        count, slots = len(statistic.estimates), scores.coefficients.shape[1]
        first, second = (np.concatenate([np.arange(count), each]) for each in (left, right))
        by_slot = scores.gradient.to_sparse() @ scores.totals.to_sparse().T
        by_slot = (by_slot @ scores.entries.to_sparse().T if scores.entries else by_slot).tocsr()
        form, per_factor = rows.form(scores.coefficients), rows.per_factor(scores.coefficients)
        slopes = {b: per_factor * rows.of_cells(s) for b, s in derivative.factors.by_block.items()}
        b = self._solved(by_slot @ self._by_block(rows, rows.slot, slots, slopes))

        def terms(direct: Floats, b: _Slopes, with_direct: Any, covariance: Any) -> list[Floats]:
            """V(t, t), the two halves of 2 b·V(ψ, t), and b·V(ψ, ψ) b."""
            mixed = (b.dot_sparse(x, with_direct, y) for x, y in ((first, second), (second, first)))
            return [direct, *mixed, b.dot(first, b.times(covariance), second)]

        places = rows.slot, rows.unit
        by_unit = by_slot @ sparse.csr_array((rows.totals(form), places), (slots, self._units))
        found = []
        for members, weights in self._squares:
            totals = by_unit @ members
            direct = _sparse_products(totals, first, totals @ weights, second)
            found += terms(direct, b.times(self._by_unit.T @ members), totals @ weights, weights)
        if (multipliers := record_multipliers(self._stage, rows)) is not None:
            squares = diagonal(sum_by(rows.slot, multipliers * rows.products(form, form), slots))
            products = {
                block: multipliers * rows.products(form, equation_form(rows, block))
                for block in derivative.blocks
            }
            with_direct = by_slot @ self._by_block(rows, rows.slot, slots, products)
            direct = _sparse_products(by_slot, first, by_slot @ squares, second)
            found += terms(direct, b, with_direct, self._of_records)
        total, parts = reduce(add, found), np.abs(found)[:, :count].sum(axis=0)
        is_zero = total[:count] <= _ROUNDING * parts
        is_doubtful = ~is_zero & (total[:count] < _DOUBTFUL * parts)
        return total[count:] * ~(is_zero[left] | is_zero[right]), is_doubtful[left] & is_doubtful[
            right
        ]

    def _solved(self, slopes: Any) -> _Slopes:
        """b, as `Derivative.backward` finds it for one estimate."""
        from scipy import sparse

        derivative, x = self._derivative, self._matrices
        rank = sum(len(inverse.middle) for inverse in self._inverses.values())
        own = {block: slopes[:, at] for block, at in derivative.places.items()}
        factors, basis = np.zeros((slopes.shape[0], rank)), np.zeros((derivative.width, rank))
        for block in reversed(derivative.blocks):
            inverse, mine = self._inverses[block], basis[derivative.places[block]]
            new = slice(rank - len(inverse.middle), rank)  # the columns that this block adds
            through = own[block] @ inverse.basis
            through += stable_product(factors, stable_product(mine.T, inverse.basis))
            factors[:, new], rank = stable_product(through, inverse.middle), new.start
            own[block], mine[:] = own[block] @ inverse.sparse, inverse.sparse @ mine
            mine[:, new] = inverse.basis
            links = [
                (earlier, _cross(x[block], as_array(scale, x[block].shape[0]), x[earlier]))
                for earlier, scale in block.equation.by_block.items()
            ]
            links += [
                (earlier, sparse.csr_array(each)) for earlier, each in block.couplings.items()
            ]
            if link := block.link:
                links.append((link.block, sparse.csr_array(link.population.gram(link.weights))))
            for earlier, matrix in links:
                own[earlier] = own[earlier] + own[block] @ matrix
                basis[derivative.places[earlier]] += matrix.T @ mine
        return _Slopes(sparse.hstack(list(own.values()), format="csr"), factors, basis)


def _cross(left: Any, weights: Floats, right: Any) -> Any:
    return left.T.tocsr() @ (diagonal(weights) @ right)


def _sparse_products(one: Any, left: Array, other: Any, right: Array) -> Floats:
    return one.tocsr()[left].multiply(other.tocsr()[right]).sum(axis=1)
