"""Hand a weighted survey to R."""

import numpy as np

from fastew import Survey
from fastew._base.errors import warn
from fastew._sources.in_memory import in_memory
from r_bridge._session import call
from r_bridge._wrappers import Design


def to_svydesign(survey: Survey) -> Design:
    """The survey as an R design object, with its final weights and all its rows and columns.

    R's standard errors will include the strata, clusters and fpc. They will not include the
    weighting steps, because R takes the weights as fixed, and a warning says so. After
    `with_replicates` the result is a `svrepdesign`, whose standard errors include everything.

    >>> design = r_bridge.to_svydesign(fastew.Survey(sample, weights="pw", strata="stype"))
    >>> r_bridge.svymean(design, "api00")["estimate"].round(2).item()
    662.29
    """
    chain, design = survey._chain, survey._design
    source = in_memory(chain.source, "to_svydesign()", "Write it to a file for R")
    data = source.table.to_pandas()
    if survey._scheme:
        replication = survey._weighted.replication_to_export()
        columns = replication.weights().ravel(order="F")
        return call("replicate_design", data, survey.weights(), columns, replication.scales())
    if chain.steps:
        steps = ", ".join(step.title for step in chain.applied[1:])
        warn(
            "R's standard errors will include the strata, clusters and fpc, but take the weights "
            f"as fixed, so they will not include: {steps}. To include those, hand over "
            "survey.with_replicates('bootstrap')."
        )
    if design.lonely != "fail":
        warn(
            f"In R, set options(survey.lonely.psu = {design.lonely!r}) to treat lonely PSUs alike."
        )
    parts = (design.strata, design.cluster, design.fpc)
    names = [tuple(str(source.find(name)) for name in part) or None for part in parts]
    return call("make_design", data, np.asarray(survey.weights()), *names)
