"""The response of a model: a number, or two labels of which the later is 1."""

from dataclasses import dataclass

import numpy as np

from fastew._base.errors import InputError, pluralise, quoted
from fastew._base.typing import Floats, Mask
from fastew._cells.cells import Cells, GroupingKey
from fastew._cells.source import Source
from fastew._columns.categorical import CellVariable
from fastew._columns.labels import TRUTH, fuzzy_key, merge_spellings
from fastew._columns.missing import is_missing_word
from fastew._kernels.families import RegressionFamily

_RULE = "a logistic response must be between 0 and 1, so recode it to 0/1 or to two labels"


@dataclass(frozen=True)
class Response:
    """A numeric response is summed within cells. One with labels splits them."""

    name: str
    numeric: bool
    constant: bool = False

    @classmethod
    def of(cls, source: Source, name: str, family: RegressionFamily) -> "Response":
        if not source.is_numeric(name):
            return cls(name, numeric=False)
        if family.is_for_shares:
            source.require_range(name, 0, 1, _RULE, allow_missing=True)
        return cls(name, True, source.extent(name).low == source.extent(name).high)

    @property
    def keys(self) -> tuple[GroupingKey, ...]:
        return () if self.numeric else (GroupingKey(self.name),)

    @property
    def values(self) -> tuple[str, ...]:
        return (self.name,) if self.numeric else ()

    def read(self, cells: Cells, has_weight: Mask) -> "CellResponse":
        """The response in these cells. Only those with a weight decide its two labels."""
        if self.numeric:
            row, centre = cells.row_of(self.name), cells.centre_of(self.name)
            return CellResponse(row, np.ones(len(cells)), centre, cells.lacks(self.name), None)
        variable = merge_spellings(cells[self.name], None, from_text=cells.is_text(self.name))[0]
        used = variable.used(has_weight)
        if len(used) > 2:
            used = used[[not is_missing_word(label) for label in variable.labels[used]]]
        variable = variable.select_levels(used)
        labels = variable.labels.tolist()
        if len(labels) > 2:
            raise InputError(
                f"The response {self.name!r} has {len(labels):,} labels: {quoted(labels)}. "
                "Recode it to two, or to 0/1."
            )
        if len(labels) == 1:
            raise self.constant_error(
                cells.rows[has_weight & (variable.codes >= 0)].sum(), labels[0]
            )
        # Codes or capitals may put Yes first, but nobody means to model No unless they say so.
        by_accident = variable.value_codes is not None or labels == sorted(labels, key=str)
        yes_first = by_accident and labels and TRUTH.get(str(fuzzy_key(labels[0])))
        one = 0 if yes_first else 1
        label = labels[one] if labels else None
        return CellResponse(
            0, (variable.codes == one).astype(float), 0.0, variable.codes < 0, label
        )

    def constant_error(self, rows: int, value: object) -> InputError:
        return InputError(
            f"The response {self.name!r} is constant: it is {value!r} in all {pluralise(rows)}. "
            "Choose a response that varies, or use family='linear' with none, as in '~ a + b'."
        )


@dataclass(frozen=True, eq=False)
class CellResponse:
    """The response of a model, in terms of the cells' sums.

    A record's response is `centre + scale[its cell] × v[row]`. For a number, v[row] is that number
    less its centre. For labels, v[row] is 1 and the cell's `scale` is 0 or 1.
    """

    row: int
    scale: Floats
    centre: float
    missing: Mask
    label: object  # the label that counts as 1

    def totals(self, sums: Floats) -> Floats:
        return self.scale * sums[self.row]

    def squares(self, cells: Cells) -> Floats:
        return self.scale * cells.weighted_moments[self.row, self.row]


def as_boolean(variable: CellVariable) -> Floats:
    """1, 0 or NaN for each cell of a yes-or-no column."""
    meanings: dict[object, int] = {0: 0, 1: 1}
    meanings.update(TRUTH.items())
    labels = variable.labels.tolist()
    stored = labels if variable.value_codes is None else variable.value_codes.tolist()
    found = [
        meanings.get(fuzzy_key(a), meanings.get(b)) for a, b in zip(labels, stored, strict=True)
    ]
    if other := [
        a for a, b in zip(labels, found, strict=True) if b is None and not is_missing_word(a)
    ]:
        raise InputError(
            f"Column {variable.name!r} must be 1/0, true/false or yes/no, but it has "
            f"{quoted(other)}. Recode it."
        )
    return variable.map_levels(np.array(found, float), np.nan)
