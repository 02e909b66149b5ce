"""Records that stay in an engine. The collapse is a group-by, and the spread is a join."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from operator import add, mul
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fastew._base.errors import InputError, TooManyCells, data_changed, quoted
from fastew._base.typing import Array, Floats
from fastew._cells.cells import SIZE_CLASSES, Cells, GroupingKey, RecordIndex, Zones
from fastew._cells.computed import Calculation, Computed, Lookup, Reader
from fastew._cells.source import LARGEST, Derived, Extent, Source
from fastew._cells.sum_layout import SumLayout
from fastew._cells.weights import CellWeights
from fastew._columns.arrow_types import to_series
from fastew._columns.categorical import CellVariable, number_combinations
from fastew._columns.encoding import encode
from fastew._columns.number_parsing import as_numbers, numbers_of
from fastew._sources.algebras import EngineAlgebra
from fastew._sources.engine_adapters import Engine

MOST_CELLS = 5_000_000
_LABELS = (nw.String, nw.Categorical, nw.Enum)
_FLOATS = (nw.Float32, nw.Float64)
_serial = itertools.count()


@dataclass(frozen=True, eq=False)
class CellKeys(RecordIndex):
    """Each cell's keys as the engine gave them, to join on."""

    table: pa.Table


def _keys_of(cells: Cells) -> pa.Table:
    assert isinstance(cells.record_index, CellKeys)
    return cells.record_index.table


