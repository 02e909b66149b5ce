"""The figures of the tables: estimates, bases and intervals, in the rows of one frame."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, get_args

import numpy as np
import pandas as pd

from fastew._base.arguments import as_names, check_choice
from fastew._base.errors import InputError, collected_warnings, warn
from fastew._base.typing import Adjustment, Array, Questions
from fastew._statistics.inference import Inference, Request, inferring
from fastew._statistics.intervals import DEFAULT_WILSON, critical_value
from fastew._statistics.quantiles import quantiles
from fastew._tables.layout import TOTAL
from fastew._tables.letters import Comparisons, letter_of, significant
from fastew._tables.lines import Lines, lines_of, tidy
from fastew._tables.method import method_statement
from fastew._tables.questions import Question, Questionnaire
from fastew._tables.tables import Tables
from fastew._variance.file_replicates import ReplicateColumns
from fastew._variance.variances import Pairs
from fastew._variance.weighted_design import WeightedDesign

_MOST_COLUMNS = 60
_EXPECTED = ("which are in no domain", "fastew read")


def tabulate(
    weighted: WeightedDesign,
    questions: Questions,
    banner: Sequence[str],
    confidence: float,
    min_base: float,
    adjust: Adjustment | None,
) -> Tables:
    """The frame of every question under the total and each banner variable."""
    check_choice("adjust", adjust, (None, *get_args(Adjustment)))
    critical_value(confidence)
    if not isinstance(min_base, Real) or not min_base >= 0:
        raise InputError(f"min_base must be a number, 0 or more, not {min_base!r}.")
    source, questionnaire = weighted.chain.source, Questionnaire(weighted.chain.source)
    replicates = weighted.scheme.names if isinstance(weighted.scheme, ReplicateColumns) else []
    unasked = [*banner, *weighted.design.columns, *replicates, *as_names(source.weights, "weights")]
    with collected_warnings() as raised, inferring(weighted, confidence, many=True) as inference:
        columns = _columns(weighted, banner)
        figures = _Figures(inference, weighted, columns, confidence, min_base, adjust)
        parts = [
            part
            for q in questionnaire.questions(questions, unasked)
            for part in figures.of(q, banner)
        ]
    for message in raised:
        if not any(words in message for words in _EXPECTED):
            warn(message)
    frame = pd.DataFrame(
        {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    )
    frame = frame.sort_values("place", kind="stable").drop(columns="place").reset_index(drop=True)
    headings = {name: questionnaire.wording(name) for name in banner}
    return Tables(
        frame,
        columns,
        headings,
        [*method_statement(weighted), _legend(confidence, min_base, adjust, bool(banner))],
        weighted.chain.inputs,
    )


def _columns(weighted: WeightedDesign, banner: Sequence[str]) -> dict[tuple[str, Any], str]:
    """The letter of each banner variable's level."""
    found = []
    for name in banner:
        labels = tidy(weighted.cells_by([name]), name).labels.tolist()
        if len(labels) > _MOST_COLUMNS:
            raise InputError(
                f"The banner variable {name!r} has {len(labels):,} levels, over the limit of "
                f"{_MOST_COLUMNS}. Band it with recode."
            )
        found += [(name, label) for label in labels]
    return {(TOTAL, TOTAL): "", **{column: letter_of(at) for at, column in enumerate(found)}}


def _legend(confidence: float, min_base: float, adjust: Adjustment | None, has_banner: bool) -> str:
    adjusted = (
        f", with {adjust.capitalize()}'s adjustment"
        if adjust
        else ", with no adjustment for the number of comparisons"
    )
    letters = (
        " A letter marks a figure that is higher than the one in that column, at the "
        f"{100 * confidence:g}% level{adjusted}. The tests allow for the design and the weighting."
    )
    return (
        "Percentages are of those who answered. An asterisk marks an effective base below "
        f"{min_base:g}, which is too small to rely on or to test.{letters if has_banner else ''}"
    )


