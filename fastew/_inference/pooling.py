"""Rubin's rules: the mean over imputed copies, with their spread as one more part of the variance.

Each function takes what makes a statistic of one copy, and pools only if that differs among them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from fastew._base.errors import InputError, quoted, warn
from fastew._base.typing import Array, Floats
from fastew._inference.cautions import Cautions
from fastew._inference.copies import in_each, where_needed
from fastew._inference.estimates import Estimates
from fastew._inference.freedom import barnard_rubin
from fastew._inference.independence import IndependenceTest
from fastew._inference.intervals import wald_ends
from fastew._inference.parts import Pairs
from fastew._inference.readings import Findings
from fastew._inference.results import Inference, Labels, Results
from fastew._inference.variances import Imputed, Variances
from fastew._inference.wald import TermTests
from fastew._inference.weighted_design import WeightedDesign
from fastew._influence.statistic import Statistic

_ROUNDING = 1e-11  # of an estimate, by which copies differ if they are only summed in another order


def pooled(weighted: WeightedDesign, make: Callable[[WeightedDesign], Estimates]) -> Estimates:
    """Estimates that get all the intervals and tests of one copy's."""
    return pool(where_needed(weighted, make))


def pooled_results(weighted: WeightedDesign, make: Callable[[WeightedDesign], Results]) -> Results:
    """Results of which only the findings can be had, such as quantiles and areas."""
    return pool_results(where_needed(weighted, make))


