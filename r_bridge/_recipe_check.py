"""Check a recipe. R redoes each step from the weights that came into it, and then the estimates."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from fastew import InputError, Survey
from fastew._base.arguments import NO_LIMITS, as_names
from fastew._base.typing import Floats, Mask
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.partition import Partition, Selection
from fastew._kernels.sparse import times_table
from fastew._recipes.job import Job
from fastew._recipes.schema import areas_step
from fastew._sources.in_memory import MemorySource
from fastew._steps.calibrate.applied import AppliedCalibration
from fastew._steps.chain import Chain
from fastew._steps.equivalent.model import AppliedModel, EquivalentFit
from fastew._steps.nonresponse import NonresponseStep
from fastew._steps.positive import PositiveStep
from r_bridge._cases import STANDARD_ERROR
from r_bridge._comparison import Comparison
from r_bridge._handover import records_in_subset, to_svydesign
from r_bridge._own_records import OwnRecords, means
from r_bridge._session import RError, call

_LARGEST_MATRIX = 50_000_000


def comparisons(job: Job, unchecked: list[str]) -> Iterator[Comparison]:
    """What R cannot check is added to `unchecked`."""
    if areas_step(job.recipe):
        raise InputError("R has nothing like areas. Check one area, with calibrate.")
    survey = job.survey
    records, chain = OwnRecords(survey), survey._state.chain
    unchecked.append(
        "How the files were read and prepared, and the targets matched. R gets fastew's rows and "
        "levels."
    )
    for position in range(1, len(chain.applied)):
        yield from _Step(records.source, chain, position, unchecked).comparisons()
    if chain.steps:
        unchecked.append("The steps' part in the standard errors. The fixtures check that.")
    if survey._weighted.references:
        unchecked.append("The variance that a reference survey adds, which R lacks.")
    if survey._state.small_sample:
        unchecked.append("The small-sample correction, which R lacks.")
    for asked in job.recipe.get("estimates", []):
        by = as_names(asked.get("by"), "by")
        if asked["statistic"] not in ("mean", "total") or len(by) > 1:
            unchecked.append(
                "The "
                f"{asked['statistic'].replace('_', ' ')}{' by several columns' if by[1:] else ''}."
            )
            continue
        for column in as_names(asked["column"], "column"):
            yield from means(
                survey, records, column, by[0] if by else None, asked["statistic"] == "total"
            )
            if survey._weighted.has_only_replicates and not by:
                yield _by_replicates(survey, records.source, column)
    if "tables" in job.outputs:
        frame = survey.tables(**job.recipe.get("tables", {})).frame
        banners = frame["banner"].unique()[1:].tolist()
        unchecked += [f"The banner {name!r}." for name in banners if not records.source.has(name)]
        for name in frame["question"].unique():
            if not records.source.has(name):
                unchecked.append(f"The tick-all question, grid summary or period {name!r}.")
                continue
            for by_one in (None, *filter(records.source.has, banners)):
                yield from means(survey, records, name, by_one)
        unchecked.append(
            "The tables' nets, medians, intervals and letters. Each column is checked whole, "
            "without a question's own base, scores or missing values."
        )


def _by_replicates(survey: Survey, source: MemorySource, column: str) -> Comparison:
    def theirs() -> Any:
        design, name = to_svydesign(survey), str(source.find(column))
        if source.is_numeric(column):  # R would take true and false for two levels
            numbers = source.numbers(column)[records_in_subset(survey)]
            design = call("with_numbers", design, name, numbers.astype(float))
        return call("survey_mean", design, name)["se"]

    return Comparison(
        f"mean of {column}, se by replicates",
        lambda: np.sort(survey.mean(column)["se"]),
        lambda: np.sort(theirs()),
        STANDARD_ERROR,
        beside=lambda: survey.mean(column)["estimate"],
    )


class _Step:
    """One step, over the records that came into it with a weight."""

    def __init__(
        self, source: MemorySource, chain: Chain, position: int, unchecked: list[str]
    ) -> None:
        self._source, self._unchecked, self._planned = source, unchecked, chain.steps[position - 1]
        before, self._step = chain.applied[position - 1 : position + 1]
        cell = source.cell_of_records(chain.cells)
        self._rows = before.has_weight[cell]
        self._cell, self._factors = cell[self._rows], before.factors[cell[self._rows]]
        self._incoming, self._final = (
            source.weigh(chain.weights(each))[self._rows] for each in (before, self._step)
        )

    def comparisons(self) -> Iterator[Comparison]:
        step, planned = self._step, self._planned
        if step.hat and len(self._cell) * step.hat().matrix.width > _LARGEST_MATRIX:
            self._unchecked.append(f"The step {step.title!r}, whose matrix is too large for R.")
        elif isinstance(step, AppliedCalibration):
            for at, group in enumerate(step.groups):
                inside = np.isin(self._cell, group.cells)
                alone = Selection(Partition(len(group.cells)), group.cells, np.array([at]))
                redo = partial(self._calibration, step, alone, inside)
                yield self._compare(redo, inside, group.where)
            if getattr(planned, "models", ()):
                self._unchecked.append(
                    f"The fit of the models in {step.title!r}. R takes their predictions."
                )
        elif isinstance(step, AppliedModel):
            yield self._compare(partial(self._equivalent, step.fit))
            if step.fit.formula.pooled:
                self._unchecked.append(
                    "The estimates of the pooled terms' sd. R takes them as given."
                )
        elif isinstance(planned, PositiveStep):
            yield self._compare(
                lambda: call(
                    "floored",
                    self._incoming,
                    self._incoming / np.where(self._factors == 0, 1, self._factors),
                )
            )
        elif step.response and step.hat:
            matrix = step.hat().matrix.take(self._cell)
            by_class = isinstance(planned, NonresponseStep)
            x = matrix.columns[0].astype(float) if by_class else _dense(matrix)
            yield self._compare(
                lambda: call(
                    "redo_nonresponse",
                    x,
                    self._incoming,
                    1.0 * step.has_weight[self._cell],
                    by_class,
                )
            )
        else:
            self._unchecked.append(f"The step {step.title!r}, which survey lacks.")

    def _compare(
        self, theirs: Callable[[], Floats], inside: Any = slice(None), where: str = ""
    ) -> Comparison:
        """Only a calibration's total is R's own work, so the others are compared as shares."""
        ours = self._final[inside]
        is_scaled = isinstance(self._step, AppliedCalibration)

        def scaled() -> Floats:
            found = theirs()
            return found if is_scaled else found * ours.sum() / found.sum()

        return Comparison(
            f"weights after {self._step.title}{where}", lambda: ours, scaled, STANDARD_ERROR
        )

    def _calibration(self, step: AppliedCalibration, alone: Selection, inside: Mask) -> Floats:
        own = np.searchsorted(alone.rows, self._cell[inside])
        problem = step.problem.picked(alone)
        incoming = self._incoming[inside]
        options = problem.options
        total, absolute = problem.totals[0] or incoming.sum(), options.bounds_weights
        if absolute and options.ratio_bounds != NO_LIMITS:
            raise RError("R takes only one kind of bounds.")
        # R starts from a ratio of 1, and would move the bounds if the weights were far too small.
        scale = total / incoming.sum()
        incoming, ratio_bounds = incoming * scale, np.array(options.ratio_bounds) / scale
        bounds = problem.weight_limits(np.array([total]))[:, 0] if absolute else ratio_bounds
        households = (
            None if problem.households is None else problem.households.classes[own].astype(float)
        )
        if households is not None and len(
            np.unique(np.column_stack([households, incoming.round(9)]), axis=0)
        ) > len(set(households)):
            raise RError("R needs a household's members to come with the same weight.")
        constraints = problem.constraints
        if constraints.is_soft.any():
            raise RError("R has no soft targets of this kind.")
        whole = step.problem.constraints
        start = alone.classes[0] * whole.columns
        rows = whole.matrix.take(self._cell[inside]).to_sparse() @ whole.sharing
        rows = rows[:, start : start + whole.columns].toarray()
        used = np.flatnonzero(rows.any(axis=0))
        return call(
            "redo_calibration",
            rows[:, used].ravel(order="F"),
            incoming,
            constraints.targets(np.array([total]))[0, used],
            options.method,
            bounds,
            absolute,
            households,
        )

    def _equivalent(self, fit: EquivalentFit) -> Floats:
        model, y, answered = fit.model, np.zeros(len(self._cell)), np.ones(len(self._cell))
        if response := model.response:
            assert fit.formula.response is not None
            y, answered = response.scale[self._cell], (~response.missing[self._cell]).astype(float)
            if response.label is None:
                y = np.nan_to_num(
                    self._source.numbers(fit.formula.response)[self._rows].astype(float)
                )
        frame, x = model.frame, _dense(fit.matrix.take(self._cell))
        penalty = model.components.penalty(frame.terms)
        return call(
            "redo_equivalent",
            x,
            self._incoming,
            y,
            answered,
            _dense(frame.population),
            frame.shares,
            penalty,
            model.family.name == "logistic",
        )


def _dense(matrix: ModelMatrix) -> Floats:
    """Column by column, as R fills a matrix."""
    return times_table(matrix, np.eye(matrix.width)).ravel(order="F")
