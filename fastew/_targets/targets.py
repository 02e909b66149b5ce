"""Margins to weight to, from a population, a mapping or a table of margins."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from fastew._base.arguments import Names, as_names
from fastew._base.errors import InputError, quoted
from fastew._base.typing import Array, Floats
from fastew._cells.source import Source
from fastew._columns.categorical import CellVariable, find_cells, is_complete, level_of, members_of
from fastew._columns.labels import match, nearest
from fastew._columns.number_parsing import as_numbers, numbers_of
from fastew._kernels.partition import sum_by
from fastew._sources.opening import TableLike
from fastew._targets.amounts import AmountTable, Measure
from fastew._targets.counts import CountTable, may_have_totals, total_rows
from fastew._targets.margins_file import read_margins
from fastew._targets.numbers import NumberTarget, number_name
from fastew._targets.population_table import PopulationTable
from fastew._targets.softness import EXACT, SOFT_OFFER, Softness

TargetsInput = PopulationTable | Mapping[Any, Any] | TableLike
_ROUNDED_SHARES = 0.02  # by which shares in whole percentages may miss their sum
ROUNDED_COUNTS = 0.005  # by which published tables' totals may differ
MOST_LEVELS = 2_000_000


class Counts(dict[Any, Any]):
    """Targets that are counts, even if they sum to 1 or 100."""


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
    amounts: Sequence[AmountTable] = ()

    @property
    def names(self) -> list[str]:
        """Of its margins and numbers."""
        found = [":".join(counts.names) for counts in self.count_tables]
        return [*found, *(t.measure.name for t in self.amounts), *(n.name for n in self.numbers)]


@dataclass(frozen=True, eq=False)
class TargetsByGroup:
    """One set of margins, or one for each of the `groups`."""

    sets: Sequence[TargetSet]
    groups: Sequence[CellVariable] = ()

    @property
    def names(self) -> Names:
        count_tables = [counts for margins in self.sets for counts in margins.count_tables]
        count_tables += [table.counts for margins in self.sets for table in margins.amounts]
        return tuple(dict.fromkeys(name for counts in count_tables for name in counts.names))

    @property
    def numbers(self) -> Names:
        names = [number.name for each in self.sets for number in each.numbers]
        names += [table.number for each in self.sets for table in each.amounts if table.number]
        return tuple(dict.fromkeys(names))


def resolve(
    targets: TargetsInput,
    sample: Source,
    on: list[Names] | None,
    by: Names = (),
    soft: Softness = EXACT,
) -> TargetsByGroup:
    """Any form of targets as margins of shares: those in `on`, for each group of `by`."""
    if isinstance(targets, PopulationTable):
        return _from_population(targets, on, by, soft)
    if not isinstance(targets, Mapping):
        targets = read_margins(targets, by, sample)
    if not targets or not all(_is_mapping(levels) for levels in targets.values()):
        raise InputError(
            "Targets map each variable to its levels' sizes, as in {'sex': {'F': 51, 'M': 49}}."
        )
    nested = any(_is_mapping(size) for levels in targets.values() for _, size in levels.items())
    if not nested:
        return TargetsByGroup(
            _from_mappings({None: targets}, on, soft, isinstance(targets, Counts))
        )
    if not by:
        raise InputError("These targets differ by group. Name the groups' column with by=.")
    inhabited = {group: own for group, own in targets.items() if not _is_uninhabited(own)}
    inhabited = inhabited or dict(targets)  # which will then be refused
    return TargetsByGroup(_from_mappings(inhabited, on, soft), variables_of(by, list(inhabited)))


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
    population: PopulationTable, on: list[Names] | None, by: Names, soft: Softness
) -> TargetsByGroup:
    if on is None:
        raise InputError("Say which margins of the population to use, as in on=['sex', 'age'].")
    reference = population if population.is_estimated else None
    numbers = [name for names in on if (name := number_name(names))]
    measures = list(filter(None, map(Measure.of, on)))
    if homes := [each.name for each in measures if each.number is None]:
        raise InputError(
            f"A population counts persons, so it gives no targets for {homes[0]!r}. Give the "
            "targets as a mapping or a table."
        )
    on = [names for names in on if not (number_name(names) or Measure.of(names))] or [()]
    present = [name for name in by if population.source.has(name)]
    if not present:
        (whole,) = _normalised(
            {None: [each.answered() for each in population.margins(on)]}, population.is_unit_level
        )
        means = [NumberTarget.of(name, population.counts([name])) for name in numbers]
        amounts = [
            _by_domain(m, population.counts([*m.variables, str(m.number)])) for m in measures
        ]
        return TargetsByGroup([replace(whole, reference=reference, numbers=means, amounts=amounts)])
    if overlap := {name for names in on for name in names} & set(by):
        raise InputError(f"{quoted(overlap)} is in both on and by. Keep it in by alone.")
    groups = population.counts(present)
    filled = np.flatnonzero((groups.sizes > 0) & is_complete(groups.variables))

    def by_group(names: Names) -> list[CountTable]:
        joint = population.counts([*present, *names])
        members = members_of(find_cells(joint.variables[: len(present)], groups.variables))
        if not soft.is_soft(":".join(names)):
            return [joint.over(names, members[at]) for at in filled]
        whole = joint.over(names)  # a level that a group lacks has the target 0 there
        entries = joint.entries_in(whole.variables) + 1
        sums = (
            sum_by(entries[members[at]], joint.sizes[members[at]], len(whole.sizes) + 1)
            for at in filled
        )
        return [CountTable(whole.variables, each[1:]) for each in sums]

    margins, of_numbers = list(map(by_group, on)), {name: by_group((name,)) for name in numbers}
    of_measures = {each: by_group((*each.variables, str(each.number))) for each in measures}
    sets = {
        level_of(groups.variables, at): [each[position].answered() for each in margins]
        for position, at in enumerate(filled)
    }
    found = [
        replace(
            each,
            reference=reference,
            numbers=[NumberTarget.of(name, own[position]) for name, own in of_numbers.items()],
            amounts=[_by_domain(measure, own[position]) for measure, own in of_measures.items()],
            group=[v.take(filled[position : position + 1]) for v in groups.variables],
        )
        for position, each in enumerate(_normalised(sets, population.is_unit_level))
    ]
    return TargetsByGroup(found, [v.take(filled) for v in groups.variables])


def _by_domain(measure: Measure, counts: CountTable) -> AmountTable:
    """A number's totals, from a population's sizes by the domains and that number."""
    assert measure.number is not None
    NumberTarget.of(measure.number, counts)  # which checks its values
    values, domains = (
        numbers_of(counts[measure.number]),
        list(map(counts.__getitem__, measure.variables)),
    )
    if np.isnan(values).any() or not is_complete(domains).all():
        raise InputError(
            f"Some rows of the population lack a value for {measure.name!r}, so its totals are "
            "not known. Fill them in, or give the totals in a mapping."
        )
    totals = CountTable.of(domains, counts.sizes * values / counts.sizes.sum())
    return AmountTable(totals, measure.number, "person")


def _from_mappings(
    sets: Mapping[Any, Mapping[Any, Any]],
    on: list[Names] | None,
    soft: Softness,
    are_counts: bool = False,
) -> list[TargetSet]:
    """`sets` has each group's targets, or one set under the key None."""
    parts = {}
    reader = _MarginReader(remembers=len(sets) > 1)
    for group, targets in sets.items():
        with _naming(group):
            parts[group] = _from_mapping(targets, on, reader)
    of_persons = _normalised(
        {g: own.persons for g, own in parts.items()},
        are_counts,
        lambda counts: soft.is_soft(":".join(counts.names)),
    )
    with_homes = {group: own.households for group, own in parts.items() if own.households}
    homes_of = _normalised(
        with_homes, are_counts, lambda counts: soft.is_soft(Measure(counts.names, None).name)
    )
    of_homes, found = dict(zip(with_homes, homes_of, strict=True)), []
    for (group, own), persons in zip(parts.items(), of_persons, strict=True):
        homes = of_homes.get(group, TargetSet([], None, []))
        amounts = [
            AmountTable(replace(each, sizes=each.sizes * homes.total), None)
            if homes.total
            else AmountTable(each, None, "share")
            for each in homes.count_tables
        ]
        warnings = [*persons.warnings, *homes.warnings]
        found.append(
            replace(persons, numbers=own.numbers, amounts=amounts + own.totals, warnings=warnings)
        )
    return found


