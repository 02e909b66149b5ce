"""Turn a formula's terms into design matrices over cells."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce

import numpy as np

from fastew._base.errors import InputError
from fastew._base.typing import Array, Floats, Mask
from fastew._columns.categorical import (
    CellVariable,
    find_cells,
    is_complete,
    not_categorical,
    number_combinations,
    stack,
)
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.partition import Partition
from fastew._models.formula import Term
from fastew._models.imputation import (
    MOST_LEVELS,
    Imputer,
    Predictors,
    level_responses,
    number_responses,
)

MOST_COEFFICIENTS = 5_000  # the fit is dense, and its time grows with their cube
_MANY_LEVELS = 50  # past which a predictor may be an id or a measurement


@dataclass(frozen=True, eq=False)
class PredictorValues:
    """The values of a model's variables in some cells."""

    categoricals: Mapping[str, CellVariable]
    numbers: Mapping[str, Floats]
    length: int
    shares: Mapping[str, Floats] = field(default_factory=dict)  # of each level, for missing answers
    expected: Mapping[str, Floats] = field(default_factory=dict)  # cells × levels, in their place

    def take(self, cells: Array) -> "PredictorValues":
        categoricals = {name: variable.take(cells) for name, variable in self.categoricals.items()}
        numbers, expected = (
            {n: x[cells] for n, x in own.items()} for own in (self.numbers, self.expected)
        )
        return PredictorValues(categoricals, numbers, len(cells), self.shares, expected)

    def imputed(self, rows: Array) -> "PredictorValues":
        """With expected values for the missing answers and the NaNs, in cells of so many `rows`.

        The regressions count each record once, so they do not move with the weights.
        """
        levels = {n: v.codes for n, v in self.categoricals.items() if len(v.labels) <= MOST_LEVELS}
        predictors = Predictors(levels, self.numbers, rows, Partition(self.length))

        def fitted(name: str, responses: ModelMatrix, answered: Mask) -> Floats:
            imputer = Imputer(predictors, [name], responses, answered)
            return imputer.expected(imputer.fit(rows.astype(float))[0], np.arange(self.length))

        expected = {
            name: fitted(name, level_responses(each.codes, len(each.labels)), each.codes >= 0)
            for name, each in self.categoricals.items()
            if each.codes.min() < 0
        }
        numbers = dict(self.numbers)
        for name, values in self.numbers.items():
            if not (known := np.isfinite(values)).all():
                guesses = fitted(name, number_responses(values), known)[:, 0]
                numbers[name] = np.where(known, values, guesses)
        return replace(self, numbers=numbers, expected=expected)

    def stand_in(self, name: str, level: int) -> Floats | float:
        """What a missing answer counts as, in the column of one level."""
        return self.expected[name][:, level] if name in self.expected else self.shares[name][level]


@dataclass(frozen=True, eq=False)
class TermColumns:
    """The columns of one term: one for each entry of `levels`."""

    term: Term
    levels: Sequence[CellVariable]

    @property
    def width(self) -> int:
        return len(self.levels[0].codes) if self.levels else 1

    def name(self, column: int) -> str:
        levels = {v.name: f"{v.name}[{v.label(column)}]" for v in self.levels}
        return ":".join(levels.get(p.name, p.name) for p in self.term.predictors) or "Intercept"


