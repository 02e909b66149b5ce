"""The variances of many estimates from one pass, after a chain with thousands of parameters.

The algebra is that of `SharedSums`, whose tables of estimates by parameters would be too large. A
county's estimate leans on its own county's multiplier, and on all the others only through the few
multipliers of the small margins. So b = S + Z U, for sparse S and U and a narrow dense Z.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fastew._base.typing import Array, Floats, Mask
from fastew._design.stages import Stage
from fastew._influence.derivative import Derivative
from fastew._influence.rows import Rows
from fastew._influence.shared_sums import (
    equation_forms,
    factor_slopes,
    record_multipliers,
    squares_of_records,
)
from fastew._influence.statistic import Statistic
from fastew._kernels.arrays import stable_product
from fastew._kernels.partition import sum_by
from fastew._kernels.products import compressed, times
from fastew._kernels.sparse import diagonal, row_products, sparse_row_products
from fastew._kernels.tiles import whole
from fastew._steps.tangent import Block

# Between these shares of its parts a variance has lost too many digits, and below them it is 0.
_DOUBTFUL, _ROUNDING = 1e-6, 1e-13


@dataclass(frozen=True)
class _Slopes:
    """One block's columns of S, and those of U for the part of Z that each later block gave."""

    sparse: Any
    bases: dict[Block, Any]

    def times(self, matrix: Any) -> "_Slopes":
        matrix = type(self.sparse)(matrix)
        return _Slopes(self.sparse @ matrix, {key: x @ matrix for key, x in self.bases.items()})

    def __add__(self, other: "_Slopes") -> "_Slopes":
        shared = {key: x + other.bases[key] for key, x in self.bases.items() if key in other.bases}
        return _Slopes(self.sparse + other.sparse, self.bases | other.bases | shared)


def rank_of(derivative: Derivative) -> int | None:
    """The columns of Z, or None if some block's inverse has no such form."""
    inverses = [block.inverse for block in derivative.blocks]
    return None if None in inverses else sum(len(each.middle) for each in inverses if each)


