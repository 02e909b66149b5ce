"""What every estimator returns, and the frame that is made of it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fastew._base.typing import Array
from fastew._inference import intervals
from fastew._inference.cautions import Cautions
from fastew._inference.readings import Findings, end_to_end
from fastew._inference.weighted_design import WeightedDesign


class Inference(NamedTuple):
    """What the statistics of one call share. Get one from `inferring`."""

    confidence: float
    cautions: Cautions


@contextmanager
def inferring(
    weighted: WeightedDesign,
    confidence: float,
    *,
    many: bool = False,
    least_base: float | None = None,
) -> Iterator[Inference]:
    """For the statistics of one call, whose warnings come once, at the end.

    If they are `many`, any replicates are solved once for all of them. A book of tables gives the
    `least_base` that it does not flag.
    """
    intervals.critical_value(confidence)
    inference = Inference(confidence, Cautions(weighted, least_base))
    with ExitStack() as stack:
        if many and weighted.replication:
            stack.enter_context(weighted.replication.remembering())
        yield inference
    inference.cautions.issue()


@dataclass(frozen=True, eq=False)
class Labels:
    """The columns of a frame that are no findings. Each has an entry for each row, or one for all.

    Attributes:
        domains: The `by` columns, which come first.
        what: Those that say what was estimated.
        after: Gives any that follow the findings, such as p-values.
        sizes: Each row's `n` and `ess`, if they are not those that its interval rests on.
    """

    domains: Mapping[str, Any] = field(default_factory=dict)
    what: Mapping[str, Any] = field(default_factory=dict)
    after: Callable[[Findings], Mapping[str, Any]] = lambda _: {}
    sizes: tuple[Array, ...] = ()

    def with_sizes(self, found: Findings) -> Findings:
        return found._replace(rows=self.sizes[0], ess=self.sizes[1]) if self.sizes else found

    def take(self, rows: Array) -> "Labels":
        """The `domains` and `what` of some rows."""

        def taken(columns: Mapping[str, Any]) -> dict[str, Any]:
            return {
                name: np.fromiter(own, object)[rows].tolist()
                if isinstance(own, list)
                else own[rows]
                for name, own in columns.items()
            }

        return Labels(taken(self.domains), taken(self.what))

    @classmethod
    def joined(cls, parts: Sequence["Labels"], lengths: Sequence[int]) -> "Labels":
        """Those of so many rows of each part. A column that a part lacks is None there."""

        def columns(each: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
            names = dict.fromkeys(name for own in each for name in own)
            return {
                name: end_to_end([np.asarray(own.get(name), object) for own in each], lengths)
                for name in names
            }

        domains = pd.DataFrame(columns([each.domains for each in parts])).infer_objects()
        what = columns([each.what for each in parts])
        return cls({name: own.to_numpy() for name, own in domains.items()}, what)

    def place(self, at: int) -> Any:
        """What tells one row from the others, or None if nothing does."""
        found = tuple(
            np.asarray(each[at : at + 1], object).item() for each in self.domains.values()
        )
        # A bare code would not say what it is a code of.
        found = tuple(
            x if isinstance(x, str) else f"{name} {x}"
            for name, x in zip(self.domains, found, strict=True)
        )
        if found:
            return found if found[1:] else found[0]
        return self.what["term"][at] if "term" in self.what else None

    def index(self) -> pd.Index:
        """Of a matrix with a row for each estimate. It leaves out what they all share."""
        variables = list(dict.fromkeys(self.what["variable"]))
        has_levels = any(level is not None for level in self.what["level"])
        columns = dict(self.domains)
        if len(variables) > 1:
            columns |= {"variable": self.what["variable"]}
            columns |= {"level": self.what["level"]} if has_levels else {}
        elif has_levels or not columns:
            columns[variables[0]] = self.what["level" if has_levels else "variable"]
        return pd.DataFrame(columns).set_index(list(columns)).index


def with_p_values(found: Findings) -> dict[str, Any]:
    return {"p_value": found.p_values}


@dataclass(frozen=True, eq=False, kw_only=True)
class Results(ABC):
    """Some figures of a survey, which can be given intervals."""

    weighted: WeightedDesign
    labels: Labels = field(default_factory=Labels)

    @abstractmethod
    def findings(self, inference: Inference) -> Findings:
        """The figures with their intervals. Whatever is wrong with them goes to the cautions."""

    @property
    def takes_many_passes(self) -> bool:
        """Whether replicates had better be solved once and kept."""
        return False

    def frame(self, confidence: float = 0.95) -> pd.DataFrame:
        with inferring(self.weighted, confidence, many=self.takes_many_passes) as inference:
            return _frame(self, inference)


class Several(NamedTuple):
    """Results that share a frame. Each is made when its turn comes, so only one is held."""

    weighted: WeightedDesign
    makers: Sequence[Callable[[], Results]]

    def frame(self, confidence: float = 0.95) -> pd.DataFrame:
        with inferring(self.weighted, confidence, many=len(self.makers) > 1) as inference:
            frames = [_frame(make(), inference) for make in self.makers]
        return frames[0] if len(frames) == 1 else pd.concat(frames, ignore_index=True)


def _frame(results: Results, inference: Inference) -> pd.DataFrame:
    labels = results.labels
    found = labels.with_sizes(results.findings(inference))
    return labelled(labels.domains, {**labels.what, **found.columns, **labels.after(found)})


def labelled(domains: Mapping[str, Any], columns: Mapping[str, Any]) -> pd.DataFrame:
    """A `by` column that shares a name with one of ours gets the prefix `by_`."""
    named = {f"by_{name}" if name in columns else name: labels for name, labels in domains.items()}
    return pd.DataFrame({**named, **columns}, copy=False)


def margin_of_error(ess: float) -> float:
    """The half-width of a 95% interval for a share of one half, in a simple sample of this size."""
    return float(intervals.critical_value(0.95) * 0.5 / ess**0.5)
