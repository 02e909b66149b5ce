"""A regression's coefficients."""

from collections.abc import Mapping

import numpy as np

from fastew._base.errors import quoted, warn
from fastew._base.typing import Family, Label
from fastew._inference.estimates import RECORDS_PER_PARAMETER, Estimates
from fastew._inference.freedom import design_freedom
from fastew._inference.readings import Reading
from fastew._inference.results import Labels, with_p_values
from fastew._inference.weighted_design import WeightedDesign
from fastew._statistics.glm.fits import Fit, RowFit, ScanFit
from fastew._statistics.glm.model import Model

# A level's test rejects too often with fewer effective cases. Logits need fewer than shares do.
_FEWEST_CASES = {"logistic": 5, "poisson": 5, "linear": 15}
_FEW_ROWS = 30  # which may all agree by chance


def glm(
    weighted: WeightedDesign,
    text: str,
    family: Family,
    reference: Mapping[str, Label] | None = None,
) -> Estimates:
    """The coefficients of the formula in `text`, which get t intervals and p-values."""
    return coefficients(fitted(Model(weighted, text, family, reference or {})))


def fitted(model: Model) -> Fit:
    """The model's fit, with warnings of what the sample cannot support."""
    needs_scans = model.formula.numbers and not model.weighted.records
    fit = ScanFit(model) if needs_scans else RowFit(model)
    if fit.is_separated:
        warn(
            f"Separation in {model.formula.text!r}: some coefficients are infinite. "
            "Merge the sparse levels."
        )
    elif model.weighted.has_variance:
        _warn_of_thin_levels(model)
    return fit


def is_small(fit: Fit) -> bool:
    """Whether there are so few records for each coefficient that `small_sample` may matter."""
    return bool(fit.model.sample.ess[0] < RECORDS_PER_PARAMETER * len(fit.order))


def coefficients(fit: Fit) -> Estimates:
    """A row for each column of the model."""
    model = fit.model
    weighted = model.weighted
    residual = design_freedom(weighted, model.sample)[0] + 1 - len(fit.order)
    what = {
        "term": model.terms.names,
        "variable": model.formula.response,
        "level": model.response.label,
    }
    return Estimates(
        weighted=weighted,
        statistic=fit.coefficients(),
        reading=Reading(
            model.formula.text,
            usual_freedom=residual,
            most_freedom=residual,
            is_suspect=is_small(fit),
        ),
        labels=Labels(what=what, after=with_p_values),
    )


def _warn_of_thin_levels(model: Model) -> None:
    """A level whose responses are all alike, or nearly, has no residuals to show its variance."""
    levels, response, table = model.levels, model.response, model.cells.table
    size = np.where(levels.sums.weights > 0, levels.sums.weights, np.nan)
    mean = levels.totals(response.totals(table.sums)) / size
    variance = levels.totals(response.squares(table)) / size - mean**2
    is_thin = (variance <= 1e-12 * variance[-1]) & (levels.sums.rows < _FEW_ROWS)
    if model.is_binary:
        is_thin |= min(mean[-1], 1 - mean[-1]) * levels.ess < _FEWEST_CASES[model.family.name]
    if (is_thin := is_thin & (levels.sums.rows > 1)).any():
        names = dict.fromkeys(model.level_names[at] for at in np.flatnonzero(is_thin))
        warn(
            f"Some intervals for {model.formula.text!r} and their p-values may mislead: the "
            f"response varies in too few of the records behind {quoted(names, 3)}. Merge levels."
        )
