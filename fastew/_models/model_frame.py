"""Lay the sample and the population out on the same model columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from fastew._base.errors import InputError, quoted
from fastew._base.typing import Array, Floats
from fastew._cells.cells import Cells
from fastew._columns.categorical import CellVariable, find_cells, level_of, number_combinations
from fastew._columns.labels import match_levels
from fastew._columns.number_parsing import numbers_of
from fastew._kernels.model_matrix import ModelMatrix
from fastew._models.formula import Formula
from fastew._models.model_columns import Predictors, Terms
from fastew._targets.counts import Tally
from fastew._targets.matching import Margin, Placer
from fastew._targets.population_table import Census
from fastew._targets.targets import Margins, covering

POOLING_ADVICE = " Or pool the term, as in (1 | {}), so that such levels borrow from the rest."


@dataclass(frozen=True, eq=False)
class Layout:
    """Model cells are the distinct rows of the design; `cell_of` maps the placed cells to them."""

    terms: Terms
    cell_of: Array
    sample: Predictors
    design: ModelMatrix
    population: ModelMatrix
    shares: Floats
    size: float | None  # None where the margins are shares
    margins: Sequence[Margin]
    people: Predictors | None  # the population's cells, unless only its margins are known


def numbers_from_sample(formula: Formula, census: Census) -> list[str]:
    """The numeric predictors that cannot be looked up in the population by the factors."""
    if not formula.numbers:
        return []
    tally = census.tally([*formula.factors, *formula.numbers])
    return [name for name in formula.numbers if _determining(tally, formula.factors, name) is None]


def _determining(tally: Tally, factors: Sequence[str], number: str) -> tuple[str, ...] | None:
    """The fewest factors whose levels fix the number."""
    choices = [*combinations(factors, 1), *combinations(factors, 2), tuple(factors)]
    for names in filter(None, choices):
        if len(tally.over([*names, number]).sizes) == len(tally.over(names).sizes):
            return names
    return None


def from_census(formula: Formula, cells: Cells, placer: Placer, census: Census) -> Layout:
    tally = census.tally([*formula.factors, *formula.numbers])
    size = float(tally.sizes.sum())
    aligned = {name: placer.align(cells[name], tally[name]) for name in formula.factors}
    margins = []
    for name, variable in aligned.items():
        levels = tally.over([name])
        margins.append(
            placer.place_aligned([variable], Tally(levels.variables, levels.sizes / size))
        )
    placer.raise_faults()
    numbers = {
        name: _number(name, formula, cells, placer, tally, aligned) for name in formula.numbers
    }
    placer.raise_faults()

    orders = {name: _sample_order(cells, tally[name]) for name in aligned}
    factors = {name: variable.select_levels(orders[name]) for name, variable in aligned.items()}
    cell_of, sample = _model_cells(Predictors(factors, numbers, len(placer.cells)))
    people, sizes = people_of(tally, formula, factors)
    terms = Terms.of(formula.terms, sample, people)
    design, population = terms.design(sample), terms.design(people)

    seen = design.pattern().totals(np.ones(sample.length)) > 0
    if (empty := np.flatnonzero(~seen & ~terms.pooled)).size:
        at = terms.block_of[empty[0]]
        block, empty = terms.blocks[at], empty[terms.block_of[empty] == at]
        share = population.pattern().totals(sizes / size)[empty].sum()
        advice = POOLING_ADVICE.format(":".join(block.term.factors))
        raise placer.no_respondents(block.levels, empty - terms.starts[at], share, advice)
    return Layout(terms, cell_of, sample, design, population, sizes / size, size, margins, people)


def people_of(
    tally: Tally, formula: Formula, factors: Mapping[str, CellVariable]
) -> tuple[Predictors, Floats]:
    """The tally's inhabited cells, coded as the sample's `factors` are, and their sizes."""
    recoded = {
        name: CellVariable(name, tally[name].recoded(match_levels(tally[name], own)), own.labels)
        for name, own in factors.items()
    }
    numbers = {name: _population_number(tally[name]) for name in formula.numbers}
    people, inhabited = Predictors(recoded, numbers, len(tally.sizes)), tally.sizes.nonzero()[0]
    if len(inhabited) == people.length:
        return people, tally.sizes
    return people.take(inhabited), tally.sizes[inhabited]


def from_margins(formula: Formula, cells: Cells, placer: Placer, known: Margins) -> Layout:
    """A linear prediction needs only the population's share of each column."""
    tallies = [covering(known.tallies, term.factors) for term in formula.terms[1:]]
    margins = [placer.place([cells[name] for name in tally.names], tally) for tally in tallies]
    placer.raise_faults()
    factors: dict[str, CellVariable] = {}
    for margin in margins:
        placer.require_respondents(margin)
        for variable in margin.tally.variables:
            own = variable.take(margin.entries).select_levels(_sample_order(cells, variable))
            factors.setdefault(variable.name, own)
    cell_of, sample = _model_cells(Predictors(factors, {}, len(placer.cells)))
    terms = Terms.of(formula.terms, sample)
    design = terms.design(sample)
    shares = np.ones(terms.width)
    for columns, margin in zip(design.columns[1:], margins, strict=True):
        shares[columns[cell_of]] = margin.tally.sizes[margin.entries]
    one_each = ModelMatrix(np.arange(terms.width, dtype=np.uint32)[np.newaxis], terms.width)
    return Layout(terms, cell_of, sample, design, one_each, shares, known.total, margins, None)


def _sample_order(cells: Cells, target: CellVariable) -> Array:
    """The target's levels in the sample's order, so that the reference level is R's."""
    found = [] if cells.from_text else match_levels(cells[target.name], target).tolist()
    return np.array([at for at in dict.fromkeys([*found, *range(len(target.labels))]) if at >= 0])


def _model_cells(cells: Predictors) -> tuple[Array, Predictors]:
    distinct = (np.unique(values, return_inverse=True) for values in cells.numbers.values())
    numbers = [CellVariable("", codes, labels) for labels, codes in distinct]
    cell_of, representatives = number_combinations(
        [*cells.factors.values(), *numbers], cells.length
    )
    return cell_of, cells.take(representatives)


def _population_number(variable: CellVariable) -> Floats:
    values = numbers_of(variable)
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
    placer: Placer,
    tally: Tally,
    aligned: Mapping[str, CellVariable],
) -> Floats:
    names = _determining(tally, formula.factors, name)
    if names is None:
        values = placer.own(numbers_of(cells[name]))
        placer.require_present(name, ~np.isfinite(values))
        return values
    lookup, own = tally.over([*names, name]), [aligned[factor] for factor in names]
    found = find_cells(own, lookup.variables[:-1])
    if (unknown := found < 0).any():
        levels = dict.fromkeys(level_of(own, cell) for cell in np.flatnonzero(unknown))
        problem = f"The population gives no {name!r} for {quoted(levels)} of {quoted(names)}."
        placer.flag(unknown, problem, "Add those cells to it.")
    return _population_number(lookup[name])[found]
