"""The mean squared error of a model's prediction for an area, shrinkage included."""

from collections.abc import Callable, Sequence

import numpy as np

from fastew._base.typing import Floats
from fastew._kernels.arrays import stable_dot
from fastew._models.regression import Prediction, RegressionFit
from fastew._models.variance_components import plausible_fits
from fastew._steps.equivalent.model import EquivalentFit


def model_variances(
    fitted: EquivalentFit,
    predict: Callable[[RegressionFit], Sequence[Prediction]],
    sampling: Floats | None,
) -> Floats:
    """`sampling` has the areas' design variances, where the sample was not a simple one."""
    best = predict(fitted.regression)
    estimates, own_slopes = _on_link_scale(best)
    deff = 1.0
    if sampling is not None:  # one for all areas, since each alone is too noisy
        simple = fitted.dispersion * _parts(best)[0].sum()
        deff = max(float(sampling.sum() / simple), 1.0) if simple > 0 else 1.0

    def errors(areas: Sequence[Prediction]) -> Floats:
        noise, shrinkage = _parts(areas)
        values, slopes = _on_link_scale(areas)
        variances = fitted.dispersion * (deff * noise + shrinkage) / slopes**2
        return (variances + (values - estimates) ** 2) * own_slopes**2

    found = known_sd = errors(best)
    model = fitted.model
    if model.estimates_sd:
        squares = model.squares(fitted.cells, fitted.incoming)
        for term in range(len(model.components.sd)):
            fits = plausible_fits(
                fitted.regression, model.frame.terms, model.components, squares, term, deff
            )
            found = found + np.mean([errors(predict(fit)) for fit in fits], axis=0) - known_sd
    return np.maximum(found, known_sd)


def _on_link_scale(areas: Sequence[Prediction]) -> tuple[Floats, Floats]:
    """The estimates, and the slopes back. Near 0 or 1, fits can be compared only as logits."""
    values = np.array([area.estimate for area in areas])
    return areas[0].fitted.regression.family.link(values)


def _parts(areas: Sequence[Prediction]) -> Floats:
    """cᵀ(H + P)⁻¹c, split into the part of H and the part of P."""
    whole = np.array([stable_dot(area.gradient, area.solved) for area in areas])
    shrinkage = np.array([stable_dot(area.fitted.penalty, area.solved**2) for area in areas])
    return np.array([whole - shrinkage, shrinkage])
