"""How well the weighted sample matches targets."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from fastew._base.errors import InputError
from fastew._base.formatting import is_total
from fastew._base.typing import Array, Floats, On
from fastew._cells.cells import GroupingKey
from fastew._columns.categorical import (
    CellVariable,
    is_complete,
    joint_name,
    level_of,
    number_combinations,
    stack,
)
from fastew._columns.labels import match_levels
from fastew._columns.missing import is_missing_word
from fastew._columns.selectors import bands
from fastew._inference.weighted_cells import WeightedCells
from fastew._inference.weighted_design import WeightedDesign
from fastew._kernels.partition import sum_by
from fastew._steps.calibrate.step import CalibrateStep
from fastew._steps.calibrate.within import Within
from fastew._steps.chain import Chain
from fastew._targets.amounts import AmountTable
from fastew._targets.counts import CountTable
from fastew._targets.matching import LevelMatcher, MatchedMargin
from fastew._targets.numbers import NumberTarget
from fastew._targets.targets import TargetSet


def balance_on_used_margins(chain: Chain) -> pd.DataFrame:
    """The balance on the margins that the chain's steps used, each as it was used last."""
    margins = {(m.name, m.where): m for step in chain.applied for m in step.margins}
    before, after = _ends(chain)
    frames = [_placed_balance(margin, before, after) for margin in margins.values()]
    for number in {(n.name, n.where): n for step in chain.applied for n in step.numbers}.values():
        means = number.mean(before), number.mean(after), number.wanted(after)
        frames.append(
            _number_frame(
                number.name + number.where,
                number.rows[number.answered].sum(),
                *means,
                number.spread,
            )
        )
    return _standardised(frames) if frames else pd.DataFrame()


def _ends(chain: Chain) -> tuple[Floats, Floats]:
    """Each cell's weight before all steps and after them."""
    size = chain.cells.sums[0]
    return chain.applied[0].factors * size, chain.last.factors * size


def _imputed_margins(weighted: WeightedDesign) -> dict[str, MatchedMargin]:
    """The margins of the whole sample in which a step counted expected answers."""
    margins = (margin for step in weighted.chain.applied for margin in step.margins)
    return {m.name: m for m in margins if m.expected and not (m.where or weighted.subset)}


def balance_on_own_targets(chain: Chain, on: On, is_subset: bool) -> pd.DataFrame:
    """What `balance` gives when it is given no targets."""
    has_targets = any(step.margins or step.numbers for step in chain.applied)
    if on is not None or is_subset or not has_targets:
        raise InputError(
            "balance needs targets, unless it is for the whole sample and its steps' own."
        )
    return balance_on_used_margins(chain)