class ModelColumns:
    """The columns of a model matrix, term by term. Each number is measured from its origin."""

    def __init__(
        self, blocks: Sequence[TermColumns], origins: Mapping[str, float] | None = None
    ) -> None:
        self.blocks, self.origins = blocks, origins or {}
        widths = [block.width for block in blocks]
        self.starts = np.concatenate([[0], np.cumsum(widths)])
        self.width = int(self.starts[-1])
        if self.width > MOST_COEFFICIENTS:
            widest = max(blocks, key=lambda block: block.width)
            raise InputError(
                f"The model has {self.width:,} coefficients, over the limit of "
                f"{MOST_COEFFICIENTS:,}; {widest.term.name!r} alone has {widest.width:,}. "
                "Bin or merge its levels, or leave out interactions."
            )
        self.block_of: Array = np.repeat(np.arange(len(blocks)), widths)
        self.pooled: Mask = np.repeat([block.term.pooled for block in blocks], widths)

    @classmethod
    def of(cls, terms: Sequence[Term], *tables: PredictorValues) -> "ModelColumns":
        """A column for every level that occurs in any of the tables, with no reference level."""
        blocks = []
        for term in terms:
            levels = [
                reduce(stack, (table.categoricals[name] for table in tables))
                for name in term.categoricals
            ]
            if len(levels) == 1:
                levels = [replace(levels[0], codes=levels[0].used().astype(np.int32))]
            elif levels:  # as in R, the first variable changes fastest
                complete = is_complete(levels)
                levels = [variable.take(complete) for variable in levels]
                representatives = number_combinations(levels[::-1], len(levels[0].codes))[1]
                levels = [variable.take(representatives) for variable in levels]
            blocks.append(TermColumns(term, levels))
        return cls(blocks)

    @cached_property
    def names(self) -> list[str]:
        return [block.name(column) for block in self.blocks for column in range(block.width)]

    def matrix(self, cells: PredictorValues) -> ModelMatrix:
        """The model matrix of these cells. A missing answer has its levels' shares instead."""
        matrix = self.with_numbers(self.pattern(cells), cells.numbers)
        gaps = {name for name in cells.shares if cells.categoricals[name].codes.min() < 0}
        if not gaps:
            return matrix
        columns, values = list(matrix.columns), list(matrix.nonzeros)
        for at, block in enumerate(self.blocks):
            if gaps.isdisjoint(block.term.categoricals):
                continue
            for column in range(block.width):
                value = values[at] * (columns[at] == self.width)
                for variable in block.levels:
                    codes, level = cells.categoricals[variable.name].codes, variable.codes[column]
                    value = value * np.where(
                        codes < 0, cells.stand_in(variable.name, level), codes == level
                    )
                columns.append(np.where(value != 0, self.starts[at] + column, self.width))
                values.append(value)
        return ModelMatrix(np.array(columns, np.uint32), self.width, np.array(values))

    def pattern(self, cells: PredictorValues) -> ModelMatrix:
        """The matrix with 1 in place of every number."""
        columns = np.empty((len(self.blocks), cells.length), np.uint32)
        for at, block in enumerate(self.blocks):
            start = int(self.starts[at])
            if block.levels:
                found = find_cells([cells.categoricals[v.name] for v in block.levels], block.levels)
                columns[at] = found + start
                columns[at, found < 0] = self.width
            else:
                columns[at] = start
        return ModelMatrix(columns, self.width)

    def with_numbers(self, pattern: ModelMatrix, numbers: Mapping[str, Floats]) -> ModelMatrix:
        if not numbers:
            return pattern
        values = np.ones(pattern.columns.shape)
        for row, block in zip(values, self.blocks, strict=True):
            for name in block.term.numbers:
                row *= numbers[name] - self.origins.get(name, 0.0)
        return ModelMatrix(pattern.columns, self.width, values)

    def with_reference_levels(self) -> "ModelColumns":
        """The unpooled terms in R's treatment coding, which spans the same space."""
        blocks: list[TermColumns] = []
        for block in self.blocks:
            if block.term.pooled:
                continue
            kept = np.ones(block.width, bool)
            for variable in block.levels:
                # A factor loses its first level if the rest of the term is already in the model.
                rest = set(block.term.categoricals) - {variable.name}
                earlier = (b.term for b in blocks if set(b.term.numbers) == set(block.term.numbers))
                if any(rest <= set(term.categoricals) for term in earlier):
                    kept &= variable.codes != variable.codes.min()
            blocks.append(
                TermColumns(block.term, [variable.take(kept) for variable in block.levels])
            )
        return ModelColumns(blocks)


def require_categorical(variable: CellVariable, rows: int, *, pooled: bool = False) -> None:
    """Refuse a predictor that looks like an id or a measurement."""
    count = len(variable.labels)
    if count <= _MANY_LEVELS:
        return
    fractional = variable.labels.dtype.kind == "f" and bool((variable.labels % 1).any())
    if fractional or count > rows * (0.9 if pooled else 0.5):
        raise not_categorical(variable, rows)
