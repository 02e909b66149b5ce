"""A book of tables: every question under the total and each banner variable, in one frame."""

from collections.abc import Sequence
from functools import partial
from numbers import Real
from typing import Any, get_args

import numpy as np
import pandas as pd

from fastew._base.arguments import as_names, check_choice
from fastew._base.errors import InputError
from fastew._base.typing import Adjustment, Array, Questions
from fastew._questions.column import Column
from fastew._questions.questionnaire import Question, Questionnaire
from fastew._statistics.inference import inferring
from fastew._tables.banner import Banner
from fastew._tables.figures import Figures, Tabulator
from fastew._tables.lines import lines_of
from fastew._tables.method import method_statement
from fastew._tables.tables import Tables
from fastew._variance.file_replicates import ReplicateColumns
from fastew._variance.weighted_design import WeightedDesign

_FIGURES = ("estimate", "se", "ci_low", "ci_high", "n", "ess", "letters")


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
    if not isinstance(min_base, Real) or not min_base >= 0:
        raise InputError(f"min_base must be a number, 0 or more, not {min_base!r}.")
    source, questionnaire = weighted.chain.source, Questionnaire(weighted.chain.source)
    replicates = weighted.scheme.names if isinstance(weighted.scheme, ReplicateColumns) else []
    unasked = [*banner, *weighted.design.columns, *replicates, *as_names(source.weights, "weights")]

    def read(name: str) -> Column:
        return Column.read(source, name, weighted.chain.target_levels.get(name))

    with inferring(weighted, confidence, many=True) as inference:
        columns = Banner(weighted, {name: [read(name)] for name in banner})
        tabulator, parts = Tabulator(inference, columns, min_base, adjust), []
        for question in questionnaire.questions(questions, unasked):
            if question.kind == "number":
                found = tabulator.of_number(question.name, ())
            else:
                own = list(map(read, question.columns))
                found = tabulator.of_answers(question.name, own, partial(lines_of, question, own))
            parts += [(question, figures) for figures in found]
    return Tables(
        _frame(parts, list(columns.letters), min_base),
        columns.letters,
        {name: questionnaire.wording(name) for name in banner},
        [*method_statement(weighted), _legend(confidence, min_base, adjust, bool(banner))],
        weighted.chain.inputs,
    )


def _frame(
    parts: Sequence[tuple[Question, Figures]], columns: Sequence[tuple[str, Any]], min_base: float
) -> pd.DataFrame:
    """A row for each line and column."""
    lines = [
        (question.name, label, kind, question.wording)
        for question, figures in parts
        for label, kind in zip(figures.labels, figures.kinds, strict=True)
    ]
    question, level, kind, wording = (
        _objects(each).repeat(len(columns)) for each in zip(*lines, strict=True)
    )
    banner, column = (np.tile(_objects(each), len(lines)) for each in zip(*columns, strict=True))
    values = {
        name: np.hstack([figures.values[name] for _, figures in parts]).T.ravel()
        for name in _FIGURES
    }
    return pd.DataFrame(
        {"question": question, "level": level, "banner": banner, "column": column}
        | values
        | {"small_base": values["ess"] < min_base - 1e-9, "kind": kind, "wording": wording}
    )


def _objects(items: Sequence[Any]) -> Array:
    return np.fromiter(items, object, len(items))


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