class _Parts(NamedTuple):
    """One group's targets by their kind, as they were given."""

    persons: list[CountTable]
    households: list[CountTable]
    numbers: list[NumberTarget]
    totals: list[AmountTable]


class _MarginReader:
    """Reads margins of counts. Groups mostly list the same levels, which it reads only once."""

    def __init__(self, remembers: bool) -> None:
        self._remembers = remembers
        # For some levels that were seen, their variables and where each was in the mapping.
        self._layouts: dict[Hashable, tuple[Sequence[CellVariable], Array]] = {}

    def count_table(self, names: Names, levels: Any) -> CountTable:
        if not (self._remembers and _is_mapping(levels) and len(levels)):
            return _count_table(names, levels)
        keys, given = zip(*levels.items(), strict=True)
        identity = names, keys, repr(keys)  # 1, 1.0 and True are equal, but are not one label
        if (layout := self._layouts.get(identity)) and _are_plain_sizes(given):
            variables, order = layout
            return CountTable(variables, np.array(given, float)[order] + 0.0)  # so never -0.0
        counts = _count_table(names, levels)
        # Levels that add up, or that may be totals, depend on the sizes.
        if len(counts.sizes) == len(keys) and not any(map(may_have_totals, counts.variables)):
            places = CountTable.of(variables_of(names, keys), np.arange(len(keys), dtype=float))
            self._layouts[identity] = counts.variables, places.sizes.astype(np.intp)
        return counts


