"""Place the sample's cells among the levels of the targets, or say exactly why not."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastew._base.errors import InputError, listing, pluralise, quoted
from fastew._base.typing import Array, Floats, Mask
from fastew._cells.cells import Cells
from fastew._columns.categorical import (
    CellVariable,
    find_cells,
    is_complete,
    joint_name,
    level_of,
    not_categorical,
    number_combinations,
)
from fastew._columns.labels import match_levels, nearest
from fastew._columns.missing import is_missing_word
from fastew._columns.selectors import bands
from fastew._kernels.keys import occurring
from fastew._kernels.partition import sum_by
from fastew._targets.amounts import AmountTable
from fastew._targets.counts import CountTable


class Mismatch(NamedTuple):
    """Rows that cannot be weighted: which cells, what is wrong, and how to mend it."""

    cells: Array
    problem: str
    remedy: str


class UnmatchedRows(InputError):
    """Raised by a step. Under `missing="drop"` the chain leaves the rows out and starts again."""

    def __init__(self, mismatches: Sequence[Mismatch], offer: str = "") -> None:
        lines = list(
            dict.fromkeys(f"{mismatch.problem} {mismatch.remedy}" for mismatch in mismatches)
        )
        advice = 'Or give these rows weight 0, with missing="drop" (--missing drop).'
        if any(" is missing in " in line for line in lines):
            advice += ' missing="impute" or "keep" weights them by the answers that they did give.'
        super().__init__("\n".join([*lines, advice + offer]))
        self.mismatches = mismatches


@dataclass(frozen=True, eq=False)
class MatchedMargin:
    """A table of targets, and the entry of it that each of some sample cells belongs to, or -1.

    The targets are shares of the persons, unless there is a `table`. Each record then counts as
    its cell's entry of `amounts`.
    """

    counts: CountTable
    cells: Array
    entries: Array
    rows: Array
    where: str = ""  # which group, if it covers only one
    table: AmountTable | None = None
    amounts: Floats | None = None
    strength: float = np.inf  # if the targets are soft
    # Under missing="impute": from the weights of its cells to the expected total of each entry.
    expected: Callable[[Floats], Floats] | None = None

    @property
    def name(self) -> str:
        return self.table.measure.name if self.table else joint_name(self.counts.variables)

    @property
    def is_soft(self) -> bool:
        return self.strength < np.inf

    @property
    def is_of_number(self) -> bool:
        return self.table is not None and self.table.number is not None

    @property
    def empty(self) -> Array:
        """The entries that have a target and no respondents."""
        sizes = self.counts.sizes
        return ((sizes != 0) > occurring(self.entries, len(sizes))).nonzero()[0]

    def totals(self, weights: Floats) -> Floats:
        if self.expected:
            return self.expected(weights[self.cells])
        own = weights[self.cells] if self.amounts is None else weights[self.cells] * self.amounts
        sums = sum_by(self.entries + 1, own, len(self.counts.sizes) + 1)
        return sums[1:] + sums[0] * self.stand_in_shares if self.table else sums[1:]

    @property
    def stand_in_shares(self) -> Floats:
        """What a row that skipped the question counts as, under missing="keep"."""
        sizes = np.abs(self.counts.sizes)
        return sizes / (sizes.sum() or 1.0)

    def wanted(self, weights: Floats) -> Floats:
        """The targets in the units of `totals`."""
        totals = self.totals(weights)
        if self.table:
            return self.table.wanted(totals, weights[self.cells].sum())
        return self.counts.sizes * totals.sum()

    def error(self, weights: Floats) -> float:
        """The largest gap, relative to its target, or for a target of 0 to all of them."""
        wanted = self.wanted(weights)
        scales = np.where(wanted == 0, np.abs(wanted).sum() or 1.0, wanted)
        return float(np.abs((self.totals(weights) - wanted) / scales).max())


class LevelMatcher:
    """Finds the target of each of some cells, and gathers every fault so as to report all at once.

    Args:
        rows: The number of records in every cell of the sample.
        cells: The positions of the cells to place.
        where: A phrase for their group, which messages add.
        keep: A row that skipped a question is weighted all the same.
        impute: Its answer then counts as its expected value.
        naming: Where the cells lie in several groups, gives the phrase for those of some cells.
    """

    def __init__(
        self,
        rows: Array,
        cells: Array,
        where: str = "",
        *,
        keep: bool = False,
        impute: bool = False,
        naming: Callable[[Mask], str] | None = None,
    ) -> None:
        self._naming = naming
        self.cells, self.keep, self.impute = cells, keep, impute
        self.aligned: dict[str, CellVariable] = {}
        self.chosen = slice(None) if len(cells) == len(rows) else cells
        self.all_rows = rows
        self.rows = self.select(rows)
        self.where = where
        self.mismatches: list[Mismatch] = []
        self.matches: list[str] = []
        self.target_levels: dict[str, CellVariable] = {}
        self._strays: dict[str, list[object]] = {}

    @classmethod
    def of(cls, cells: Cells, chosen: Mask) -> "LevelMatcher":
        """For the `chosen` cells."""
        return cls(cells.rows, cells.positions if chosen.all() else np.flatnonzero(chosen))

    def among(self, inside: Array | slice, where: str) -> "LevelMatcher":
        """For one group of the cells that this one has placed, which are `inside` among them."""
        found = LevelMatcher(self.all_rows, self.cells[inside], where, keep=self.keep)
        found._strays = self._strays
        if self.keep:
            found.aligned = {name: each.take(inside) for name, each in self.aligned.items()}
            for name, each in found.aligned.items():
                found.require_answer(name, each.codes < 0)
        return found

    def margin_from(
        self,
        margin: MatchedMargin,
        inside: Array | slice,
        counts: CountTable,
        table: AmountTable | None,
    ) -> MatchedMargin:
        """Its group's part of a margin, with the group's own targets for the same levels."""
        amounts = None if margin.amounts is None else margin.amounts[inside]
        entries = margin.entries[inside]
        return MatchedMargin(
            counts, self.cells, entries, self.rows, self.where, table, amounts, margin.strength
        )

    def select(self, by_cell: Array) -> Array:
        return by_cell[self.chosen]

    def flag(self, where: Mask, problem: str, remedy: str) -> None:
        self.mismatches.append(Mismatch(self.cells[where], problem, remedy))

    def require_present(self, name: str, missing: Mask) -> None:
        """Note a fault for the chosen cells in which a column is `missing`."""
        if missing.any():
            problem = f"Column {name!r} is missing in {pluralise(self.rows[missing].sum())}."
            self.flag(missing, problem, "Fill in or impute the values.")

    def require_answer(self, name: str, missing: Mask) -> None:
        """Note such a fault too, unless rows that skipped a question are kept."""
        if not self.keep:
            self.require_present(name, missing)
        elif missing.all():
            raise InputError(f"Column {name!r} is missing in every row{self.where}. Leave it out.")

    def raise_mismatches(self) -> None:
        if self.mismatches:
            raise UnmatchedRows(self.mismatches)

    def align(self, variable: CellVariable, target: CellVariable) -> CellVariable:
        """The chosen cells' variable in the target's labels, with -1 where it has none."""
        name, labels = variable.name, variable.labels
        if (
            (banded := bands(variable, target)) is None
            and len(labels) > max(100, 10 * len(target.labels))
            and not self.where
        ):
            raise not_categorical(variable, int(self.all_rows.sum()))
        found = match_levels(variable, target) if banded is None else banded
        self.target_levels[name] = target
        if banded is None:
            pairs = zip(
                labels[found >= 0].tolist(), target.labels[found[found >= 0]].tolist(), strict=True
            )
            self.matches += [
                f"{name}: {a!r} as {b!r}" for a, b in pairs if a != b and str(a) != str(b)
            ]
        else:
            self.matches.append(f"{name}: banded into {listing(target.labels.tolist())}")
        in_sample = CellVariable(name, self.select(variable.codes), labels)
        aligned = self.aligned[name] = CellVariable(name, in_sample.recoded(found), target.labels)
        self._strays[name] = [x for x in labels[found < 0].tolist() if not is_missing_word(x)]
        if aligned.codes.min() < 0:
            blank = np.array([is_missing_word(label) for label in labels], bool)
            missing = (aligned.codes < 0) & in_sample.map_levels(blank, True)
            self.require_answer(name, missing)
            if (stray := (aligned.codes < 0) & ~missing).any():
                unused = np.delete(target.labels, aligned.used()).tolist()
                self._flag_levels(
                    [in_sample], stray, "levels that the targets lack", unused, target
                )
        return aligned

    def place(
        self, variables: Sequence[CellVariable], counts: CountTable, *, allow_zero: bool = False
    ) -> MatchedMargin:
        aligned = [self.align(*pair) for pair in zip(variables, counts.variables, strict=True)]
        return self.place_aligned(aligned, counts, allow_zero=allow_zero)

    def place_aligned(
        self, aligned: Sequence[CellVariable], counts: CountTable, *, allow_zero: bool = False
    ) -> MatchedMargin:
        """Find each cell's entry of `counts`, given variables that `align` has relabelled."""
        entries = (
            find_cells(aligned, counts.variables) if aligned else np.zeros(len(self.cells), np.int8)
        )
        if entries.min() < 0:
            known = is_complete(aligned)
            self._flag_levels(aligned, known & (entries < 0), "combinations that the targets lack")
        if not (allow_zero or counts.sizes.all()):
            zero = np.append(counts.sizes == 0, False)[entries]
            self._flag_levels(aligned, zero, "levels whose target is zero")
        return MatchedMargin(counts, self.cells, entries, self.rows, self.where)

    def require_respondents(self, margin: MatchedMargin, advice: str = "") -> None:
        if (empty := margin.empty).size:
            share = None if margin.table else margin.counts.sizes[empty].sum()
            raise self.no_respondents(margin.counts.variables, empty, share, advice)

    def no_respondents(
        self, variables: Sequence[CellVariable], empty: Array, share: float | None, advice: str = ""
    ) -> InputError:
        strays = [label for v in variables for label in self._strays.get(v.name, [])]
        size = f", which the targets put at {100 * share:.3g}% of the population" if share else ""
        return InputError(
            f"{joint_name(variables)!r} has no respondents (0 rows){self.where} in "
            f"{quoted(level_of(variables, at) for at in empty)}{size}. "
            + (f"The sample's unmatched levels are {quoted(strays)}. " if strays else "")
            + "Merge such a level with a neighbour in both tables, or remove it from the targets."
            + advice
        )

    def _flag_levels(
        self,
        variables: Sequence[CellVariable],
        where: Mask,
        what: str,
        unused: Sequence[object] = (),
        target: CellVariable | None = None,
    ) -> None:
        if not where.any():
            return
        chosen = [variable.take(where) for variable in variables]
        numbers, representatives = number_combinations(chosen, int(where.sum()))
        rows = sum_by(numbers, self.rows[where], len(representatives))
        spellings = unused or (target.labels.tolist() if target else [])
        described = [
            f"{level!r} ({pluralise(count)}{nearest(level, spellings) if at < 8 else ''})"
            for at, (representative, count) in enumerate(zip(representatives, rows, strict=True))
            for level in [level_of(chosen, representative)]
        ]
        groups = self._naming(where) if self._naming else self.where
        problem = (
            f"Column {joint_name(variables)!r} has {what}{groups}, in "
            f"{pluralise(rows.sum())}: {listing(described)}."
        )
        others = f"The targets' levels with no respondents are {quoted(unused)}. " if unused else ""
        self.flag(where, problem, f"{others}Recode these levels, or give them a target.")
