"""Questions with one answer a person: single choices, scales, dates and NPS."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from fastew._base.errors import InputError, listing, quoted
from fastew._base.typing import Floats, Mask
from fastew._questions import words
from fastew._questions.answers import Answers, as_number, tidy_number
from fastew._questions.column import Column
from fastew._questions.question import Choice, Description, in_words

LONGEST_SCALE = 11  # as 0 to 10
_SHORTEST_SCALE = 4  # which has a top two and a bottom two
_LARGEST_POINT = 999  # past which a few numbers are years or ids
_MOST_UNCHOSEN = 30  # declared answers, past which those that nobody chose are not printed
_NPS_NETS = {"Promoters (9-10)": (9, 10), "Passives (7-8)": (7, 8), "Detractors (0-6)": (0, 6)}

Scores = dict[Any, float]  # by the stored label of an answer


def read_choice(
    description: Description, column: Column, answers: Answers, measure: str | None
) -> Choice:
    """`answers` are the column's, with any that others declare. `measure` is the file's."""
    given, kind = description.given, description.keys.get("kind")
    answers = _as_declared(description, answers)
    is_gap = answers.is_no_opinion | answers.is_stray
    kept = answers.only(~description.missing(answers, is_gap if kind == "nps" else None))
    if "scores" in given:
        scores = _given_scores(answers, given["scores"])
        if scores and (others := _unscored(kept, scores)).items:
            description.notes.append(f"The mean leaves out {in_words(others)}.")
    elif kind in (None, "scale", "nps"):
        kept, scores = _worked_out_scores(description, kept, measure)
    else:
        scores = {}
    if kind is None:
        description.settle_kind("scale" if scores else "single", answers.name)
    kept = _printed(kept, scores, given.get("order", ()))
    if not kept.items:
        raise InputError(
            f"{answers.name!r} has 0 different answers, so it has no table. Leave it out."
        )
    points = np.array([scores.get(answer.stored, np.nan) for answer in kept], float)
    if scores and np.isnan(points).all():
        raise InputError(f"Every scored answer of {answers.name!r} is missing. Check both keys.")
    _record(description, kept, points)
    nets, column = description.nets(answers, kept), column.arranged(kept)
    if kind == "nps":
        return _nps(column, kept, points, nets)
    if len(kept) == 1 and kept.items[0].rows < column.cells.rows.sum():
        description.suggest('If a blank means no, add show = ["no_answer"] to count the blanks.')
    if not scores:
        return Choice(column, kept, nets)
    is_plain = all(scores.get(answer.stored, answer.label) == answer.label for answer in kept)
    ends = "" if is_plain else f" ({np.nanmin(points):g} to {np.nanmax(points):g})"
    return Choice(column, kept, nets or _top_and_bottom(kept, points), points, f"Mean{ends}")


def _as_declared(description: Description, answers: Answers) -> Answers:
    """Under the user's labels and in the user's order, with any that those keys add."""
    given, missing = description.given, description.missing_items
    if given.get("labels"):
        answers = answers.relabelled(given["labels"])
    if "order" in given:
        answers = answers.in_order(given["order"], missing)
    if scored := list(given.get("scores", ())):
        codes = [key for key in scored if not np.isnan(as_number(key))]
        answers = answers.including(codes, "scores", [*missing, *scored])
        answers.selected(scored, "scores")
        if not answers.is_ordered and np.isnan(answers.numbers).all():
            is_named = np.array([*map(answers.taken_by, scored), np.ones(len(answers), bool)])
            answers = replace(answers.sorted_by(is_named.argmax(axis=0).item), is_ordered=True)
    return answers.in_reading_order()


def _given_scores(answers: Answers, given: Mapping[Any, Any]) -> Scores:
    found: Scores = {}
    for key, score in given.items():
        if not isinstance(score, Real) or isinstance(score, bool) or not np.isfinite(float(score)):
            raise InputError(f"In {answers.name!r}, the score of {key!r} is no number: {score!r}.")
        for answer in answers.only(answers.taken_by(key)):
            if found.setdefault(answer.stored, float(score)) != score:
                raise InputError(f"In {answers.name!r}, {answer.label!r} has two scores. Keep one.")
    return found


def _worked_out_scores(
    description: Description, answers: Answers, measure: str | None
) -> tuple[Answers, Scores]:
    """The scores that the file declares or that are sure, and the answers with any absent point."""
    is_scale = "kind" in description.keys
    views = answers.only(~answers.is_no_opinion & ~answers.is_stray)
    numbers = _numbers(views, measure, is_scale=is_scale)
    points: Sequence[float] | None = words.scale_points(views.labels) or numbers
    if points is None and is_scale:
        points = _by_position(views)
    if points is None:
        if len(views) >= _SHORTEST_SCALE - 1 and words.ranks_of(views.labels):
            description.suggest("For a mean and top and bottom nets, give this question scores.")
        return answers, {}
    scores = {answer.stored: float(at) for answer, at in zip(views, points, strict=True)}
    if points is numbers and numbers:
        absent = _absent_points(views, numbers)
        answers, scores = answers.with_unchosen(absent), scores | {at: at for at in absent}
    _say_what_was_scored(description, answers, scores)
    return answers, scores


def _numbers(views: Answers, measure: str | None, *, is_scale: bool) -> list[float] | None:
    """The answers' own numbers, if those are points. `is_scale` is the user's word for that."""
    written = list(map(words.point_in, views.labels))
    bare = sum(not np.isnan(as_number(label)) for label in views.labels)
    if None not in written and len(set(written)) == len(written) and (bare > 1 or is_scale):
        found = np.array(written, float)
    elif not np.isnan(views.numbers).any() and (bare > 1 or is_scale or measure == "ordinal"):
        found = views.numbers
    else:
        return None
    is_likely = (
        _SHORTEST_SCALE <= len(found) <= LONGEST_SCALE
        and measure != "nominal"
        and (measure == "ordinal" or np.ptp(found) < LONGEST_SCALE)
        and np.abs(found).max() <= _LARGEST_POINT
    )
    return found.tolist() if len(found) and (is_scale or is_likely) else None


def _by_position(views: Answers) -> list[int]:
    """For a scale whose points are known only by their order."""
    ranks = words.ranks_of(views.labels)
    if ranks:
        return [sorted(set(ranks)).index(rank) + 1 for rank in ranks]
    if not views.is_ordered or not views.items:
        raise InputError(
            f"{views.name!r} is to be a scale, but its answers have no known order: "
            f"{quoted(views.labels, 30)}. Give it scores, or an order from the lowest."
        )
    return list(range(1, len(views) + 1))


def _absent_points(views: Answers, points: list[float]) -> list[int]:
    """The whole numbers inside a scale from 0 or 1 that nobody chose."""
    is_coded = points == views.numbers.tolist() and all(at.is_integer() for at in points)
    if not is_coded or min(points) not in (0, 1) or max(points) >= LONGEST_SCALE:
        return []
    return [at for at in range(int(min(points)), int(max(points))) if at not in points]


def _is_scored(answers: Answers, scores: Scores) -> Mask:
    return np.array([answer.stored in scores for answer in answers], bool)


def _unscored(answers: Answers, scores: Scores) -> Answers:
    return answers.only(~_is_scored(answers, scores) & answers.is_chosen)


def _say_what_was_scored(description: Description, answers: Answers, scores: Scores) -> None:
    scored, others = answers.only(_is_scored(answers, scores)), _unscored(answers, scores)
    pairs = [f"{answer.label} = {scores[answer.stored]:g}" for answer in scored]
    if [scores[answer.stored] for answer in scored] != list(map(words.point_in, scored.labels)):
        description.assume(f"the scores are {listing(pairs, LONGEST_SCALE)}.")
    elif "kind" not in description.keys:
        description.assume("the numbers are the points of a scale.")
    if others.items:
        description.assume(f"the mean leaves out {in_words(others)}.")
    if (strays := others.only(~others.is_no_opinion)).items:
        description.doubts.append(
            f"{in_words(strays)} was taken for no answer, and left out of the mean. Give missing "
            "to take it out of the base too, or scores to count it."
        )


def _printed(answers: Answers, scores: Scores, order: Sequence[Any]) -> Answers:
    """Nobody needs an empty row for "Refused", or for each country of the world."""
    is_wanted = ~answers.is_no_opinion & ~answers.is_stray & (len(answers) <= _MOST_UNCHOSEN)
    is_named = _is_scored(answers, scores) | answers.any_of(order)
    return answers.only(answers.is_chosen | is_named | is_wanted)


def _record(description: Description, answers: Answers, points: Floats) -> None:
    keys, labels = description.keys, answers.labels
    keys["order"] = [x if isinstance(x, str | int | float) else str(x) for x in labels]
    if named := {answer.code: answer.label for answer in answers if answer.code != answer.label}:
        keys.setdefault("labels", named)
    if not np.isnan(points).all():
        pairs = zip(keys["order"], points.tolist(), strict=True)
        keys["scores"] = {label: tidy_number(score) for label, score in pairs if score == score}
        if "scores" in description.given and points.tolist() != list(map(words.point_in, labels)):
            scores = (f"{label} = {score}" for label, score in keys["scores"].items())
            description.notes.append(f"The scores are {listing(scores, LONGEST_SCALE)}.")


def _top_and_bottom(answers: Answers, points: Floats) -> dict[str, Mask]:
    distinct = np.unique(points[~np.isnan(points)])
    if len(distinct) < _SHORTEST_SCALE:
        return {}
    nets = {"Top 2": points >= distinct[-2], "Bottom 2": points <= distinct[1]}
    if any(isinstance(label, str) for label in answers.only(~np.isnan(points)).labels):
        return nets
    # Nothing says which end of some numbers is the good one, so the net names them.
    return {
        f"{name} ({' and '.join(f'{x:g}' for x in answers.only(inside).labels)})": inside
        for name, inside in nets.items()
    }


def _nps(column: Column, answers: Answers, points: Floats, nets: Mapping[str, Mask]) -> Choice:
    """The score is the promoters' share less the detractors', in points."""
    if (outside := ~np.isin(points, range(11))).any():
        raise InputError(
            f"NPS needs answers from 0 to 10, and {answers.name!r} also has "
            f"{quoted(answers.only(outside).labels)}. List them under missing, or give scores."
        )
    own = {name: (points >= low) & (points <= high) for name, (low, high) in _NPS_NETS.items()}
    worth = 100.0 * (points >= 9) - 100.0 * (points <= 6)
    return Choice(column, answers, {**own, **nets}, worth, "NPS")