def _are_plain_sizes(given: Sequence[Any]) -> bool:
    """Whether they are numbers that `_count_table` would accept as they are."""
    are_numbers = all(issubclass(kind, Real) for kind in set(map(type, given)))
    return are_numbers and all(0 <= size < np.inf for size in given) and any(given)


def _from_mapping(
    targets: Mapping[Any, Any], on: list[Names] | None, reader: _MarginReader
) -> _Parts:
    if on is None:  # before the slow work of reading them
        require_few_levels([len(own) for own in targets.values() if _is_mapping(own)])
    given = _Parts([], [], [], [])
    for key, levels in targets.items():
        if name := number_name(names := as_names(key, "A margin")):
            given.numbers.append(NumberTarget.given(name, levels))
        elif (measure := Measure.of(names)) is None:
            given.persons.append(reader.count_table(names, levels))
        elif measure.number is None:
            given.households.append(reader.count_table(measure.variables, levels))
        else:
            given.totals.append(AmountTable(_totals_table(measure, levels), measure.number))
    found = given if on is None else _chosen(given, on)
    return found._replace(persons=found.persons or [CountTable([], np.ones(1))])


def _chosen(given: _Parts, on: list[Names]) -> _Parts:
    found = _Parts([], [], [], [])
    for names in on:
        if name := number_name(names):
            if not (fitting := [each for each in given.numbers if each.name == name]):
                raise InputError(f"The targets have no mean or total for {name!r}. Add one.")
            found.numbers.append(fitting[-1])
        elif (measure := Measure.of(names)) is None:
            found.persons.append(covering(given.persons, names))
        elif measure.number is None:
            found.households.append(covering(given.households, measure.variables))
        else:
            tables = [each.counts for each in given.totals if each.number == measure.number]
            found.totals.append(AmountTable(covering(tables, measure.variables), measure.number))
    return found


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


def variables_of(names: Names, keys: Sequence[Any]) -> list[CellVariable]:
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


def _read_levels(margin: str, names: Names, levels: Any) -> tuple[list[CellVariable], Floats]:
    if not _is_mapping(levels) or not len(levels):
        raise InputError(f"The targets of {margin!r} must map its levels to their sizes.")
    keys, given = zip(*levels.items(), strict=True)
    are_numbers = all(isinstance(size, Real) for size in given)
    return variables_of(names, keys), np.array(given, float) if are_numbers else as_numbers(
        margin, given
    )