def _standardised(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Each difference, divided by the sd of the number or of the level's indicator."""
    table = pd.concat(frames, ignore_index=True)
    variance = (table["target"] * (1 - table["target"])).where(~is_total(table))
    of_levels = table["difference"] / variance.where(variance > 0) ** 0.5
    return table.assign(smd=table["smd"].fillna(of_levels) if "smd" in table else of_levels)


def _number_frame(
    name: str, rows: int, before: float, after: float, target: float, sd: float
) -> pd.DataFrame:
    row = {
        "variable": name,
        "level": "mean",
        "n": int(rows),
        "before": before,
        "after": after,
        "target": target,
    }
    return pd.DataFrame([{**row, "difference": after - target, "smd": (after - target) / sd}])


def _number_balance(weighted: WeightedDesign, target: NumberTarget) -> pd.DataFrame:
    def moments(design: WeightedDesign) -> tuple[int, float, float, float]:
        """The rows that have the number, its mean and sd, and their weight."""
        cells = design.cells_by(values=[target.name])
        table, at = cells.table, cells.table.row_of(target.name)
        known = cells.in_subset & ~table.lacks(target.name)
        sums = table.weighted_moments[..., known].sum(axis=2)
        mean, square = sums[0, at] / sums[0, 0], sums[at, at] / sums[0, 0]
        return (
            table.rows[known].sum(),
            mean + table.centre_of(target.name),
            max(square - mean**2, 0) ** 0.5,
            sums[0, 0],
        )

    (_, before, sd, _), (rows, after, _, total) = map(
        moments, (replace(weighted, chain=weighted.chain.up_to(0)), weighted)
    )
    wanted = target.value / (total if target.is_total else 1)
    return _number_frame(target.name, rows, before, after, wanted, target.sd or sd or np.nan)


def _placed_balance(margin: MatchedMargin, before: Floats, after: Floats) -> pd.DataFrame:
    counts = margin.counts
    levels = [level_of(counts.variables, entry) for entry in range(len(counts.sizes))]
    rows = sum_by(margin.entries + 1, margin.rows, len(levels) + 1)[1:]
    name = margin.name + margin.where
    if margin.table is None:
        return _frame(name, levels, counts.sizes, rows, margin.totals(before), margin.totals(after))
    # Totals before the weighting are for as many persons as after it.
    before = before * after[margin.cells].sum() / before[margin.cells].sum()
    first, last, wanted = margin.totals(before), margin.totals(after), margin.wanted(after)
    frame = _frame(name, levels, wanted / (wanted.sum() or 1), rows, first, last)
    if margin.is_of_number:
        gaps = last - wanted
        return frame.assign(before=first, after=last, target=wanted, difference=gaps)
    shares = last / wanted.sum()  # so that a miss in the number of households shows too
    return frame.assign(after=shares, difference=shares - frame["target"])


def _amount_balance(weighted: WeightedDesign, table: AmountTable) -> pd.DataFrame:
    """The margin is placed on the statistic's table, as a step would place it on its cells."""
    within = None if table.number else _within(weighted, table)
    keys = [*map(GroupingKey, table.counts.names), *(within.keys if within else [])]
    cells = weighted.cells_by(
        [*keys, *([GroupingKey(table.number, "number")] if table.number else [])]
    )
    matcher = LevelMatcher(cells.table.rows, np.flatnonzero(cells.has_weight), keep=True)
    variables = [cells.table[name] for name in table.counts.names]
    margin = replace(matcher.place(variables, table.counts, allow_zero=True), table=table)
    if within:
        households = within.households(cells.table, matcher)
        (margin,) = within.counting([margin], households, cells.table)
    elif table.number:
        values = matcher.select(cells.table.numbers(table.number))
        margin = replace(margin, amounts=np.nan_to_num(values))
    if matcher.mismatches:
        raise InputError(" ".join(f"{each.problem} {each.remedy}" for each in matcher.mismatches))
    return _placed_balance(margin, _base_totals(cells), cells.totals[0])


def _within(weighted: WeightedDesign, table: AmountTable) -> Within:
    """The households of the latest step that had any, or else the last stage of clusters."""
    design, steps = weighted.design, reversed(weighted.chain.steps)
    if found := next((s.within for s in steps if isinstance(s, CalibrateStep) and s.within), None):
        return found
    if not design.cluster:
        raise InputError(
            f"{table.measure.name!r} needs the households' ids. Weight with within=, or make them "
            "the last column of cluster."
        )
    return Within.of(design.cluster[-1], design.source, design.strata, design.cluster)


def _base_totals(cells: WeightedCells) -> Floats:
    rows = cells.rows
    base = rows.totals(rows.form(None, {0: cells.chain.applied[0].factors}))
    return sum_by(rows.slot, base, len(cells.table))


def balance(weighted: WeightedDesign, targets: TargetSet) -> pd.DataFrame:
    """Levels that only one side has are listed too. Rows with a missing value are left out."""
    frames, imputed = [], _imputed_margins(weighted)
    for counts in (counts for counts in targets.count_tables if counts.variables):
        if margin := imputed.get(joint_name(counts.variables)):
            entries = margin.counts.entries_in(counts.variables)
            if len(entries) == len(counts.sizes) and entries.min() >= 0:
                own = CountTable(margin.counts.variables, counts.sizes[entries])
                frames.append(_placed_balance(replace(margin, counts=own), *_ends(weighted.chain)))
                continue
        cells = weighted.cells_by(counts.names)
        table, before = cells.table, _base_totals(cells)
        in_sample = [_on_target_labels(table[target.name], target) for target in counts.variables]
        known = (before > 0) & cells.in_subset & is_complete(in_sample)
        both = [stack(v.take(known), t) for v, t in zip(in_sample, counts.variables, strict=True)]
        numbers, representatives = number_combinations(both, len(both[0].codes))
        entries, listed = np.split(numbers, [known.sum()])
        levels = [level_of(both, representative) for representative in representatives]
        target = sum_by(listed, counts.sizes, len(levels))
        sums = (
            sum_by(entries, each[known], len(levels))
            for each in (table.rows, before, cells.totals[0])
        )
        frames.append(_frame(joint_name(counts.variables), levels, target, *sums))
    frames += [_amount_balance(weighted, table) for table in targets.amounts]
    frames += [_number_balance(weighted, target) for target in targets.numbers]
    return _standardised(frames) if targets.numbers else pd.concat(frames, ignore_index=True)


def _on_target_labels(in_sample: CellVariable, target: CellVariable) -> CellVariable:
    """The target's labels, followed by those that only the sample has."""
    banded = bands(in_sample, target)
    found = match_levels(in_sample, target) if banded is None else banded
    extra = [at for at in np.flatnonzero(found < 0) if not is_missing_word(in_sample.labels[at])]
    found[extra] = len(target.labels) + np.arange(len(extra))
    labels = np.concatenate([target.labels.astype(object), in_sample.labels[extra].astype(object)])
    return CellVariable(in_sample.name, in_sample.map_levels(found), labels)


def _frame(
    name: str, levels: list[object], target: Floats, rows: Array, before: Floats, after: Floats
) -> pd.DataFrame:
    before, after = (sums / (sums.sum() or np.nan) for sums in (before, after))
    return pd.DataFrame(
        {
            "variable": name,
            "level": np.fromiter(levels, object, len(levels)),
            "n": rows.astype(np.int64),
            "before": before,
            "after": after,
            "target": target,
            "difference": after - target,
        }
    )
