"""How a survey was weighted, in plain sentences that can be pasted into a report."""

from fastew._design.replicate_columns import ReplicateColumns
from fastew._inference.results import margin_of_error
from fastew._inference.weighted_design import WeightedDesign
from fastew._steps.wording import joined


def left_out(weighted: WeightedDesign) -> str:
    """What Kish's design effect and its margin of error ignore and would be larger for, if any."""
    if isinstance(weighted.scheme, ReplicateColumns):
        return "any clusters behind the replicates"
    return "the clusters" if weighted.design.cluster else ""


def method_statement(weighted: WeightedDesign) -> list[str]:
    """One paragraph on the weights, and one on their precision."""
    chain, design, (rows, ess) = weighted.chain, weighted.design, weighted.sizes
    steps = [f"The results are based on {rows:,} respondents."]
    if weighted.subset:
        steps.append(f"They are those for whom {joined(weighted.subset_in_words())}.")
    if chain.source.weights or chain.source.implied_weights:
        steps.append("Each started with a base weight from the design of the sample.")
    steps += (step.statement for step in chain.applied[1:])
    if len(steps) == 1 + bool(weighted.subset):
        steps.append("They are not weighted.")
    parts = (
        ["the strata"] * bool(design.strata)
        + ["the clusters"] * bool(design.cluster)
        + ["the weighting"]
    )
    way = "replicate weights" if weighted.scheme else "linearisation"
    ignored = left_out(weighted)
    caveat = f", so it and the design effect leave out {ignored}" if ignored else ""
    precision = (
        f"The design effect of the weights is {rows / ess:.2f}, so the effective sample size is "
        f"{ess:,.0f}. The margin of error is ±{100 * margin_of_error(ess):.1f} percentage points "
        "for a share of one half, at the 95% level, and is larger for subgroups. It assumes that "
        f"the weighted respondents behave like a random sample{caveat}. Each estimate's own "
        f"interval allows for {joined(parts)}, by "
        f"{way}{', with a correction for small samples' if weighted.small_sample else ''}."
    )
    return [" ".join(steps), " ".join([precision, *weighted.copies_in_words()])]
