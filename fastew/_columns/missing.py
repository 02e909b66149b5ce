"""The texts that stand for a missing value."""

from collections.abc import Mapping
from functools import cache
from string import ascii_lowercase

import pyarrow as pa
import pyarrow.compute as pc

from fastew._base.errors import listing, pluralise, warn

ERROR_CELLS = frozenset(
    {
        "#n/a",
        "#null!",
        "#div/0!",
        "#value!",
        "#ref!",
        "#name?",
        "#num!",
        "#spill!",
        "#calc!",
        "#error!",
    }
)
TAGGED = frozenset(f".{letter}" for letter in ascii_lowercase + "_")  # Stata's and SAS's
# What programs write. These are missing in a file of any format.
MISSING_MARKS = ERROR_CELLS | TAGGED | {"", "."}
# People also write these, but they may be real answers: they are levels if the targets have them.
MISSING_WORDS = MISSING_MARKS | {"na", "n/a", "<na>", "nan", "none", "null"}


def is_missing_word(label: object) -> bool:
    return isinstance(label, str) and label.strip().casefold() in MISSING_WORDS


def is_among(texts: pa.Array, words: frozenset[str]) -> pa.Array:
    """Which texts are one of the lower-case words, whatever their case and padding."""
    return pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(texts)), _as_array(words))


@cache
def _as_array(words: frozenset[str]) -> pa.Array:
    return pa.array(sorted(words))


def warn_of_errors(column: str, counts: Mapping[str, int]) -> None:
    """`counts` has the number of cells with each of a spreadsheet's error values."""
    if total := sum(counts.values()):
        warn(
            f"Column {column!r} has {pluralise(total, 'error cell')} ({listing(counts)}), read as "
            "missing. Check the formulas that made it."
        )
