"""The arithmetic of expressions, on arrays and in an engine."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from operator import or_
from typing import Any

import narwhals as nw
import numpy as np

_serial = itertools.count()


@dataclass(frozen=True)
class ArrayAlgebra:
    """A missing number is NaN. Use it under `np.errstate(all="ignore")`."""

    read: Callable[[str], Any]

    def number(self, value: float) -> Any:
        return np.float64(value)

    def column(self, name: str) -> Any:
        return self.read(name)

    def is_missing(self, numbers: Any) -> Any:
        return np.isnan(numbers)

    def is_in(self, numbers: Any, values: Sequence[float]) -> Any:
        return np.isin(numbers, values) if values[1:] or not values else numbers == values[0]

    def choose(self, test: Any, yes: Any, no: Any) -> Any:
        return np.where(test, yes, no)

    def only_if(self, test: Any, numbers: Any) -> Any:
        return numbers if test.all() else np.where(test, numbers, np.nan)

    def flag(self, test: Any, *numbers: Any) -> Any:
        found = test.astype(float)
        for each in numbers:
            found = self.only_if(each == each, found)
        return found

    def call(self, function: str, numbers: Any) -> Any:
        return getattr(np, function)(numbers)

    def kept(self, numbers: Any) -> Any:
        return numbers


@dataclass(frozen=True)
class EngineAlgebra:
    """A missing number is null. The `steps` are columns to add, in order, before the result."""

    read: Callable[[str], nw.Expr]
    steps: dict[str, nw.Expr] = field(default_factory=dict)

    def number(self, value: float) -> Any:
        return nw.lit(value).cast(nw.Float64)

    def column(self, name: str) -> Any:
        return self.read(name)

    def is_missing(self, numbers: Any) -> Any:
        return numbers.is_null()

    def is_in(self, numbers: Any, values: Sequence[float]) -> Any:
        return numbers.is_in(list(values)) if values else numbers != numbers

    def choose(self, test: Any, yes: Any, no: Any) -> Any:
        return nw.when(test).then(yes).otherwise(no)

    def only_if(self, test: Any, numbers: Any) -> Any:
        return nw.when(test).then(numbers)

    def flag(self, test: Any, *numbers: Any) -> Any:
        found = self.choose(test, self.number(1.0), self.number(0.0))
        if not numbers:
            return found
        return self.only_if(~reduce(or_, map(self.is_missing, numbers)), found)

    def call(self, function: str, numbers: Any) -> Any:
        return getattr(numbers, function)().cast(nw.Float64)

    def kept(self, numbers: Any) -> Any:
        name = f"t{next(_serial)}"
        self.steps[name] = numbers
        return nw.col(name)
