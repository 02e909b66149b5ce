"""How the chain's parameters answer to each record, and an estimate to those parameters."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from fastew._base.typing import Floats
from fastew._kernels.arrays import stable_product
from fastew._kernels.tiles import as_array
from fastew._steps.chain import Chain
from fastew._steps.tangent import Matrix, Scaling, Tangent, Tape


class Derivative:
    """How the whole chain answers to a small change in one record's base weight.

    The chain has K fitted parameters, in blocks, which solve some equations Σψ = 0. Let A be the
    slopes of an estimate in those parameters. A record's influence through the chain is then b·ψ,
    where b = A G, and the K × K matrix G allows for how later blocks depend on earlier ones.

    Attributes:
        blocks: The parameters of each fit, in the order of the steps.
        places: Each block's positions among the K.
        width: K.
        factors: The change in the final factors, in terms of the blocks.
    """

    def __init__(self, chain: Chain, phase: object = None) -> None:
        self.tape, self.factors = Tape(chain.cells, phase), Tangent()
        for step in chain.applied:
            self.factors = step.differentiate(self.factors, self.tape)
        self.blocks = self.tape.blocks
        ends = np.cumsum([0, *(block.matrix.width for block in self.blocks)]).tolist()
        self.places = {
            block: slice(*pair) for block, pair in zip(self.blocks, pairwise(ends), strict=True)
        }
        self.width = ends[-1]
        self.terms = sum(block.matrix.terms for block in self.blocks)

    def backward(
        self, by_factor: Floats | None, by_parameter: Floats | None = None
    ) -> tuple[Floats, dict[int, Floats]]:
        """Carry one estimate's slopes back through the chain, from the last block to the first.

        Args:
            by_factor: Its slope in each cell's final factor.
            by_parameter: Any slopes that it has in the K parameters themselves.

        Returns:
            Its b, of length K; and for each row of the chain's sums, its slopes in that row, by
                cell.
        """
        slopes = np.zeros(self.width) if by_parameter is None else by_parameter.copy()
        waiting = (
            {}
            if by_factor is None
            else {block: scale * by_factor for block, scale in self.factors.by_block.items()}
        )
        by_sums: dict[int, Floats] = {}
        for block in reversed(self.blocks):
            at = self.places[block]
            if block in waiting:
                slopes[at] += block.matrix.totals(waiting.pop(block))
            if not slopes[at].any():
                continue
            slopes[at] = block.solve(slopes[at])
            spread = block.matrix.times(slopes[at])
            _accumulate(waiting, block.equation.by_block, spread)
            _accumulate(by_sums, block.equation.by_sums, spread)
            for earlier, coupling in block.couplings.items():
                slopes[self.places[earlier]] += _coupled(slopes[np.newaxis, at], coupling)[0]
            if link := block.link:
                slopes[self.places[link.block]] += link.population.totals(
                    link.weights * link.population.times(slopes[at])
                )
        return slopes, by_sums

    def in_model(self, fit: object, slopes: Floats, estimates: Sequence[int] | slice) -> Floats:
        """Some estimates' slopes in all the parameters, from those in a model's coefficients."""
        found = np.zeros((len(slopes[estimates]), self.width))
        found[:, self.places[self.tape.coefficients[fit]]] = slopes[estimates]
        return found

    @cached_property
    def inverse(self) -> Floats:
        """G, which does for all estimates at once what `backward` does for one."""
        inverse = np.eye(self.width)
        for block in reversed(self.blocks):
            at = self.places[block]
            solver = np.array([block.solve(unit) for unit in np.eye(block.matrix.width)])
            inverse[:, at] = solved = stable_product(inverse[:, at], solver)
            for earlier, scale in block.equation.by_block.items():
                weights = as_array(scale, len(self.tape.cells))
                inverse[:, self.places[earlier]] += stable_product(
                    solved, cross(block.matrix, earlier.matrix, weights)
                )
            for earlier, coupling in block.couplings.items():
                inverse[:, self.places[earlier]] += _coupled(solved, coupling)
            if link := block.link:
                inverse[:, self.places[link.block]] += stable_product(
                    solved, link.population.gram(link.weights)
                )
        return inverse


def _coupled(slopes: Floats, coupling: Any) -> Floats:
    return (
        stable_product(slopes, coupling) if isinstance(coupling, np.ndarray) else slopes @ coupling
    )


def cross(left: Matrix, right: Matrix, weights: Floats) -> Floats:
    if left is right:
        return left.unpacked.gram(weights)
    return left.unpacked.cross(right.unpacked, weights)


def _accumulate(totals: dict[Any, Floats], scales: Mapping[Any, Scaling], spread: Floats) -> None:
    for key, scale in scales.items():
        totals[key] = totals[key] + scale * spread if key in totals else scale * spread