def pool(copies: Sequence[Estimates]) -> Estimates:
    first = copies[0]
    if len(copies) == 1:
        return first
    labels = _labels([each.labels for each in copies])
    values = np.array([each.statistic.estimates for each in copies])
    _warn_of_gaps(np.isnan(values))

    def variances(under: WeightedDesign, _: Statistic, pairs: Pairs) -> Variances:
        def of_copy(copy: Estimates) -> Variances:
            is_tried = under.small_sample and not copy.weighted.small_sample
            own = copy.weighted.corrected if is_tried else copy.weighted
            return copy.variances(own, copy.statistic, pairs)

        found = in_each(copies, of_copy)
        within = Variances._make([*map(average, zip(*(x[:-1] for x in found), strict=True)), None])
        between = _between(values)
        of_pairs = _between(pairs.differences(values.T).T, np.add(*pairs.sides(abs(values[0]))))
        own = within.own + between
        of_differences = within.of_differences + of_pairs
        return within._replace(
            own=own,
            of_differences=of_differences,
            freedom=np.min([each.freedom for each in found], axis=0),
            imputed=Imputed(len(copies), _share(between, own), _share(of_pairs, of_differences)),
        )

    readings = [each.reading for each in copies]
    return _Pooled(
        weighted=first.weighted,
        statistic=replace(first.statistic, estimates=average(values)),
        reading=replace(
            first.reading,
            is_share=np.all(np.broadcast_arrays(*(each.is_share for each in readings)), axis=0),
            counts=first.reading.counts if all(each.counts for each in readings) else None,
            usual_freedom=reduce(np.minimum, (each.usual_freedom for each in readings)),
            most_freedom=reduce(np.minimum, (each.most_freedom for each in readings)),
        ),
        labels=labels,
        compared=first.compared,
        variances=variances,
        copies=copies,
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class _Pooled(Estimates):
    copies: Sequence[Estimates]

    def cov(self) -> Floats:
        values = np.array([each.statistic.estimates for each in self.copies])
        between = np.cov(values, rowvar=False) * (1 + 1 / len(values))
        return average(in_each(self.copies, Estimates.cov)) + between


def pool_results(copies: Sequence[Results]) -> Results:
    if len(copies) == 1:
        return copies[0]
    labels = _labels([each.labels for each in copies])
    return _PooledResults(weighted=copies[0].weighted, labels=labels, copies=copies)


@dataclass(frozen=True, eq=False, kw_only=True)
class _PooledResults(Results):
    copies: Sequence[Results]

    @property
    def takes_many_passes(self) -> bool:
        return self.copies[0].takes_many_passes

    def findings(self, inference: Inference) -> Findings:
        def of_copy(copy: Results) -> Findings:
            if copy is self.copies[0]:  # whose cautions speak for all
                return copy.findings(inference)
            unheard = Cautions(copy.weighted, of_sample=False)
            return copy.findings(inference._replace(cautions=unheard))

        each = Findings(*map(np.array, zip(*in_each(self.copies, of_copy), strict=True)))
        _warn_of_gaps(np.isnan(each.estimate + each.se) | ~(each.freedom > 0))
        found = Findings(*map(average, each))
        between = _between(each.estimate)
        variance = average(each.se**2) + between
        share = _share(between, variance)
        freedom = barnard_rubin(each.freedom.min(axis=0), len(self.copies), share)
        se = np.sqrt(variance)
        ends = wald_ends(found.estimate, se, inference.confidence, freedom)
        low, high = np.where(between > 0, ends, (found.low, found.high))
        return found._replace(se=se, low=low, high=high, freedom=freedom)


def pooled_tests(
    weighted: WeightedDesign, make: Callable[[WeightedDesign], TermTests | IndependenceTest]
) -> pd.DataFrame:
    """The frame of some F tests, by the rule D2 of Li, Meng, Raghunathan and Rubin."""
    from scipy.special import fdtrc

    tests = where_needed(weighted, make)
    require_alike([each.labels for each in tests])
    frames = in_each(tests, lambda each: each.frame())
    if (copies := len(frames)) == 1:
        return frames[0]
    columns = ["statistic", "df1", "df2", "p_value"]
    statistics, df1, df2, p_values = np.transpose([x[columns] for x in frames], (2, 0, 1))
    df1 = average(df1)
    increase = _between(np.sqrt(statistics * df1))  # of the variance, as a share of that within
    excess = (copies + 1) / (copies - 1) * increase
    statistic = np.maximum(average(statistics) - excess, 0.0) / (1 + increase)
    scale = np.maximum(df1, 1) ** (-3 / copies)
    df2 = barnard_rubin(df2.min(axis=0), copies, increase / (1 + increase), scale)
    p_value = np.where(np.isnan(p_values).any(axis=0), np.nan, fdtrc(df1, df2, statistic))
    return frames[0].assign(statistic=statistic, df1=df1, df2=df2, p_value=p_value)


def pooled_balance(
    weighted: WeightedDesign, make: Callable[[WeightedDesign], pd.DataFrame]
) -> pd.DataFrame:
    """The mean of a table that has no errors, and whose rows have a `variable` and a `level`."""
    frames = where_needed(weighted, make)
    if len(frames) == 1:
        return frames[0]
    names = ["variable", "level"]
    require_alike([Labels(what=dict(each[names].items())) for each in frames])
    numbers = frames[0].drop(columns=names).select_dtypes("number")
    return frames[0].assign(**{x: average([each[x] for each in frames]) for x in numbers})


def average(copies: Sequence[Any] | Array) -> Array:
    """Their mean, which is exact where they agree. Counts stay whole."""
    if len(copies) == 1:
        return copies[0]
    values = np.asarray(copies)
    mean = np.where((values == values[0]).all(axis=0), values[0], values.mean(axis=0))
    return mean.round().astype(values.dtype) if values.dtype.kind in "iu" else mean


def _between(values: Floats, sizes: Floats | None = None) -> Floats:
    """What imputation adds to each variance, from copies × estimates of about these `sizes`."""
    variances = values.var(axis=0, ddof=1)
    is_rounding = variances <= (_ROUNDING * (values[0] if sizes is None else sizes)) ** 2
    return np.where(is_rounding, 0.0, variances * (1 + 1 / len(values)))


def _share(part: Floats, whole: Floats) -> Floats:
    return part / np.where(whole > 0, whole, np.inf)


def _warn_of_gaps(lacks: Array) -> None:
    if (lacks.any(axis=0) & ~lacks.all(axis=0)).any():
        warn(
            "Some estimates have a value or an interval in only some imputed copies, and so have "
            "none when pooled. Merge their domains."
        )


def _labels(copies: Sequence[Labels]) -> Labels:
    require_alike(copies)

    def after(found: Findings) -> dict[str, Array]:
        each = [own.after(found) for own in copies]
        return {name: average([own[name] for own in each]) for name in each[0]}

    sizes = tuple(map(average, zip(*(each.sizes for each in copies), strict=True)))
    return replace(copies[0], after=after, sizes=sizes)


def require_alike(copies: Sequence[Labels]) -> None:
    """Refuse copies whose rows are not of the same domains, levels and terms."""

    def rows(labels: Labels) -> list[tuple[Any, ...]]:
        columns = [*labels.domains.values(), *labels.what.values()]
        lists = [list(np.asarray(x, object)) for x in columns if pd.api.types.is_list_like(x)]
        return [tuple(map(str, row)) for row in zip(*lists, strict=False)]

    for number, labels in enumerate(copies[1:], 2):
        first, own = map(rows, (copies[0], labels))
        if first != own:
            odd = sorted(set(first) ^ set(own))
            named = quoted((", ".join(x for x in row if x != "None") for row in odd), 3)
            raise unlike_copies(f"copies 1 and {number} differ in {named or 'their order'}")


def unlike_copies(how: str) -> InputError:
    return InputError(
        f"Pooling needs the same domains and levels in every imputed copy, but {how}. Merge the "
        "rare ones with recode, or name each in a figure such as share(x == 'a')."
    )
