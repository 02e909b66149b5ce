"""A regression's coefficients."""

from collections.abc import Mapping
from typing import get_args

import numpy as np

from fastew._base.arguments import check_choice
from fastew._base.errors import quoted, warn
from fastew._base.typing import Family, Label
from fastew._inference.estimates import RECORDS_PER_PARAMETER, Estimates
from fastew._inference.freedom import design_freedom
from fastew._inference.readings import Reading
from fastew._inference.results import Labels, with_p_values
from fastew._inference.weighted_design import WeightedDesign
from fastew._statistics.glm.fits import fit_on_rows, fit_on_sums
from fastew._statistics.glm.model import Model

# A level's test rejects too often with fewer effective cases. Logits need fewer than shares do.
_FEWEST_CASES = {"logistic": 5, "linear": 15}
_FEW_ROWS = 30  # which may all agree by chance


def glm(
    weighted: WeightedDesign,
    text: str,
    family: Family,
    reference: Mapping[str, Label] | None = None,
) -> Estimates:
    """The coefficients of the formula in `text`, which get t intervals and p-values."""
    check_choice("family", family, get_args(Family))
    model = Model(weighted, text, family, reference or {})
    needs_scans = model.formula.numbers and not weighted.records
    statistic, is_separated = (fit_on_sums if needs_scans else fit_on_rows)(model)
    if is_separated:
        warn(f"Separation in {text!r}: some coefficients are infinite. Merge the sparse levels.")
    elif weighted.has_variance:
        _warn_of_thin_levels(model, family)
    base = model.cells.sample_of(model.domain)
    fitted = np.isfinite(statistic.estimates).sum()
    residual = design_freedom(weighted, base)[0] + 1 - fitted
    is_small = bool(base.ess[0] < RECORDS_PER_PARAMETER * fitted)
    what = {
        "term": model.terms.names,
        "variable": model.formula.response,
        "level": model.response.label,
    }
    return Estimates(
        weighted=weighted,
        statistic=statistic,
        reading=Reading(text, usual_freedom=residual, most_freedom=residual, is_suspect=is_small),
        labels=Labels(what=what, after=with_p_values),
    )


def _warn_of_thin_levels(model: Model, family: Family) -> None:
    """A level whose responses are all alike, or nearly, has no residuals to show its variance."""
    levels, response, table = model.levels, model.response, model.cells.table
    size = np.where(levels.sums.weights > 0, levels.sums.weights, np.nan)
    mean = levels.totals(response.totals(table.sums)) / size
    variance = levels.totals(response.squares(table)) / size - mean**2
    is_thin = (variance <= 1e-12 * variance[-1]) & (levels.sums.rows < _FEW_ROWS)
    if model.is_binary:
        is_thin |= min(mean[-1], 1 - mean[-1]) * levels.ess < _FEWEST_CASES[family]
    if (is_thin := is_thin & (levels.sums.rows > 1)).any():
        names = dict.fromkeys(model.level_names[at] for at in np.flatnonzero(is_thin))
        warn(
            f"Some intervals for {model.formula.text!r} and their p-values may mislead: the "
            f"response varies in too few of the records behind {quoted(names, 3)}. Merge levels."
        )
