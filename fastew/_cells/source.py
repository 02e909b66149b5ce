"""What the rest of fastew may ask of a table of records, wherever those records are."""

import sys
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastew._base.errors import InputError, listing, pluralise, quoted, warn
from fastew._base.typing import Array, Floats, Mask
from fastew._cells.cells import EACH_RECORD, Cells, GroupingKey
from fastew._cells.computed import Calculation, Computed
from fastew._columns.categorical import CellVariable
from fastew._columns.codebook import Codebook
from fastew._columns.dialect import Dialect
from fastew._columns.labels import fuzzy_key, match, nearest
from fastew._columns.no_answers import codes_in_words, labelled_gaps

LARGEST = sys.float_info.max
HIDDEN = "\0"  # starts the name of a column that only fastew uses


class Extent(NamedTuple):
    """The range of a numeric column; NaN if it has no values."""

    low: float
    high: float
    has_missing: bool

    @property
    def has_one_sign(self) -> bool:
        return self.low >= 0 or self.high <= 0

    @property
    def centre(self) -> float:
        """What to subtract before squaring: the point of the range that is nearest to 0."""
        if np.isnan(self.low) or (self.low >= 0 and self.high <= 1):
            return 0.0
        return float(min(max(0.0, self.low), self.high))


class Derived(NamedTuple):
    """A column that is worked out from others: its value in each of their `cells`.

    One that is calculated record by record has no cells. Its `variable` has only its labels, or is
    None for a column of numbers.
    """

    cells: Cells | None
    variable: CellVariable | None
    is_numeric: bool
    has_levels: bool = False  # which the user listed

    @property
    def has_numbers(self) -> bool:
        """Also if it is a recode to labels such as "1", since the keys of a recipe are text."""
        if self.is_numeric or not (self.has_levels and self.cells and self.variable):
            return self.is_numeric
        return all(isinstance(fuzzy_key(label), Decimal) for label in self.variable.labels)

    def levels_at(self, name: str, positions: Array) -> CellVariable:
        assert self.variable
        found = CellVariable(name, positions, self.variable.labels, self.variable.value_codes)
        return found.select_levels(found.used())


