"""The report's figures. Labels are drawn as they are, never as mathematics."""

import textwrap
from collections.abc import Iterable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from fastew._base.formatting import plain, printable
from fastew._base.typing import Array, Floats

_WIDTH, _ROW = 8.0, 0.19  # inches
_MOST_ROWS, _LABEL_WIDTH = 120, 48
_BLUE, _GREY, _INK = "#1f6fb2", "#a3a9b0", "#222222"
_RESULTS = ("estimate", "se", "ci_low", "ci_high", "n", "ess", "deff", "p_value")


def margins(balance: pd.DataFrame) -> Figure:
    """A panel for each margin. Of very many levels, those that started furthest off are shown."""
    furthest = (balance["before"] - balance["target"]).abs().nlargest(_MOST_ROWS).index
    panels = dict(iter(balance.loc[furthest.sort_values()].groupby("variable", sort=False)))
    heights = [_ROW * _lines(rows["level"]) * (len(rows) + 0.6) for rows in panels.values()]
    figure = Figure(figsize=(_WIDTH, sum(heights) + 0.65 * len(panels) + 0.5), layout="constrained")
    grid = figure.subplots(len(panels), squeeze=False, height_ratios=heights)[:, 0]
    for axes, (name, rows) in zip(grid, panels.items(), strict=True):
        y = _label_rows(axes, rows["level"])
        axes.hlines(y, rows["before"], rows["after"], color=_GREY, linewidth=1)
        axes.plot(rows["before"], y, "o", color=_GREY, markersize=5, label="before weighting")
        axes.plot(rows["after"], y, "o", color=_BLUE, markersize=5, label="after weighting")
        axes.plot(rows["target"], y, "|", color=_INK, markersize=11, label="target")
        count = int((balance["variable"] == name).sum())
        part = f" ({len(rows)} of {count:,} levels)" if len(rows) < count else ""
        axes.set_title(
            printable(f"{name}{part}"), loc="left", fontsize=10, weight="bold", parse_math=False
        )
        axes.set_xlim(left=min(0, rows["after"].min() * 1.1))
        axes.xaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(
        *grid[0].get_legend_handles_labels(), loc="outside upper right", ncols=3, frameon=False
    )
    return figure


def weights(values: Floats, rows: Array) -> Figure:
    """A histogram of the weights, where `rows` records have each of the `values`."""
    figure = Figure(figsize=(_WIDTH, 2.8), layout="constrained")
    axes = figure.subplots()
    ends = min(values.min(), 0), max(values.max() * 1.02, 2)
    axes.hist(values, 60, range=ends, weights=rows, color=_BLUE)
    axes.axvline(1, color=_INK, linewidth=0.8, linestyle="--")
    axes.set(xlabel="weight, in multiples of the mean", ylabel="respondents")
    axes.spines[["top", "right"]].set_visible(False)
    return figure


def ess(steps: pd.DataFrame) -> Figure:
    figure = Figure(
        figsize=(_WIDTH, 0.8 + 0.35 * _lines(steps["step"]) * len(steps)), layout="constrained"
    )
    axes = figure.subplots()
    bars = axes.barh(_label_rows(axes, steps["step"]), steps["ess"], 0.6, color=_BLUE)
    axes.bar_label(bars, fmt="{:,.0f}", padding=3)
    axes.set(xlabel="effective sample size", xlim=(0, 1.14 * steps["ess"].max()))
    axes.grid(False)
    return figure


def areas(summary: pd.DataFrame) -> Figure:
    """Each area's largest gap and effective sample size, against its size."""
    figure = Figure(figsize=(_WIDTH, 3.2), layout="constrained")
    panels = {"largest_gap": "largest gap to a target", "ess": "effective sample size"}
    for axes, (name, label) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        values = summary[name].round(6)  # so that rounding does not look like a misfit
        axes.scatter(summary["total"], values, 12, _BLUE, alpha=0.5, linewidths=0)
        axes.set(xscale="log", xlabel="size of the area", ylabel=label)
        axes.set_ylim(0, 1.05 * values.max() or 1)
        axes.xaxis.set_major_formatter("{x:,.10g}")
        axes.xaxis.set_minor_formatter("")
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def estimates(frame: pd.DataFrame) -> Figure:
    """Points and intervals. A long list of domains is ranked, to show its pattern."""
    names = [name for name in frame if name not in _RESULTS and frame[name].nunique() > 1]
    shown = frame.nlargest(_MOST_ROWS, "n") if len(frame) > _MOST_ROWS else frame
    if len(names) == 1 and len(shown) > 12 and names != ["term"]:
        shown = shown.sort_values("estimate", ascending=False)
    labels = [
        ", ".join(str(label) for label in row if label is not None)
        for row in shown[names or ["variable"]].to_numpy(object)
    ]
    figure = Figure(
        figsize=(_WIDTH, 0.9 + _ROW * _lines(labels) * max(len(shown), 2)), layout="constrained"
    )
    axes = figure.subplots()
    y = _label_rows(axes, labels)
    axes.hlines(y, shown["ci_low"], shown["ci_high"], color=_BLUE, linewidth=1.4)
    axes.plot(shown["estimate"], y, "o", color=_BLUE, markersize=5)
    part = (
        f" (the {len(shown)} largest of {len(frame):,} domains)" if len(shown) < len(frame) else ""
    )
    if (
        "term" not in frame
        and frame["level"].notna().all()
        and shown["estimate"].between(0, 1).all()
    ):
        axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set_xlabel(f"estimate and confidence interval{part}")
    return figure


def _wrapped(labels: Iterable[object]) -> list[str]:
    return [textwrap.fill(printable(str(plain(label))), _LABEL_WIDTH) for label in labels]


def _lines(labels: Iterable[object]) -> int:
    """Of the tallest label, which sets the height of every row."""
    return min(1 + max((text.count("\n") for text in _wrapped(labels)), default=0), 8)


def _label_rows(axes: Axes, labels: Iterable[object]) -> Array:
    """Label one row each from the top down, and return the rows' positions."""
    short = _wrapped(labels)
    axes.set_yticks(range(len(short)), short, fontsize=9, parse_math=False)
    axes.set_ylim(len(short) - 0.3, -0.7)
    axes.tick_params(left=False)
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.grid(color="#ececec")
    axes.set_axisbelow(True)
    return np.arange(len(short))
