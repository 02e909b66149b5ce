"""The table of two columns, for the test that they are independent."""

import numpy as np

from fastew._base.arguments import as_names
from fastew._base.errors import InputError
from fastew._columns.categorical import CellVariable
from fastew._inference.independence import IndependenceTest
from fastew._inference.weighted_design import WeightedDesign
from fastew._kernels.model_matrix import ModelMatrix
from fastew._statistics.ratios import Ratios

_LARGEST_TABLE = 2_000  # cells, since their covariance matrix is dense


def chi_square(weighted: WeightedDesign, first: str, second: str) -> IndependenceTest:
    cells = weighted.cells_by(as_names([first, second], "chi_square"))
    variables = [cells.variable(name) for name in (first, second)]
    complete = cells.has_weight & (variables[0].codes >= 0) & (variables[1].codes >= 0)
    down, across = (variable.select_levels(variable.used(complete)) for variable in variables)
    height = len(down.labels)
    width = len(across.labels)
    name = f"{first!r} by {second!r}"
    if min(height, width) < 2 or height * width > _LARGEST_TABLE:
        raise InputError(
            f"{name} is a table of {height:,} × {width:,}. The test needs "
            f"two levels of each, and at most {_LARGEST_TABLE:,} cells. Choose or bin the columns."
        )
    joint = CellVariable(
        "", down.codes.astype(int) * width + across.codes, np.arange(height * width)
    )
    one = np.eye(len(cells.totals), 1)
    everyone = cells.domains(())
    table = Ratios(name, cells, everyone.within(complete), one, one, levels=joint, is_share=True)
    shares = table.estimates(weighted)
    if (shares.statistic.estimates < 0).any():
        raise InputError("A cell's weights sum below 0, so there is no test. Add positive().")
    rows, columns = (
        ModelMatrix.indicators(np.where(complete, each.codes, len(each.labels)), len(each.labels))
        for each in (down, across)
    )
    levels = cells.sample_in(rows.beside(columns))
    return IndependenceTest(shares, [down, across], levels, cells.sample_of(everyone))
