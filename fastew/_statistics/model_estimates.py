"""A weighting model's prediction, averaged over the population or over each of its domains."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastew._base.arguments import check_choice
from fastew._base.errors import InputError, quoted, warn
from fastew._base.typing import Array, Floats, Interval, VarianceKind
from fastew._columns.categorical import CellVariable, level_of, members_of, number_combinations
from fastew._columns.labels import in_natural_order, match_cells
from fastew._inference.estimates import Estimates
from fastew._inference.freedom import weakest_of
from fastew._inference.parts import KnownPart, Pairs, Part, parts_of
from fastew._inference.pooling import pooled
from fastew._inference.readings import DEFAULT_WALD, Reading
from fastew._inference.reference import ReferenceTable
from fastew._inference.results import Labels
from fastew._inference.variances import Variances, covariances_of, variances_of
from fastew._inference.weighted_cells import Domains, WeightedCells
from fastew._inference.weighted_design import WeightedDesign
from fastew._influence.statistic import Replicate, Statistic
from fastew._influence.support import DomainSupport
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.partition import sum_by
from fastew._models.model_frame import population_cells_of
from fastew._models.regression import Prediction, RegressionFit
from fastew._statistics.model_coefficients import require_response
from fastew._statistics.small_areas import model_variances
from fastew._steps.equivalent.model import AppliedModel, EquivalentFit, latest_model
from fastew._steps.tangent import estimated_by
from fastew._targets.counts import CountTable
from fastew._targets.population_table import PopulationTable


class _Areas(NamedTuple):
    """The domains of the population.

    Attributes:
        cells: For each, the model matrix of its population cells, and their shares.
        labels: The `by` variables, with an entry for each domain.
        within: Likewise, the model's variables of which each domain has only one level.
    """

    cells: list[tuple[ModelMatrix, Floats]]
    labels: list[CellVariable]
    within: dict[str, CellVariable]

    def predictions(self, fit: RegressionFit) -> list[Prediction]:
        found = [fit.poststratify(*area) for area in self.cells]
        if unknown := [at for at, area in enumerate(found) if not area.is_estimable]:
            raise InputError(
                f"The sample does not determine the prediction for "
                f"{quoted(level_of(self.labels, at) for at in unknown)}, because predictors are "
                "aliased there. Leave out or pool one of the aliased terms."
            )
        return found


def estimate(
    weighted: WeightedDesign,
    by: Sequence[str] = (),
    variance: VarianceKind | None = None,
    interval: Interval | None = None,
) -> Estimates:
    """The prediction of the chain's latest model, averaged over each domain of the population."""
    return pooled(weighted, lambda copy: _estimate(copy, by, variance, interval))


def _estimate(
    weighted: WeightedDesign,
    by: Sequence[str],
    variance: VarianceKind | None,
    interval: Interval | None,
) -> Estimates:
    applied = latest_model(weighted.chain.applied)
    assert applied
    fitted = applied.fit
    require_response(fitted)
    response = fitted.model.response
    assert response is not None
    check_choice("variance", variance, ("design", "model", None))
    check_choice("interval", interval, ("wald", "logit", "wilson", None))
    is_model_based = variance == "model" or (
        variance is None and bool(fitted.formula.pooled and by)
    )
    is_logistic = fitted.model.family.is_for_shares
    if interval in ("logit", "wilson") and not is_logistic:
        raise InputError(f"interval={interval!r} is for the logistic family. Leave it out.")
    if weighted.subset:
        raise InputError("The model's estimate is of the population, and not of a subset. Use by=.")
    areas = _areas(fitted, by)
    # A model-based variance takes the model's word for how much a level's records vary.
    statistic = _statistic(
        weighted, applied, areas._replace(within={}) if is_model_based else areas
    )
    added = _reference_parts(fitted, areas.labels, statistic.estimates - response.centre)
    own = [_model_part(weighted, applied, areas, statistic)] if is_model_based else None

    def variances(under: WeightedDesign, statistic: Statistic, pairs: Pairs) -> Variances:
        return variances_of(under, statistic, pairs, [*(own or parts_of(under)), *added])

    name = str(fitted.formula.response)
    is_share = is_logistic or _linear_shares(weighted, fitted, statistic.estimates)
    interval = interval or ("logit" if is_model_based and is_logistic else DEFAULT_WALD)
    count = len(areas.cells)
    labels = Labels(
        Domains(np.zeros(0), count, areas.labels).columns(np.arange(count)),
        {"variable": fitted.formula.response, "level": response.label},
        sizes=_sample_sizes(weighted, applied, areas),
    )
    return Estimates(
        weighted=weighted,
        statistic=statistic,
        reading=Reading(name, is_share, interval),
        labels=labels,
        variances=variances,
    )


def _statistic(weighted: WeightedDesign, applied: AppliedModel, areas: _Areas) -> Statistic:
    chain = weighted.chain
    fitted = applied.fit
    position = chain.applied.index(applied)
    assert fitted.model.response is not None
    centre = fitted.model.response.centre

    def recompute(again: Replicate) -> Floats:
        refit = fitted.model.predict(again.sums, chain.recompute(again.sums, position)).fitted
        return centre + np.array([area.estimate for area in areas.predictions(refit)])

    found = areas.predictions(fitted.regression)
    support = _support(weighted, fitted, areas)
    return Statistic(
        support.sample.rows,
        centre + np.array([area.estimate for area in found]),
        recompute,
        model=(fitted, np.array([area.gradient for area in found])),
        support=support,
    )


