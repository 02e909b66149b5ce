"""Margins to weight to, from a population, a mapping or a table of margins."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from fastew._base.arguments import Names, as_names
from fastew._base.errors import InputError, quoted
from fastew._base.typing import Floats
from fastew._cells.source import Source
from fastew._columns.categorical import CellVariable, find_cells, is_complete, level_of, members_of
from fastew._columns.labels import match, nearest
from fastew._columns.number_parsing import as_numbers
from fastew._sources.opening import TableLike
from fastew._targets.counts import CountTable, total_rows
from fastew._targets.margins_file import read_margins
from fastew._targets.numbers import NumberTarget, number_name
from fastew._targets.population_table import PopulationTable

TargetsInput = PopulationTable | Mapping[Any, Any] | TableLike
_ROUNDED_SHARES = 0.02
ROUNDED_COUNTS = 0.005
MOST_LEVELS = 2_000_000


@dataclass(frozen=True, eq=False)
class TargetSet:
    """Margins that each sum to 1, and the total that they stated unless they were shares."""

    count_tables: Sequence[CountTable]
    total: float | None
    warnings: Sequence[str]
    reference: PopulationTable | None = None  # the survey that estimated them
    group: Sequence[CellVariable] = ()  # the one cell of the population that they are for
    numbers: Sequence[NumberTarget] = ()
    stated_totals: Sequence[float] = ()  # what each margin summed to as it was given


@dataclass(frozen=True, eq=False)
class TargetsByGroup:
    """One set of margins, or one for each of the `groups`."""

    sets: Sequence[TargetSet]
    groups: Sequence[CellVariable] = ()

    @property
    def names(self) -> Names:
        count_tables = (counts for margins in self.sets for counts in margins.count_tables)
        return tuple(dict.fromkeys(name for counts in count_tables for name in counts.names))

    @property
    def numbers(self) -> Names:
        return tuple(dict.fromkeys(number.name for each in self.sets for number in each.numbers))


def resolve(
    targets: TargetsInput, sample: Source, on: list[Names] | None, by: Names = ()
) -> TargetsByGroup:
    """Any form of targets as margins of shares: those in `on`, for each group of `by`."""
    if isinstance(targets, PopulationTable):
        return _from_population(targets, on, by)
    if not isinstance(targets, Mapping):
        targets = read_margins(targets, by, sample)
    if not targets or not all(_is_mapping(levels) for levels in targets.values()):
        raise InputError(
            "Targets map each variable to its levels' sizes, as in {'sex': {'F': 51, 'M': 49}}."
        )
    nested = any(_is_mapping(size) for levels in targets.values() for _, size in levels.items())
    if not nested:
        return TargetsByGroup(_from_mappings({None: targets}, on))
    if not by:
        raise InputError("These targets differ by group. Name the groups' column with by=.")
    inhabited = {group: own for group, own in targets.items() if not _is_uninhabited(own)}
    inhabited = inhabited or dict(targets)  # which will then be refused
    return TargetsByGroup(_from_mappings(inhabited, on), _variables(by, list(inhabited)))


def _is_uninhabited(targets: Mapping[Any, Any]) -> bool:
    """Whether a group's levels all have the size 0, so that it is as good as not listed."""
    margins = [own for key, own in targets.items() if not number_name(as_names(key, "A margin"))]
    return bool(margins) and all(
        _is_mapping(own) and all(size in (0, "0") for _, size in own.items()) for own in margins
    )


def require_few_levels(sizes: Sequence[int]) -> None:
    """`sizes` has each margin's number of levels. One margin alone needs no system of equations."""
    if len(sizes) > 1 and sum(sizes) > MOST_LEVELS:
        raise InputError(
            f"The margins have {sum(sizes):,} levels in all, over the limit of {MOST_LEVELS:,}. "
            "Merge levels, or weight the groups of a large variable apart, with by."
        )


@contextmanager
def _naming(group: object) -> Iterator[None]:
    """Say which group's targets an error is about."""
    try:
        yield
    except InputError as error:
        if group is None:
            raise
        label = group[0] if isinstance(group, tuple) and len(group) == 1 else group
        raise InputError(f"In the group {label!r}: {error}") from None


