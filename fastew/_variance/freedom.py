"""The degrees of freedom of each domain's estimates."""

from contextlib import suppress

import numpy as np

from fastew._base.errors import TooManyCells
from fastew._base.typing import Array, Floats
from fastew._variance.domain_units import DomainUnits, effective_psus
from fastew._variance.file_replicates import ReplicateColumns
from fastew._variance.rows import RecordRows
from fastew._variance.statistic import Membership, Statistic
from fastew._variance.weighted_design import WeightedDesign

AMPLE = 60  # past this, t is within 2% of the normal


def freedom_of(weighted: WeightedDesign, statistic: Statistic) -> Floats:
    """For each estimate: R's PSUs less strata, or with `small_sample` Satterthwaite's."""
    membership = statistic.membership
    assert membership is not None
    if not weighted.small_sample:
        return design_freedom(weighted, membership)[membership.of_estimate]
    if isinstance(weighted.scheme, ReplicateColumns):
        return rough_freedom(weighted, membership)
    cells, domains, of_estimate = membership
    records, units = weighted.inflated(cells.rows, statistic.hat), weighted.units_of(membership)
    assert isinstance(records, RecordRows)
    direct = np.zeros(cells.totals.shape)
    direct[0] = 1.0
    effective = effective_psus(records, domains, weighted.sampling_stage, records.form(direct))
    found = units.freedom * effective / np.maximum(units.psus, 1)
    return np.where(units.freedom > 0, np.maximum(found, 1.0), 0.0)[of_estimate]


def design_freedom(weighted: WeightedDesign, membership: Membership) -> Floats:
    """For each domain."""
    if isinstance(weighted.scheme, ReplicateColumns):
        return np.full(membership.domains.count, float(weighted.scheme.freedom))
    units = weighted.units_of(membership)
    return (units.psus - units.strata()).astype(float)


def rough_freedom(weighted: WeightedDesign, membership: Membership) -> Floats:
    """For each estimate, at little cost: about the most that Satterthwaite's could be."""
    rows, ess = membership.cells.sizes(membership.domains)
    found = np.maximum(ess - 1, rows > 1)
    if isinstance(weighted.scheme, ReplicateColumns):
        found = np.minimum(found, weighted.scheme.freedom)
    elif weighted.sampling_stage.member is not None:
        found = np.minimum(found, _cluster_freedom(weighted, membership, rows))
    return found[membership.of_estimate]


def _cluster_freedom(weighted: WeightedDesign, membership: Membership, rows: Array) -> Floats:
    stage = weighted.sampling_stage
    whole = np.full(len(rows), weighted.most_freedom)
    if rows.min() == weighted.chain.weighted_rows:
        return whole
    with suppress(TooManyCells):
        table = membership.cells.rows.with_units(weighted.design)
        if (
            rows.min() > 10 * AMPLE
            and DomainUnits.glimpse(table, membership.domains, stage).freedom.min() > AMPLE
        ):
            return whole
        return weighted.units_of(membership).freedom
    return whole


def welch_freedom(
    spreads: tuple[Floats, Floats], freedoms: tuple[Floats, Floats], most: float
) -> Floats:
    """Of differences, given each side's 1 / ESS. Domains may share their PSUs, hence the cap."""
    parts = (
        spread**2 / np.where(each > 0, each, np.nan)
        for spread, each in zip(spreads, freedoms, strict=True)
    )
    return np.nan_to_num(np.minimum((spreads[0] + spreads[1]) ** 2 / sum(parts), most))