def _support(weighted: WeightedDesign, fitted: EquivalentFit, areas: _Areas) -> DomainSupport:
    """A domain that lies within a level of an unpooled term rests on that level's respondents.

    Where it lies within several, the level with the fewest PSUs or records counts.
    """
    terms = (term.categoricals for term in fitted.formula.terms if not term.pooled)
    groups = dict.fromkeys(tuple(name for name in term if name in areas.within) for term in terms)
    names = list(dict.fromkeys(name for group in groups for name in group))
    cells, has_answered = _respondents(weighted, names, str(fitted.formula.response))
    members = ModelMatrix.indicators(~has_answered, 1)  # all respondents come first
    choices = [np.zeros(len(areas.cells), np.intp)]
    for group in filter(None, groups):
        variables = [areas.within[name] for name in group]
        level_of_area, firsts = number_combinations(variables, len(areas.cells))
        levels = [variable.take(firsts) for variable in variables]
        level = match_cells([cells.table[name] for name in group], levels, len(cells.table))
        level = np.where(has_answered & (level >= 0), level, len(firsts))
        choices.append(members.width + level_of_area)
        members = members.beside(ModelMatrix.indicators(level, len(firsts)))
    sample = cells.sample_in(members)
    return DomainSupport(sample, weakest_of(weighted, sample, np.array(choices)))


def _respondents(
    weighted: WeightedDesign, names: Sequence[str], response: str
) -> tuple[WeightedCells, Array]:
    """The table by these variables, and which of its slots have the response."""
    if weighted.chain.source.is_numeric(response):
        cells = weighted.cells_by(names, [response])
        return cells, ~cells.table.lacks(response)
    cells = weighted.cells_by([*names, response])
    return cells, cells.table[response].codes >= 0


def _model_part(
    weighted: WeightedDesign, applied: AppliedModel, areas: _Areas, statistic: Statistic
) -> Part:
    """The mean squared errors under the model, which allow for what the design adds."""
    chain = weighted.chain
    is_first = chain.applied.index(applied) == 1
    is_simple = is_first and not (
        weighted.design.cluster or weighted.design.fpc or chain.source.weights
    )
    sampling = None
    if applied.fit.formula.pooled and not is_simple:
        everyone = np.arange(len(areas.cells))
        plain = replace(statistic, support=None)
        sampling = np.maximum(covariances_of(weighted, plain, everyone, everyone), 0.0)
    return KnownPart(
        model_variances(applied.fit, areas.predictions, sampling), weighted.most_freedom
    )


def _linear_shares(weighted: WeightedDesign, fitted: EquivalentFit, values: Floats) -> Array:
    """Which of a linear model's estimates are shares. It warns of those that cannot be."""
    source = weighted.chain.source
    name = str(fitted.formula.response)
    is_binary = not source.is_numeric(name) or set(source.extent(name)[:2]) <= {0.0, 1.0}
    is_inside = np.abs(values - 0.5) <= 0.5 + 1e-9
    if is_binary and not is_inside.all():
        warn(f"The linear model puts a share of {name!r} outside 0 to 1. Use family='logistic'.")
    return is_binary & is_inside


def _reference_parts(
    fitted: EquivalentFit, labels: Sequence[CellVariable], means: Floats
) -> list[Part]:
    """What any reference survey's own error adds to each domain's mean of the predictions."""

    def loading(counts: CountTable) -> ModelMatrix:
        area = counts.entries_in(labels)
        sizes = sum_by(area, counts.sizes, len(means))
        residuals = (fitted.predicted(counts)[1] - means[area]) / sizes[area]
        return ModelMatrix(area.astype(np.uint32)[np.newaxis], len(means), residuals[np.newaxis])

    names = [*fitted.formula.variables, *(variable.name for variable in labels)]
    if (term := estimated_by(fitted.population, names, loading)) is None:
        return []
    assert isinstance(term.reference, ReferenceTable)
    variances = term.reference.totals([term]).own_covariances(*[np.arange(len(means))] * 2)
    return [KnownPart(variances, term.reference.freedom)]


def _areas(fitted: EquivalentFit, by: Sequence[str]) -> _Areas:
    frame = fitted.model.frame
    formula = fitted.formula
    population = fitted.population
    if not by:
        return _Areas([(frame.population, frame.shares)], [], {})
    if not isinstance(population, PopulationTable):
        raise InputError(
            "Estimates by domain need the joint table. Pass a Population, not margins."
        )
    counts = population.counts(list(dict.fromkeys([*formula.variables, *by])))
    population_cells, sizes = population_cells_of(counts, formula, frame.sample)
    variables = [counts[name].take(counts.sizes > 0) for name in by]
    if population.source.dialect:
        variables = [in_natural_order(variable) for variable in variables]
    area_of, representatives = number_combinations(variables, len(sizes))
    areas = [
        (frame.terms.matrix(population_cells.take(members)), sizes[members] / sizes[members].sum())
        for members in members_of(area_of)
    ]
    within = {
        name: variable.take(representatives)
        for name, variable in population_cells.categoricals.items()
        if variable.codes.min() >= 0
        and (variable.codes[representatives][area_of] == variable.codes).all()
    }
    return _Areas(areas, [variable.take(representatives) for variable in variables], within)


def _sample_sizes(
    weighted: WeightedDesign, applied: AppliedModel, areas: _Areas
) -> tuple[Array, Floats]:
    """The rows in each domain, and their effective number under the model's weights."""
    chain = weighted.chain
    names = [variable.name for variable in areas.labels]
    count = len(areas.cells)
    if not all(map(chain.source.has, names)):
        return np.full(count, np.nan), np.full(count, np.nan)
    fitted = WeightedDesign(chain.up_to(chain.applied.index(applied)), weighted.design)
    cells = fitted.cells_by(names)
    area = match_cells([cells.table[name] for name in names], areas.labels, len(cells.table))
    return cells.sizes(Domains(np.where(area >= 0, area, count), count, areas.labels))
