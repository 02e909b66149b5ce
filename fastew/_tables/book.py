"""A book of tables: every question under the total and each banner variable, in one frame."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd

from fastew._base.arguments import as_names, check_choice
from fastew._base.errors import InputError, warn
from fastew._base.typing import Adjustment, Array, Extra, Questions, Selector
from fastew._design.replicate_columns import ReplicateColumns
from fastew._inference.copies import where_needed
from fastew._inference.pooling import require_alike, unlike_copies
from fastew._inference.results import Labels, inferring
from fastew._inference.weighted_design import WeightedDesign
from fastew._questions.column import Column, SurveyColumns
from fastew._questions.question import Conditions, Grid, Number, Question, Ticks
from fastew._questions.questionnaire import Questionnaire
from fastew._questions.words import lateness
from fastew._tables.banner import Banner, Heading, banner_headings
from fastew._tables.extras import with_extras
from fastew._tables.figures import Asked, Copy, Figures, Tabulator, least_base, unlike_answers
from fastew._tables.lines import lines_of, no_answer
from fastew._tables.method import method_statement
from fastew._tables.tables import Tables

_FIGURES = ("estimate", "se", "ci_low", "ci_high", "n", "ess", "letters")


@dataclass(frozen=True)
class BookOptions:
    """The arguments of `Survey.tables` besides the questions."""

    banner: Any = ()
    confidence: float = 0.95
    min_base: float = 30
    adjust: Adjustment | None = None
    missing: Selector = None
    show: Sequence[str] = ()
    title: str | None = None

    def __post_init__(self) -> None:
        check_choice("adjust", self.adjust, (None, *get_args(Adjustment)))
        for extra in self.show:
            check_choice("Each item of show", extra, get_args(Extra))
        if not isinstance(self.min_base, Real) or not self.min_base >= 0:
            raise InputError(f"min_base must be a number, 0 or more, not {self.min_base!r}.")


class _Table(NamedTuple):
    name: str
    title: str
    notes: Sequence[str]
    figures: Figures


def questionnaire_of(
    weighted: WeightedDesign, questions: Questions, missing: Selector
) -> Questionnaire:
    return Questionnaire.of(_columns(weighted), questions, missing, _design_columns(weighted))


def _columns(weighted: WeightedDesign) -> SurveyColumns:
    return SurveyColumns(weighted.chain.source, weighted.chain.target_levels)


def _design_columns(weighted: WeightedDesign) -> list[str]:
    replicates = weighted.scheme.names if isinstance(weighted.scheme, ReplicateColumns) else []
    weights = as_names(weighted.chain.source.weights, "weights")
    return [*weighted.design.columns, *replicates, *weights]


class _Book(NamedTuple):
    """What is to be tabulated in one imputed copy. Each of the `items` comes with its base."""

    copy: Copy
    columns: SurveyColumns
    headings: Mapping[str, Heading]
    asked: Questionnaire
    items: Sequence[tuple[Question, Conditions]]

    @classmethod
    def of(cls, questions: Questions, options: BookOptions, weighted: WeightedDesign) -> "_Book":
        columns = _columns(weighted)
        headings = banner_headings(options.banner, columns)
        banner = Banner(weighted, {name: each.columns for name, each in headings.items()})
        unasked = [column.name for each in headings.values() for column in each.columns]
        asked = Questionnaire.of(
            columns, questions, options.missing, [*unasked, *_design_columns(weighted)]
        )
        items = [(x, each.conditions) for each in asked.questions for x in _items(each)]
        return cls(Copy(weighted, banner), columns, headings, asked, items)

    def is_imputed(self, at: int) -> bool:
        """Whether the table of one item needs pooling."""
        question, base = self.items[at]
        used = [*_own_columns(question), *(column for column, _ in base)]
        used += [column for each in self.headings.values() for column in each.columns]
        names = [question.name, *(column.name for column in used)]
        return self.copy.weighted.varies or self.columns.source.is_imputed(names)


def tabulate(weighted: WeightedDesign, questions: Questions, options: BookOptions) -> Tables:
    """The frame of every question under the total and each banner variable."""
    books = where_needed(weighted, partial(_Book.of, questions, options))
    copy, _, headings, asked, items = first = books[0]
    banner = copy.banner
    require_alike([Labels({"column": list(map(str, x.copy.banner.letters))}) for x in books])
    if len({tuple(item.name for item, _ in each.items) for each in books}) > 1:
        raise unlike_copies("they have different questions")
    least = least_base(options.min_base)
    with inferring(weighted, options.confidence, many=True, least_base=least) as inference:
        tabulator = Tabulator(weighted, inference, banner, options.min_base, options.adjust)
        with_no_answer = "no_answer" in options.show
        parts = {
            item: _parts(books if first.is_imputed(at) else [first], at, tabulator, with_no_answer)
            for at, (item, _) in enumerate(items)
        }
        tabulator.finish()
    figures = {item: Figures.joined(each) for item, each in parts.items()}
    tables = [table for question in asked.questions for table in _tables_of(question, figures)]
    if options.show:
        is_weighted = bool(weighted.chain.steps or weighted.chain.source.weights)
        extended = partial(with_extras, show=options.show, banner=banner, is_weighted=is_weighted)
        tables = [table._replace(figures=extended(table.figures)) for table in tables]
    sizes = [len(table.figures.kinds) * banner.width for table in tables]
    starts = np.cumsum([0, *sizes[:-1]]).tolist()
    return Tables(
        _frame(tables, list(banner.letters), options.min_base),
        banner.letters,
        {name: each.wording for name, each in headings.items()},
        [*method_statement(weighted), _legend(options, bool(headings)), *asked.notes],
        weighted.chain.inputs,
        title=options.title,
        remarks={start: table.notes for start, table in zip(starts, tables, strict=True)},
    )


def _items(question: Question) -> Iterable[Question]:
    return question.content.items.values() if isinstance(question.content, Grid) else [question]


def _tables_of(question: Question, figures: Mapping[Question, Figures]) -> Iterator[_Table]:
    """One table, or for a grid one for each item and then their summary."""
    content, notes = question.content, question.description.notes
    is_sorted = bool(question.description.keys.get("sort"))
    if not isinstance(content, Grid):
        own = figures[question]
        yield _Table(question.name, question.title, notes, _sorted(own) if is_sorted else own)
        return
    items = {
        label: _Table(x.name, x.title, notes, figures[x]) for label, x in content.items.items()
    }
    if is_sorted:
        items = dict(sorted(items.items(), key=lambda item: -_headline_total(item[1].figures)))
    yield from items.values()
    notes = [*notes, "The bases are the smallest among the items."]
    yield _Table(question.name, f"{question.title} - Summary", notes, _summary(items))


def _own_columns(question: Question) -> Sequence[Column]:
    content = question.content
    assert not isinstance(content, Grid)
    return content.columns if isinstance(content, Ticks) else list(filter(None, [content.column]))


def _parts(
    books: Sequence[_Book], at: int, tabulator: Tabulator, with_no_answer: bool
) -> list[Figures]:
    """Those of one item, pooled over the copies whose `books` are given."""
    name = books[0].items[at][0].name
    numbers = []
    answers = []
    blanks = []
    for book in books:
        question, base = book.items[at]
        content = question.content
        assert not isinstance(content, Grid)
        own = _own_columns(question)
        of_base = [column for column, _ in base]
        if isinstance(content, Number) and content.values is None:
            kept = [(column, np.ones(len(column.answers.labels), bool)) for column in own]
            numbers.append((book.copy, [*base, *kept]))
        else:
            answers.append(Asked(book.copy, [*own, *of_base], partial(lines_of, content, base)))
        if with_no_answer:
            own = own or [book.columns[name]]
            blanks.append(Asked(book.copy, [*own, *of_base], partial(no_answer, own, base)))
    if numbers and answers:
        raise unlike_answers(name)
    parts = tabulator.of_number(name, numbers) if numbers else tabulator.of_answers(name, answers)
    if blanks:
        parts += tabulator.of_answers(name, blanks)
    if parts[0].values and not parts[0].values["n"][0, 0]:
        warn(f"No weighted row is in the base of {name!r}, so its table is empty.")
    return parts


def _sorted(figures: Figures) -> Figures:
    """The largest share of the total first, and "Other" and the like last."""
    shares, totals = figures.kinds.count("share"), np.nan_to_num(figures.values["estimate"][0])
    order = sorted(range(shares), key=lambda at: (lateness(figures.labels[at]), -totals[at]))
    return figures.take([*order, *range(shares, len(figures.kinds))])


def _headline(figures: Figures) -> int:
    """The line that stands for an item of a grid: its first net, or else its first answer."""
    return figures.kinds.index("net") if "net" in figures.kinds else 0


def _headline_total(figures: Figures) -> float:
    return float(np.nan_to_num(figures.values["estimate"][0, _headline(figures)]))


def _summary(items: dict[Any, _Table]) -> Figures:
    """Each item's headline, and then each one's mean."""
    first = next(iter(items.values())).figures
    lines = [_headline(first), *(at for at, kind in enumerate(first.kinds) if kind == "mean")]
    return Figures.joined(
        [
            Figures(
                [first.kinds[at]], [f"{label}: {first.labels[at]}"], x.figures.take([at]).values
            )
            for at in lines
            for label, x in items.items()
        ]
    )


def _frame(
    tables: Sequence[_Table], columns: Sequence[tuple[str, Any]], min_base: float
) -> pd.DataFrame:
    """A row for each line and column."""
    lines = [
        (table.name, label, kind, table.title)
        for table in tables
        for label, kind in zip(table.figures.labels, table.figures.kinds, strict=True)
    ]
    line, place = np.divmod(np.arange(len(lines) * len(columns)), len(columns))
    question, level, kind, wording = (_taken(each, line) for each in zip(*lines, strict=True))
    banner, column = (_taken(each, place) for each in zip(*columns, strict=True))
    values = {
        name: np.concatenate([table.figures.values[name].T for table in tables]).ravel()
        for name in _FIGURES
    }
    return pd.DataFrame(
        {"question": question, "level": level, "banner": banner, "column": column}
        | values
        | {"small_base": values["ess"] < least_base(min_base), "kind": kind, "wording": wording},
        copy=False,
    )


def _taken(items: Sequence[Any], places: Array) -> Any:
    """pandas works out the type from the few items, and not from all their repeats."""
    return pd.Series(np.fromiter(items, object, len(items))).array.take(places)


def _legend(options: BookOptions, has_banner: bool) -> str:
    adjusted = (
        f", with {options.adjust.capitalize()}'s adjustment"
        if options.adjust
        else ", with no adjustment for the number of comparisons"
    )
    letters = (
        " A letter marks a figure that is higher than the one in that column, at the "
        f"{100 * options.confidence:g}% level{adjusted}. The tests allow for the design and the "
        "weighting."
    )
    return (
        "Percentages are of those who answered. An asterisk marks an effective base below "
        f"{options.min_base:g}, which is too small to rely on or to test.{letters * has_banner}"
    )
