"""Refit a regression under many sets of weights that are near its own.

Each refit starts from the full fit and borrows its curvature, which BFGS then corrects. So none
forms a matrix of its own, and a step costs one pass for the scores. A refit that this does not
plainly settle is left to `irls`, which alone says what is separated or singular.
"""

import numpy as np

from fastew._base.typing import Floats, Mask
from fastew._kernels.arrays import stable_dot, stable_product
from fastew._kernels.cholesky import Cholesky
from fastew._kernels.families import RegressionFamily
from fastew._kernels.irls import IrlsResult
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.scores import BatchScores

# A step's gain is its squared length in standard errors. As shares of the first, these bound the
# last gain, and the one that would follow if they fell no faster than they yet have.
_LAST_GAIN, _NEXT_GAIN = 1e-12, 1e-17
_ROUNDING = 1e-28  # of the fit's own size, a gain that is only rounding
_MOST_PASSES = 40
_WITNESSES = 32  # for each column: so many that a half-sample all but never drops them all
_LONGEST_MOVE = 5.0  # in η. A fit that went further may have stopped only for being separated


class Refits:
    """The refits of one `fit`, which had these weights `size` and was not separated.

    Borrowed curvature cannot show that a refit's own is singular, as when a level has no weight.
    So some rows are *witnesses*, drawn in proportion to their leverage. If they determine every
    coefficient under the new weights, then so do all rows.
    """

    def __init__(
        self, matrix: ModelMatrix, size: Floats, family: RegressionFamily, fit: IrlsResult
    ) -> None:
        self._scores = BatchScores(matrix)
        self._family = family
        self._fit = fit
        self._inverse = fit.information.inverse()
        self._least_gain = _ROUNDING * stable_dot(np.abs(size), fit.mean**2)
        leverages = np.abs(size * fit.variance * matrix.quadratic(self._inverse))
        drawn = np.floor(np.minimum(_WITNESSES * leverages, 1.0).cumsum())
        self._rows = np.flatnonzero(np.diff(drawn, prepend=0.0))
        self._witnesses = matrix.take(self._rows)
        self._are_enough = self._determine(np.abs(size[self._rows]))

    def fitted(self, sizes: Floats, totals: Floats) -> tuple[Floats, Mask]:
        """The coefficients for each row of `sizes` and `totals`, and whether they hold."""
        with np.errstate(all="ignore"):  # a refit that overflows does not settle
            moves, is_settled = self._moves(sizes, totals)
        for at in np.flatnonzero(is_settled):
            is_settled[at] = self._is_sound(moves[at], sizes[at, self._rows])
        return self._fit.coefficients + moves, is_settled

    def _moves(self, sizes: Floats, totals: Floats) -> tuple[Floats, Mask]:
        scores = self._scores.under(self._fit.mean, sizes, totals)
        moves = np.zeros(scores.shape)
        pairs: list[tuple[Floats, Floats, Floats]] = []
        steps = self._steps(scores, pairs)
        first = gains = _dots(steps, scores)
        slowest = np.zeros(len(sizes))
        is_settled = np.zeros(len(sizes), bool)
        is_open = ~is_settled
        for _ in range(_MOST_PASSES):
            moves[is_open] += steps[is_open]
            is_small = (gains <= _LAST_GAIN * first) & (slowest * gains <= _NEXT_GAIN * first)
            is_settled |= is_open & (is_small | (gains <= self._least_gain))
            if not (which := np.flatnonzero(is_open & ~is_settled)).size:
                break
            betas = self._fit.coefficients + moves[which]
            earlier, scores = scores, scores.copy()
            scores[which] = self._scores.at(betas, self._family, sizes, totals, which)
            falls = earlier - scores
            bends = _dots(steps, falls)
            # A closed refit's scores do not fall. Negative weights may bend the wrong way.
            is_open = (bends > 0) & (bends < np.inf)
            pairs.append((steps, falls, np.where(is_open, bends, np.inf)))
            steps = self._steps(scores, pairs)
            slowest = np.maximum(slowest, _dots(steps, scores) / gains)
            gains = _dots(steps, scores)
        return moves, is_settled

    def _steps(self, scores: Floats, pairs: list[tuple[Floats, Floats, Floats]]) -> Floats:
        """The scores divided by the curvature, as the earlier steps and falls have corrected it."""
        shares = []
        for steps, falls, bends in reversed(pairs):
            shares.append(_dots(steps, scores) / bends)
            scores = scores - shares[-1][:, np.newaxis] * falls
        found = stable_product(scores, self._inverse)
        for steps, falls, bends in pairs:
            found += (shares.pop() - _dots(falls, found) / bends)[:, np.newaxis] * steps
        return found

    def _is_sound(self, move: Floats, weights: Floats) -> bool:
        """Whether the witnesses, which have these weights, show that a refit is the only one."""
        if not self._family.is_linear and np.abs(self._witnesses.times(move)).max() > _LONGEST_MOVE:
            return False
        return self._are_enough if weights.min() > 0 else self._determine(weights)

    def _determine(self, weights: Floats) -> bool:
        """Whether the witnesses determine every coefficient, under these weights."""
        order = self._fit.information.order
        gram = self._witnesses.gram(weights * self._fit.variance[self._rows])
        return len(Cholesky(gram, order).kept) == len(order)


def _dots(left: Floats, right: Floats) -> Floats:
    """Each refit's dot product."""
    return np.einsum("rk,rk->r", left, right)