def _is_mapping(value: object) -> bool:
    return hasattr(value, "items")  # a pandas Series will do


def _from_population(
    population: PopulationTable, on: list[Names] | None, by: Names
) -> TargetsByGroup:
    if on is None:
        raise InputError("Say which margins of the population to use, as in on=['sex', 'age'].")
    reference = population if population.is_estimated else None
    numbers = [name for names in on if (name := number_name(names))]
    on = [names for names in on if not number_name(names)] or [()]
    present = [name for name in by if population.source.has(name)]
    if not present:
        (whole,) = _normalised(
            {None: [each.answered() for each in population.margins(on)]}, population.is_unit_level
        )
        means = [NumberTarget.of(name, population.counts([name])) for name in numbers]
        return TargetsByGroup([replace(whole, reference=reference, numbers=means)])
    if overlap := {name for names in on for name in names} & set(by):
        raise InputError(f"{quoted(overlap)} is in both on and by. Keep it in by alone.")
    groups = population.counts(present)
    filled = np.flatnonzero((groups.sizes > 0) & is_complete(groups.variables))

    def by_group(names: Names) -> list[CountTable]:
        joint = population.counts([*present, *names])
        members = members_of(find_cells(joint.variables[: len(present)], groups.variables))
        return [joint.over(names, members[at]) for at in filled]

    margins, of_numbers = list(map(by_group, on)), {name: by_group((name,)) for name in numbers}
    sets = {
        level_of(groups.variables, at): [each[position].answered() for each in margins]
        for position, at in enumerate(filled)
    }
    found = [
        replace(
            each,
            reference=reference,
            numbers=[NumberTarget.of(name, own[position]) for name, own in of_numbers.items()],
            group=[v.take(filled[position : position + 1]) for v in groups.variables],
        )
        for position, each in enumerate(_normalised(sets, population.is_unit_level))
    ]
    return TargetsByGroup(found, [v.take(filled) for v in groups.variables])


def _from_mappings(
    sets: Mapping[Any, Mapping[Any, Any]], on: list[Names] | None
) -> list[TargetSet]:
    """`sets` has each group's targets, or one set under the key None."""
    margins, numbers = {}, {}
    for group, targets in sets.items():
        with _naming(group):
            margins[group], numbers[group] = _from_mapping(targets, on)
    pairs = zip(_normalised(margins), numbers.values(), strict=True)
    return [replace(each, numbers=own) for each, own in pairs]


def _from_mapping(
    targets: Mapping[Any, Any], on: list[Names] | None
) -> tuple[list[CountTable], list[NumberTarget]]:
    if on is None:  # before the slow work of reading them
        require_few_levels([len(own) for own in targets.values() if _is_mapping(own)])
    count_tables, numbers = [], {}
    for key, levels in targets.items():
        if name := number_name(names := as_names(key, "A margin")):
            numbers[name] = NumberTarget.given(name, levels)
        else:
            count_tables.append(_count_table(names, levels))
    if on is not None:
        wanted = [name for names in on if (name := number_name(names))]
        if lacking := [name for name in wanted if name not in numbers]:
            raise InputError(f"The targets have no mean or total for {quoted(lacking)}. Add one.")
        numbers = {name: numbers[name] for name in wanted}
        count_tables = [covering(count_tables, names) for names in on if not number_name(names)]
    return count_tables or [CountTable([], np.ones(1))], list(numbers.values())


def covering(count_tables: Sequence[CountTable], names: Names) -> CountTable:
    """The margin of `names`, from the smallest table that has them all."""
    for counts in sorted(count_tables, key=lambda counts: len(counts.names)):
        found = match(names, counts.names, "a variable of the targets")
        if (found >= 0).all():
            renamed = [
                replace(counts.variables[at], name=n) for at, n in zip(found, names, strict=True)
            ]
            return CountTable.of(renamed, counts.sizes)
    known = [":".join(counts.names) for counts in count_tables]
    wanted = ":".join(names)
    raise InputError(
        f"The targets have no margin for {wanted!r}{nearest(wanted, known)}. "
        f"They have {quoted(known)}: add it, or leave it out."
    )


