"""Lay the sample and the population out on the same model columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import numpy as np

from fastew._base.errors import InputError, quoted
from fastew._base.typing import Array, Floats
from fastew._cells.cells import Cells
from fastew._columns.categorical import CellVariable, find_cells, level_of, number_combinations
from fastew._columns.labels import match_levels
from fastew._columns.number_parsing import numbers_of
from fastew._kernels.arrays import stable_dot
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.partition import sum_by
from fastew._models.centring import centred
from fastew._models.formula import Formula
from fastew._models.model_columns import ModelColumns, PredictorValues
from fastew._targets.counts import CountTable
from fastew._targets.matching import LevelMatcher, MatchedMargin
from fastew._targets.numbers import MatchedNumber, NumberTarget
from fastew._targets.population_table import PopulationTable
from fastew._targets.targets import TargetSet, covering

POOLING_ADVICE = " Or pool the term, as in (1 | {}), so that such levels borrow from the rest."


@dataclass(frozen=True, eq=False)
class ModelFrame:
    """A model's matrices. Sample cells that share a row of predictors form one *model cell*.

    Attributes:
        terms: What each column stands for.
        cell_of: The model cell of each sample cell that has a weight.
        sample: The predictors of each model cell.
        matrix: The model cells × the columns.
        population: The population's cells × the columns.
        shares: Each of those cells' share of the population.
        size: The population's size, or None where its margins are shares.
        margins: The margins of the model's variables, for reports of balance.
        population_cells: The predictors of the population's cells, or None if only margins are
            known.
    """

    terms: ModelColumns
    cell_of: Array
    sample: PredictorValues
    matrix: ModelMatrix
    population: ModelMatrix
    shares: Floats
    size: float | None
    margins: Sequence[MatchedMargin]
    population_cells: PredictorValues | None


def numbers_from_sample(formula: Formula, population: PopulationTable) -> list[str]:
    """The numeric predictors that cannot be looked up in the population by the factors."""
    if not formula.numbers:
        return []
    counts = population.counts(formula.variables)
    return [
        name for name in formula.numbers if _determining(counts, formula.categoricals, name) is None
    ]


def _determining(
    counts: CountTable, categoricals: Sequence[str], number: str
) -> tuple[str, ...] | None:
    """The fewest factors whose levels fix the number."""
    choices = [*combinations(categoricals, 1), *combinations(categoricals, 2), tuple(categoricals)]
    for names in filter(None, choices):
        if len(counts.over([*names, number]).sizes) == len(counts.over(names).sizes):
            return names
    return None


def from_population(
    formula: Formula, cells: Cells, matcher: LevelMatcher, population: PopulationTable
) -> ModelFrame:
    """The model frame for a joint population table."""
    counts = population.counts(formula.variables)
    size = float(counts.sizes.sum())
    aligned = {name: matcher.align(cells[name], counts[name]) for name in formula.categoricals}
    margins = []
    for name, variable in aligned.items():
        levels = counts.over([name]).answered()
        margins.append(
            matcher.place_aligned([variable], CountTable(levels.variables, levels.sizes / size))
        )
    matcher.raise_mismatches()
    numbers = {
        name: _number(name, formula, cells, matcher, counts, aligned) for name in formula.numbers
    }
    matcher.raise_mismatches()

    orders = {name: _sample_order(cells, counts[name]) for name in aligned}
    categoricals = {
        name: variable.select_levels(orders[name]) for name, variable in aligned.items()
    }
    shares = {
        name: _shares(counts, variable) for name, variable in categoricals.items() if matcher.keep
    }
    values = PredictorValues(categoricals, numbers, len(matcher.cells), shares)
    values, margins = _completed(values, margins, matcher)
    cell_of, sample = _model_cells(values)
    population_cells, sizes = population_cells_of(counts, formula, sample)
    tables = sample, population_cells
    terms = centred(ModelColumns.of(formula.terms, *tables), *tables)[0]
    matrix, in_population = terms.matrix(sample), terms.matrix(population_cells)

    seen = terms.pattern(sample).totals(np.ones(sample.length)) > 0
    if (empty := np.flatnonzero(~seen & ~terms.pooled)).size:
        at = terms.block_of[empty[0]]
        block, empty = terms.blocks[at], empty[terms.block_of[empty] == at]
        share = in_population.pattern().totals(sizes / size)[empty].sum()
        advice = POOLING_ADVICE.format(":".join(block.term.categoricals))
        raise matcher.no_respondents(block.levels, empty - terms.starts[at], share, advice)
    return ModelFrame(
        terms, cell_of, sample, matrix, in_population, sizes / size, size, margins, population_cells
    )


def population_cells_of(
    counts: CountTable, formula: Formula, sample: PredictorValues
) -> tuple[PredictorValues, Floats]:
    """The table's inhabited cells, coded as the sample's are, and their sizes."""
    recoded = _coded_as(counts, sample.categoricals)
    numbers = {
        name: _population_number(counts, name, bool(sample.shares)) for name in formula.numbers
    }
    population_cells = PredictorValues(recoded, numbers, len(counts.sizes), sample.shares)
    inhabited = counts.sizes.nonzero()[0]
    if len(inhabited) == population_cells.length:
        return population_cells, counts.sizes
    return population_cells.take(inhabited), counts.sizes[inhabited]


def _coded_as(counts: CountTable, ours: Mapping[str, CellVariable]) -> dict[str, CellVariable]:
    """Some of the table's variables, with the labels and codes of the sample's."""
    return {
        name: CellVariable(name, counts[name].recoded(match_levels(counts[name], own)), own.labels)
        for name, own in ours.items()
    }


def from_margins(
    formula: Formula, cells: Cells, matcher: LevelMatcher, known: TargetSet
) -> ModelFrame:
    """A linear prediction needs only the population's share of each column."""
    count_tables = [covering(known.count_tables, term.categoricals) for term in formula.terms[1:]]
    margins = [
        matcher.place([cells[name] for name in counts.names], counts) for counts in count_tables
    ]
    matcher.raise_mismatches()
    categoricals: dict[str, CellVariable] = {}
    of_levels: dict[str, Floats] = {}
    for term, margin in zip(formula.terms[1:], margins, strict=True):
        if not term.pooled:
            matcher.require_respondents(margin)
        for variable in margin.counts.variables:
            by_cell = replace(
                variable, codes=np.append(variable.codes, -1)[margin.entries]
            ).select_levels(_sample_order(cells, variable))
            categoricals.setdefault(variable.name, by_cell)
            if matcher.keep:
                of_levels.setdefault(variable.name, _shares(margin.counts, by_cell))
    values = PredictorValues(categoricals, {}, len(matcher.cells), of_levels)
    values, margins = _completed(values, margins, matcher)
    cell_of, sample = _model_cells(values)
    # A pooled level with no respondents has a column too, as it would from a joint table.
    blocks, of_terms = [*ModelColumns.of(formula.terms[:1], sample).blocks], [np.ones(1)]
    for term, margin in zip(formula.terms[1:], margins, strict=True):
        inhabited = margin.counts.sizes.nonzero()[0]
        recoded = _coded_as(margin.counts, {name: categoricals[name] for name in term.categoricals})
        levels = PredictorValues(recoded, {}, len(margin.counts.sizes)).take(inhabited)
        columns = ModelColumns.of([term], sample, levels)
        blocks += columns.blocks
        of_terms.append(columns.pattern(levels).totals(margin.counts.sizes[inhabited]))
    terms, shares = ModelColumns(blocks), np.concatenate(of_terms)
    matrix = terms.matrix(sample)
    one_each = ModelMatrix(np.arange(terms.width, dtype=np.uint32)[np.newaxis], terms.width)
    return ModelFrame(terms, cell_of, sample, matrix, one_each, shares, known.total, margins, None)


