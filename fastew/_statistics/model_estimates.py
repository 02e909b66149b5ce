"""The model's own results: its coefficients, and its prediction poststratified to domains."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fastew._base.arguments import check_choice
from fastew._base.errors import InputError, quoted
from fastew._base.typing import Array, Floats, Interval, VarianceKind
from fastew._columns.categorical import (
    CellVariable,
    level_of,
    members_of,
    number_combinations,
)
from fastew._columns.labels import in_natural_order, match_cells
from fastew._inference.frames import result_frame
from fastew._inference.intervals import interval_ends
from fastew._inference.reference import ReferenceTable
from fastew._inference.weighted_cells import Domains, WeightedCells
from fastew._inference.weighted_design import WeightedDesign
from fastew._influence.statistic import Replicate, Statistic
from fastew._kernels.cholesky import Cholesky
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.partition import sum_by
from fastew._models.centring import centred
from fastew._models.model_frame import population_cells_of
from fastew._models.regression import Prediction, RegressionFit
from fastew._statistics.small_areas import model_variances
from fastew._steps.equivalent.model import AppliedModel, EquivalentFit
from fastew._steps.tangent import estimated_by
from fastew._targets.counts import CountTable
from fastew._targets.population_table import PopulationTable


def require_response(fitted: EquivalentFit) -> None:
    if fitted.model.response is None:
        raise InputError("This model has no response. Put one in the formula, as in 'y ~ a + b'.")


def treatment_coding(fitted: EquivalentFit) -> tuple[list[str], Floats]:
    """The names of R's coefficients, and the matrix that maps the fit's columns to them."""
    require_response(fitted)
    frame = fitted.model.frame
    coding, to_origin = centred(frame.terms.with_reference_levels(), frame.sample)
    width = coding.width
    gram = coding.matrix(frame.sample).beside(frame.matrix).gram(np.ones(frame.sample.length))
    solver = Cholesky(gram[:width, :width], np.arange(width))
    matrix = np.zeros((width, frame.terms.width))
    for column in fitted.regression.regression.basis:
        matrix[:, column] = solver.solve(gram[:width, width + column])
    # Between codings of categories the map is whole numbers. Noise would let huge variances leak.
    whole = np.abs(matrix - matrix.round()) < (1e-9 if frame.matrix.values is None else 0)
    matrix[whole] = matrix.round()[whole]
    matrix = matrix if to_origin is None else to_origin @ matrix
    matrix[np.setdiff1d(np.arange(width), solver.kept)] = np.nan
    return coding.names, matrix


def coefficients(fitted: EquivalentFit) -> pd.Series:
    names, matrix = treatment_coding(fitted)
    values = matrix @ fitted.coefficients
    values[0] += fitted.model.response.centre if fitted.model.response else 0.0
    return pd.Series(values, names, name="coef")


def coefficient_covariance(fitted: EquivalentFit) -> pd.DataFrame:
    names, matrix = treatment_coding(fitted)
    solved = np.array([fitted.regression.fit.information.solve(row) for row in matrix])
    return pd.DataFrame(fitted.dispersion * matrix @ solved.T, names, names)


def effects(fitted: EquivalentFit) -> pd.Series:
    """The coefficients of the pooled levels."""
    require_response(fitted)
    terms = fitted.model.frame.terms
    names = np.array(terms.names)[terms.pooled]
    return pd.Series(fitted.coefficients[terms.pooled], names, name="effect")


def estimate(
    weighted: WeightedDesign,
    applied: AppliedModel,
    by: Sequence[str] = (),
    confidence: float = 0.95,
    variance: VarianceKind | None = None,
    interval: Interval | None = None,
) -> pd.DataFrame:
    """The prediction of one of the chain's models, averaged over each domain of the population."""
    chain = weighted.chain
    fitted, position = applied.fit, chain.applied.index(applied)
    require_response(fitted)
    model, formula = fitted.model, fitted.formula
    assert model.response is not None
    check_choice("variance", variance, ("design", "model", None))
    model_based = variance == "model" or (variance is None and bool(formula.pooled and by))
    if interval in ("logit", "wilson") and not model.family.is_for_shares:
        raise InputError(f"interval={interval!r} is for the logistic family. Leave it out.")
    if weighted.subset:
        raise InputError("The model's estimate is of the population, and not of a subset. Use by=.")
    areas, labels = _areas(fitted, by)

    def predictions(fit: RegressionFit) -> list[Prediction]:
        found = [fit.poststratify(*area) for area in areas]
        if unknown := [at for at, area in enumerate(found) if not area.is_estimable]:
            raise InputError(
                f"The sample does not determine the prediction for "
                f"{quoted(level_of(labels, at) for at in unknown)}, because predictors are aliased "
                "there. Leave out or pool one of the aliased terms."
            )
        return found

    found = predictions(fitted.regression)
    centre = model.response.centre
    values = centre + np.array([area.estimate for area in found])
    observed = [name for name in by if chain.source.has(name)]

    def recompute(again: Replicate) -> Floats:
        sums = again.sums
        refit = model.predict(sums, chain.recompute(sums, position)).fitted
        return centre + np.array([area.estimate for area in predictions(refit)])

    def design_variances() -> Floats:
        slopes = (fitted, np.array([area.gradient for area in found]))
        return (
            weighted.standard_errors(
                Statistic(weighted.plain_rows, values, recompute, model=slopes)
            )
            ** 2
        )

    if model_based:
        design = weighted.design
        is_simple = not (design.cluster or design.fpc or chain.source.weights or position > 1)
        sampling = design_variances() if formula.pooled and not is_simple else None
        variances = model_variances(fitted, predictions, sampling)
    else:
        variances = design_variances()
    se = np.sqrt(variances + _reference_variances(fitted, labels, values - centre))
    rows = ess = np.full(len(areas), np.nan)
    if len(observed) == len(by):
        rows, ess = _sample_sizes(
            WeightedDesign(chain.up_to(position), weighted.design).cells_by(by), labels, len(areas)
        )
    interval = interval or ("logit" if model_based and model.family.is_for_shares else "wald")
    freedom = np.full(len(areas), weighted.most_freedom) if weighted.small_sample else None
    low, high = interval_ends(values, se, ess, confidence, interval, freedom)
    return result_frame(
        Domains(np.zeros(0), len(areas), labels).columns(np.arange(len(areas))),
        variable=formula.response,
        level=model.response.label,
        estimate=values,
        se=se,
        ci_low=low,
        ci_high=high,
        n=rows,
        ess=ess,
    )


