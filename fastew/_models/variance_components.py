"""Standard deviations of pooled terms: given by the user, or from the marginal likelihood."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from fastew._base.errors import ConvergenceError, InputError, quoted
from fastew._base.typing import Floats
from fastew._kernels.families import RegressionFamily
from fastew._models.formula import Term
from fastew._models.model_columns import ModelColumns
from fastew._models.regression import Regression, RegressionFit

# The search runs over log(sd² + _KNEE): like log sd for large ones, yet with a slope at sd = 0.
_KNEE = 0.01
_LARGEST_SD = 1e4  # at which a term is as good as unpooled
_GRID, _QUANTILES = 12, 7  # each costs a fit, and the sd's uncertainty need not be known closely
_NEGLIGIBLE = 1e-3  # of the highest density, below which the grid need not reach


@dataclass(frozen=True, eq=False)
class VarianceComponents:
    """One standard deviation for each pooled term, and for the linear family the residual one."""

    sd: Floats
    residual: float = 1.0

    def penalty(self, terms: ModelColumns) -> Floats:
        by_block = np.zeros(len(terms.blocks))
        with np.errstate(divide="ignore", over="ignore"):
            by_block[len(by_block) - len(self.sd) :] = (self.residual / self.sd) ** 2
        return by_block[terms.block_of]


def given_components(
    sd: Any, pooled: Sequence[Term], family: RegressionFamily
) -> VarianceComponents:
    """The standard deviations that the user gave, as one number or by term."""
    if not pooled:
        raise InputError(
            "sd applies to pooled terms such as (1 | state), and the formula has none."
        )
    names = [term.name for term in pooled]
    chosen = dict(sd.items()) if hasattr(sd, "items") else dict.fromkeys(names, sd)
    has_residual = family.has_dispersion and "residual" not in names
    residual = chosen.pop("residual", 1.0) if has_residual else 1.0
    if set(chosen) != set(names):
        raise InputError(f"sd needs a value for each of {quoted(names)}; got {quoted(chosen)}.")
    _require_sizes({**chosen, "residual": residual})
    return VarianceComponents(np.array([chosen[name] for name in names], float), float(residual))


def _require_sizes(values: Mapping[str, Any]) -> None:
    for name, value in values.items():
        usable = isinstance(value, Real) and 0 <= float(value) < np.inf
        if not usable or (name == "residual" and not value):
            raise InputError(f"The sd of {name!r} must be a finite number, 0 or more: {value!r}.")


def _deviance(fitted: RegressionFit, squares: float) -> float:
    """Minus twice the log of the marginal likelihood, by Laplace's method. `squares` is Σ d y²."""
    regression, fit = fitted.regression, fitted.fit
    penalties = fitted.penalty[fitted.penalty > 0]
    # REML, which is for a family with dispersion, also counts the unpooled columns.
    pivots = fit.information.pivots[: None if regression.family.has_dispersion else len(penalties)]
    volume = 2 * np.log(pivots[pivots > 0]).sum() - np.log(penalties).sum()
    if not regression.family.has_dispersion:
        return float(volume + fit.objective)
    freedom = regression.size.sum() - len(regression.basis)
    return float(volume + freedom * np.log(fitted.penalised_squares(squares) + 1e-300))


def plausible_fits(
    fitted: RegressionFit,
    terms: ModelColumns,
    found: VarianceComponents,
    squares: float,
    term: int,
    deff: float,
) -> list[RegressionFit]:
    """Fits at evenly spaced quantiles of one term's sd. `deff` tempers the likelihood.

    The prior is flat in the variance while that is small, which is what gives intervals their
    coverage (Morris 1983), and tails off past an sd of 1. The grid is in the sd's arctangent.
    """

    def at(angle: float) -> RegressionFit:
        sd = found.sd / found.residual
        sd[term] = np.tan(angle)
        start = None if fitted.fit.separated.any() else fitted.fit.coefficients
        return fitted.regression.fit(VarianceComponents(sd).penalty(terms), start)

    low, high = 0.0, np.pi / 2
    for _ in range(3):  # each grid closes in on where the last found the likelihood
        edges = np.linspace(low, high, _GRID + 1)
        angles = (edges[1:] + edges[:-1]) / 2
        deviances = np.array([_deviance(at(angle), squares) for angle in angles])
        density = np.sin(angles) * np.exp((deviances.min() - deviances) / (2 * deff))
        if len(inside := np.flatnonzero(density > _NEGLIGIBLE * density.max())) > _GRID / 2:
            break
        low, high = edges[max(inside[0] - 1, 0)], edges[min(inside[-1] + 2, _GRID)]
    below = np.append(0, density.cumsum()) / density.sum()
    return [
        at(angle) for angle in np.interp((np.arange(_QUANTILES) + 0.5) / _QUANTILES, below, edges)
    ]


def estimate_components(
    regression: Regression, terms: ModelColumns, squares: float
) -> VarianceComponents:
    """Maximise the Laplace approximation, which for the linear family is REML. Needs Σ d y²."""
    from scipy.optimize import minimize

    count = sum(block.term.pooled for block in terms.blocks)
    freedom = regression.size.sum() - len(regression.basis)
    start = np.zeros(terms.width)

    def as_sd(point: Floats) -> Floats:
        return np.sqrt(_KNEE * np.expm1(point))

    def deviance(point: Floats) -> float:
        fitted = regression.fit(VarianceComponents(as_sd(point)).penalty(terms), start)
        fit = fitted.fit
        if not fit.separated.any():  # a separated fit would start further out each time
            start[:] = fit.coefficients
        return _deviance(fitted, squares)

    limits = [(0.0, np.log1p(_LARGEST_SD**2 / _KNEE))] * count
    # The slopes are finite differences of fits, so their step must stand clear of the fits' error.
    options = {"ftol": 1e-14, "gtol": 1e-4, "eps": 1e-5}
    best = minimize(
        deviance, np.full(count, 2.0), method="L-BFGS-B", bounds=limits, options=options
    )
    if best.status == 1 or not np.isfinite(best.fun):
        raise ConvergenceError(
            "The standard deviations of the pooled terms did not converge. Give them with sd=."
        )
    sd = as_sd(best.x)
    if not regression.family.has_dispersion:
        return VarianceComponents(sd)
    fitted = regression.fit(VarianceComponents(sd).penalty(terms))
    residual = float(np.sqrt(fitted.penalised_squares(squares) / freedom))
    return VarianceComponents(sd * residual, residual)
