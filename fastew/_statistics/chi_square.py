"""Rao and Scott's test that two columns are independent, with the second-order correction."""

import numpy as np
import pandas as pd

from fastew._base.arguments import as_names
from fastew._base.errors import InputError, warn
from fastew._columns.categorical import CellVariable
from fastew._statistics.ratios import Ratios
from fastew._variance.freedom import design_freedom, freedom_of
from fastew._variance.statistic import Membership
from fastew._variance.weighted_design import WeightedDesign

_LARGEST_TABLE = 2_000


def chi_square(weighted: WeightedDesign, first: str, second: str) -> pd.DataFrame:
    """One row, with the F statistic, its degrees of freedom and the p-value."""
    from scipy.special import fdtrc

    cells = weighted.cells_by(as_names([first, second], "chi_square"))
    variables = [cells.variable(name) for name in (first, second)]
    complete = cells.has_weight & (variables[0].codes >= 0) & (variables[1].codes >= 0)
    down, across = (variable.select_levels(variable.used(complete)) for variable in variables)
    shape = len(down.labels), len(across.labels)
    if min(shape) < 2 or shape[0] * shape[1] > _LARGEST_TABLE:
        raise InputError(
            f"{first!r} by {second!r} is a table of {shape[0]:,} × {shape[1]:,}. The test needs "
            f"two levels of each, and at most {_LARGEST_TABLE:,} cells. Choose or bin the columns."
        )
    joint = CellVariable(
        "", down.codes.astype(int) * shape[1] + across.codes, np.arange(shape[0] * shape[1])
    )
    one, everyone = np.eye(len(cells.totals), 1), cells.domains(())
    statistic = Ratios(
        f"{first}:{second}", cells, everyone.within(complete), one, one, levels=joint
    ).statistic
    shares = statistic.estimates.reshape(shape)
    if (shares < 0).any():
        raise InputError("A cell's weights sum below 0, so there is no test. Add positive().")
    expected = np.outer(shares.sum(axis=1), shares.sum(axis=0))
    pearson = ((shares - expected) ** 2 / expected).sum()

    # The eigenvalues of `effects` are the design effects of the interactions, divided by n.
    contrasts = np.kron(*(np.eye(size)[:, 1:] - 1 / size for size in shape))
    scaled = contrasts / np.where(shares > 0, shares, np.inf).reshape(-1, 1)
    simple, actual = contrasts.T @ scaled, scaled.T @ weighted.covariance_matrix(statistic) @ scaled
    effects = np.linalg.lstsq(simple, actual, rcond=1e-12)[0]
    trace = np.trace(effects)
    freedom = design_freedom(weighted, Membership(cells, everyone, np.zeros(1, int)))[0]
    if weighted.small_sample:
        freedom = min(freedom, freedom_of(weighted, statistic)[0])
    if not (trace * cells.table.rows.sum() > 1e-9 and freedom > 0):
        warn(
            f"There is no test of {first!r} by {second!r}: the design or the weights leave its "
            "table no variance."
        )
        trace = np.nan
    df1 = trace**2 / (effects * effects.T).sum()
    found = {"statistic": pearson / trace, "df1": df1, "df2": df1 * freedom}
    return pd.DataFrame([{**found, "p_value": fdtrc(df1, found["df2"], found["statistic"])}])
