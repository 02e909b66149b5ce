"""Rao and Scott's test that two columns are independent, with the second-order correction."""

import numpy as np
import pandas as pd

from fastew._base.arguments import as_names
from fastew._base.errors import InputError, quoted, warn
from fastew._base.typing import Floats, Mask
from fastew._columns.categorical import CellVariable
from fastew._inference.inference import inferring
from fastew._inference.variances import design_freedom, freedom_of_domains
from fastew._inference.weighted_cells import WeightedCells
from fastew._inference.weighted_design import WeightedDesign
from fastew._kernels.model_matrix import ModelMatrix
from fastew._statistics.ratios import Ratios

_LARGEST_TABLE = 2_000  # cells, since their covariance matrix is dense
# Cochran's rule, in effective cases: no cell expects under 1, and at most a fifth under 5.
_FEWEST_CASES, _FEW_CASES, _MOST_WITH_FEW = 1, 5, 0.2
_FEWEST_PSUS = 5  # for a level, below which the test rejects too often


def chi_square(weighted: WeightedDesign, first: str, second: str) -> pd.DataFrame:
    """One row, with the F statistic, its degrees of freedom and the p-value."""
    from scipy.special import fdtrc

    cells = weighted.cells_by(as_names([first, second], "chi_square"))
    variables = [cells.variable(name) for name in (first, second)]
    complete = cells.has_weight & (variables[0].codes >= 0) & (variables[1].codes >= 0)
    down, across = (variable.select_levels(variable.used(complete)) for variable in variables)
    shape, name = (len(down.labels), len(across.labels)), f"{first!r} by {second!r}"
    if min(shape) < 2 or shape[0] * shape[1] > _LARGEST_TABLE:
        raise InputError(
            f"{name} is a table of {shape[0]:,} × {shape[1]:,}. The test needs "
            f"two levels of each, and at most {_LARGEST_TABLE:,} cells. Choose or bin the columns."
        )
    joint = CellVariable(
        "", down.codes.astype(int) * shape[1] + across.codes, np.arange(shape[0] * shape[1])
    )
    one, everyone = np.eye(len(cells.totals), 1), cells.domains(())
    table = Ratios(name, cells, everyone.within(complete), one, one, levels=joint, is_share=True)
    of_shares = table.statistic
    shares = of_shares.estimates.reshape(shape)
    if (shares < 0).any():
        raise InputError("A cell's weights sum below 0, so there is no test. Add positive().")
    expected = np.outer(shares.sum(axis=1), shares.sum(axis=0))
    with inferring(weighted, 0.95, many=True) as inference:
        covariance, corrected_freedom = inference.covariance(of_shares)
        is_supported = _has_psus(weighted, cells, complete, down, across)
    effects = _design_effects(covariance, expected if weighted.small_sample else shares)
    trace, freedom = np.trace(effects), design_freedom(weighted, cells.sample_of(everyone))[0]
    freedom = min(freedom, corrected_freedom[0]) if weighted.small_sample else freedom
    if not (trace * cells.table.rows.sum() > 1e-9 and freedom > 0):
        warn(f"There is no test of {name}: the design or the weights leave its table no variance.")
        trace = np.nan
    else:
        _warn_if_sparse(name, expected * table.sample.ess[0])
    df1 = trace**2 / (effects * effects.T).sum()
    if weighted.small_sample:
        # A cell that is small by chance has a small variance too, so R's test rejects too often.
        # As for letters, the design's effect is measured on the sample and applied under the null.
        simple = (np.diag(shares.ravel()) - np.outer(shares, shares)) / table.sample.ess[0]
        effect = trace / max(np.trace(_design_effects(simple, expected)), 1e-300)
        trace = max(effect, weighted.unsampled_share) * len(effects) / table.sample.ess[0]
    statistic = ((shares - expected) ** 2 / expected).sum() / trace
    p_value = fdtrc(df1, df1 * freedom, statistic) if is_supported else np.nan
    return pd.DataFrame(
        [{"statistic": statistic, "df1": df1, "df2": df1 * freedom, "p_value": p_value}]
    )


def _design_effects(covariance: Floats, shares: Floats) -> Floats:
    """A matrix whose eigenvalues are the design effects of the interactions, divided by n."""
    contrasts = np.kron(*(np.eye(size)[:, 1:] - 1 / size for size in shares.shape))
    scaled = contrasts / np.where(shares > 0, shares, np.inf).reshape(-1, 1)
    simple, actual = contrasts.T @ scaled, scaled.T @ covariance @ scaled
    return np.asarray(np.linalg.lstsq(simple, actual, rcond=1e-12)[0], float)


def _warn_if_sparse(name: str, expected: Floats) -> None:
    few = expected < _FEW_CASES
    if expected.min() < _FEWEST_CASES or few.mean() > _MOST_WITH_FEW:
        warn(
            f"The table of {name} is too sparse for its p-value to be trusted. Of its {few.size:,} "
            f"cells, {few.sum():,} expect under {_FEW_CASES} effective cases, and one expects "
            f"{expected.min():.2g}. Merge rare levels."
        )


def _has_psus(
    weighted: WeightedDesign, cells: WeightedCells, complete: Mask, *variables: CellVariable
) -> bool:
    """Warns of levels that lie in few PSUs, and says whether the test is to have a p-value."""
    if not weighted.is_clustered:
        return True
    down, across = (
        ModelMatrix.indicators(np.where(complete, v.codes, len(v.labels)), len(v.labels))
        for v in variables
    )
    sample = cells.sample_in(down.beside(across))
    freedom = freedom_of_domains(weighted, sample)
    # A level with a record or two in each of its PSUs is sparse, rather than clustered.
    is_few = (freedom < _FEWEST_PSUS - 1) & (sample.sums.rows > 3 * (freedom + 1))
    is_few &= freedom < weighted.most_freedom
    if is_few.any():
        labels = [label for variable in variables for label in variable.labels.tolist()]
        warn(
            f"The test of {variables[0].name!r} by {variables[1].name!r} rejects too often, as "
            f"{quoted(labels[at] for at in np.flatnonzero(is_few))} lies in too few PSUs to show "
            "its variance. Merge it with another level."
        )
    return not (is_few & (freedom == 0)).any()
