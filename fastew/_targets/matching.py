"""Place the sample's cells among the levels of the targets, or say exactly why not."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastew._base.errors import InputError, listing, pluralise, quoted
from fastew._base.typing import Array, Floats, Mask
from fastew._cells.cells import sum_by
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
from fastew._targets.counts import CountTable


class Mismatch(NamedTuple):
    """Rows that cannot be weighted: which cells, what is wrong, and how to mend it."""

    cells: Array
    problem: str
    remedy: str


class UnmatchedRows(InputError):
    """Raised by a step. Under `missing="drop"` the chain leaves the rows out and starts again."""

    def __init__(self, mismatches: Sequence[Mismatch]) -> None:
        lines = list(
            dict.fromkeys(f"{mismatch.problem} {mismatch.remedy}" for mismatch in mismatches)
        )
        advice = 'Or give these rows weight 0, with missing="drop" (--missing drop).'
        if any(" is missing in " in line for line in lines):
            advice += ' missing="keep" weights them by the answers that they did give.'
        super().__init__("\n".join([*lines, advice]))
        self.mismatches = mismatches


@dataclass(frozen=True, eq=False)
class MatchedMargin:
    """A table of shares, and the entry of it that each of some sample cells belongs to, or -1."""

    counts: CountTable
    cells: Array
    entries: Array
    rows: Array
    where: str = ""  # which group, if it covers only one

    @property
    def name(self) -> str:
        return joint_name(self.counts.variables)

    @property
    def empty(self) -> Array:
        """The entries that have a target and no respondents."""
        sizes = self.counts.sizes
        return (~occurring(self.entries, len(sizes)) & (sizes > 0)).nonzero()[0]

    def totals(self, weights: Floats) -> Floats:
        return sum_by(self.entries + 1, weights[self.cells], len(self.counts.sizes) + 1)[1:]

    def error(self, weights: Floats) -> float:
        """The largest relative gap between a weighted share and its target."""
        totals, wanted = self.totals(weights), self.counts.sizes > 0
        return float(np.abs(totals[wanted] / totals.sum() / self.counts.sizes[wanted] - 1).max())


class LevelMatcher:
    """Places the chosen `cells`, and gathers every fault so that all are reported at once."""

    def __init__(self, rows: Array, cells: Array, where: str = "", *, keep: bool = False) -> None:
        self.cells, self.keep = cells, keep
        self.chosen = slice(None) if len(cells) == len(rows) else cells
        self.all_rows = rows
        self.rows = self.select(rows)
        self.where = where
        self.mismatches: list[Mismatch] = []
        self.matches: list[str] = []
        self.target_levels: dict[str, CellVariable] = {}
        self._strays: dict[str, list[object]] = {}

    def select(self, by_cell: Array) -> Array:
        return by_cell[self.chosen]

    def flag(self, where: Mask, problem: str, remedy: str) -> None:
        self.mismatches.append(Mismatch(self.cells[where], problem, remedy))

    def require_present(self, name: str, missing: Mask) -> None:
        """`missing` covers the chosen cells."""
        if missing.any():
            problem = f"Column {name!r} is missing in {pluralise(self.rows[missing].sum())}."
            self.flag(missing, problem, "Fill in or impute the values.")

    def require_answer(self, name: str, missing: Mask) -> None:
        """As `require_present`, for what missing="keep" can do without."""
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
        pairs = zip(
            labels[found >= 0].tolist(), target.labels[found[found >= 0]].tolist(), strict=True
        )
        if banded is None:
            self.matches += [
                f"{name}: {a!r} as {b!r}" for a, b in pairs if a != b and str(a) != str(b)
            ]
        else:
            self.matches.append(f"{name}: banded into {listing(target.labels.tolist())}")
        in_sample = CellVariable(name, self.select(variable.codes), labels)
        aligned = CellVariable(name, in_sample.recoded(found), target.labels)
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

    def place(self, variables: Sequence[CellVariable], counts: CountTable) -> MatchedMargin:
        aligned = [self.align(*pair) for pair in zip(variables, counts.variables, strict=True)]
        return self.place_aligned(aligned, counts)

    def place_aligned(self, aligned: Sequence[CellVariable], counts: CountTable) -> MatchedMargin:
        """Find each cell's entry of `counts`, given variables that `align` has relabelled."""
        entries = (
            find_cells(aligned, counts.variables) if aligned else np.zeros(len(self.cells), np.intp)
        )
        if entries.min() < 0:
            known = is_complete(aligned)
            self._flag_levels(aligned, known & (entries < 0), "combinations that the targets lack")
        if not counts.sizes.all():
            zero = np.append(counts.sizes == 0, False)[entries]
            self._flag_levels(aligned, zero, "levels whose target is zero")
        return MatchedMargin(counts, self.cells, entries, self.rows, self.where)

    def require_respondents(self, margin: MatchedMargin) -> None:
        if (empty := margin.empty).size:
            raise self.no_respondents(
                margin.counts.variables, empty, margin.counts.sizes[empty].sum()
            )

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
        problem = (
            f"Column {joint_name(variables)!r} has {what}{self.where}, in "
            f"{pluralise(rows.sum())}: {listing(described)}."
        )
        others = f"The targets' levels with no respondents are {quoted(unused)}. " if unused else ""
        self.flag(where, problem, f"{others}Recode these levels, or give them a target.")
