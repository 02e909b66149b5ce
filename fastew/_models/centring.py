"""Fit numbers about their middles, where that is the same model, so that no digits are lost."""

from collections.abc import Mapping
from functools import reduce

import numpy as np

from fastew._base.typing import Floats
from fastew._kernels.cholesky import Cholesky
from fastew._kernels.model_matrix import ModelMatrix
from fastew._models.model_columns import ModelColumns, PredictorValues


def centred(terms: ModelColumns, *tables: PredictorValues) -> tuple[ModelColumns, Floats | None]:
    """The model with each number measured from its mean, so that a year, say, costs no digits.

    Also returns the matrix that turns its coefficients into the usual ones, or None without
    numbers.
    """
    if not tables[0].numbers:
        return terms, None
    middles = {name: float(np.nanmean(values)) for name, values in tables[0].numbers.items()}
    pattern = reduce(ModelMatrix.above, map(terms.pattern, tables)).pattern()
    origins, to_origin = centring(terms, pattern, middles)
    return ModelColumns(terms.blocks, origins), to_origin


def centring(
    terms: ModelColumns, pattern: ModelMatrix, middles: Mapping[str, float]
) -> tuple[dict[str, float], Floats]:
    """What to subtract from each number, and the matrix from that fit's coefficients to the usual.

    A number is centred only if other columns can absorb the shift, as an intercept does for a
    slope. `pattern` is the model matrix with 1 for every number, and `middles` has each number's
    mean.
    """
    gram, to_origin = pattern.gram(np.ones(pattern.columns.shape[1])), np.eye(terms.width)
    numbers = [frozenset(terms.blocks[at].term.numbers) for at in terms.block_of]
    # A pooled column is penalised, so moving a constant into it would change the model.
    numbers = [
        frozenset([""]) if pooled else own
        for own, pooled in zip(numbers, terms.pooled, strict=True)
    ]
    origins = dict.fromkeys(middles, 0.0)
    for name, middle in middles.items():
        if (lowered := _without(name, numbers, gram)) is not None:
            origins[name], to_origin = middle, to_origin - middle * lowered @ to_origin
    return origins, to_origin


def _without(name: str, numbers: list[frozenset[str]], gram: Floats) -> Floats | None:
    """For each column that has the number, how other columns add up to that column without it.

    The result is columns × columns, or None if that cannot be done. `numbers` has the numbers of
    each column, and `gram` is of their pattern.
    """
    lowered = np.zeros(gram.shape)
    for group in {each for each in numbers if name in each}:
        lower = Cholesky(gram, np.flatnonzero([each == group - {name} for each in numbers]))
        for column in np.flatnonzero([each == group for each in numbers]):
            # Between patterns of 0 and 1, an exact map has whole numbers.
            weights = lower.solve(np.ascontiguousarray(gram[column])).round()
            if gram[column, column] - 2 * weights @ gram[column] + weights @ gram @ weights > 0.5:
                return None
            lowered[:, column] = weights
    return lowered
