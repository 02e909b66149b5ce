"""How the chain's parameters answer to each record, and an estimate to those parameters."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from fastew._base.typing import Floats
from fastew._kernels.products import cross, times
from fastew._kernels.tiles import Vector, compact
from fastew._steps.chain import Chain
from fastew._steps.tangent import Block, Tangent, Tape

_Slopes = TypeVar("_Slopes")


class Derivative:
    """How the whole chain answers to a small change in one record's base weight.

    The chain has K fitted parameters, in blocks, which solve some equations Σψ = 0. Let A be the
    slopes of an estimate in those parameters. A record's influence through the chain is then b·ψ,
    where b = A G, and the K × K matrix G allows for how later blocks depend on earlier ones.

    Attributes:
        blocks: The parameters of each fit, in the order of the steps.
        places: Each block's positions among the K.
        width: K.
        terms: The look-ups that a cell costs in all the blocks' matrices.
        factors: The change in the final factors, in terms of the blocks.
    """

    def __init__(self, chain: Chain, phase: object = None) -> None:
        self.tape = Tape(chain.cells, phase)
        self.factors = Tangent()
        for step in chain.applied:
            self.factors = step.differentiate(self.factors, self.tape)
        self.blocks = self.tape.blocks
        ends = np.cumsum([0, *(block.matrix.width for block in self.blocks)]).tolist()
        self.places = {
            block: slice(*pair) for block, pair in zip(self.blocks, pairwise(ends), strict=True)
        }
        self.width = ends[-1]
        self.terms = sum(block.matrix.terms for block in self.blocks)
        self._crosses: dict[tuple[Block, Block], Any] = {}

    def carry(
        self,
        slopes: dict[Block, _Slopes],
        solve: Callable[[Block, _Slopes], _Slopes],
        product: Callable[[_Slopes, Any], _Slopes],
        *,
        through_cells: bool = True,
    ) -> dict[Block, _Slopes]:
        """Turn A into b, from the last block to the first. Both come as a part for each block.

        Args:
            slopes: A, for any number of estimates and in any form that can be added.
            solve: Multiplies a block's part by the inverse of its fit.
            product: Multiplies a part by a dense or sparse matrix.
            through_cells: If false, `solve` sees to what a block hands on through the cells.
        """
        for block in reversed(self.blocks):
            slopes[block] = own = solve(block, slopes[block])
            for earlier, matrix in self._links(block, through_cells):
                slopes[earlier] = slopes[earlier] + product(own, matrix)  # type: ignore[operator]
        return slopes

    def _links(self, block: Block, through_cells: bool) -> Iterator[tuple[Block, Any]]:
        """The slopes of a block's equations in the parameters of earlier blocks."""
        yield from block.couplings.items()
        if block.link:
            yield block.link.block, block.link_slopes
        for earlier, scale in block.equation.by_block.items() if through_cells else ():
            if (block, earlier) not in self._crosses:
                self._crosses[block, earlier] = cross(block.matrix, earlier.matrix, scale)
            yield earlier, self._crosses[block, earlier]

    def backward(
        self, by_factor: Vector | None, by_parameter: Floats | None = None
    ) -> tuple[Floats, dict[int, Vector]]:
        """Carry one estimate's slopes back through the chain, by passes over the cells.

        Args:
            by_factor: Its slope in each cell's final factor.
            by_parameter: Any slopes that it has in the K parameters themselves.

        Returns:
            Its b, of length K; and for each row of the chain's sums, its slopes in that row, by
                cell.
        """
        waiting: dict[Block, Vector] = {}
        by_sums: dict[int, Vector] = {}
        if by_factor is not None:
            _accumulate(waiting, self.factors.by_block, by_factor)

        def solve(block: Block, own: Floats) -> Floats:
            if block in waiting:
                own += block.matrix.totals(waiting.pop(block))
            if own.any():
                own[:] = block.solve(own)
                spread = block.matrix.times(own)
                _accumulate(waiting, block.equation.by_block, spread)
                _accumulate(by_sums, block.equation.by_sums, spread)
            return own

        slopes = np.zeros(self.width) if by_parameter is None else by_parameter.copy()
        parts = {block: slopes[at] for block, at in self.places.items()}
        for block, own in self.carry(parts, solve, times, through_cells=False).items():
            slopes[self.places[block]] = own
        return slopes, by_sums

    def of_table(self, slopes: Floats) -> Floats:
        """b for many estimates, from their A. Both are estimates × K."""
        parts = {block: slopes[:, at] for block, at in self.places.items()}
        found = self.carry(parts, Block.solve_table, times)
        return np.hstack([slopes[:, :0], *found.values()])

    def in_model(self, fit: object, slopes: Floats, estimates: Sequence[int] | slice) -> Floats:
        """Some estimates' slopes in all the parameters, from those in a model's coefficients."""
        found = np.zeros((len(slopes[estimates]), self.width))
        found[:, self.places[self.tape.coefficients[fit]]] = slopes[estimates]
        return found


def _accumulate(totals: dict[Any, Vector], scales: Mapping[Any, Vector], spread: Vector) -> None:
    for key, scale in scales.items():
        own = compact(scale) * spread
        totals[key] = totals[key] + own if key in totals else own
