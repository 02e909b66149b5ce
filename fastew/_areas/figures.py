"""A figure in each area, which that area's own survey works out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastew._areas.batch import Batch
from fastew._areas.each import AreaMessages, EachArea
from fastew._areas.estimates import LOST_LEVEL, of_area
from fastew._base.errors import InputError, warn
from fastew._base.progress import status_line
from fastew._base.typing import Label
from fastew._inference.cautions import Cautions
from fastew._inference.readings import Findings
from fastew._inference.results import Inference, Results
from fastew._statistics.figures.estimates import Figure


@dataclass(frozen=True, eq=False, kw_only=True)
class AreaFigures(Results):
    """So many estimates of the `figure` in one area after another. An empty area has none."""

    each: EachArea
    batches: Sequence[Batch]
    figure: Figure
    versus: Label
    count: int

    def findings(self, inference: Inference) -> Findings:
        areas = len(self.each.totals)
        found = np.zeros((len(Findings._fields), areas, self.count))
        found[:4] = np.nan
        messages = AreaMessages(self.each)
        with status_line("Weighting: area {:,} of {:,}") as show:
            for batch in self.batches:
                for at in batch.areas.tolist():
                    with messages.about([at]):
                        found[:, at] = self._of_area(batch, at, inference)
                    show(at + 1, areas)
                batch.put_away()
        messages.issue()
        whole = Findings(*found.reshape(len(found), -1))
        return whole._replace(rows=whole.rows.astype(np.int64))

    def _of_area(self, batch: Batch, area: int, inference: Inference) -> Findings:
        """Only the first area whose intervals are too narrow says so."""
        weighted = batch.survey(area).weighted
        estimates = self.figure.estimates(weighted, self.versus, may_lack=True)
        cautions = Cautions(weighted, of_sample=not inference.cautions.shortfall)
        found = estimates.labels.with_sizes(
            estimates.findings(Inference(inference.confidence, cautions))
        )
        if len(found.estimate) != self.count:
            raise InputError(LOST_LEVEL)
        if cautions.shortfall:
            inference.cautions.note_shortfall(of_area(cautions.shortfall, self.each, area))
        cautions.shortfall = None
        cautions.has_intervals = False
        cautions.issue()
        for message in weighted.cautions:
            warn(message)
        return found
