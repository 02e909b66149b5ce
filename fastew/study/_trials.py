"""One case of the study of coverage, on one sample."""

from collections.abc import Callable
from operator import methodcaller
from typing import Any, NamedTuple

import pandas as pd

from fastew import Survey
from fastew._base.errors import collected_warnings


class Trial(NamedTuple):
    """A sample, and what is asked of it.

    Attributes:
        case: The name of its row in the results.
        truth: The value that the interval should cover, or one for each estimate.
        survey: Weights the sample, given the keyword `small_sample`.
        estimate: Takes that survey to a frame of estimates.
    """

    case: str
    truth: Any
    survey: Callable[..., Survey]
    estimate: Callable[[Survey], pd.DataFrame] = methodcaller("mean", "y")

    def outcome(self, small_sample: bool) -> pd.DataFrame:
        """The estimates with their truth. The weighting's own warnings do not count as `warned`."""
        with collected_warnings():
            survey = self.survey(small_sample=small_sample)
        with collected_warnings() as said:
            found = self.estimate(survey)
        columns = {name: found[name].to_numpy() for name in ("estimate", "se", "ci_low", "ci_high")}
        about = {"case": self.case, "small_sample": small_sample, "truth": self.truth}
        return pd.DataFrame({**about, **columns, "warned": bool(said)})
