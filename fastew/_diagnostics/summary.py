"""A readable account of a weighted survey."""

import html
import textwrap
from collections.abc import Sequence
from contextlib import suppress

import pandas as pd

from fastew._base.arguments import as_names
from fastew._base.errors import InputError, collected_warnings, pluralise, quoted
from fastew._base.formatting import as_text, formatted, formatted_balance, printable
from fastew._cells.source import is_eligible
from fastew._design.replicate_columns import ReplicateColumns
from fastew._diagnostics.balance import balance_on_used_margins
from fastew._diagnostics.weights import step_table
from fastew._inference.weighted_design import WeightedDesign
from fastew._statistics import model_estimates
from fastew._statistics.means import of_columns
from fastew._steps.chain import Chain
from fastew._steps.equivalent.model import AppliedModel, latest_model

STEP_COLUMNS = {
    "step": ("step", "{}"),
    "n": ("rows", "{:,}"),
    "ess": ("ESS", "{:,.1f}"),
    "min_weight": ("min", "{:.3g}"),
    "max_weight": ("max", "{:.3g}"),
    "nonpositive": ("nonpositive", "{:.1%}"),
    "at_bound": ("at bound", "{:.1%}"),
    "margin_error": ("largest gap", "{:.2%}"),
}


class Summary(str):
    """The text of a summary, which also carries its parts. Get one from `Survey.summary`.

    Attributes:
        steps: A row for each step: `n`, `ess`, `min_weight` and `max_weight` (in multiples of
            the mean), the shares `nonpositive` and `at_bound`, and the worst `margin_error`.
        warnings: What the steps warned of.
        matches: The labels that were matched loosely.

    Examples:
        >>> weighted.summary().steps["step"].tolist()
        ['base weights', 'logistic equivalent', 'positive', 'rake on stype, meals']
    """

    steps: pd.DataFrame
    warnings: list[str]
    matches: list[str]
    _facts: list[str]

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        lines = [*self._facts, *_notices(self.matches, self.warnings)]
        table = formatted(self.steps, STEP_COLUMNS).to_html(index=False)
        return table + "".join(f"<p>{html.escape(line)}</p>" for line in lines)


def summarise(weighted: WeightedDesign, *, with_warnings: bool = True) -> Summary:
    """The summary. Without `with_warnings` its text leaves them to be shown some other way."""
    chain = weighted.chain
    steps = step_table(chain)
    matches = list(dict.fromkeys(match for step in chain.applied for match in step.matches))
    facts = [
        f"{chain.weighted_rows:,} of {chain.cells.rows.sum():,} rows have a weight, and the "
        f"weights sum to {chain.total:,.10g}."
    ]
    design = weighted.design
    parts = {"base weights": as_names(chain.source.weights, "weights"), "strata": design.strata}
    parts |= {"clusters": design.cluster, "fpc": design.fpc}
    if named := [f"{part} {quoted(columns)}" for part, columns in parts.items() if columns]:
        facts.append(f"Design: {', '.join(named)}.")
    with suppress(InputError):  # replicates that cannot be drawn need not hide the rest
        facts += _replicate_facts(weighted)
    facts += weighted.copies_in_words()
    if chain.source.eligible:
        ineligible = chain.cells.rows[~is_eligible(chain.source, chain.cells)].sum()
        facts.append(f"The conditions of where leave out {pluralise(ineligible)}.")
    facts += _soft_facts(chain)
    if chain.source.implied_weights:
        facts.append("The base weights follow from the fpc.")
    if chain.total < 0.999 * chain.weighted_rows:
        facts.append("The weights sum to less than the sample's size, so totals are not counts.")
    if weighted.subset:
        chosen = " and ".join(weighted.subset_in_words(repr))
        facts.append(
            f"Estimates are for the subset where {chosen}. The steps below are for all rows."
        )
    with collected_warnings() as raised:
        if not weighted.subset and (applied := latest_model(chain.applied)):
            facts += _model_facts(weighted, applied)
    found = list(dict.fromkeys([*chain.warnings, *weighted.cautions, *raised]))
    prose = [textwrap.fill(line, 100, subsequent_indent="  ") for line in facts]
    notices = [
        textwrap.fill(x, 100, subsequent_indent="  ")
        for x in _notices(matches, found if with_warnings else [])
    ]
    legend = (
        "min and max are multiples of the mean weight; the largest gap is relative to its target."
    )
    table = as_text(formatted(steps, STEP_COLUMNS))
    blocks = ["\n".join(prose), f"{table}\n{legend}", "\n".join(notices)]
    summary = Summary(printable("\n\n".join(filter(None, blocks))))
    summary.steps, summary.warnings, summary.matches = steps, found, matches
    summary._facts = facts
    return summary


def _replicate_facts(weighted: WeightedDesign) -> list[str]:
    scheme = weighted.scheme
    replication = weighted.replication
    if not (scheme and replication and replication.count):
        return []
    scales = replication.planned_scales
    ends = dict.fromkeys(f"{each:.6g}" for each in (scales.min(), scales.max()))
    freedom = min(replication.freedom, weighted.most_freedom)
    facts = [
        f"Standard errors come from {replication.count:,} replicate weights ({scheme.method}), "
        f"with scale {' to '.join(ends)} and df {freedom:g}."
    ]
    if isinstance(scheme, ReplicateColumns) and scheme.ratio != 1:
        facts.append(f"Each is divided by {scheme.ratio:.6g}, to match the base weights.")
    return facts


def _soft_facts(chain: Chain) -> list[str]:
    """For each soft margin, the level that the weights miss by most."""
    used = [each for step in chain.applied for each in step.soft_targets]
    soft = {each.name + each.where: each.name for each in used}
    if not soft:
        return []
    table = balance_on_used_margins(chain)
    table = table[table["variable"].isin(soft)]
    gaps = table["difference"].abs().groupby(table["variable"].map(soft), sort=False)
    worst = formatted_balance(table.loc[gaps.idxmax()])
    misses = [
        f"{row.level} of {row.variable} is {row.after} for {row.target}"
        for row in worst.itertuples()
    ]
    return [f"Soft targets, each where it is missed most: {'; '.join(misses)}."]


def _model_facts(weighted: WeightedDesign, applied: AppliedModel) -> list[str]:
    fit = applied.fit
    facts = [f"Model: {fit.formula.text} ({fit.family})."]
    if fit.sd:
        sizes = ", ".join(f"{name} {sd:.4g}" for name, sd in fit.sd.items())
        facts.append(f"Standard deviations of the pooled terms: {sizes}.")
    response = fit.model.response
    if response is None or fit.formula.response is None:
        return facts
    try:
        predicted = model_estimates.estimate(weighted).frame()
        means = of_columns(weighted, fit.formula.response).frame()
    except InputError as error:  # a lonely PSU need not hide the rest
        return [*facts, f"No estimates: {error}"]
    if response.label is not None:
        means = means[
            [str(level).casefold() == str(response.label).casefold() for level in means["level"]]
        ]
    name = fit.formula.response + ("" if response.label is None else f" = {response.label}")
    for what, frame in (("Weighted mean", means), ("Model estimate", predicted)):
        facts += [
            f"{what} of {name}: {r.estimate:.6g} (se {r.se:.3g})." for r in frame.itertuples()
        ]
    return facts


def _notices(matches: Sequence[str], found: Sequence[str]) -> list[str]:
    loosely = [f"Matched loosely: {'; '.join(matches)}."] if matches else []
    return [*loosely, *(f"Warning: {warning}" for warning in found)]
