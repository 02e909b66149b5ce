"""Say when missing="keep" leaves a bias that could matter."""

from collections import defaultdict

from fastew._base.errors import quoted
from fastew._base.typing import Floats
from fastew._steps.base import AppliedStep
from fastew._targets.matching import MatchedMargin
from fastew._targets.numbers import MatchedNumber


def keep_warnings(step: AppliedStep, incoming: Floats, ess: float) -> list[str]:
    """Those who skipped a variable miss its correction, so a mean keeps their share of that bias.

    In units of an outcome's sd, the correction is at most the variable's own standardised gap, and
    the standard error is about 1 / √ESS.
    """
    biases: dict[str, float] = defaultdict(float)  # the groups of by add up
    total = incoming.sum()
    for margin in (each for each in step.margins if not each.table):
        biases[margin.name] += _of_margin(margin, incoming, total)
    for number in (each for each in step.numbers if not each.target.is_total):
        biases[number.name] += _of_number(number, incoming, total)
    if not (names := [name for name, bias in biases.items() if bias * ess**0.5 > 1]):
        return []
    return [
        f'Under missing="keep", those who skipped {quoted(names)} are not corrected for it. That '
        f"could shift an estimate by up to {max(biases.values()) * ess**0.5:.1f} standard errors. "
        'Use missing="impute".'
    ]


def _of_margin(margin: MatchedMargin, weights: Floats, total: float) -> float:
    if margin.entries.min() >= 0:
        return 0.0
    totals, wanted = margin.totals(weights), margin.counts.sizes > 0
    shares, targets = totals[wanted] / totals.sum(), margin.counts.sizes[wanted]
    by_chance = (len(targets) - 1) / margin.rows.sum()
    gap = max(((shares - targets) ** 2 / targets).sum() - by_chance, 0.0) ** 0.5
    return float(gap * weights[margin.cells][margin.entries < 0].sum() / total)


def _of_number(number: MatchedNumber, weights: Floats, total: float) -> float:
    if number.answered.all():
        return 0.0
    skipped = weights[number.cells][~number.answered].sum() / total
    return float(skipped * abs(number.mean(weights) - number.wanted(weights)) / number.spread)