def _reference_variances(
    fitted: EquivalentFit, labels: Sequence[CellVariable], means: Floats
) -> Floats:
    """What a reference survey's own error adds to each area's mean of the predictions."""

    def loading(counts: CountTable) -> ModelMatrix:
        area = counts.entries_in(labels)
        sizes = sum_by(area, counts.sizes, len(means))
        residuals = (fitted.predicted(counts)[1] - means[area]) / sizes[area]
        return ModelMatrix(area.astype(np.uint32)[np.newaxis], len(means), residuals[np.newaxis])

    names = [*fitted.formula.variables, *(variable.name for variable in labels)]
    if (term := estimated_by(fitted.population, names, loading)) is None:
        return np.zeros(len(means))
    assert isinstance(term.reference, ReferenceTable)
    return term.reference.totals([term]).own_covariances(*[np.arange(len(means))] * 2)


def _areas(
    fitted: EquivalentFit, by: Sequence[str]
) -> tuple[list[tuple[ModelMatrix, Floats]], list[CellVariable]]:
    """Each domain's population cells and their shares, and the domains' labels."""
    frame = fitted.model.frame
    formula = fitted.formula
    population = fitted.population
    if not by:
        return [(frame.population, frame.shares)], []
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
    return areas, [variable.take(representatives) for variable in variables]


def _sample_sizes(
    cells: WeightedCells, labels: Sequence[CellVariable], count: int
) -> tuple[Array, Floats]:
    """The rows in each domain, and their effective number under the model's weights."""
    area = match_cells([cells.table[v.name] for v in labels], labels, len(cells.table))
    return cells.sizes(Domains(np.where(area >= 0, area, count), count, labels))
