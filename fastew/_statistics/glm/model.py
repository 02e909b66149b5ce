"""A regression's formula, read on a survey's table: its response, its columns and its levels."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import get_args

import numpy as np

from fastew._base.arguments import check_choice
from fastew._base.errors import ConvergenceError, InputError, listing, quoted, warn
from fastew._base.typing import Array, Family, Floats, Label
from fastew._cells.cells import GroupingKey
from fastew._cells.source import Source
from fastew._columns.categorical import CellVariable
from fastew._columns.labels import match, nearest
from fastew._inference.weighted_cells import Domains
from fastew._inference.weighted_design import WeightedDesign
from fastew._influence.domain_sample import DomainSample
from fastew._kernels.cholesky import Cholesky
from fastew._kernels.families import FAMILIES, POISSON
from fastew._kernels.model_matrix import ModelMatrix
from fastew._models.centring import centring
from fastew._models.formula import Formula, Predictor, Term, parse
from fastew._models.model_columns import ModelColumns, PredictorValues, require_categorical
from fastew._models.response import Response

_COUNTS = "a Poisson response cannot be below 0"


class Model:
    """The table has a slot for each combination of the categories. Fits use the `complete` ones.

    `pattern` is their model matrix with 1 for every number. Numbers are fitted about their
    `origins`, so that no digits are lost, and `to_origin` maps such coefficients to the usual.
    """

    def __init__(
        self,
        weighted: WeightedDesign,
        text: str,
        family: Family,
        reference: Mapping[str, Label],
        compared: str | None = None,
    ) -> None:
        check_choice("family", family, get_args(Family))
        source = weighted.chain.source
        self.formula = formula = _with_types(parse(text), source, compared)
        if formula.response is None or formula.pooled:
            raise InputError(f"glm needs a response and takes no pooled terms, unlike {text!r}.")
        self.weighted, self.family = weighted, FAMILIES[family]
        self.outcome = outcome = Response.of(source, formula.response, self.family)
        if self.family is POISSON and outcome.numeric:
            source.require_range(outcome.name, 0, np.inf, _COUNTS, allow_missing=True)
        source.load_extents(numbers := formula.numbers)
        for name in numbers:
            source.require_finite(name)
        for name in filter(source.is_numeric, (*numbers, *outcome.values)):
            weighted.use_as_numbers(name, "A model")
        gaps = [name for name in (*numbers, *outcome.values) if source.extent(name).has_missing]
        self.keys: list[str | GroupingKey] = [*formula.categoricals, *outcome.keys]
        self.keys += [GroupingKey(name, "missing") for name in gaps]
        self.cells = cells = weighted.cells_by(self.keys, outcome.values, by_record=bool(numbers))
        self.response = outcome.read(cells.table, cells.has_weight)
        categoricals = {name: cells.variable(name) for name in formula.categoricals}
        categoricals = _with_references(categoricals, reference)
        lacking = [self.response.missing, *(v.codes < 0 for v in categoricals.values())]
        lacking += map(cells.table.lacks, numbers)
        self.complete = complete = cells.has_weight & ~np.any(lacking, axis=0)
        if not complete.any():
            raise InputError(f"No weighted row has all the columns of {text!r}. Leave some out.")
        for variable in categoricals.values():
            require_categorical(variable, int(weighted.chain.cells.rows.sum()))
        self.domain = Domains(np.where(complete, 0, 1), 1, ())

        self.in_table = in_table = PredictorValues(categoricals, {}, len(complete))
        terms = ModelColumns.of(formula.terms, in_table.take(np.flatnonzero(complete)))
        self._with_all_levels = terms
        self.terms = terms.with_reference_levels()
        self.pattern = self.terms.pattern(in_table)
        self.pattern.columns[:, ~complete] = self.pattern.width
        middles = {name: sum(source.extent(name)[:2]) / 2 for name in numbers}
        self.origins, self.to_origin = centring(self.terms, self.pattern, middles)
        self._has_intercept = formula.terms[0] == Term(())
        # Only a linear model's intercept can take back the centre that the response was summed
        # about. Any other fit has it added to each response, as an offset.
        self.absorbed = self.response.centre * (self._has_intercept and self.family.is_linear)
        self.offset = self.response.centre - self.absorbed
        self.unit = self._mean_count() if self.family is POISSON else 1.0

    def _mean_count(self) -> float:
        """The mean response. A Poisson fit starts from it, and measures its tolerances in it."""
        sums = self.cells.totals
        totals = self.response.totals(sums)
        mean = float(
            totals[self.complete].sum() / sums[0, self.complete].sum() + self.response.centre
        )
        if not mean > 1e-12 * self.response.centre:
            raise InputError(
                f"A Poisson model needs a response whose mean is above 0, unlike "
                f"{self.outcome.name!r} in the rows of {self.formula.text!r}. Use more rows."
            )
        return mean

    @property
    def start(self) -> Floats:
        """Coefficients that give everyone the log of the `unit`, if the terms allow of that."""
        plain = [at for at, block in enumerate(self.terms.blocks) if not block.term.numbers]
        # The first term with no numbers has a column for every level.
        return np.log(self.unit) * np.isin(self.terms.block_of, plain[:1])

    def pattern_at(self, name: str, code: int) -> ModelMatrix:
        """The `pattern`, if everyone had this level of a category."""
        pattern = self.terms.pattern(self._everyone_at(name, code))
        pattern.columns[:, ~self.complete] = pattern.width
        return pattern

    def has_cells_at(self, name: str, code: int) -> bool:
        """Whether everyone would then be in a cell of each interaction that has records."""
        pattern = self._with_all_levels.pattern(self._everyone_at(name, code))
        return bool((pattern.columns[:, self.complete] < pattern.width).all())

    def _everyone_at(self, name: str, code: int) -> PredictorValues:
        known = self.in_table.categoricals
        fixed = replace(known[name], codes=np.full_like(known[name].codes, code))
        return replace(self.in_table, categoricals={**known, name: fixed})

    @property
    def is_binary(self) -> bool:
        source, name = self.weighted.chain.source, self.outcome.name
        return not self.outcome.numeric or set(source.extent(name)[:2]) <= {0.0, 1.0}

    @cached_property
    def sample(self) -> DomainSample:
        """All records of the fit, as one domain."""
        return self.cells.sample_of(self.domain)

    @cached_property
    def levels(self) -> DomainSample:
        """A domain for each column, one for each term's reference level, and one for the whole."""
        columns, width = self.pattern.columns, self.terms.width
        references = width + np.arange(len(columns) + 1, dtype=np.uint32)[:, np.newaxis]
        members = np.vstack([columns, np.full(columns.shape[1], width, np.uint32)])
        members = np.where(members == width, references, members)
        members[:, ~self.complete] = width + len(references)
        return self.cells.sample_in(ModelMatrix(members, width + len(references)))

    @property
    def level_names(self) -> list[str]:
        references = [f"the reference level of {block.term.name}" for block in self.terms.blocks]
        return [*self.terms.names, *references, "Intercept"]

    @cached_property
    def compared(self) -> Array:
        """The levels behind each coefficient: its own, and its term's reference if it has one."""
        own = np.arange(self.terms.width)
        reference = self.terms.width + self.terms.block_of
        reference = np.where(self.levels.sums.rows[reference] > 0, reference, own)
        if self._has_intercept:  # which is the mean of the smallest reference level, at worst
            reference[0] = reference[self.levels.ess[reference].argmin()]
        return np.array([own, reference])

    def estimable(self, gram: Floats) -> Array:
        """The columns that earlier ones do not determine."""
        kept = Cholesky(gram, np.arange(self.terms.width)).kept
        if (aliased := np.setdiff1d(np.arange(self.terms.width), kept)).size:
            warn(
                f"{listing(self.terms.names[at] for at in aliased)} is aliased with earlier "
                "terms, so it has no estimate."
            )
        return kept

    def reported(self, coefficients: Floats, estimable: Array) -> Floats:
        """A fit's coefficients, for the numbers and the response as they were given."""
        values = self.to_origin @ coefficients
        values[0] += self.absorbed
        found = np.full(len(values), np.nan)
        found[estimable] = values[estimable]
        return found

    def unstable(self) -> ConvergenceError:
        return ConvergenceError(
            f"{self.formula.text!r} has no stable fit under these weights. Merge sparse levels, "
            "and call positive() if some weights are negative."
        )