class Source(ABC):
    """Records with base weights. `role` names the table in messages."""

    codebook = Codebook()
    holds_records = False  # whether arrays with an entry for each record are no burden to it
    # Of one imputed copy of a sample:
    is_stacked = False  # whether the others have rows of their own, so that any column may differ
    copy_columns: Sequence[Any] = ()  # the stored columns that hold the copies, or tell them apart

    def __init__(self, names: Sequence[Any], role: str, dialect: Dialect | None) -> None:
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            places = [at + 1 for at, name in enumerate(names) if name == repeated[0]]
            raise InputError(
                f"The {role} has a duplicate header: {quoted(repeated)} names more than one "
                f"column (columns {listing(places)}). Rename or remove all but one."
            )
        self.names = list(names)
        self._known = set(self.names)
        self.role = role
        self.dialect = dialect
        self.weights: str | None = None
        self.implied_weights: tuple[Cells, Floats] | None = None  # of each unit of the design
        self.derived: dict[str, Derived] = {}  # these hide any stored column of the same name
        self.eligible: str | None = None  # the derived column that says which rows count
        self.origin = ""  # the names of its files
        self.inputs: list[Path] = []  # those files and any lookup's, which no output may harm
        self.imputed: set[str] = set()  # the imputed variables, and all that is derived from them
        self.imputed_reads = 0  # grows as those are used, which shows what needs pooling
        self._blank_is_zero: set[str] = set()
        self._extents: dict[str, Extent] = {}

    @property
    def named_derived(self) -> list[str]:
        """The derived columns that the user knows of."""
        hidden = (HIDDEN, self.eligible or HIDDEN)
        return [name for name in self.derived if not str(name).startswith(hidden)]

    def has(self, column: str) -> bool:
        return column in self._known or bool(match([column], self.names, "a column name")[0] >= 0)

    def find(self, column: str) -> Any:
        """The column's name as the table spells it."""
        name = self._spelling(column)
        if name in self.imputed:
            self.imputed_reads += 1
        return name

    def is_imputed(self, columns: Iterable[Any]) -> bool:
        """Whether any of these may differ in another imputed copy. Some may name no column."""
        for column in columns if self.imputed else ():
            with suppress(InputError):
                if self._spelling(column) in self.imputed:
                    return True
        return self.is_stacked

    def _spelling(self, column: str) -> Any:
        if not isinstance(column, str | int):
            raise InputError(f"Name a column of the {self.role}; got a {type(column).__name__}.")
        if column in self._known:
            return column
        names = list(dict.fromkeys([*self.names, *self.named_derived]))
        if (at := match([column], names, "a column name")[0]) < 0:
            places = match(twins := [f"{column} (1)", f"{column} (2)"], names, "a column name")
            if (places >= 0).all():
                raise InputError(
                    f"The {self.role} has a duplicate header: {column!r} names more than one "
                    f"column (columns {listing(places + 1)}). Say which, as in {quoted(twins)}."
                )
            raise InputError(
                f"The {self.role} has no column {column!r}{nearest(column, names)}. "
                f"Its columns are {quoted(self.names, 20)}."
            )
        return names[at]

    def derive(self, name: str, column: Derived) -> None:
        """Add a column, which the output will not have."""
        if column.cells and self.is_imputed(key.column for key in column.cells.variables):
            self.imputed.add(name)
        self.derived[name] = column
        self._known.add(name)
        self._extents.pop(name, None)

    def calculate(self, name: str, calculation: Calculation, labels: Array | None) -> None:
        """Add a column of numbers, or else the column whose numbers are positions in `labels`."""
        reads = self.imputed_reads
        extent = self._calculate(name, calculation, labels)
        if self.imputed_reads > reads:
            self.imputed.add(name)
        variable = None if labels is None else CellVariable(name, np.zeros(0, np.int32), labels)
        is_text = labels is not None and labels.dtype == object
        Source.derive(self, name, Derived(None, variable, not is_text, is_text))
        if extent and not is_text:
            self._extents[name] = extent

    def forget(self, names: Iterable[str]) -> None:
        """Take away some derived columns, which nothing depends on."""
        for name in names:
            self.derived.pop(name, None)
            self._known.discard(name)
            self.imputed.discard(name)
            self._extents.pop(name, None)

    def release(self, names: Iterable[str]) -> None:  # noqa: B027
        """A hint that these are needed only by the columns that were derived from them."""

    def has_numbers(self, column: str) -> bool:
        """Whether the column can serve where only numbers make sense."""
        derived = self.derived.get(self.find(column))
        return derived.has_numbers if derived else self.is_numeric(column)

    def declared_levels(self, column: str) -> list[Any] | None:
        """The levels of a recode or an ordered category, in order, even any that no row has."""
        derived = self.derived.get(self.find(column))
        variable = derived.variable if derived and derived.has_levels else None
        return list(variable.labels.tolist()) if variable else None

    def load(self, columns: Iterable[str]) -> None:  # noqa: B027
        """A hint that these columns are about to be used, so that one pass can read them all."""

    def load_extents(self, columns: Sequence[str]) -> None:
        """The same hint, for columns whose ranges are about to be checked."""
        self.load(columns)

    def weight_by(self, column: str, what: str, *, may_be_negative: bool = False) -> None:
        """Take the base weights from a column, once they are known to be usable."""
        low, high, _ = self.extent(column)
        if may_be_negative and -LARGEST < low < 0 < high and not self._has_missing_code(column):
            self.require_range(column, -LARGEST, LARGEST, f"{what} must be finite numbers")
            count = self._outside(column, 0, np.inf, False)[0]
            warn(
                f"{column!r} is negative in {pluralise(count)}, as it can be after linear "
                "calibration. Those weights are used as they are."
            )
        else:
            self.require_range(column, 0, LARGEST, f"{what} must be finite numbers, 0 or more")
        if high == 0:
            raise InputError(f"The {what} in {column!r} are all 0. Check the column's name.")
        self.weights = column

    def _has_missing_code(self, column: str) -> bool:
        """Whether its least value, such as -9, is whole while its others are not, or is alone."""
        low, high, _ = self.extent(column)
        if low % 1:
            return False
        negative, least = (self._outside(column, at, np.inf, False)[0] for at in (0, low + 0.5))
        return bool(high % 1) or negative == least

    def read_blanks_as_zero(self, column: str) -> int:
        """From now on, in this column of weights. Returns their number."""
        if not (extent := self.extent(column)).has_missing:
            return 0
        count = self._outside(column, -np.inf, np.inf, True)[0]
        self._blank_is_zero.add(column)
        self._extents[column] = Extent(
            float(np.fmin(extent.low, 0)), float(np.fmax(extent.high, 0)), False
        )
        return count

    def extent(self, column: str) -> Extent:
        if isinstance(column, Computed):
            return Extent(0.0, 0.0, False)  # so that it is summed as it is
        self.find(column)
        if column not in self._extents:
            self._extents[column] = self._extent(column)
        return self._extents[column]

    def require_range(
        self, column: str, low: float, high: float, rule: str, *, allow_missing: bool = False
    ) -> None:
        """Refuse a column with a value outside [low, high], giving `rule` as the reason."""
        extent = self.extent(column)
        if extent.low < low or extent.high > high or (extent.has_missing and not allow_missing):
            count, first = self._outside(column, low, high, not allow_missing)
            where = f" (first: {listing(first)})" if first else ""
            missing = "" if allow_missing else "missing or "
            raise InputError(
                f"Column {column!r} of the {self.role} is {missing}out of range in "
                f"{pluralise(count)}{where}: {rule}. Correct or remove those rows."
            )

    def require_finite(self, column: str) -> None:
        self.require_range(column, -LARGEST, LARGEST, "it is infinite", allow_missing=True)

    def warn_of_labelled_codes(self, column: str) -> None:
        """For a column that is used as numbers, and has a code such as 99 "Refused"."""
        name = self.find(column)
        if name in self.derived:
            own = self.derived[name].variable
            has_labels = own is not None and own.value_codes is not None
        else:
            has_labels = name in self.codebook.value_labels
        if not has_labels:
            return
        cells = self.count([GroupingKey(each) for each in (column, self.eligible) if each])
        variable = cells[column].select_levels(cells[column].used(is_eligible(self, cells)))
        if (gaps := labelled_gaps(variable)).any():
            labels = variable.labels[gaps].tolist()
            warn(
                f"In {column!r}, {codes_in_words(variable, gaps)} counts as a number. To leave it "
                f"out, use recode={{{column!r}: {{'missing': {labels}}}}}."
            )

    def collapse(
        self,
        keys: Iterable[GroupingKey],
        values: Iterable[str] = (),
        *,
        reuse: Cells | None = None,
        unweighted: bool = False,
    ) -> Cells:
        """Group the records, and sum their values with the base weights.

        With `reuse`, the cells also keep its keys and values, and its work is not done again.
        With `unweighted`, v goes on with v / d, whose sums are those without the base weights.
        """
        keys = [*(reuse.variables if reuse else ()), *keys]
        values = tuple(dict.fromkeys([*(reuse.values if reuse else ()), *values]))
        self.load([*(key.column for key in keys if key.is_stored), *values])
        for value in [*values, *(key.column for key in keys if key.kind == "number")]:
            self.require_finite(value)
        keys += [
            GroupingKey(value, "missing") for value in values if self.extent(value).has_missing
        ]
        if self.weights is not None and self.extent(self.weights).low <= 0:
            keys.append(GroupingKey(self.weights, "zero"))
            keys += [GroupingKey(self.weights, "negative")] * (self.extent(self.weights).low < 0)
        keys = self._distinct(keys)
        if reuse and keys != list(reuse.variables):
            reuse = None
        if reuse and values == reuse.values and not unweighted:
            return reuse
        centres = tuple(self.extent(value).centre for value in values)
        return self._collapse(keys, values, centres, self.weights, reuse, unweighted)

    def count(self, keys: Sequence[GroupingKey]) -> Cells:
        """Group the records, leaving the base weights aside."""
        self.load(key.column for key in keys)
        return self._collapse(self._distinct(keys), (), (), None, None, False)

    def _distinct(self, keys: Sequence[GroupingKey]) -> list[GroupingKey]:
        for key in keys:
            if key != EACH_RECORD:
                self.find(key.column)
        return list(dict.fromkeys(keys))

    def is_scattered(self, keys: Sequence[GroupingKey], per_cell: float) -> bool:
        """Whether cells by these keys would have fewer records each. An engine never says so."""
        return False

    def refuse_existing(self, name: str) -> None:
        # Most file formats and engines do not tell names apart by case.
        if match([name], self.names, "a column name")[0] >= 0:
            raise InputError(
                f"The {self.role} already has a column {self.find(name)!r}, which fastew will "
                "not replace. Give the new column another name (name=..., or --name)."
            )

    @abstractmethod
    def copy_with(self, chosen: Mapping[str, Any]) -> "Source":
        """The stored records, in which each new name stands for the column that it maps to."""

    @abstractmethod
    def copy_of(self, cells: Cells, at: int) -> "Source":
        """The stored records of one of the cells, which are by a single column."""

    @abstractmethod
    def is_numeric(self, column: str) -> bool:
        """Whether the column holds numbers or booleans, as opposed to labels."""

    @abstractmethod
    def columns_holding(self, words: frozenset[str]) -> list[str]:
        """The text columns that have one of these lower-case labels."""

    @abstractmethod
    def unit_totals(self, cells: Cells, slopes: Sequence[Floats], units: Cells) -> Floats:
        """Σ d (slopes of the record's cell) · v over each unit, one row a set of slopes."""

    @abstractmethod
    def _calculate(
        self, name: str, calculation: Calculation, labels: Array | None
    ) -> Extent | None:
        """Also returns the range of the new numbers, if that came at no cost."""

    @abstractmethod
    def _extent(self, column: str) -> Extent: ...

    @abstractmethod
    def _outside(
        self, column: str, low: float, high: float, missing: bool
    ) -> tuple[int, list[str]]:
        """How many rows are out of range, and the first few where rows have an order."""

    @abstractmethod
    def _collapse(
        self,
        keys: list[GroupingKey],
        values: tuple[str, ...],
        centres: tuple[float, ...],
        weights: str | None,
        same_keys: Cells | None,
        unweighted: bool,
    ) -> Cells: ...


def is_eligible(source: Source, cells: Cells) -> Mask:
    """Which cells meet the source's `where`. They must be grouped by `source.eligible`."""
    if source.eligible is None:
        return np.ones(len(cells), bool)
    return cells[source.eligible].map_levels(cells[source.eligible].labels, False)
