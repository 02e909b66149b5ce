"""How a survey was weighted, in plain sentences that can be pasted into a report."""

import re
from collections.abc import Sequence

from fastew._statistics.intervals import critical_value
from fastew._steps.base import AppliedStep
from fastew._targets.matching import MatchedMargin
from fastew._variance.weighted_design import WeightedDesign

_VERBS = {
    "rake": "The sample was raked to targets for",
    "calibrate": "The sample was calibrated to targets for",
    "poststratify": "The sample was poststratified by",
    "logistic": "Weights were derived from a logistic model of the population on",
    "linear": "Weights were derived from a linear model of the population on",
    "propensity": "Weights are the inverse of a chance of being in the sample, fitted on",
}


def margin_of_error(ess: float) -> float:
    return float(critical_value(0.95) * 0.5 / ess**0.5)


def method_statement(weighted: WeightedDesign) -> list[str]:
    """One paragraph on the weights, and one on their precision."""
    chain, design, (rows, ess) = weighted.chain, weighted.design, weighted.sizes
    steps = [f"The results are based on {rows:,} respondents."]
    if weighted.subset:
        steps.append(
            "They are those for whom "
            f"{_joined([f'{name} is {value}' for name, value in weighted.subset])}."
        )
    if chain.source.weights or chain.source.implied_weights:
        steps.append("Each started with a base weight from the design of the sample.")
    steps += map(_sentence, chain.applied[1:])
    if len(steps) == 1 + bool(weighted.subset):
        steps.append("They are not weighted.")
    parts = (
        ["the strata"] * bool(design.strata)
        + ["the clusters"] * bool(design.cluster)
        + ["the weighting"]
    )
    way = "replicate weights" if weighted.scheme else "linearisation"
    precision = (
        f"The design effect of the weights is {rows / ess:.2f}, so the effective sample size is "
        f"{ess:,.0f}. The margin of error is ±{100 * margin_of_error(ess):.1f} percentage points "
        "for a share of one half, at the 95% level, and is larger for subgroups. It assumes that "
        "the weighted respondents behave like a random sample. Each estimate's own interval "
        f"allows for {_joined(parts)}, by "
        f"{way}{', with a correction for small samples' if weighted.small_sample else ''}."
    )
    return [" ".join(steps), precision]


def _sentence(step: AppliedStep) -> str:
    kind, _, rest = step.title.partition(" ")
    if kind in _VERBS:
        names = [
            *filter(None, map(_in_words, step.margins)),
            *(number.name for number in step.numbers),
        ]
        held = (
            " Weights were held within limits."
            if step.at_bound is not None and step.at_bound.any()
            else ""
        )
        if step.soft_targets:
            held += " Some targets were soft, and are met only approximately."
        return f"{_VERBS[kind]} {_joined(list(dict.fromkeys(names)) or ['the total'])}.{held}"
    if kind == "trim":
        multiples, _, own = rest.partition("the weight ")
        if not own:
            return f"The weights were then trimmed {rest} times their mean."
        multiples = re.sub(r"(?<=\d) and $", " times their mean, and at ", multiples)
        return f"The weights were then trimmed {multiples}{own.replace('the weight ', '')}."
    if kind == "positive":
        return "Any negative weights were raised to the smallest positive one."
    how = f" {rest.replace('~', 'with a model of')}" if rest else ""
    return f"The weights were adjusted for nonresponse{how}."


def _in_words(margin: MatchedMargin) -> str:
    added = [margin.table.number or "households"] if margin.table else []
    return " by ".join([*added, *margin.counts.names])


def _joined(words: Sequence[str]) -> str:
    return words[0] if len(words) == 1 else f"{', '.join(words[:-1])} and {words[-1]}"
