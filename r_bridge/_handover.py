"""Hand a survey to R, and take a design from it."""

from typing import Any

import numpy as np
import pandas as pd

from fastew import InputError, Replicates, Survey
from fastew._base.errors import warn
from fastew._base.typing import Mask
from fastew._design.replicate_columns import ReplicateColumns
from fastew._inference.copies import not_pooled
from fastew._sources.in_memory import in_memory
from r_bridge._session import call
from r_bridge._wrappers import Design


def from_svydesign(design: Design) -> Survey:
    """An R design as a `Survey`: stratified, in stages, or with replicates.

    The design's parts become columns whose names start with a dot. A design that a `Survey` cannot
    represent exactly is refused.

    Examples:
        >>> design = r_bridge.svydesign(sample, weights="pw", strata="stype", fpc="fpc")
        >>> r_bridge.from_svydesign(design).mean("api00")["se"].round(2).item()
        9.41
    """
    parts = call("describe_design", design)
    if "refusal" in parts:
        raise InputError(f"fastew cannot represent this design, because {parts['refusal'][0]}.")
    columns: dict[str, Any] = {".weight": parts["weights"]}
    options: dict[str, Any] = {"weights": ".weight"}
    if "replicates" in parts:
        replicates = {
            f".rep{at}": each
            for at, each in enumerate(parts["replicates"].reshape(len(parts["scales"]), -1), 1)
        }
        columns |= replicates
        options["replicates"] = Replicates(
            list(replicates), "other", scale=parts["scales"].tolist(), df=float(parts["freedom"][0])
        )
    else:
        columns[".stratum"], stages = parts["strata"], list(parts["cluster"].values())
        if stages[-1].max() == len(stages[-1]):  # each record is a unit of its own
            stages.pop()
        clusters = {f".cluster{at}": each for at, each in enumerate(stages, 1)}
        sizes = {f".fpc{at}": each for at, each in enumerate(parts.get("fpc", {}).values(), 1)}
        columns |= clusters | sizes
        options |= {
            "strata": ".stratum",
            "cluster": list(clusters),
            "fpc": list(sizes),
            "lonely_psu": parts["lonely"][0],
        }
    data = parts["data"].drop(columns=list(columns), errors="ignore")
    survey = Survey(pd.concat([data, pd.DataFrame(columns)], axis=1), **options)
    if survey._state.design.has_implied_stage:
        warn("Some clusters were certain. fastew counts the variance within them, and R does not.")
    return survey


def to_svydesign(survey: Survey) -> Design:
    """The survey as an R design object, with its final weights and all its rows and columns.

    R's standard errors will include the strata, clusters and fpc. They will not include the
    weighting steps, because R takes the weights as fixed, and a warning says so. After
    `with_replicates` the result is a `svrepdesign`, whose standard errors include everything.

    Examples:
        >>> design = r_bridge.to_svydesign(fastew.Survey(sample, weights="pw", strata="stype"))
        >>> r_bridge.svymean(design, "api00")["estimate"].round(2).item()
        662.29
    """
    if survey._state.others:
        raise not_pooled("R's design")
    source = in_memory(survey._state.chain.source, "to_svydesign()", "Write it to a file for R")
    data = source.table.to_pandas()
    for name in source.named_derived:
        coded = source.coded(name)
        data[name] = (
            source.numbers(name)
            if source.is_numeric(name)
            else pd.Categorical.from_codes(coded.codes, coded.labels)
        )
    if survey._state.small_sample:
        warn("R has no small-sample correction, so its intervals will be narrower.")
    design = _with_replicates(survey, data) if survey._state.scheme else _with_stages(survey, data)
    return call("restricted", design, records_in_subset(survey)) if survey._state.subset else design


def records_in_subset(survey: Survey) -> Mask:
    cells, records = survey._weighted.cells_by(by_record=True), survey._weighted.records
    assert records
    return records.source.spread_out(cells.table, cells.in_subset)


def _with_replicates(survey: Survey, data: pd.DataFrame) -> Design:
    replication = survey._weighted.replication_to_export()
    freedom = (
        survey._state.scheme.freedom if isinstance(survey._state.scheme, ReplicateColumns) else None
    )
    columns = replication.weights().ravel(order="F")
    return call("replicate_design", data, survey.weights(), columns, replication.scales(), freedom)


def _with_stages(survey: Survey, data: pd.DataFrame) -> Design:
    chain, design = survey._state.chain, survey._state.design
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
    if design.has_implied_stage:
        warn("R will leave out the variance within the clusters that were certain.")
    strata, cluster, fpc = (
        [str(chain.source.find(name)) for name in part]
        for part in (design.strata, design.cluster, design.fpc)
    )
    if cluster and len(fpc) > len(cluster):  # R needs a column for the last stage too
        data, cluster = data.assign(**{".record": range(len(data))}), [*cluster, ".record"]
    for stage in range(len(fpc), len(cluster)) if fpc else ():  # drawn with replacement
        is_fraction = data[fpc[0]].max() <= 1
        data = data.assign(**{f".fpc{stage}": 1e-100 if is_fraction else 1e100})
        fpc = [*fpc, f".fpc{stage}"]
    return call(
        "make_design",
        data,
        np.asarray(survey.weights()),
        *(tuple(part) or None for part in (strata, cluster, fpc)),
    )
