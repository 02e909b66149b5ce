"""One quantity, computed by fastew and by R, and how near they must be."""

from collections.abc import Callable, Sequence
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

    Where R defines the quantity differently there is no tolerance, and a `note` says how.
    """

    quantity: str
    ours: Callable[[], Any]
    theirs: Callable[[], Any]
    tolerance: float | None
    note: str = ""
    absolute: bool = False

    def record(self) -> list[float]:
        """R's values. Of a long vector, an evenly spaced selection."""
        return _thinned(_values(self.theirs)).tolist()

    def run(self, recorded: Sequence[float] | None = None) -> dict[str, Any]:
        """Compare with R itself, or with what it `recorded`."""
        ours = _values(self.ours)
        if recorded is None:
            theirs = _values(self.theirs)
        else:
            ours, theirs = _thinned(ours), np.array(recorded, float)
        difference, worst = np.inf, 0
        if ours.shape == theirs.shape and (np.isnan(ours) == np.isnan(theirs)).all():
            gaps = np.nan_to_num(np.abs(ours - theirs), nan=-1.0)
            scale = 1.0 if self.absolute else np.nanmax(np.abs(theirs)) or 1.0
            difference, worst = float(gaps.max() / scale), int(gaps.argmax())
        verdict = "differs by definition"
        if self.tolerance is not None:
            verdict = "ok" if difference <= self.tolerance else "MISMATCH"
        return {
            "quantity": self.quantity,
            "fastew": ours[worst],
            "R": theirs[worst],
            "difference": difference,
            "tolerance": self.tolerance,
            "verdict": verdict,
        }


def _values(compute: Callable[[], Any]) -> Floats:
    with collected_warnings():
        found = compute()
    return np.asarray(found.to_numpy() if isinstance(found, pd.DataFrame) else found, float).ravel()


def _thinned(values: Floats) -> Floats:
    return values[:: -(-len(values) // _MOST_RECORDED)]
