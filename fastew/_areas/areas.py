"""The result of `Survey.areas`."""

import html
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fastew._areas.actual import require_sizes
from fastew._areas.each import EachArea
from fastew._areas.estimates import AreaEstimates, require_few, table_for
from fastew._areas.figures import AreaFigures
from fastew._areas.fit import solved_and_fit
from fastew._areas.report import write_report
from fastew._base.arguments import as_names, check_choice, user_path
from fastew._base.errors import InputError, collected_warnings, pluralise, quoted
from fastew._base.typing import Array, Columns, Figures, FilePath, Floats, Label
from fastew._cells.source import Source
from fastew._columns.labels import match
from fastew._expressions.syntax import Node
from fastew._files.write import write_batches
from fastew._inference.copies import not_pooled
from fastew._inference.pooling import pooled_results
from fastew._inference.replication import MOST_WEIGHTS
from fastew._inference.results import Labels, Results, Several, labelled
from fastew._inference.weighted_design import WeightedDesign
from fastew._sources.in_memory import in_memory
from fastew._statistics.figures.estimates import Figure, parsed, scratch_columns


class Areas:
    """The whole sample, weighted to each of many areas. Get it from `Survey.areas`.

    Its estimates assume that areas differ only through the margins, and so do their errors.

    Examples:
        The examples of the methods use this.

        >>> areas = survey.areas(population, each="sch.wide", on=["stype", "meals"])
        >>> areas
        <fastew.Areas: 2 areas of 'sch.wide'>
    """

    def __init__(self, each: EachArea, inputs: Sequence[Path]) -> None:
        self._state = each.given
        if each.given.others:
            if each.base.weights_vary:
                raise not_pooled("The areas' weights")
            each = replace(each, given=each.given.copies[0])
        self._each = each
        self._inputs = [*each.base.chain.inputs, *inputs]
        self._inhabited = np.flatnonzero(each.totals > 0)
        each.warn_of_base()
        self._batches, self._summary, self._balance = solved_and_fit(each)

    @cached_property
    def _others(self) -> "dict[Source, Areas]":
        """Those of the other imputed copies, which are weighted once a statistic needs them."""
        with collected_warnings():  # which the first has given
            copies = self._state.copies[1:]
            return {x.source: Areas(replace(self._each, given=x), ()) for x in copies}

    def _frame(
        self, makers: Iterable[Callable[["Areas"], Results]], confidence: float
    ) -> pd.DataFrame:
        """The results that each of the `makers` gives, pooled over any imputed copies."""

        def of_copy(make: Callable[["Areas"], Results], copy: WeightedDesign) -> Results:
            source = copy.chain.source
            return make(self if source is self._state.source else self._others[source])

        pooled = [partial(pooled_results, self._weighted, partial(of_copy, x)) for x in makers]
        return Several(self._each.base.weighted, pooled).frame(confidence)

    @property
    def _weighted(self) -> WeightedDesign:
        return (self._state if self._state.others else self._each.base).weighted

    def mean(
        self,
        column: Columns,
        *,
        by: Columns | None = None,
        confidence: float = 0.95,
        actual: bool = False,
    ) -> pd.DataFrame:
        """Each area's means, as `Survey.mean` gives them. An area with no people has none.

        Args:
            column: One outcome or several.
            by: The columns that define domains within each area.
            confidence: The level of the interval.
            actual: Give the error and the interval of the mean of the people who live there. By
                default they are those of the expected mean, in areas with such margins. The
                targets must be counts.

        Examples:
            >>> areas.mean("api00")[["sch.wide", "estimate", "se"]].round(1)
              sch.wide  estimate   se
            0       No     613.7  5.4
            1      Yes     670.4  5.5
            >>> areas.mean("api00", actual=True)["se"].round(1).tolist()
            [5.8, 5.6]
        """
        return self._estimates(column, by, confidence, mean=True, actual=actual)

    def total(
        self,
        column: Columns,
        *,
        by: Columns | None = None,
        confidence: float = 0.95,
        actual: bool = False,
    ) -> pd.DataFrame:
        """Each area's totals, which are 0 where there are no people. Arguments as in `mean`.

        Examples:
            >>> areas.total("stype")["estimate"].round().tolist()[:3]
            [472.0, 334.0, 266.0]
        """
        return self._estimates(column, by, confidence, mean=False, actual=actual)

    def estimate(
        self,
        figures: Figures,
        by: Columns | None = None,
        versus: Label = None,
        confidence: float = 0.95,
    ) -> pd.DataFrame:
        """Each area's figures, as `Survey.estimate` gives them. An area with no people has none.

        Examples:
            >>> areas.estimate("mean(api00) / mean(api99)")["estimate"].round(2).tolist()
            [1.05, 1.05]
        """
        domains = as_names(by, "by")

        def of_figure(name: str, node: Node, areas: Areas) -> AreaFigures:
            figure = Figure.of(name, node, scratch[areas._state.source], domains)
            return areas._of_figure(figure, versus)

        with scratch_columns(self._weighted) as scratch:
            makers = [partial(of_figure, *each) for each in parsed(figures).items()]
            return self._frame(makers, confidence)

    def _of_figure(self, figure: Figure, versus: Label) -> AreaFigures:
        weighted = self._each.base.weighted
        with_levels = replace(weighted, chain=self._each.with_levels(weighted.chain))
        with collected_warnings():  # which the areas give of themselves
            own = figure.estimates(with_levels, versus).labels
        count = len(own.what["variable"])
        require_few(self._each, count, figure.name)
        return AreaFigures(
            weighted=weighted,
            labels=replace(self._in_each_area(own, count), after=own.after),
            each=self._each,
            batches=self._batches,
            figure=figure,
            versus=versus,
            count=count,
        )

    def _in_each_area(self, own: Labels, count: int) -> Labels:
        """The labels of so many estimates, once for each area and after its name."""
        areas = len(self._each.totals)
        own = own.take(np.tile(np.arange(count), areas))
        named = {f"by_{x}" if x in self._each.each else x: own.domains[x] for x in own.domains}
        return replace(own, domains=self._labels(np.arange(areas).repeat(count)) | named)

    def _estimates(
        self, columns: Columns, by: Columns | None, confidence: float, *, mean: bool, actual: bool
    ) -> pd.DataFrame:
        if not (names := as_names(columns, "column")):
            raise InputError("Name at least one column to estimate.")
        check_choice("actual", actual, (False, True))
        if actual:
            require_sizes(self._each)
        domains = as_names(by, "by")
        of_column = partial(Areas._of_column, by=domains, mean=mean, actual=actual)
        return self._frame([partial(of_column, column=name) for name in names], confidence)

    def _of_column(self, column: str, by: Sequence[str], mean: bool, actual: bool) -> AreaEstimates:
        ratios = table_for(self._each, self._batches, column, by, mean)
        count = len(ratios.domain)
        return AreaEstimates(
            weighted=self._each.base.weighted,
            labels=self._in_each_area(ratios.labels(np.arange(count)), count),
            each=self._each,
            batches=self._batches,
            ratios=ratios,
            by=by,
            actual=actual,
        )

    def _labels(self, positions: Any) -> dict[str, Any]:
        each, groups = self._each.each, self._each.targets.groups
        table = pd.DataFrame([x if each[1:] else [x] for x in groups], columns=list(each))
        return {name: table[name].array[np.asarray(positions)] for name in each}

    def _labelled(self, frame: pd.DataFrame) -> pd.DataFrame:
        return labelled(self._labels(frame.index), dict(frame.reset_index(drop=True).items()))

    def summary(self) -> pd.DataFrame:
        """Each area's `total`, `ess` and `largest_gap` to a target count, the worst first.

        Examples:
            >>> areas.summary().round()
              sch.wide   total    ess  largest_gap
            0      Yes  5122.0  150.0          0.0
            1       No  1072.0  169.0          0.0
        """
        return self._labelled(self._summary)

    def balance(self) -> pd.DataFrame:
        """As `Survey.balance`, for each area, the worst first. `gap` is in the targets' own units.

        Examples:
            >>> areas.balance().columns.tolist()[-4:]
            ['after', 'target', 'difference', 'gap']
        """
        return self._labelled(self._balance)

    def weights(self, areas: Label | Sequence[Label] = None) -> Floats:
        """An array of records × areas: all of them in the targets' order, or those that are named.

        Examples:
            >>> areas.weights(["Yes"]).sum().round()
            np.float64(5122.0)
        """
        source = in_memory(self._each.base.source, "weights()", "Ask for estimates")
        chosen = self._positions(areas)
        if len(source) * len(chosen) > MOST_WEIGHTS:
            raise InputError(
                f"{len(source):,} rows × {len(chosen):,} areas is over the limit of "
                f"{MOST_WEIGHTS:,} weights. Name fewer areas, or use write()."
            )
        found, columns = (
            np.zeros((len(chosen), len(source))),
            np.flatnonzero(self._each.totals[chosen]),
        )
        for at, own in zip(columns, self._weights_of(chosen[columns]), strict=True):
            found[at] = own
        return found.T

    def _positions(self, areas: Any) -> Array:
        groups = self._each.targets.groups
        if areas is None:
            return np.arange(len(groups))
        is_one = (isinstance(areas, str | tuple) and areas in groups) or np.isscalar(areas)
        found = match(named := [areas] if is_one else list(areas), groups, "an area")
        if (found < 0).any():
            raise InputError(
                f"There is no area {named[found.argmin()]!r}. They are {quoted(groups)}."
            )
        return found

    def _weights_of(self, positions: Array) -> Iterator[Floats]:
        source = in_memory(self._each.base.source, "An area's weights", "Ask for estimates")
        batch_of = {at: batch for batch in self._batches for at in batch.areas.tolist()}
        for batch, areas in itertools.groupby(positions.tolist(), batch_of.__getitem__):
            yield from (source.weigh(own.final) for own in batch.chains(np.array([*areas])))
            batch.put_away()

    def write(self, path: FilePath, *, name: str = "weight") -> None:
        """Write a long CSV, Parquet or Feather file of each `row`, from 1, its area and its weight.

        Areas with no people are left out.

        Examples:
            >>> areas.write(folder / "areas.csv")
        """
        if len({"row", *self._each.each, name}) < len(self._each.each) + 2:
            raise InputError(
                f"The columns 'row', {quoted(self._each.each)} and {name!r} must differ."
            )
        labels = pa.Table.from_pandas(pd.DataFrame(self._labels(self._inhabited)).convert_dtypes())

        def batches() -> Iterator[pa.Table]:
            for at, weights in enumerate(self._weights_of(self._inhabited)):
                own = {n: pa.repeat(labels[n][at], len(weights)) for n in self._each.each}
                yield pa.table({"row": np.arange(1, len(weights) + 1), **own, name: weights})

        write_batches(batches(), user_path(path), self._inputs)

    def report(
        self, path: FilePath, *, estimate: Columns | None = None, title: str | None = None
    ) -> None:
        """Write one self-contained HTML file that draws the areas' fit and ESS, and any means.

        Examples:
            >>> areas.report(folder / "areas.html", estimate="api00")
        """
        with collected_warnings() as raised:
            means = [("mean", self.mean(name)) for name in as_names(estimate, "estimate")]
        self._report(user_path(path), means, raised, title)

    def _report(
        self,
        path: Path,
        estimates: Sequence[tuple[str, pd.DataFrame]],
        warnings: Sequence[str],
        title: str | None,
    ) -> None:
        frames = self.summary(), self.balance()
        write_report(path, self._inputs, self._each, *frames, estimates, warnings, title)

    def __repr__(self) -> str:
        areas = pluralise(len(self._each.totals), "area")
        return f"<fastew.Areas: {areas} of {quoted(self._each.each)}>"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(repr(self))}</p>{self.summary().to_html(index=False, max_rows=12)}"
