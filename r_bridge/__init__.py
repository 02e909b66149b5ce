"""R's `glm` and `survey`, called from Python, to check fastew against them and to hand work on.

Data and formulas cross as R objects and never as source text. R starts at the first call.
"""

from r_bridge._handover import from_svydesign, to_svydesign
from r_bridge._session import RError, RUnavailableError
from r_bridge._wrappers import (
    Coefficients,
    PaperWeights,
    calibrate,
    glm,
    lm,
    paper_weights,
    rake,
    svydesign,
    svymean,
    weights,
)

__all__ = [
    "Coefficients",
    "PaperWeights",
    "RError",
    "RUnavailableError",
    "calibrate",
    "from_svydesign",
    "glm",
    "lm",
    "paper_weights",
    "rake",
    "svydesign",
    "svymean",
    "to_svydesign",
    "weights",
]