class WideSums:
    """What all tables share: ψ by record and by design unit, and U V(ψ, ψ) Uᵀ."""

    def __init__(self, derivative: Derivative, rows: Rows, stage: Stage) -> None:
        self._derivative = derivative
        self._stage = stage
        self._units = len(stage.stratum_of_unit)
        self._matrices = {block: block.matrix.to_sparse() for block in derivative.blocks}
        totals = {b: rows.totals(form) for b, form in equation_forms(derivative, rows).items()}
        by_unit = self._by_block(rows, rows.unit, self._units, totals).T.tocsr()
        self._squares = [
            (groups := members.to_sparse(), diagonal(weights), by_unit @ groups)
            for members, weights in stage.as_squares()
        ]
        squares = squares_of_records(derivative, rows, stage)
        self._of_records = None if squares is None else type(by_unit)(squares)
        self._core: tuple[Any, Floats] | None = None

    def _by_block(self, rows: Rows, index: Any, count: int, amounts: dict[Block, Floats]) -> Any:
        """Σ amount × x by each row's `index`, with the blocks side by side."""
        from scipy import sparse

        def of_block(block: Block) -> Any:
            if block not in amounts:
                return sparse.csr_array((count, block.matrix.width))
            shape = count, len(rows.chain.cells)
            return (
                sparse.csr_array((amounts[block], (index, rows.cell)), shape)
                @ self._matrices[block]
            )

        return sparse.hstack(list(map(of_block, self._derivative.blocks)), format="csr")

    def covariances(self, statistic: Statistic, left: Array, right: Array) -> tuple[Floats, Mask]:
        """The covariances of some pairs of estimates, and which have lost too many digits."""
        from scipy import sparse

        rows, scores, derivative = statistic.rows, statistic.scores, self._derivative
        assert scores is not None and rows.unit is not None
        count, slots = len(statistic.estimates), scores.coefficients.shape[1]
        first, second = (np.concatenate([np.arange(count), each]) for each in (left, right))
        paired = partial(sparse_row_products, first, second)
        by_slot = scores.gradient.to_sparse() @ scores.totals.to_sparse().T
        by_slot = (by_slot @ scores.entries.to_sparse().T if scores.entries else by_slot).tocsr()
        form = whole(rows.form(scores.coefficients))
        slopes = dict(factor_slopes(derivative, rows, whole(rows.per_factor(scores.coefficients))))
        own, factors, basis = self._solved(by_slot @ self._by_block(rows, rows.slot, slots, slopes))

        # The terms without Z, and what multiplies Z once.
        terms, mixed = [], np.zeros(factors.shape)
        places = rows.slot, rows.unit
        by_unit = by_slot @ sparse.csr_array((rows.totals(form), places), (slots, self._units))
        for members, weights, of_chain in self._squares:
            totals = by_unit @ members + own @ of_chain
            terms.append(paired(totals, weighted := totals @ weights))
            mixed += _dense_product(weighted, (basis @ of_chain).T)
        if (multipliers := record_multipliers(self._stage, rows)) is not None:
            squares = diagonal(sum_by(rows.slot, multipliers * rows.products(form, form), slots))
            products = {
                block: multipliers * rows.products(form, other)
                for block, other in equation_forms(derivative, rows).items()
            }
            with_direct = by_slot @ self._by_block(rows, rows.slot, slots, products)
            with_all = with_direct + own @ self._of_records
            terms += [paired(by_slot, by_slot @ squares), paired(with_direct, own)]
            terms.append(paired(own, with_all))
            mixed += _dense_product(with_all, basis.T)
        core, sizes = self._core = self._core or self._core_of(basis)
        mixed += times(factors, core) / 2
        terms += [
            row_products(*pair, factors, mixed) for pair in ((first, second), (second, first))
        ]
        total = np.sum(terms, axis=0)
        parts = np.abs(terms)[:, :count].sum(axis=0) + np.einsum(
            "er,er,r->e", factors, factors, sizes
        )
        is_zero = total[:count] <= _ROUNDING * parts
        is_doubtful = ~is_zero & (total[:count] < _DOUBTFUL * parts)
        found = total[count:] * ~(is_zero[left] | is_zero[right])
        return found, is_doubtful[left] & is_doubtful[right]

    def _core_of(self, basis: Any) -> tuple[Any, Floats]:
        """U V(ψ, ψ) Uᵀ, and the size of the parts of its diagonal."""
        parts = [(own := basis @ totals) @ weights @ own.T for _, weights, totals in self._squares]
        if self._of_records is not None:
            parts.append(basis @ self._of_records @ basis.T)
        sizes = np.sum([np.abs(each.diagonal()) for each in parts], axis=0)
        return compressed(sum(parts[1:], parts[0])), sizes

    def _solved(self, slopes: Any) -> tuple[Any, Floats, Any]:
        """S, Z and U, from A."""
        from scipy import sparse

        derivative = self._derivative
        factors: dict[Block, Floats] = {}

        def solve(block: Block, own: _Slopes) -> _Slopes:
            inverse = block.inverse
            assert inverse is not None
            # The sparse product comes first, since it leaves few entries to multiply.
            factors[block] = (own.sparse @ inverse.basis) @ inverse.middle
            for later, basis in own.bases.items():
                through = (basis @ inverse.basis) @ inverse.middle
                factors[block] += stable_product(factors[later], through)
            found = own.times(inverse.sparse)
            return _Slopes(found.sparse, found.bases | {block: inverse.basis.T.tocsr()})

        parts = {block: _Slopes(slopes[:, at], {}) for block, at in derivative.places.items()}
        parts = derivative.carry(parts, solve, _Slopes.times)
        basis = [[part.bases.get(later) for part in parts.values()] for later in factors]
        return (
            sparse.hstack([part.sparse for part in parts.values()], format="csr"),
            np.hstack(list(factors.values())),
            sparse.block_array(basis, format="csr"),
        )


def _dense_product(left: Any, right: Any) -> Floats:
    """Of two sparse matrices. The right one is narrow."""
    found = left @ compressed(right)
    return found if isinstance(found, np.ndarray) else found.toarray()
