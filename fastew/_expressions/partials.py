"""The slope of each operation in each of its operands."""

from collections.abc import Callable
from typing import Any

import numpy as np

# From the result and the operands. An operation that is not here only ever jumps.
PARTIALS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "+": lambda _, a, b: (1.0, 1.0),
    "-": lambda _, a, b: (1.0, -1.0),
    "*": lambda _, a, b: (b, a),
    "/": lambda result, a, b: (1 / b, -result / b),
    "%": lambda _, a, b: (1.0, -np.floor(a / b)),
    "**": lambda result, a, b: (b * a ** (b - 1), np.where(a > 0, result * np.log(np.abs(a)), 0.0)),
    "not": lambda _, a: (-1.0,),
    "and": lambda _, a, b: (b, a),
    "or": lambda _, a, b: (1 - b, 1 - a),
    "if": lambda _, test, yes, no: (yes - no, test, 1 - test),
    "log": lambda _, a: (1 / a,),
    "exp": lambda result, a: (result,),
    "sqrt": lambda result, a: (np.where(a > 0, 0.5 / result, 0.0),),
    "abs": lambda _, a: (np.sign(a),),
    "min": lambda _, a, b: (1.0 * (a <= b), 1.0 * (a > b)),
    "max": lambda _, a, b: (1.0 * (a >= b), 1.0 * (a < b)),
}
