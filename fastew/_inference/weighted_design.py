"""What a statistic needs from a survey: its tables, and a way to get their variances."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from fastew._base.errors import InputError, TooManyCells, warn
from fastew._base.typing import Selector
from fastew._cells.cells import GroupingKey
from fastew._cells.source import HIDDEN
from fastew._design.replicate_columns import ReplicateColumns
from fastew._design.resampling import DrawnReplicates, ReplicateScheme
from fastew._design.sample_design import SampleDesign
from fastew._design.stages import Stage
from fastew._inference.reference import ReferenceVariance
from fastew._inference.replication import Replication, psus_of_records
from fastew._inference.weighted_cells import WeightedCells
from fastew._influence.derivative import Derivative
from fastew._influence.leverage import LeverageCorrection, lone_respondent_warnings
from fastew._influence.linearisation import Linearisation
from fastew._influence.rows import Records, Rows
from fastew._kernels.methods import adds_up_cells
from fastew._kernels.partition import sum_by
from fastew._sources.in_memory import MemorySource
from fastew._steps.chain import Chain

_SMALL = 20_000  # the ESS, past which a cell's typical base weight gives its leverage


@dataclass(frozen=True, eq=False)
class WeightedDesign:
    """A chain and a sample design. With a `scheme`, variances come from replicates.

    With imputations it is the first copy, and has the `others`. If its weights or its subset depend
    on the copy, then every statistic `varies`.
    """

    chain: Chain
    design: SampleDesign
    scheme: ReplicateScheme | ReplicateColumns | None = None
    small_sample: bool = False
    subset: Sequence[tuple[str, Selector]] = ()
    others: Sequence["WeightedDesign"] = ()
    varies: bool = False

    def __getstate__(self) -> dict[str, Any]:
        """A pickle leaves out what was worked out."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def records(self) -> Records | None:
        """What a pass over the records needs. None on an engine, where they are out of reach."""
        source = self.chain.source
        return (
            Records(self.chain, self.design, source)
            if isinstance(source, MemorySource) and source.has_records
            else None
        )

    def cells_by(
        self,
        labels: Iterable[str | GroupingKey] = (),
        values: Sequence[str] = (),
        *,
        by_record: bool = False,
    ) -> WeightedCells:
        """The table of these numeric columns by those labels."""
        source, values = self.chain.source, list(dict.fromkeys(values))
        keys = [GroupingKey(label) if isinstance(label, str | int) else label for label in labels]
        keys += [GroupingKey(name) for name, _ in self.subset]
        source.load([*(key.column for key in keys if key.kind == "label"), *values])
        for value in values:
            source.require_finite(value)
        keys += [
            GroupingKey(value, "missing") for value in values if source.extent(value).has_missing
        ]
        keys = list(dict.fromkeys(keys))
        if self.records and (by_record or self.prefers_records(keys, values)):
            return WeightedCells.of_records(self.records, keys, values).restrict(self.subset)
        return WeightedCells.of_fine_cells(
            self.chain, self.design, keys, values, self.records, self._size_classes
        ).restrict(self.subset)

    def subset_in_words(self, show: Callable[[object], str] = str) -> list[str]:
        """Each condition of the subset. An expression is the name of its own hidden column."""
        return [
            name[1:] if str(name).startswith(HIDDEN) else f"{show(name)} is {show(selector)}"
            for name, selector in self.subset
        ]

    def copies_in_words(self) -> list[str]:
        """A sentence on any imputations."""
        first = " The weighting is described for the first." * self.varies
        pooled = (
            f"Estimates are pooled over {len(self.others) + 1} imputed copies by Rubin's rules."
        )
        return [pooled + first] if self.others else []

    def use_as_numbers(self, column: str, what: str) -> None:
        """Refuse a column of labels, and warn of labelled codes unless a subset names it."""
        source = self.chain.source
        if not source.has_numbers(column):
            raise InputError(
                f"{what} needs numbers, but {column!r} holds labels. Recode it to numbers."
            )
        if column not in dict(self.subset):
            source.warn_of_labelled_codes(column)

    @cached_property
    def _size_classes(self) -> list[GroupingKey]:
        """Leverage goes with a record's base weight, which an engine gives only by class."""
        weights = self.chain.source.weights
        if weights is None or self.records or self.scheme or not self.small_sample:
            return []
        return [GroupingKey(weights, "size")] if self.is_small else []

    @property
    def is_small(self) -> bool:
        """Whether the sample is small enough for an extra pass to be nothing to speak of."""
        return self.ess < _SMALL

    def prefers_records(
        self, keys: Sequence[GroupingKey], values: Sequence[str] = (), splits: int = 1
    ) -> bool:
        """Whether the chain's cells, split by the keys and then `splits` ways, are too many."""
        if not self.records:
            return False
        source, cells, design = self.records.source, self.chain.cells, self.design
        if self.chain.last.pinned is not None or cells.are_records:
            return True
        new = [key for key in keys if key not in cells.variables]
        splits *= math.prod(
            len(source.coded(key.column).labels) if key.kind == "label" else 2 for key in new
        )
        if design.samples_records and not set(design.keys) <= set(cells.variables):
            splits *= len(design.units)
        return (splits > 1 or not set(values) <= set(cells.values)) and not adds_up_cells(
            len(source), len(cells) * splits
        )

    @cached_property
    def plain_rows(self) -> Rows:
        return (replace(self, subset=()) if self.subset else self).cells_by().rows

    @cached_property
    def stages(self) -> list[Stage]:
        design, chain = self.design, self.chain
        everyone = design.units.rows if design.columns else np.array([chain.cells.rows.sum()])
        sampled = everyone
        if chain.reasons and design.samples_records:
            rows = self.plain_rows
            assert rows.unit is not None
            sampled = sum_by(rows.unit, rows.count * ~chain.dropped[rows.cell], len(everyone))
        return design.stages(sampled, everyone)

    @cached_property
    def derivative(self) -> Derivative:
        return Derivative(self.chain)

    @cached_property
    def corrected(self) -> "WeightedDesign":
        """The same with `small_sample`, sharing what does not depend on that."""
        corrected = replace(self, small_sample=True)
        for name in ("stages", "derivative", "references"):
            vars(corrected)[name] = getattr(self, name)
        return corrected

    @cached_property
    def replication(self) -> Replication | None:
        if isinstance(self.scheme, ReplicateColumns):
            return Replication(self.chain, self.scheme)
        if self.scheme is None:
            return None
        assert self.records
        stage = self.stages[0]
        psus = psus_of_records(self.records, stage)
        drawn = DrawnReplicates(self.scheme, stage, self.records.source, *psus)
        return Replication(self.chain, drawn)

    @property
    def has_only_replicates(self) -> bool:
        """Whether replicates give all of the variance."""
        return bool(self.scheme) and not (self.linearisations or self.references)

    def replication_to_export(self) -> Replication:
        assert self.replication
        if not self.has_only_replicates:
            warn(
                "These replicates cover the first stage of sampling. They leave out the variance "
                "of later stages, of response under an fpc, or of a reference survey, which "
                "fastew's own standard errors include."
            )
        return self.replication

    @cached_property
    def linearisations(self) -> list[Linearisation]:
        """One for each stage that no replicates cover, and one for each phase of response."""
        if isinstance(self.scheme, ReplicateColumns):
            return []
        chain, last = self.chain, self.stages[-1]
        stages = [s for s in self.stages[1:] if s.correction.any()] if self.scheme else self.stages
        parts = [(self.derivative, stage) for stage in stages]
        if last.reached.any():
            for phase, silence in (step.response for step in chain.applied if step.response):
                parts.append((Derivative(chain, phase), last.phase_of_response(silence)))
            if chain.reasons and last.member is not None:  # else the fraction has allowed for them
                dropped = 1 - chain.sampled_rows / chain.cells.rows.sum()
                parts.append((self.derivative, last.phase_of_response(dropped * ~chain.dropped)))
        return [Linearisation(derivative, self.design, each) for derivative, each in parts]

    @cached_property
    def references(self) -> list[ReferenceVariance]:
        uses_one = any(step.uses_reference for step in self.chain.steps)
        return ReferenceVariance.of_chain(self.derivative) if uses_one else []

    @cached_property
    def _correction(self) -> LeverageCorrection | None:
        """The correction for leverage. None without `small_sample`, or if nothing was fitted."""
        if not (self.small_sample and any(step.hat for step in self.chain.applied)):
            return None
        rows = self.plain_rows.with_units(self.design)
        if self.records and self.chain.cells.has_mixed:
            rows = rows.as_records()
        return LeverageCorrection(rows, self.stages[0], self.records)

    def inflated(self, rows: Rows) -> Rows:
        """The rows whose influences are corrected for the chain's leverage, if that was asked."""
        try:
            correction = self._correction
            return correction.applied_to(rows.with_units(self.design)) if correction else rows
        except TooManyCells:
            warn(
                "small_sample leaves out the leverage of the weighting here, as its cells by PSU "
                "are too many to bring from the engine. In so large a sample it rarely matters."
            )
            return rows

    @property
    def has_variance(self) -> bool:
        """Whether estimates vary at all, which those of a census do not."""
        if isinstance(self.scheme, ReplicateColumns) or self.references:
            return True
        return self.counts_response or any(stage.correction.any() for stage in self.stages)

    @property
    def counts_response(self) -> bool:
        return any(part.stage.response is not None for part in self.linearisations)

    @property
    def most_freedom(self) -> float:
        """The degrees of freedom of the whole sample."""
        if isinstance(self.scheme, ReplicateColumns):
            return self.scheme.freedom
        counts = self.sampling_stage.counts
        return float(max(counts.sum() - len(counts), (counts.sum() - 1) / 2))

    @cached_property
    def ess(self) -> float:
        return self.chain.final.ess

    @cached_property
    def sizes(self) -> tuple[int, float]:
        """The rows and the effective sample size, of any subset, and in the average copy."""
        if self.varies:
            each = [copy.sizes for copy in (replace(self, varies=False), *self.others)]
            rows, ess = np.mean(each, axis=0)
            return round(rows), float(ess)
        if not self.subset:
            return self.chain.weighted_rows, self.ess
        cells = self.cells_by()
        (rows,), (ess,) = cells.sizes(cells.domains(()))
        return int(rows), float(ess)

    @cached_property
    def parameters(self) -> int:
        """About how many parameters the widest step has fitted."""
        return max(
            sum(len(m.counts.sizes) - 1 for m in step.margins) + len(step.numbers)
            for step in self.chain.applied
        )

    @cached_property
    def cautions(self) -> list[str]:
        """The warnings that hold for every standard error."""
        return lone_respondent_warnings(self.chain, self.ess, self.small_sample and not self.scheme)

    @property
    def unsampled_share(self) -> float:
        """1 less the sampling fraction, where that is smallest."""
        return min(float(self.sampling_stage.correction.max()), 1.0)

    @property
    def is_clustered(self) -> bool:
        """Whether the design has clusters. Replicates from a file are taken to stand for some."""
        return isinstance(self.scheme, ReplicateColumns) or self.sampling_stage.member is not None

    @property
    def sampling_stage(self) -> Stage:
        """The first stage, unless all its units were taken."""
        return next((stage for stage in self.stages if stage.correction.any()), self.stages[0])