class LazySource(Source):
    """A lazy frame, queried through Narwhals."""

    def __init__(self, native: Any, engine: Engine, role: str) -> None:
        super().__init__(list(nw.from_native(native).collect_schema()), role, None)
        self.native, self._engine = native, engine
        # Engines see only names of our own, so a user's name never reaches SQL.
        self._aliases = {name: f"c{at}" for at, name in enumerate(self.names)}
        self._stored = nw.from_native(engine.renamed(native, list(self._aliases.values())))
        self._schema = self._stored.collect_schema()
        self._parsed: dict[str, pa.Table] = {}  # the texts of a column, each with its number
        # By alias, in order, what adds each derived column to the records.
        self._derivations: dict[str, Callable[[Any], Any]] = {}
        self._derived_aliases: dict[str, str] = {}
        self._chosen: Mapping[str, Any] = {}  # the column that each imputed variable stands for

    def copy_with(self, chosen: Mapping[str, Any]) -> Source:
        copy = LazySource(self.native, self._engine, self.role)
        copy.names += chosen
        copy._known.update(chosen)
        copy._chosen = chosen
        copy._aliases |= {name: f"i{at}" for at, name in enumerate(chosen)}
        columns = {copy._aliases[x]: nw.col(self._aliases[own]) for x, own in chosen.items()}
        copy._stored = self._stored.with_columns(**columns)
        copy._schema = copy._stored.collect_schema()
        return copy

    def copy_of(self, cells: Cells, at: int) -> Source:
        (key,) = cells.variables
        copy = LazySource(self.native, self._engine, self.role)
        copy._stored = self._stored.filter(self._key(key) == _keys_of(cells)["k0"][at].as_py())
        return copy

    def derive(self, name: str, column: Derived) -> None:
        alias = f"d{next(_serial)}"
        variable = column.variable
        assert variable and column.cells
        lookup = {alias: pa.array(variable.codes.astype(np.int64), mask=variable.codes < 0)}
        if column.has_numbers:
            lookup[f"number_{alias}"] = pa.array(numbers_of(variable), from_pandas=True)
        self._add_derivation(
            name, alias, partial(self._looked_up, *self._keyed(column.cells, lookup))
        )
        super().derive(name, column)

    def _looked_up(self, keys: dict[str, nw.Expr], table: pa.Table, frame: Any) -> Any:
        return self._join(frame.with_columns(**keys), table, list(keys)).drop(*keys)

    def _add_derivation(self, name: str, alias: str, add: Callable[[Any], Any]) -> None:
        self._derivations[alias] = add
        self._derived_aliases[name] = alias
        vars(self).pop("_frame", None)

    def _calculate(self, name: str, calculation: Calculation, labels: Array | None) -> None:
        alias = f"d{next(_serial)}"
        algebra = EngineAlgebra(self._number)
        result = calculation(algebra).fill_nan(None)
        steps = algebra.steps | {f"number_{alias}": result}
        spent = list(steps)[:-1]
        number = nw.col(f"number_{alias}")
        steps[alias] = number if labels is None else number.cast(nw.Int64)
        self._add_derivation(name, alias, partial(_with_steps, steps, spent))

    def forget(self, names: Iterable[str]) -> None:
        for name in names:
            self._derivations.pop(self._derived_aliases.pop(name, ""), None)
            super().forget([name])
        vars(self).pop("_frame", None)

    @cached_property
    def _frame(self) -> Any:
        return self._with_numbers(self._stored)

    def is_numeric(self, column: str) -> bool:
        if derived := self.derived.get(self.find(column)):
            return derived.is_numeric
        return bool(self._dtype(column).is_numeric() or self._dtype(column) == nw.Boolean)

    def columns_holding(self, words: frozenset[str]) -> list[str]:
        names = [
            name for name in self.names if name not in self.derived and self._dtype(name) in _LABELS
        ]
        holds = {self._aliases[name]: self._text(name).is_in(sorted(words)) for name in names}
        if not holds:
            return []
        flags = self._frame.select(**{at: _as_flag(found) for at, found in holds.items()})
        (found,) = self._collect(flags.select(nw.all().max())).to_pylist()
        return [name for name in names if found[self._aliases[name]]]

    def unit_totals(self, cells: Cells, slopes: Sequence[Floats], units: Cells) -> Floats:
        lookup = {f"s{p}_{a}": row for p, rows in enumerate(slopes) for a, row in enumerate(rows)}
        base = self._base(self.weights)
        vector = self._vector(cells.values, cells.centres, len(cells.sums) > len(cells.values) + 1)
        totals = {
            f"u{p}": base * reduce(add, (nw.col(f"s{p}_{a}") * v for a, v in enumerate(vector)))
            for p in range(len(slopes))
        }
        unknown = _as_flag(nw.col("s0_0").is_null())
        keys = list(units.variables)
        frame = self._joined(self._able_to_compute(cells.values), cells, lookup)
        table, variables = self._grouped(frame, keys, {"rows": None, "unknown": unknown, **totals})
        sums = _as_matrix(table, ["rows", "unknown", *totals])
        if sums[1].any() or not np.array_equal(sums[0], units.rows):
            raise data_changed()
        if any(
            not np.array_equal(v.labels, units.variables[k].labels) for k, v in variables.items()
        ):
            raise data_changed()
        return sums[2:]

    def sums_under_each(self, cells: Cells, weights: Sequence[Calculation]) -> Floats:
        """The cells' `sums` with each of these for base weights, from one scan."""
        vector = self._vector(cells.values, cells.centres, False)
        columns = [each(EngineAlgebra(self._number)) for each in weights]
        products = [column * value for column in columns for value in vector]
        sums = {f"m{at}": product for at, product in enumerate(products)}
        frame = self._able_to_compute(cells.values)
        table, _ = self._grouped(frame, list(cells.variables), {"rows": None, **sums})
        if not np.array_equal(table["rows"].to_numpy(), cells.rows):
            raise data_changed()
        return _as_matrix(table, list(sums)).reshape(len(columns), len(vector), len(cells))

    def sums_beside_weights(self, others: Sequence[Calculation]) -> tuple[int, Floats, Floats]:
        """The number of rows, and Σx and Σxd for the base weights d and then each other x."""
        base = self._base(self.weights)
        columns = [base, *(each(EngineAlgebra(self._number)) for each in others)]
        terms = {f"m{at}": x for at, x in enumerate([*columns, *(x * base for x in columns)])}
        table, _ = self._grouped(self._frame, [], {"rows": None, **terms})
        totals, products = _as_matrix(table, list(terms)).reshape(2, -1)
        return table["rows"][0].as_py(), totals, products

    def totals(self, products: Sequence[Sequence[Computed]]) -> Floats:
        """The plain sum of each product of some columns, which share a lookup, from one scan."""
        columns = list(dict.fromkeys(column for product in products for column in product))
        sums = {
            f"m{at}": reduce(mul, map(self._number, product)).fill_null(0.0).sum()
            for at, product in enumerate(products)
        }
        found = self._collect(self._able_to_compute(columns).select(**sums))
        return _as_matrix(found, list(sums))[:, 0]

    def histogram(self, column: str, lookup: Lookup, domains: int, bands: int) -> Floats:
        """The weights of a number's values, in equal bands of some ranges, from one scan.

        The lookup's rows are the multiple and the constant that give a record's weight, its
        domain, the ranges' lower ends and then their upper ends. The result has a column for each
        group, in order. Its rows are the domain, the band of each range or NaN outside it, and
        the group's weight, least value and greatest value.
        """
        value, count = self._number(column), (len(lookup.entries) - 3) // 2
        keys = {"domain": _entry(2)}
        for at in range(count):
            low, high = _entry(3 + at), _entry(3 + count + at)
            width = nw.when(high > low).then(high - low).otherwise(1.0)
            band = (((value - low) / width).clip(0.0, 1.0) * bands).floor()
            keys[f"band{at}"] = nw.when((value >= low) & (value <= high)).then(band)
        weight = _entry(0) * self._base(self.weights) + _entry(1)
        frame = self._with_lookup(lookup).with_columns(**keys, value=value, weight=weight)
        frame = frame.filter((nw.col("weight") > 0) & (nw.col("domain") < domains))
        found = frame.group_by(*keys).agg(
            total=nw.col("weight").sum(), least=nw.col("value").min(), most=nw.col("value").max()
        )
        table = _as_matrix(self._collect(found), [*keys, "total", "least", "most"])
        return table[:, np.lexsort((table[-2], table[0]))]

    def load_extents(self, columns: Sequence[str]) -> None:
        numeric = [name for name in columns if self.is_numeric(name)]
        self._extents.update(zip(numeric, self._extents_of(numeric), strict=True))

    def attach(self, weights: CellWeights, name: str) -> Any:
        """The records joined to their cells' factors, in their order where they have one."""
        numbered = self._engine.numbered(self._stored.to_native(), "position")
        constants = np.zeros(len(weights.cells)) if weights.constants is None else weights.constants
        lookup = {"multiple": weights.multiples, "constant": constants}
        frame = self._stored if numbered is None else nw.from_native(numbered)
        frame = self._joined(self._with_numbers(frame), weights.cells, lookup)
        weight = nw.col("multiple") * self._base(self.weights) + nw.col("constant")
        frame = frame.with_columns(weight=weight)
        frame = nw.from_native(self._engine.failing_on_null(frame.to_native(), "weight"))
        if numbered is not None:
            frame = frame.sort("position")
        names = [each for each in self.names if each not in self._chosen]
        native = frame.select(*map(self._aliases.get, names), "weight").to_native()
        return self._engine.renamed(native, [*names, name])

    def _dtype(self, column: str) -> Any:
        return self._schema[self._aliases[self.find(column)]]

    def _column(self, column: str) -> nw.Expr:
        """The column, with text for categories and null for NaN. A derived one has positions."""
        if alias := self._derived_aliases.get(self.find(column)):
            return nw.col(alias)
        values, dtype = nw.col(self._aliases[self.find(column)]), self._dtype(column)
        if dtype in _FLOATS:
            return values.fill_nan(None)
        if dtype in (nw.Categorical, nw.Enum):
            if self._numeric_levels(column) is not None:
                return values.cast(nw.Float64).fill_nan(None)
            return nw.when(~values.is_null()).then(values.cast(nw.String))
        return values

    def _numeric_levels(self, column: str) -> pd.Index | None:
        name = self.find(column)
        return self._engine.numeric_levels(self.native, self._chosen.get(name, name))

    def _text(self, column: str) -> nw.Expr:
        return self._column(column).str.strip_chars().str.to_lowercase()

    def _parse(self, column: str) -> None:
        """Read a column of text as numbers. Its distinct texts come to the one parser."""
        key = GroupingKey(column)
        texts = self._grouped(self._stored, [key], {"rows": None})[0]["k0"].drop_null()
        numbers = pa.array(as_numbers(column, texts.to_pylist()), from_pandas=True)
        alias = self._aliases[self.find(column)]
        self._parsed[self.find(column)] = pa.table(
            {f"text_{alias}": texts, f"number_{alias}": numbers}
        )
        vars(self).pop("_frame", None)

    def _with_numbers(self, frame: Any) -> Any:
        for add_column in list(self._derivations.values()):
            frame = add_column(frame)
        for column, numbers in list(self._parsed.items()):
            text = numbers.column_names[0]
            frame = self._join(frame.with_columns(**{text: self._column(column)}), numbers, [text])
        return frame

    def _join(self, frame: Any, table: pa.Table, on: list[str]) -> Any:
        return nw.from_native(self._engine.left_join(frame.to_native(), table, on, self.native))

    def _able_to_compute(self, values: Sequence[str]) -> Any:
        """The records, with any computed columns among these, which must share one lookup."""
        if not (computed := [value for value in values if isinstance(value, Computed)]):
            return self._frame
        read = Reader(self._number, _entry, _as_flag)
        columns = {value.alias: value.expression(read) for value in computed}
        return self._with_lookup(computed[0].lookup).with_columns(**columns)

    def _with_lookup(self, lookup: Lookup) -> Any:
        entries = {f"e{at}": row for at, row in enumerate(lookup.entries)}
        return self._joined(self._frame, lookup.cells, entries)

    def _number(self, column: str) -> nw.Expr:
        if isinstance(column, Computed):
            return nw.col(column.alias)
        name = self.find(column)
        if name in self.derived and not self.has_numbers(column):
            raise InputError(f"{column!r} holds labels, and not numbers. Use another column.")
        number = nw.col(f"number_{self._derived_aliases.get(name) or self._aliases[name]}")
        if self.is_numeric(column) and name not in self.derived:
            number = self._column(column).cast(nw.Float64)
        return number.fill_null(0.0) if column in self._blank_is_zero else number

    def _base(self, weights: str | None) -> Any:
        return 1.0 if weights is None else self._number(weights)

    def _vector(
        self, values: Sequence[str], centres: Sequence[float], unweighted: bool
    ) -> list[Any]:
        centred = [self._number(value) - c for value, c in zip(values, centres, strict=True)]
        vector = [1.0, *(value.fill_null(0.0) for value in centred)]
        if not unweighted:
            return vector
        base = self._base(self.weights)
        return vector + [value / nw.when(base > 0).then(base).otherwise(1.0) for value in vector]

    def _key(self, key: GroupingKey) -> nw.Expr:
        if key.kind == "label":
            return self._column(key.column)
        if isinstance(key.detail, Zones):
            return nw.col(_zone_name(key.detail))
        number = self._number(key.column)
        if key.kind == "number":
            return number
        if key.kind == "size":
            return (nw.when(number > 0).then(number).otherwise(1.0).log() * SIZE_CLASSES).floor()
        if key.kind == "missing":
            return number.is_null()
        return number == 0 if key.kind == "zero" else number < 0

    def _with_zones(self, frame: Any, keys: Iterable[GroupingKey]) -> Any:
        """The records with a column for each key of zones that they lack."""
        for zones in (key.detail for key in keys if isinstance(key.detail, Zones)):
            if (name := _zone_name(zones)) not in frame.columns:
                lookup = dict(
                    zip(("low", "high"), np.clip(zones.limits.T, -1, LARGEST), strict=True)
                )
                base, frame = self._base(self.weights), self._joined(frame, zones.cells, lookup)
                zone = _as_flag(base > nw.col("low")) + _as_flag(base >= nw.col("high"))
                frame = frame.with_columns(**{name: zone.cast(nw.Int64)}).drop(*lookup)
        return frame

    def _collect(self, frame: Any) -> pa.Table:
        return frame.collect(backend="pyarrow").to_native()

    def _extent(self, column: str) -> Extent:
        if not self.is_numeric(column) and self.find(column) not in self.derived:
            self._parse(column)
        return self._extents_of([column])[0]

    def _extents_of(self, columns: Sequence[str]) -> list[Extent]:
        numbers = {f"x{at}": self._number(column) for at, column in enumerate(columns)}
        if not numbers:
            return []
        ends = {
            f"{end}_{name}": getattr(nw.col(name), end)()
            for name in numbers
            for end in ("min", "max", "null_count")
        }
        (found,) = self._collect(self._frame.select(**numbers).select(**ends)).to_pylist()
        values = [math.nan if pd.isna(found[name]) else found[name] for name in ends]
        return [
            Extent(values[at], values[at + 1], bool(values[at + 2]))
            for at in range(0, len(values), 3)
        ]

    def _outside(
        self, column: str, low: float, high: float, missing: bool
    ) -> tuple[int, list[str]]:
        number = self._number(column)
        outside = (number < low) | (number > high)
        rows = self._frame.filter(outside | number.is_null() if missing else outside)
        examples = self._collect(rows.select(value=self._column(column)).head(5))["value"]
        count = self._collect(rows.select(nw.len()))[0][0].as_py()
        return count, [f"a row has {value!r}" for value in examples.to_pylist()]

    def _grouped(
        self,
        frame: Any,
        keys: Sequence[GroupingKey],
        sums: dict[str, nw.Expr | None],
        ranged: nw.Expr | None = None,
    ) -> tuple[pa.Table, dict[GroupingKey, CellVariable]]:
        """The cells in label order, with `sums` (None counts rows) and the ends of `ranged`."""
        by = {f"k{at}": self._key(key) for at, key in enumerate(keys)} or {"all": nw.lit(1)}
        inputs = {f"{name}_": amount for name, amount in sums.items() if amount is not None}
        totals = {
            name: nw.col(f"{name}_").sum() if f"{name}_" in inputs else nw.len() for name in sums
        }
        if ranged is not None:
            inputs["ranged"] = ranged
            totals |= {"lightest": nw.col("ranged").min(), "heaviest": nw.col("ranged").max()}
        grouped = (
            self._with_zones(frame, keys).with_columns(**by, **inputs).group_by(*by).agg(**totals)
        )
        table = self._collect(grouped.head(MOST_CELLS + 1))
        if not len(table):
            raise InputError(f"The {self.role} is empty: it has no rows.")
        if len(table) > MOST_CELLS:
            raise TooManyCells(
                f"Grouping by {quoted(key.column for key in keys)} gives more than "
                f"{MOST_CELLS:,} cells, which would bring the records to the driver. Bin or round "
                "the column that has many values, or collect the data into a data frame."
            )
        variables = [self._variable(key, table[f"k{at}"]) for at, key in enumerate(keys)]
        order = number_combinations(variables, len(table))[1]
        return table.take(order), {k: v.take(order) for k, v in zip(keys, variables, strict=True)}

    def _variable(self, key: GroupingKey, column: pa.ChunkedArray) -> CellVariable:
        series, derived = to_series(column), self.derived.get(self.find(key.column))
        if derived and not derived.variable and key.kind == "label":
            coded = encode(series)
            return CellVariable.of(key.column, coded, coded.positions()).with_whole_numbers()
        if derived and key.kind == "label":
            return derived.levels_at(
                key.column, pc.fill_null(column, -1).to_numpy().astype(np.int32)
            )
        dtype = None if derived else self._dtype(key.column)
        if key.kind == "label" and (levels := self._numeric_levels(key.column)) is not None:
            found = pd.Index(column.drop_null().unique().to_numpy()).astype(levels.dtype)
            levels = levels.append(found.difference(levels))
            series = pd.Series(
                pd.Categorical.from_codes(levels.get_indexer(column.to_numpy()), levels)
            )
        elif key.kind == "label" and dtype == nw.Enum:
            series = pd.Series(pd.Categorical(series.astype("str"), list(dtype.categories)))
        coded = encode(series)
        return CellVariable.of(key.column, coded, coded.positions())

    def _collapse(
        self,
        keys: list[GroupingKey],
        values: tuple[str, ...],
        centres: tuple[float, ...],
        weights: str | None,
        same_keys: Cells | None,
        unweighted: bool,
    ) -> Cells:
        base, vector = self._base(weights), self._vector(values, centres, unweighted)
        layout = SumLayout(len(vector) - 1, weights is not None)
        scales = [base] if weights is None else [base, base * base]
        products = [s * vector[a] * vector[b] for s in scales for a, b in layout.pairs]
        sums = {f"m{at}": p if isinstance(p, nw.Expr) else None for at, p in enumerate(products)}
        if weights is not None:
            sums["rows"] = None
        frame = self._able_to_compute(values)
        table, variables = self._grouped(frame, keys, sums, None if weights is None else base)
        names = [*sums] if weights is None else [*sums, "lightest", "heaviest"]
        return Cells(
            variables,
            values,
            centres,
            from_text=False,
            recoded=frozenset(self.derived),
            record_index=CellKeys(table.drop_columns(names)),
            **layout.unpack(_as_matrix(table, names)),
        )

    def _joined(self, frame: Any, cells: Cells, lookup: dict[str, Floats]) -> Any:
        """The records with their cell's entries of `lookup`, which are null for an unknown one."""
        keys, table = self._keyed(cells, lookup)
        return self._join(
            self._with_zones(frame, cells.variables).with_columns(**keys), table, list(keys)
        )

    def _keyed(
        self, cells: Cells, lookup: Mapping[str, Any]
    ) -> tuple[dict[str, nw.Expr], pa.Table]:
        """The records' keys, and a table of the cells' keys beside `lookup`."""
        left: dict[str, nw.Expr] = {"all": nw.lit(1, nw.Int64)} if not cells.variables else {}
        right = {"all": pa.array([1])} if left else {}
        for at, key in enumerate(cells.variables):
            in_records, known = self._key(key), _keys_of(cells)[f"k{at}"]
            if known.null_count:  # null never equals null in a join, so it becomes a flag
                left[f"n{at}"], right[f"n{at}"] = in_records.is_null(), known.is_null()
                if known.null_count == len(known):
                    continue
                filler = known.drop_null()[0]
                in_records = in_records.fill_null(filler.as_py())
                known = pc.fill_null(known, filler)
            left[f"k{at}"], right[f"k{at}"] = in_records, known
        return left, pa.table({**right, **lookup})


def _with_steps(steps: Mapping[str, nw.Expr], spent: Sequence[str], frame: Any) -> Any:
    """Each step's column may use the earlier ones."""
    for name, step in steps.items():
        frame = frame.with_columns(**{name: step})
    return frame.drop(*spent) if spent else frame


def _entry(row: int) -> nw.Expr:
    return nw.col(f"e{row}")


def _zone_name(zones: Zones) -> str:
    return f"zone{len(zones.cells.variables)}"


def _as_flag(condition: nw.Expr) -> nw.Expr:
    return nw.when(condition).then(1).otherwise(0)


def _as_matrix(table: pa.Table, names: Sequence[str]) -> Floats:
    return np.array([table[name].cast(pa.float64()).to_numpy() for name in names])
