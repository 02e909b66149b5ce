"""Means, totals and ratios: one weighted sum, or one over another, in each domain."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fastew._base.arguments import as_names, check_choice
from fastew._base.errors import InputError, warn
from fastew._base.typing import Array, Columns, Deff, Floats, Interval
from fastew._cells.cells import sum_by
from fastew._cells.source import Source
from fastew._columns.categorical import CellVariable
from fastew._kernels.jit import stable_dot
from fastew._statistics.results import critical_value, interval_ends, result_frame
from fastew._variance.statistic import Statistic
from fastew._variance.weighted_cells import Domains, WeightedCells
from fastew._variance.weighted_design import WeightedDesign

MOST_ESTIMATES = 100_000


@dataclass(frozen=True, eq=False)
class Ratios:
    """`offset + Σ w (top · v) / Σ w (bottom · v)`, for each domain and each of the `levels`."""

    name: str
    weighted_cells: WeightedCells
    domains: Domains
    top: Floats
    bottom: Floats | None
    offset: float = 0.0
    levels: CellVariable | None = None

    @property
    def width(self) -> int:
        return len(self.levels.labels) if self.levels else 1

    @cached_property
    def domain(self) -> Array:
        """The domain of each estimate."""
        return np.repeat(np.arange(self.domains.count), self.width)

    @cached_property
    def _slot(self) -> Array:
        return self.domains.of * self.width + (self.levels.codes.clip(0) if self.levels else 0)

    def _denominators(self, totals: Floats) -> Floats:
        if self.bottom is None:
            return np.ones(self.domains.count)
        sums = self.domains.sums(np.einsum("a,ag", self.bottom[:, 0], totals))
        return np.where(sums == 0, np.nan, sums)

    def _centred(self, totals: Floats) -> Floats:
        count = len(self.domain)
        tops = sum_by(self._slot, np.einsum("a,ag", self.top[:, 0], totals), count + self.width)[
            :count
        ]
        return tops / self._denominators(totals)[self.domain]

    @cached_property
    def _point(self) -> tuple[Floats, Floats]:
        return self._centred(self.weighted_cells.totals), self._denominators(
            self.weighted_cells.totals
        )

    def gradient(self, which: int) -> Floats:
        (centred, denominators), domain = self._point, self.domain[which]
        # A cell is outside the domain, inside it, or inside it and at the estimate's level.
        inside = 0 * self.top if self.bottom is None else -centred[which] * self.bottom
        by_kind = np.hstack([0 * self.top, inside, inside + self.top]) / denominators[domain]
        return by_kind.take(
            np.add(self.domains.of == domain, self._slot == which, dtype=np.int8), axis=1
        )

    @cached_property
    def statistic(self) -> Statistic:
        if len(self.domain) > MOST_ESTIMATES:
            raise InputError(
                f"{self.name!r} would have {len(self.domain):,} estimates, over the limit of "
                f"{MOST_ESTIMATES:,}. Bin the column that has many levels."
            )
        return self.weighted_cells.statistic(
            lambda totals: self._centred(totals) + self.offset,
            self.gradient,
            self._point[0] + self.offset,
        )

    def labels(self, rows: Array) -> tuple[dict[str, Any], dict[str, Any]]:
        """The `by` columns of some estimates, and the columns that say what was estimated."""
        level = self.levels.labels[rows % self.width] if self.levels else [None] * len(rows)
        what = {"variable": [self.name] * len(rows), "level": np.array(level, object)}
        return self.domains.columns(self.domain[rows]), what


def _unit(weighted_cells: WeightedCells, value: str | None, *, centred: bool = False) -> Floats:
    """The vector whose product with v is the value, or 1."""
    fine_cells = weighted_cells.fine_cells
    vector = np.zeros((len(fine_cells.sums), 1))
    vector[0] = 1.0 if value is None else 0.0 if centred else fine_cells.centre_of(value)
    if value is not None:
        vector[fine_cells.row_of(value)] = 1.0
    return vector


def _observed(
    weighted_cells: WeightedCells, by: Sequence[str], name: str, missing: Array
) -> Domains:
    domains = weighted_cells.domains(by).within(~missing)
    if not (domains.of < domains.count).any():
        raise InputError(f"Column {name!r} is missing in every weighted row. Choose another.")
    return domains


def mean_or_total(
    weighted: WeightedDesign, column: str, by: Sequence[str], *, mean: bool
) -> Ratios:
    """Of a numeric column, or of each level of a column of labels."""
    if weighted.chain.source.is_numeric(column):
        weighted_cells = weighted.cells_by(by, [column])
        domains = _observed(weighted_cells, by, column, weighted_cells.fine_cells.lacks(column))
        top, offset = (
            _unit(weighted_cells, column, centred=mean),
            mean * weighted_cells.fine_cells.centre_of(column),
        )
        return Ratios(
            column,
            weighted_cells,
            domains,
            top,
            _unit(weighted_cells, None) if mean else None,
            offset,
        )
    weighted_cells = weighted.cells_by([*by, column])
    levels, one = weighted_cells.variable(column), _unit(weighted_cells, None)
    domains = _observed(weighted_cells, by, column, levels.codes < 0)
    return Ratios(column, weighted_cells, domains, one, one if mean else None, levels=levels)


def ratio(weighted: WeightedDesign, top: str, bottom: str, by: Sequence[str]) -> Ratios:
    for column in (top, bottom):
        require_numeric(weighted.chain.source, column, "A ratio")
    weighted_cells = weighted.cells_by(by, [top, bottom])
    name, fine_cells = f"{top}/{bottom}", weighted_cells.fine_cells
    domains = _observed(weighted_cells, by, name, fine_cells.lacks(top) | fine_cells.lacks(bottom))
    return Ratios(
        name, weighted_cells, domains, _unit(weighted_cells, top), _unit(weighted_cells, bottom)
    )


def require_numeric(source: Source, column: str, what: str) -> None:
    if not source.is_numeric(column):
        raise InputError(
            f"{what} needs numbers, but {column!r} holds labels. Recode it to numbers."
        )


def estimate_columns(
    weighted: WeightedDesign,
    columns: Columns,
    by: Columns | None = None,
    mean: bool = True,
    confidence: float = 0.95,
    interval: Interval = "wald",
    deff: Deff = False,
) -> pd.DataFrame:
    """The means or totals of one column or several."""
    frames = [
        to_frame(
            weighted,
            mean_or_total(weighted, name, as_names(by, "by"), mean=mean),
            confidence,
            interval,
            deff,
        )
        for name in as_names(columns, "column")
    ]
    if not frames:
        raise InputError("Name at least one column to estimate.")
    return frames[0] if len(frames) == 1 else pd.concat(frames, ignore_index=True)


def to_frame(
    weighted: WeightedDesign,
    ratios: Ratios,
    confidence: float,
    interval: Interval = "wald",
    deff: Deff = False,
) -> pd.DataFrame:
    """The estimates with their standard errors, intervals and sample sizes."""
    check_choice("deff", deff, (False, True, "replace"))
    critical_value(confidence)
    if interval == "logit" and not ratios.levels:
        rule = "interval='logit' is for proportions, which lie between 0 and 1"
        weighted.chain.source.require_range(ratios.name, 0, 1, rule, allow_missing=True)
    estimate = ratios.statistic.estimates
    se = weighted.standard_errors(ratios.statistic)
    rows, ess = (sizes[ratios.domain] for sizes in ratios.weighted_cells.sizes(ratios.domains))
    warn_of_bias(ratios, se)
    low, high = interval_ends(estimate, se, ess, confidence, interval)
    domains, what = ratios.labels(np.arange(len(estimate)))
    extra = {"deff": se**2 / _simple_variance(ratios, deff == "replace")} if deff else {}
    return result_frame(
        domains,
        **what,
        estimate=estimate,
        se=se,
        ci_low=low,
        ci_high=high,
        n=rows,
        ess=ess,
        **extra,
    )


def warn_of_bias(ratios: Ratios, se: Floats) -> None:
    """Warn where the weights shift an estimate by more than its standard error."""
    weighted_cells = ratios.weighted_cells
    weights = ratios.domains.sums(weighted_cells.totals[0])
    if ratios.bottom is not None and (weights < 0).any():
        warn(
            f"A domain's weights sum below 0, so its {ratios.name!r} means nothing. Add positive()."
        )
    if (bias := weighted_cells.chain.last.bias) is None:
        return
    known = np.flatnonzero(se > 0)
    rounding = 1e-7 * np.abs(ratios.statistic.estimates - ratios.offset)
    biases = np.array(
        [
            stable_dot(weighted_cells.factors_bar(ratios.gradient(which)), bias.excess())
            for which in known.tolist()
        ]
    )
    if known.size and (excess := np.abs(biases) / (se + rounding)[known]).max() > 1:
        worst = excess.argmax()
        warn(
            f"{bias.cause}, which shifts the estimate of "
            f"{ratios.name!r} by about {biases[worst]:+.2g}, more than its standard error of "
            f"{se[known[worst]]:.2g}. {bias.remedy}"
        )


def _simple_variance(ratios: Ratios, replace: bool) -> Floats:
    """The variances under simple random sampling of as many rows from each domain."""
    weighted_cells, domains = ratios.weighted_cells, ratios.domains
    rows, size = (
        domains.sums(weighted_cells.fine_cells.rows),
        domains.sums(weighted_cells.totals[0]),
    )
    correction = np.ones(domains.count) if replace else 1 - rows / np.where(size == 0, np.nan, size)
    if (correction <= 1e-9).any():
        warn("Weights that sum to no more than the sample size need deff='replace'.")
    variances = np.full(len(ratios.domain), np.nan)
    for which, domain in enumerate(ratios.domain):
        if rows[domain] > 1 and correction[domain] > 1e-9:
            inside, gradient = domains.of == domain, ratios.gradient(which)
            gradient[0] -= inside * (gradient * weighted_cells.totals).sum() / size[domain]
            squares = np.einsum(
                "ag,abg,bg,g",
                gradient,
                weighted_cells.fine_cells.weighted_moments,
                gradient,
                weighted_cells.factors,
            )
            if squares > 0:
                variances[which] = size[domain] * squares / (rows[domain] - 1) * correction[domain]
    return variances
