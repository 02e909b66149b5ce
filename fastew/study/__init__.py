"""The simulated births of Lee (2026), at any size.

Five independent variables are used for weighting: `mar`, `ethn`, `edu`, `age` and `city`. The
binary `y` and the continuous `y_continuous` also depend on `x1` and `x2`, which are not.
"""

from fastew.study._births import (
    FORMULA,
    draw_sample,
    population_cells,
    simulate_population,
    simulate_respondents,
)

__all__ = [
    "FORMULA",
    "draw_sample",
    "population_cells",
    "simulate_population",
    "simulate_respondents",
]
