"""Solve the Gram matrices of all the groups of a batch."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fastew._base.typing import Floats
from fastew._kernels.cholesky import ALIASED, Cholesky
from fastew._kernels.sparse import diagonal
from fastew._kernels.system import LARGEST_BASIS, ROUNDING, LowRank, SplitInverse, System


class BatchSystem:
    """Solves H x = b in each group, as `System` does for one.

    Args:
        gram: The groups' blocks, in either form that `gram` gives.
        extra: What to add to the diagonal, as groups × columns.
        ridge: Likewise, and only for a step of Newton's method.
        updates: For sparse blocks, a dense term to add to each.
    """

    def __init__(
        self,
        gram: Any,
        extra: Floats,
        ridge: Floats | None = None,
        updates: Sequence[LowRank] = (),
    ) -> None:
        self._shape = count, columns = extra.shape
        self._dense = None
        self._sparse = []
        if isinstance(gram, np.ndarray):
            own = np.arange(columns)
            gram[:, own, own] += extra if ridge is None else extra + ridge
            # The largest levels come last, so that they are the ones left out.
            orders = np.argsort(np.abs(gram[:, own, own]), kind="stable")
            self._dense = Cholesky(gram, orders, ALIASED if ridge is None else ROUNDING)
            return
        gram = (gram + diagonal(extra.ravel())).tocsr()
        for group in range(count):
            at = slice(group * columns, (group + 1) * columns)
            self._sparse.append(
                System(
                    gram if count == 1 else gram[at, at],
                    None if ridge is None else ridge[group],
                    updates[group] if updates else None,
                )
            )

    def solve(self, right: Floats) -> Floats:
        """Both b and x are groups × columns."""
        if self._dense:
            return self._dense.solve(right)
        pairs = zip(self._sparse, right, strict=True)
        return np.array([each.solve(own) if own.any() else own for each, own in pairs])

    @cached_property
    def inverse(self) -> SplitInverse | None:
        """The matrix that `solve` applies to all the columns, if it has that form."""
        if self._dense:
            return SplitInverse.of_blocks(self._dense.inverse())
        inverses = [each.inverse() for each in self._sparse]
        return None if None in inverses else _side_by_side(list(filter(None, inverses)))

    def near_inverse(self) -> SplitInverse:
        """The same, or failing that the inverse of the diagonal."""
        found = self.inverse or _side_by_side([each.diagonal_inverse() for each in self._sparse])
        assert found
        return found


def _side_by_side(inverses: Sequence[SplitInverse]) -> SplitInverse | None:
    from scipy import linalg, sparse

    if len(inverses) == 1:
        return inverses[0]
    found = []
    for each in inverses:
        if not each.sparse.count_nonzero():  # dense blocks down a diagonal make a sparse matrix
            whole = each.basis @ each.middle @ each.basis.T
            each = SplitInverse.of_sparse(sparse.coo_array(whole))
        found.append(each)
    parts, bases, middles = zip(*found, strict=True)
    if sum(each.shape[0] for each in bases) * sum(map(len, middles)) > LARGEST_BASIS:
        return None
    return SplitInverse(
        sparse.csr_array(sparse.block_diag(list(map(sparse.coo_array, parts)))),
        sparse.csr_array(sparse.block_diag(list(map(sparse.coo_array, bases)))),
        linalg.block_diag(*middles),
    )
