"""Names for the arrays that the layers pass to each other, and for what users may pass in."""

import os
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

Label = Hashable  # a level of a variable, or a tuple of levels
FilePath = str | os.PathLike[str]
Columns = str | Sequence[str]
WideColumns = Mapping[Any, Mapping[Any, Columns]]  # for each margin, the column of each level
On = str | Sequence[str | Sequence[str]] | WideColumns | None
Soft = bool | str | Sequence[str | Sequence[str]] | Mapping[Any, float] | None
Bounds = tuple[float | None, float | None] | None
Total = float | Mapping[Any, float] | None
Selector = Label | Sequence[Any]  # a value, a range such as "18-29", or a list of those
Where = Mapping[str, Selector] | str | None
Figures = str | Sequence[str] | Mapping[str, str]
Derive = Mapping[str, str] | None
Recode = Mapping[str, Mapping[str, Any]] | None
Questions = str | Sequence[str | Mapping[str, Any]] | None
Banner = str | Sequence[str | Sequence[str]]  # an item that is a list nests its columns
StandardDeviations = float | Mapping[str, float] | None

Adjustment = Literal["holm", "bonferroni"]
DecimalMark = Literal[".", ","]
Deff = bool | Literal["replace"]
Distance = Literal["linear", "raking", "logit"]
Extra = Literal["counts", "weighted_base", "sd", "row_shares", "no_answer"]
Family = Literal["logistic", "linear", "poisson"]
Interval = Literal["wald", "logit", "wilson", "beta"]
LonelyPsu = Literal["fail", "adjust", "average", "certainty", "remove"]
Missing = Literal["error", "drop", "keep", "impute"]
QuestionKind = Literal["single", "scale", "ticks", "number", "date", "grid", "nps"]
ReplicateMethod = Literal["brr", "fay", "jk1", "sdr", "bootstrap", "other"]
Resampling = Literal["bootstrap", "jackknife"]
Scale = Literal["population", "sample", "raw"]
VarianceKind = Literal["design", "model"]


class Frame(Protocol):
    """A pandas, Polars or Arrow table, or a lazy frame of DuckDB, Polars, Dask or Spark."""

    @property
    def columns(self) -> object: ...
