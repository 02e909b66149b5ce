"""Do some work in each imputed copy, and say what goes wrong only once."""

import re
from collections.abc import Callable, Iterable
from functools import partial
from typing import TypeVar

from fastew._base.errors import FastewError, InputError, collected_warnings, warn
from fastew._inference.weighted_design import WeightedDesign

_Copy = TypeVar("_Copy")
_Result = TypeVar("_Result")
_NUMBER = re.compile(r"\b\d[\d,.]*( \w+)?")  # with the noun that it counts


def in_turn(works: Iterable[Callable[[], _Result]]) -> list[_Result]:
    """Each copy's result. A warning that differs from an earlier copy's only in numbers is lost."""
    found = []
    messages: list[str] = []
    for number, work in enumerate(works, 1):
        try:
            with collected_warnings() as raised:
                found.append(work())
        except FastewError as error:
            if number == 1:
                raise
            raise type(error)(f"In imputed copy {number}: {error}") from None
        known = {_NUMBER.sub("", message) for message in messages}
        messages += [each for each in raised if _NUMBER.sub("", each) not in known]
    for message in messages:
        warn(message)
    return found


def in_each(copies: Iterable[_Copy], work: Callable[[_Copy], _Result]) -> list[_Result]:
    """The same, for one piece of work. A sample with no imputations is its only copy."""
    works = [partial(work, copy) for copy in copies]
    return in_turn(works) if works[1:] else [works[0]()]


def where_needed(
    weighted: WeightedDesign, work: Callable[[WeightedDesign], _Result]
) -> list[_Result]:
    """The first copy's result, and the others' too if it read anything that is imputed."""
    if not weighted.others:
        return [work(weighted)]
    source = weighted.chain.source
    reads = source.imputed_reads

    def works() -> Iterable[Callable[[], _Result]]:
        yield partial(work, weighted)
        if weighted.varies or source.imputed_reads > reads:
            yield from (partial(work, copy) for copy in weighted.others)

    return in_turn(works())


def without_pooling(
    weighted: WeightedDesign, what: str, work: Callable[[WeightedDesign], _Result]
) -> _Result:
    """The result, unless it would differ from copy to copy."""
    source = weighted.chain.source
    reads = source.imputed_reads
    found = work(weighted)
    if weighted.varies or source.imputed_reads > reads:
        raise not_pooled(what)
    return found


def not_pooled(what: str) -> InputError:
    return InputError(
        f"{what} would differ between the imputed copies, and cannot be pooled. Make a Survey of "
        "one copy, without imputations=."
    )
