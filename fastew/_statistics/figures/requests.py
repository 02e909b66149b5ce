"""What `Survey.estimate` and `Survey.covariance` ask for."""

from collections.abc import Mapping
from functools import partial

from fastew._base.arguments import as_names
from fastew._base.errors import InputError
from fastew._base.typing import Columns, Figures, Label
from fastew._expressions.syntax import parse
from fastew._inference.estimates import Estimates
from fastew._inference.pooling import pooled
from fastew._inference.results import Several
from fastew._inference.weighted_design import WeightedDesign
from fastew._statistics.figures.estimates import Figure, Scratch, parsed
from fastew._statistics.ratios import mean_or_total


def of_figures(
    weighted: WeightedDesign,
    scratch: Scratch,
    figures: Figures,
    by: Columns | None,
    versus: Label,
) -> Several:
    """Each figure in each domain, or with `versus` its differences from that domain's."""
    names = as_names(by, "by")

    def of_figure(name: str, copy: WeightedDesign) -> Estimates:
        return Figure.of(name, nodes[name], scratch[copy.chain.source], names).estimates(
            copy, versus
        )

    nodes = parsed(figures)
    return Several(
        weighted, [partial(pooled, weighted, partial(of_figure, name)) for name in nodes]
    )


def stacked(
    weighted: WeightedDesign, scratch: Scratch, given: Columns | Figures, by: Columns | None
) -> Estimates:
    """The means of columns, and any figures, with covariances between them all."""
    names = as_names(by, "by")
    source = weighted.chain.source
    texts = given if isinstance(given, Mapping) else {x: x for x in as_names(given, "column")}
    if not texts:
        raise InputError("Name at least one column to estimate.")
    parts = []
    for name, text in texts.items():
        if isinstance(given, Mapping) or ("(" in str(text) and not source.has(text)):
            node = parse(text, f"the figure {name!r}")
            parts.append(
                Figure.of(str(name), node, scratch[source], names).estimates(weighted, None)
            )
        else:
            parts.append(mean_or_total(weighted, text, names, mean=True).estimates(weighted))
    return Estimates.stack(parts) if parts[1:] else parts[0]
