"""What the areas of a batch would each have warned of, as steps of their own."""

from dataclasses import replace

import numpy as np

from fastew._areas.batch import Batch, Chunk
from fastew._areas.each import AreaMessages
from fastew._steps.calibrate.applied import may_have_notes
from fastew._steps.skipping import keep_warnings


def note_weighting(batch: Batch, chunk: Chunk, ess: list[float], messages: AreaMessages) -> None:
    """The warnings of the step itself, for the areas of a chunk."""

    template = batch.template
    messages.add(template.warnings, chunk.areas.tolist())
    for at in chunk.areas[may_have_notes(chunk.weighting)].tolist():
        messages.add(batch.survey(at).chain.last.warnings, [at])
    applied = template.applied
    step = template.chain.steps[-1]
    has_skipped = any(margin.entries.min() < 0 for margin in applied.margins)
    if step.impute or not (has_skipped or any(number.has_blanks for number in applied.numbers)):
        return
    incoming = template.before.chain.last.factors * template.chain.cells.sums[0]
    for at, own_ess in zip(chunk.areas.tolist(), ess, strict=True):
        margins, numbers = batch.matched(at)
        own = replace(applied, margins=margins, numbers=numbers)
        messages.add(keep_warnings(own, incoming, own_ess), [at])


def note_lone_respondents(batch: Batch, areas: list[int], messages: AreaMessages) -> None:
    """The warnings that hold for every standard error of an area."""
    chain = batch.template.chain
    records = chain.cells.rows * chain.last.has_weight
    margins = (margin for step in chain.applied for margin in step.margins)
    if any((margin.totals(records) == 1).any() for margin in margins):
        for at, own in zip(areas, batch.chains(np.array(areas, int)), strict=True):
            messages.add(replace(batch.cells.weighted, chain=own).cautions, [at])