def _totals_table(measure: Measure, levels: Any) -> CountTable:
    """A number's totals may be 0 or negative."""
    if _is_mapping(levels):  # a file of margins may write a level as North:total
        count = len(measure.variables)
        levels = {
            key[:count] if isinstance(key, tuple) and key[count:] == ("total",) else key: total
            for key, total in levels.items()
        }
    variables, totals = _read_levels(measure.name, measure.variables, levels)
    if not np.isfinite(totals).all():
        raise InputError(f"The targets of {measure.name!r} must be finite numbers. Correct them.")
    return _without_totals(CountTable.of(variables, totals))


def _count_table(names: Names, levels: Any) -> CountTable:
    variables, sizes = _read_levels(margin := ":".join(names), names, levels)
    if (bad := np.flatnonzero(~np.isfinite(sizes) | (sizes < 0))).size or not sizes.any():
        raise InputError(
            f"The targets of {margin!r} must be finite numbers, 0 or more and not all 0. "
            f"Correct those of {quoted(level_of(variables, at) for at in bad) or 'its levels'}."
        )
    return _without_totals(CountTable.of(variables, sizes))


def _without_totals(counts: CountTable) -> CountTable:
    for name in counts.names:
        if (is_total := total_rows(counts[name], counts.sizes, "the targets")).any():
            counts = counts.over(counts.names, ~is_total)
    return counts


def _normalised(
    sets: Mapping[Any, Sequence[CountTable]],
    are_counts: bool = False,
    is_soft: Callable[[CountTable], bool] = lambda _: False,
) -> list[TargetSet]:
    totals = {group: [each.sizes.sum() for each in own] for group, own in sets.items()}
    shares = not are_counts and all(_whole(total) for own in totals.values() for total in own)
    found = []
    for group, count_tables in sets.items():
        with _naming(group):
            are_soft = list(map(is_soft, count_tables))
            found.append(_margins(count_tables, totals[group], shares, are_soft))
    return found


def _whole(total: float) -> float | None:
    """1 or 100, if sizes with this total are shares of that."""
    return next((w for w in (1.0, 100.0) if abs(total / w - 1) <= _ROUNDED_SHARES + 1e-9), None)


def _margins(
    count_tables: Sequence[CountTable],
    totals: Sequence[float],
    shares: bool,
    are_soft: Sequence[bool],
) -> TargetSet:
    """The total is that of the first exact margin, and only those must agree on it."""
    names = [":".join(counts.names) for counts in count_tables]
    exact = [at for at, is_soft in enumerate(are_soft) if not is_soft] or [0]
    low = min(exact, key=totals.__getitem__)
    high = max(exact, key=totals.__getitem__)
    if not shares and totals[high] > totals[low] * (1 + ROUNDED_COUNTS + 1e-9):
        raise InputError(
            f"The margins contradict each other: {names[high]!r} sums to {totals[high]:,.10g} but "
            f"{names[low]!r} to {totals[low]:,.10g}. Give all as counts of one population, or all "
            f"as shares.{SOFT_OFFER}"
        )
    wholes = [(_whole(total) or 1.0) if shares else totals[exact[0]] for total in totals]
    warnings = [
        f"The targets of {name!r} sum to {total:,.10g}, and were rescaled to {whole:,.10g}."
        for name, total, whole in zip(names, totals, wholes, strict=True)
        if abs(total / whole - 1) > 1e-7
    ]
    scaled = [
        CountTable(t.variables, t.sizes / total)
        for t, total in zip(count_tables, totals, strict=True)
    ]
    total = None if shares else float(totals[exact[0]])
    return TargetSet(scaled, total, warnings, stated_totals=list(map(float, totals)))


def rounding_unit(sizes: Floats) -> float:
    """The largest of ... 10, 5, 1, 0.5 ... of which all the sizes are multiples, or else 0."""
    top = np.floor(np.log10(sizes.max()))
    for unit in np.outer(10 ** np.arange(top, top - 8, -1), [5, 1]).ravel():
        if np.abs(sizes / unit - (sizes / unit).round()).max() < 1e-6:
            return float(unit)
    return 0.0
