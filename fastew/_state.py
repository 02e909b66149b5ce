"""What a `Survey` holds, and how each of its steps and options leads to the next such state."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, get_args

from fastew._base.arguments import Names, check_choice
from fastew._base.errors import InputError, pluralise, warn
from fastew._base.typing import LonelyPsu, Missing, Resampling, Scale, Selector
from fastew._cells.source import HIDDEN, Source
from fastew._cells.weights import CellWeights
from fastew._design.replicate_columns import ReplicateColumns, Replicates, warn_of_unused_replicates
from fastew._design.resampling import ReplicateScheme
from fastew._design.sample_design import SampleDesign
from fastew._expressions.deriving import derive_condition
from fastew._expressions.syntax import parse
from fastew._inference.copies import in_each, in_turn, not_pooled
from fastew._inference.replication import Replication
from fastew._inference.weighted_design import WeightedDesign
from fastew._sources.new_replicates import NewReplicates, ReplicateNote
from fastew._steps.base import Step
from fastew._steps.calibrate.step import CalibrateStep
from fastew._steps.chain import Chain
from fastew._steps.equivalent.model import AppliedModel
from fastew._steps.planning import Planner


@dataclass(eq=False)
class SurveyState:
    """The design and the options, and the chain once it has `ran`.

    With imputations it is the first copy's. The `others` keep only their own designs, and their
    own chains once the weights differ: use `copies`.
    """

    design: SampleDesign
    missing: Missing
    scheme: ReplicateScheme | ReplicateColumns | None
    small_sample: bool
    subset: tuple[tuple[str, Selector], ...] = ()
    ran: Chain | None = None
    others: tuple["SurveyState", ...] = ()

    @classmethod
    def of(
        cls,
        source: Source,
        weights: str | None,
        design: tuple[Names, Names, Names],
        lonely_psu: LonelyPsu,
        replicates: Replicates | None,
        missing: Missing,
        small_sample: bool,
    ) -> "SurveyState":
        """Before any step. `design` has the columns of the strata, the clusters and the fpc."""
        source.load(itertools.chain(() if weights is None else [weights], *design))
        if weights is not None:
            if missing == "drop" and (blanks := source.read_blanks_as_zero(weights)):
                warn(f"Weight 0 was given to {pluralise(blanks)}, where {weights!r} is missing.")
            source.weight_by(weights, "base weights", may_be_negative=True)
        sampled, scheme = SampleDesign(source, *design, lonely_psu), None
        if replicates is not None:
            if any(design) or lonely_psu != "fail":
                raise InputError(
                    "Replicate weights already carry the strata, clusters and fpc. Give one or "
                    "the other."
                )
            scheme = ReplicateColumns(replicates, source, missing == "drop")
        elif not any(design):
            warn_of_unused_replicates(source)
        return cls(sampled, missing, scheme, small_sample)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle leaves out what was worked out for statistics."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def source(self) -> Source:
        return self.design.source

    @property
    def chain(self) -> Chain:
        if self.ran is None:  # put off, so that the first step makes the first pass
            self.ran = Chain.run(self.source, (), self.missing == "drop")
        return self.ran

    @cached_property
    def weighted(self) -> WeightedDesign:
        chain = self.chain.for_replicates if self.scheme else self.chain
        own = WeightedDesign(chain, self.design, self.scheme, self.small_sample, self.subset)
        if not self.others:
            return own
        varies = self.weights_vary or self.source.is_imputed(name for name, _ in self.subset)
        return replace(own, others=[copy.weighted for copy in self.copies[1:]], varies=varies)

    @property
    def weights_vary(self) -> bool:
        """Whether the design or the weights may depend on the imputed copy."""
        if not self.others:
            return False
        cells = self.chain.cells
        used = [self.source.weights, *self.design.columns, *cells.values]
        used += [key.column for key in cells.variables]
        used += self.scheme.names if isinstance(self.scheme, ReplicateColumns) else []
        return self.source.is_imputed(used)

    @property
    def copies(self) -> list["SurveyState"]:
        """The state of each imputed copy alone. They share one chain if they can."""
        found = [replace(self, others=())]
        is_shared = not self.weights_vary
        for other in self.others:
            scheme = other.scheme if isinstance(other.scheme, ReplicateColumns) else self.scheme
            ran = replace(self.chain, source=other.source) if is_shared else other.chain
            found.append(replace(other, scheme=scheme, subset=self.subset, ran=ran))
        return found

    def _require_one_set_of_weights(self) -> None:
        if self.weights_vary:
            raise not_pooled("The weights")

    def after(self, plan: Callable[["SurveyState"], Step]) -> "SurveyState":
        """As `then`, for a step that is planned anew in each copy whose weights need that."""
        if not self.others:
            return self.then(plan(self))
        found: list[SurveyState] = []

        def take(state: SurveyState) -> None:
            found.append(state.then(plan(state)))

        def works() -> Iterator[Callable[[], None]]:
            yield partial(take, self)
            if found[0].weights_vary:
                yield from (partial(take, copy) for copy in self.copies[1:])

        in_turn(works())
        return replace(found[0], others=tuple(found[1:]) or self.others)

    @property
    def planner(self) -> Planner:
        applied, design = self.ran.applied if self.ran else (), self.design
        return Planner(self.source, applied, self.missing, design.strata, design.cluster)

    def then(self, step: Step) -> "SurveyState":
        """The state after one more step. It issues the warnings of that step."""
        if self.subset:
            raise InputError(
                "A subset keeps the whole sample's weights. Weight first, then call subset()."
            )
        has_clusters = self.design.cluster or isinstance(self.scheme, ReplicateColumns)
        if isinstance(step, CalibrateStep) and step.within and not has_clusters:
            warn(
                "Standard errors take each member of a household as sampled alone. If whole "
                f"households were, use Survey(cluster={step.within.column!r})."
            )
        for name in (*step.values, *(key.column for key in step.keys if key.kind == "number")):
            self.source.warn_of_labelled_codes(name)
        steps, known = (self.ran.steps, self.ran.warnings) if self.ran else ((), [])
        chain = Chain.run(self.source, [*steps, step], self.missing == "drop", self.ran)
        for message in chain.warnings:
            if message not in known:
                warn(message)
        return replace(self, ran=chain)

    def with_replicates(
        self, method: Resampling, count: int | None, seed: int | None
    ) -> "SurveyState":
        if isinstance(self.scheme, ReplicateColumns):
            raise InputError(
                "This survey has its own replicate weights, so none are drawn. Leave the method "
                "out."
            )
        return replace(self, scheme=ReplicateScheme.of(method, count, seed, self.source))

    def restricted(self, where: Mapping[str, Selector] | str) -> "SurveyState":
        if isinstance(where, str):
            expression = parse(where, "subset")
            name = f"{HIDDEN}{expression.place.text}"
            sources = [each.source for each in (self, *self.others)]
            if lacking := [source for source in sources if name not in source.derived]:
                in_each(lacking, lambda source: derive_condition(source, name, expression))
            where = {name: True}
        if not isinstance(where, Mapping) or not where:
            raise InputError(
                "subset takes columns and their values, as in {'age': '65+'}, or an expression."
            )
        restricted = replace(self, subset=(*self.subset, *where.items()))
        restricted.weighted.cells_by()  # so that a mistake shows here
        return restricted

    def replication(
        self, method: Resampling | None, count: int | None, seed: int | None
    ) -> Replication:
        """The replicates of that method, or without one the survey's own."""
        if method is None and (self.scheme is None or (count, seed) != (None, None)):
            raise InputError("Name a method: 'bootstrap' or 'jackknife'.")
        self._require_one_set_of_weights()
        state = self if method is None else self.with_replicates(method, count, seed)
        return state.weighted.replication_to_export()

    def weights(self, scale: Scale) -> CellWeights:
        check_choice("scale", scale, get_args(Scale))
        self._require_one_set_of_weights()
        chain = self.chain
        if scale != "raw":
            return chain.final.scaled(self._multiplier(scale))
        if not isinstance(chain.last, AppliedModel):
            raise InputError("scale='raw' applies straight after equivalent(). Choose another.")
        return replace(chain.final, factors=chain.last.fit.raw_factors)

    @property
    def _has_new_replicates(self) -> bool:
        """Not if the data have them and no step changed them."""
        return isinstance(self.scheme, ReplicateScheme) or bool(self.scheme and self.chain.steps)

    def new_replicates(self, scale: Scale) -> NewReplicates | None:
        """The replicate weights to write, if any."""
        if not self._has_new_replicates:
            return None
        if scale == "raw":
            raise InputError("Replicate weights have no raw scale. Choose another.")
        weights = self.weighted.replication_to_export().weights()
        weights *= self._multiplier(scale)
        note = self.replicate_note()
        return NewReplicates(weights, note) if note else None

    def replicate_note(self) -> ReplicateNote | None:
        """How to read those. A census has none."""
        replication = self.weighted.replication if self._has_new_replicates else None
        if not (self.scheme and replication and replication.count):
            return None
        freedom = min(replication.freedom, self.weighted.most_freedom)
        return ReplicateNote(self.scheme.method, replication.scales(), float(freedom))

    def _multiplier(self, scale: Scale) -> float:
        return 1.0 if scale == "population" else self.chain.weighted_rows / self.chain.total
