"""One quantity, computed by fastew and by R, and how near they must be."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fastew._base.errors import collected_warnings
from fastew._base.typing import Floats

_MOST_RECORDED = 120


@dataclass(frozen=True)
class Comparison:
    """The difference is the largest gap, relative to R's largest value unless `absolute`.

    Where R's own functions only approximate the quantity, `usual` gives what they say. A quantity
    that may be 0 but for rounding is measured against a millionth of the one `beside` it instead.
    """

    quantity: str
    ours: Callable[[], Any]
    theirs: Callable[[], Any]
    tolerance: float
    usual: Callable[[], Any] | None = None
    absolute: bool = False
    beside: Callable[[], Any] | None = None

    def record(self) -> dict[str, list[float]]:
        """R's values by name. Of a long vector, an evenly spaced selection."""
        named = {self.quantity: self.theirs, f"{self.quantity} (usual)": self.usual}
        return {name: _thinned(_values(each)).tolist() for name, each in named.items() if each}

    def run(self, recorded: Mapping[str, Sequence[float]] | None = None) -> dict[str, Any]:
        """Compare with R itself, or with what it `recorded`."""
        ours = _values(self.ours)
        if recorded is None:
            theirs = _values(self.theirs)
        else:
            ours, theirs = _thinned(ours), np.array(recorded[self.quantity], float)
        difference, worst = np.inf, 0
        if ours.shape == theirs.shape and (np.isnan(ours) == np.isnan(theirs)).all():
            gaps = np.nan_to_num(np.abs(ours - theirs), nan=-1.0)
            least = 1e-6 * np.nanmax(np.abs(_values(self.beside))) if self.beside else 0.0
            scale = 1.0 if self.absolute else np.fmax(np.nanmax(np.abs(theirs)), least) or 1.0
            difference, worst = float(gaps.max() / scale), int(gaps.argmax())
        usual = np.nan
        if self.usual:
            usual = (recorded[f"{self.quantity} (usual)"] if recorded else _values(self.usual))[
                worst
            ]
        return {
            "quantity": self.quantity,
            "fastew": ours[worst],
            "R": theirs[worst],
            "difference": difference,
            "tolerance": self.tolerance,
            "R's usual": usual,
            "verdict": "ok" if difference <= self.tolerance else "MISMATCH",
        }


def _values(compute: Callable[[], Any]) -> Floats:
    with collected_warnings():
        found = compute()
    return np.asarray(found.to_numpy() if isinstance(found, pd.DataFrame) else found, float).ravel()


def _thinned(values: Floats) -> Floats:
    return values[:: -(-len(values) // _MOST_RECORDED)]