def _completed(
    values: PredictorValues, margins: list[MatchedMargin], matcher: LevelMatcher
) -> tuple[PredictorValues, list[MatchedMargin]]:
    """Under missing="impute", the values with their expected ones, and margins that count those."""
    if not matcher.impute:
        return values, margins
    values = values.imputed(matcher.rows)

    def totals(margin: MatchedMargin, weights: Floats) -> Floats:
        levels = _coded_as(margin.counts, {n: values.categoricals[n] for n in margin.counts.names})
        found = np.empty(len(margin.counts.sizes))
        for entry in range(len(found)):
            amounts = weights
            for name, own in levels.items():
                codes, level = values.categoricals[name].codes, own.codes[entry]
                amounts = amounts * np.where(
                    codes < 0, values.stand_in(name, level), codes == level
                )
            found[entry] = amounts.sum()
        return found

    return values, [
        replace(each, expected=partial(totals, each)) if each.entries.min() < 0 else each
        for each in margins
    ]


def _sample_order(cells: Cells, target: CellVariable) -> Array:
    """The target's levels in the sample's order, so that the reference level is R's."""
    found = [] if cells.is_text(target.name) else match_levels(cells[target.name], target).tolist()
    return np.array([at for at in dict.fromkeys([*found, *range(len(target.labels))]) if at >= 0])


