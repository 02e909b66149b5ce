"""Estimates with their influences, and the one route from them to intervals and warnings."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fastew._base.errors import InputError, collected_warnings
from fastew._base.typing import Floats
from fastew._inference import readings
from fastew._inference.cautions import Cautions, Shortfall
from fastew._inference.intervals import FEW_CASES
from fastew._inference.parts import NO_PAIRS, Pairs, symmetric
from fastew._inference.readings import Findings, Reading
from fastew._inference.results import Inference, Labels, Results, inferring, with_p_values
from fastew._inference.shortfall import shortfall
from fastew._inference.variances import Variances, covariances_of, variances_of
from fastew._inference.weighted_design import WeightedDesign
from fastew._influence.functions import function_of
from fastew._influence.stacks import stacked
from fastew._influence.statistic import Statistic
from fastew._influence.support import DomainSupport
from fastew._kernels.model_matrix import ModelMatrix

_LARGEST_MATRIX = 2_000  # estimates, since the matrix has their square
# Past both of these, the correction for small samples cannot matter that much.
_LARGE_DOMAIN = 150
RECORDS_PER_PARAMETER = 70
_FEWER = 0.8  # of the degrees of freedom that have passed, from which to check again


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimates(Results):
    """Some estimates, with all that their intervals need.

    Attributes:
        statistic: Their values, influences and support, and how to redo them on a replicate.
        reading: Which intervals they get.
        compared: If given, the figures are these differences between the estimates.
        variances: Finds their variances under a survey, which may be the corrected one.
        probe: Gives a few estimates that can stand for all, where `small_sample` is only tried.
    """

    statistic: Statistic
    reading: Reading
    compared: Pairs | None = None
    variances: Callable[[WeightedDesign, Statistic, Pairs], Variances] = variances_of
    probe: Callable[[], "Estimates"] | None = None

    @classmethod
    def stack(cls, parts: Sequence["Estimates"]) -> "Estimates":
        """The estimates of one after those of another, which then have covariances."""
        weighted = parts[0].weighted
        counts = [len(each.statistic.estimates) for each in parts]
        return cls(
            weighted=weighted,
            statistic=stacked([each.statistic for each in parts], weighted.records),
            reading=Reading.joined([each.reading for each in parts], counts),
            labels=Labels.joined([each.labels for each in parts], counts),
        )

    def apply(
        self,
        function: Callable[[Floats], Floats],
        slopes: ModelMatrix,
        reading: Reading,
        labels: Labels,
    ) -> "Estimates":
        """A smooth function of the estimates.

        Args:
            function: From their values to the new ones. Each replicate calls it again.
            slopes: Its slopes, as new estimates × old. The first term of each new one names the old
                one whose `n` and `ess` it reports.
            reading: Which intervals the new ones get.
            labels: What they are called.
        """
        statistic = function_of(self.statistic, function, slopes)
        return Estimates(
            weighted=self.weighted, statistic=statistic, reading=reading, labels=labels
        )

    def differences(self, pairs: Pairs, references: Sequence[Any]) -> "Estimates":
        """Some differences with their p-values. `references` names the right side of each."""
        own = self.labels.take(pairs.left)
        labels = Labels(own.domains, {"reference": references, **own.what}, with_p_values)
        if self.labels.sizes:
            labels = replace(
                labels, sizes=tuple(np.add(*pairs.sides(x)) for x in self.labels.sizes)
            )
        return replace(self, compared=pairs, labels=labels)

    def cov(self) -> Floats:
        """The covariance matrix of the estimates."""
        count = len(self.statistic.estimates)
        lower = covariances_of(self.weighted, self.statistic, *np.tril_indices(count))
        return symmetric(lower, count)

    def cov_frame(self) -> pd.DataFrame:
        """The same with labels, and with the warnings that the estimates' own frame would give."""
        if (count := len(self.statistic.estimates)) > _LARGEST_MATRIX:
            raise InputError(
                f"{count:,} estimates are over the limit of {_LARGEST_MATRIX:,} for a matrix. "
                "Use fewer domains, or difference() for the pairs that you need."
            )
        with inferring(self.weighted, 0.95, many=True) as inference:
            self.findings(inference)
            matrix = self.cov()
        index = self.labels.index()
        return pd.DataFrame(matrix, index, index)

    def findings(self, inference: Inference) -> Findings:
        return self._checked(self._found(self.weighted), inference)

    def tested(
        self, inference: Inference, pairs: Pairs, unclustered: Floats
    ) -> tuple[Findings, Floats]:
        """The findings, and for each pair the p-value of its two being equal.

        `unclustered` has each estimate's variance, had its records been drawn one by one.
        """
        weighted = self.weighted
        found = self.variances(weighted, self.statistic, pairs)
        findings = self._checked(found, inference)
        return findings, readings.p_values_of_pairs(
            weighted, pairs, found, self.reading, unclustered
        )

    def _found(self, weighted: WeightedDesign) -> Variances:
        return self.variances(weighted, self.statistic, self.compared or NO_PAIRS)

    def _read(self, found: Variances, confidence: float, is_corrected: bool) -> Findings:
        how = found, self.reading, confidence, is_corrected
        if self.compared is None:
            return readings.of_estimates(*how)
        return readings.of_differences(self.weighted, self.compared, *how)

    def _checked(self, found: Variances, inference: Inference) -> Findings:
        weighted = self.weighted
        reading = self.reading
        confidence, cautions = inference
        if reading.centre is None:
            cautions.check_weights(self.statistic, reading.name, np.sqrt(found.own))
        findings = self._read(found, confidence, weighted.small_sample)
        cautions.check_shares(reading.name, found.estimates, reading.is_share)
        if not (weighted.has_variance or (found.own > 0).any()):
            return findings._replace(low=findings.estimate, high=findings.estimate)
        cautions.check_intervals(reading.name, findings, self._is_lopsided)
        cautions.check_skew(reading.name, found, self.compared)
        if cautions.checks_widths:
            self._check_widths(found, findings, inference)
        return findings

    @property
    def _is_lopsided(self) -> bool:
        support = self.statistic.support
        return support is not None and support.may_be_skewed

    def _check_widths(self, found: Variances, plain: Findings, inference: Inference) -> None:
        """Note how much `small_sample` would widen the intervals, if that is much.

        Large samples pass on their sizes alone. Leverage is worked out only where it may matter.
        """
        weighted = self.weighted
        reading = self.reading
        confidence, cautions = inference
        fewest = found.freedom[found.freedom > 0].min(initial=np.inf)
        cases = np.minimum(found.estimates, 1 - found.estimates) * found.ess
        has_leverage = (
            reading.is_suspect or weighted.parameters * RECORDS_PER_PARAMETER > weighted.ess
        )
        may_be_skewed = self._is_lopsided and weighted.is_small
        has_few_cases = np.any(reading.is_share & (cases < FEW_CASES)) or (
            reading.counts and np.any(reading.counts.cases(found) < FEW_CASES)
        )
        if not (has_leverage or may_be_skewed or has_few_cases or fewest < _LARGE_DOMAIN):
            return
        worst = self._shortfall(plain, self._read(found, confidence, True), cautions)
        is_new = may_be_skewed or fewest < _FEWER * cautions.passed
        if is_new and not weighted.scheme and (has_leverage or not worst):
            tried = self.probe() if self.probe else self
            with collected_warnings():
                if self.probe:
                    plain = tried._read(tried._found(tried.weighted), confidence, False)
                corrected = tried._found(tried.weighted.corrected)
            if self.compared:  # which the correction would not widen for skew
                cautions.check_skew(reading.name, corrected, self.compared)
            wider = tried._read(corrected, confidence, True)
            worst = tried._shortfall(plain, wider, cautions) or worst
            cautions.passed = cautions.passed if worst else min(fewest, cautions.passed)
        if worst:
            cautions.note_shortfall(worst)

    def _shortfall(self, plain: Findings, wider: Findings, cautions: Cautions) -> Shortfall | None:
        support = self.statistic.support
        is_book = cautions.least_base is not None
        columns = support.domain if is_book and isinstance(support, DomainSupport) else None
        return shortfall(plain, wider, self.reading.name, self.labels, columns, cautions.least_base)