@dataclass
class _Figures:
    """Works out each question's rows of the frame. `place` says where a row belongs."""

    inference: Inference
    weighted: WeightedDesign
    columns: dict[tuple[str, Any], str]
    confidence: float
    min_base: float
    adjust: Adjustment | None
    lines_so_far: int = 0

    def of(self, question: Question, banner: Sequence[str]) -> Iterator[dict[str, Array]]:
        weighted, start = self.weighted, self.lines_so_far
        has_median = (
            question.kind == "number"
            and weighted.records
            and weighted.chain.last.factors.min() >= 0
        )
        for by in [(), *((name,) for name in banner)]:
            self.lines_so_far = start
            for lines in lines_of(weighted, question, by):
                domain = lines.ratios.domain
                domains = _domains(by, lines.ratios.domains.columns(domain), len(domain))
                figures = self._estimates(lines, domains)
                yield self._rows(question, lines.kind, lines.labels, domains, figures)
            if has_median:
                yield self._median(question, by)

    def _median(self, question: Question, by: Sequence[str]) -> dict[str, Array]:
        median = quantiles(self.weighted, question.name, 0.5, by, self.confidence)
        domains = _domains(by, {name: median.iloc[:, 0].to_numpy() for name in by}, len(median))
        names = ("estimate", "se", "ci_low", "ci_high", "n", "ess")
        figures = {name: median[name].to_numpy() for name in names}
        figures["letters"] = np.full(len(median), "", object)
        return self._rows(question, "median", ["Median"], domains, figures)

    def _rows(
        self,
        question: Question,
        kind: str,
        labels: Sequence[Any],
        domains: list[tuple[str, Any]],
        figures: dict[str, Array],
    ) -> dict[str, Array]:
        places = {column: at for at, column in enumerate(self.columns)}
        column = np.array([places.get(domain, -1) for domain in domains])
        line = np.arange(len(domains)) % len(labels)
        found = {
            "question": np.full(len(line), question.name, object),
            "level": np.fromiter(labels, object, len(labels))[line],
            "banner": np.array([name for name, _ in domains], object),
            "column": np.fromiter((label for _, label in domains), object, len(line)),
            **figures,
            "small_base": figures["ess"] < self.min_base - 1e-9,
            "kind": np.full(len(line), kind, object),
            "wording": np.full(len(line), question.wording, object),
            "place": (self.lines_so_far + line) * len(places) + column,
        }
        self.lines_so_far += len(labels)
        return {name: values[column >= 0] for name, values in found.items()}

    def _estimates(self, lines: Lines, domains: list[tuple[str, Any]]) -> dict[str, Array]:
        ratios, width = lines.ratios, len(lines.labels)
        ess = ratios.sample.ess
        pairs = Comparisons.among(np.flatnonzero(ess >= self.min_base - 1e-9), width)
        simple = (
            ratios.simple_variances()
            * (ratios.sample.sums.weights / np.maximum(ess, 1))[ratios.domain]
        )
        request = Request(ratios.name, lines.kind != "mean", DEFAULT_WILSON)
        found, p_values = self.inference.comparisons(
            ratios.statistic, request, Pairs(pairs.left.ravel(), pairs.right.ravel()), simple
        )
        letters = pairs.letters(
            found.estimate,
            significant(p_values.reshape(pairs.left.shape), 1 - self.confidence, self.adjust),
            [self.columns.get(domain, "") for domain in domains],
            " " if len(self.columns) > 27 else "",  # past Z, a column has two letters
        )
        return {**found.columns, "letters": letters}


def _domains(by: Sequence[str], labels: dict[str, Array], count: int) -> list[tuple[str, Any]]:
    """The banner variable and the level of each estimate."""
    return [(by[0], label) for label in labels[by[0]].tolist()] if by else [(TOTAL, TOTAL)] * count