def _with_references(
    categoricals: Mapping[str, CellVariable], reference: Mapping[str, Label]
) -> dict[str, CellVariable]:
    """With each chosen level first."""
    if not isinstance(reference, Mapping):
        raise InputError("reference maps a column to its level, as in reference={'sex': 'F'}.")
    found = dict(categoricals)
    for name, level in reference.items():
        if name not in found:
            raise InputError(
                f"reference names {name!r}, which is not among the formula's categories: "
                f"{quoted(found)}. Write factor({name}) if it holds codes."
            )
        labels = found[name].labels.tolist()
        if (first := match([level], labels, "the reference")[0]) < 0:
            raise InputError(
                f"The reference {level!r} is not a level of {name!r}{nearest(level, labels)}. "
                f"Choose one of {quoted(labels)}."
            )
        found[name] = found[name].select_levels(
            np.append(first, np.delete(np.arange(len(labels)), first))
        )
    return found


def _with_types(formula: Formula, source: Source, compared: str | None) -> Formula:
    """As in R, a column of numbers is a number unless the formula says `factor(x)`.

    One of 0 and 1 whose levels are to be `compared` is a category.
    """

    def typed(predictor: Predictor) -> Predictor:
        if predictor.numeric is not None:
            return predictor
        name = predictor.name
        is_number = source.is_numeric(name)
        if is_number and name == compared and source.extent(name)[:2] == (0, 1):
            is_number = len(source.count([GroupingKey(name)])[name].labels) > 2
        return predictor._replace(numeric=is_number)

    terms = [Term(tuple(map(typed, term.predictors)), term.pooled) for term in formula.terms]
    return replace(formula, terms=tuple(terms))