def _variables(names: Names, keys: Sequence[Any]) -> list[CellVariable]:
    rows = [key if isinstance(key, tuple) else (key,) for key in keys]
    if wrong := [key for key, row in zip(keys, rows, strict=True) if len(row) != len(names)]:
        raise InputError(f"Each level of {names} needs {len(names)} labels, unlike {wrong[0]!r}.")
    variables = []
    for at, name in enumerate(names):
        labels = [row[at].item() if isinstance(row[at], np.generic) else row[at] for row in rows]
        if any(label is None or label != label for label in labels):
            raise InputError(f"A level of {name!r} in the targets is missing. Give it a label.")
        position = {label: code for code, label in enumerate(dict.fromkeys(labels))}
        codes = np.array([position[label] for label in labels], np.int32)
        variables.append(CellVariable(name, codes, np.fromiter(position, object, len(position))))
    return variables


def _count_table(names: Names, levels: Any) -> CountTable:
    margin = ":".join(names)
    if not _is_mapping(levels) or not len(levels):
        raise InputError(f"The targets of {margin!r} must map its levels to their sizes.")
    keys, given = zip(*levels.items(), strict=True)
    variables = _variables(names, keys)
    if all(isinstance(size, Real) for size in given):
        sizes = np.array(given, float)
    else:
        sizes = as_numbers(margin, given)
    if (bad := np.flatnonzero(~np.isfinite(sizes) | (sizes < 0))).size or not sizes.any():
        raise InputError(
            f"The targets of {margin!r} must be finite numbers, 0 or more and not all 0. "
            f"Correct those of {quoted(level_of(variables, at) for at in bad) or 'its levels'}."
        )
    counts = CountTable.of(variables, sizes)
    for name in names:
        counts = counts.over(names, ~total_rows(counts[name], counts.sizes, "the targets"))
    return counts


def _normalised(
    sets: Mapping[Any, Sequence[CountTable]], are_counts: bool = False
) -> list[TargetSet]:
    shares = not are_counts and all(_whole(counts) for own in sets.values() for counts in own)
    found = []
    for group, count_tables in sets.items():
        with _naming(group):
            found.append(_margins(count_tables, shares))
    return found


def _whole(counts: CountTable) -> float | None:
    """1 or 100, if the sizes are shares of that."""
    total = counts.sizes.sum()
    return next((w for w in (1.0, 100.0) if abs(total / w - 1) <= _ROUNDED_SHARES + 1e-9), None)


def _margins(count_tables: Sequence[CountTable], shares: bool) -> TargetSet:
    names = [":".join(counts.names) for counts in count_tables]
    totals = np.array([counts.sizes.sum() for counts in count_tables])
    low, high = totals.argmin(), totals.argmax()
    if not shares and totals[high] > totals[low] * (1 + ROUNDED_COUNTS + 1e-9):
        raise InputError(
            f"The margins contradict each other: {names[high]!r} sums to {totals[high]:,.10g} but "
            f"{names[low]!r} to {totals[low]:,.10g}. Give all as counts of one population, or all "
            "as shares."
        )
    wholes = [(_whole(counts) or 1.0) if shares else totals[0] for counts in count_tables]
    warnings = [
        f"The targets of {name!r} sum to {total:,.10g}, and were rescaled to {whole:,.10g}."
        for name, total, whole in zip(names, totals, wholes, strict=True)
        if abs(total / whole - 1) > 1e-7
    ]
    scaled = [
        replace(t, sizes=t.sizes / total) for t, total in zip(count_tables, totals, strict=True)
    ]
    total = None if shares else float(totals[0])
    return TargetSet(scaled, total, warnings, stated_totals=totals.tolist())


def rounding_unit(sizes: Floats) -> float:
    """The largest of ... 10, 5, 1, 0.5 ... of which all the sizes are multiples, or else 0."""
    top = np.floor(np.log10(sizes.max()))
    for unit in np.outer(10 ** np.arange(top, top - 8, -1), [5, 1]).ravel():
        if np.abs(sizes / unit - (sizes / unit).round()).max() < 1e-6:
            return float(unit)
    return 0.0