def _model_cells(cells: PredictorValues) -> tuple[Array, PredictorValues]:
    distinct = (np.unique(values, return_inverse=True) for values in cells.numbers.values())
    numbers = [CellVariable("", codes, labels) for labels, codes in distinct]
    cell_of, representatives = number_combinations(
        [*cells.categoricals.values(), *numbers], cells.length
    )
    return cell_of, cells.take(representatives)


def _shares(counts: CountTable, in_sample: CellVariable) -> Floats:
    """The population's share of each of the sample's levels, among those who have one."""
    variable = counts[in_sample.name]
    sizes = sum_by(
        variable.map_levels(match_levels(variable, in_sample)) + 1,
        counts.sizes,
        len(in_sample.labels) + 1,
    )[1:]
    return sizes / sizes.sum()


def _population_number(counts: CountTable, name: str, keep: bool) -> Floats:
    values = numbers_of(variable := counts[name])
    if keep:
        values = np.where(np.isnan(values), NumberTarget.of(name, counts).value, values)
    if not np.isfinite(values).all():
        raise InputError(
            f"Column {variable.name!r} of the population has missing or infinite values. "
            "numeric() needs a number for every cell."
        )
    return values


def _number(
    name: str,
    formula: Formula,
    cells: Cells,
    matcher: LevelMatcher,
    counts: CountTable,
    aligned: Mapping[str, CellVariable],
) -> Floats:
    names = _determining(counts, formula.categoricals, name)
    filler = np.nan if matcher.impute else NumberTarget.of(name, counts).value
    if names is None:
        values = matcher.select(numbers_of(cells[name]))
        matcher.require_answer(name, missing := ~np.isfinite(values))
        return np.where(missing, filler, values)
    lookup, keys = counts.over([*names, name]), [aligned[factor] for factor in names]
    found = find_cells(keys, lookup.variables[:-1])
    skipped = np.any([key.codes < 0 for key in keys], axis=0) & matcher.keep
    if (unknown := (found < 0) & ~skipped).any():
        levels = dict.fromkeys(level_of(keys, cell) for cell in np.flatnonzero(unknown))
        problem = f"The population gives no {name!r} for {quoted(levels)} of {quoted(names)}."
        matcher.flag(unknown, problem, "Add those cells to it.")
    values = _population_number(lookup, name, matcher.keep)[found]
    return np.where(skipped, filler, values)


def matched_numbers(
    formula: Formula, frame: ModelFrame, matcher: LevelMatcher
) -> list[MatchedNumber]:
    """The numbers that are terms of their own, with their means in the population."""

    def matched(name: str) -> MatchedNumber:
        assert frame.population_cells is not None
        theirs = frame.population_cells.numbers[name]
        ours = frame.sample.numbers[name][frame.cell_of]
        mean = stable_dot(frame.shares, theirs)
        target = NumberTarget(name, mean, sd=stable_dot(frame.shares, (theirs - mean) ** 2) ** 0.5)
        return MatchedNumber(
            target,
            matcher.cells,
            ours,
            matcher.rows,
            "",
            (name,),
            lambda counts: numbers_of(counts[name]),
        )

    return [matched(t.numbers[0]) for t in formula.terms if len(t.predictors) == 1 and t.numbers]
