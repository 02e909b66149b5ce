"""A regression's mean prediction, with everyone set to each level of one category.

A record moves such a mean in two ways: by its own prediction, and by its pull on the coefficients.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fastew._base.errors import FastewError, InputError, quoted, warn
from fastew._base.typing import Family, Floats, Label
from fastew._inference.estimates import Estimates
from fastew._inference.readings import Reading
from fastew._inference.results import Labels
from fastew._inference.weighted_cells import Domains
from fastew._inference.weighted_design import WeightedDesign
from fastew._influence.statistic import Replicate, Statistic
from fastew._influence.support import Support
from fastew._kernels.arrays import stable_dot, stable_product
from fastew._kernels.gather import gather
from fastew._kernels.model_matrix import ModelMatrix
from fastew._statistics.contrasts import differences
from fastew._statistics.glm.coefficients import fitted, is_small
from fastew._statistics.glm.fits import Fit, RowFit, ScanFit
from fastew._statistics.glm.model import Model
from fastew._statistics.glm.scans import MOST_AT_ONCE

_ROUNDING = 1e-7  # of the largest that a slope could be


def adjusted_means(
    weighted: WeightedDesign, text: str, family: Family, of: str, versus: Label = None
) -> Estimates:
    """A mean for each level of `of`, or with `versus` each other level's less that one's."""
    model = Model(weighted, text, family, {}, of)
    levels = _Levels(model, of)
    count = levels.domains.count
    if versus is not None and count < 2:
        raise InputError(f"{of!r} has one level in the rows of {text!r}. Leave out versus.")
    if model.formula.numbers and not weighted.records and count > MOST_AT_ONCE:
        raise InputError(
            f"On an engine, a model with numbers gives adjusted means for up to {MOST_AT_ONCE} "
            f"levels, and {of!r} has {count:,}. Band the numbers, or collect the columns that "
            "you need in memory."
        )
    fit = fitted(model)
    if isinstance(fit, RowFit):
        statistic = _on_rows(fit, levels)
    else:
        assert isinstance(fit, ScanFit)
        statistic = _by_scans(fit, levels)
    name = model.outcome.name
    what = {"variable": [name] * count, "level": np.full(count, model.response.label, object)}
    means = Estimates(
        weighted=weighted,
        statistic=statistic,
        reading=Reading(name, model.family.is_for_shares, is_suspect=is_small(fit)),
        labels=Labels(levels.domains.columns(np.arange(count)), what),
    )
    return means if versus is None else differences(means, levels.domains, versus)


class _Levels:
    """The levels of the category `name` that have records in the fit, as `domains` of its table."""

    def __init__(self, model: Model, name: str) -> None:
        known = model.in_table.categoricals
        if not isinstance(name, str) or name not in known:
            is_number = isinstance(name, str) and name in model.formula.numbers
            raise InputError(
                f"of must name one category of {model.formula.text!r}, not {name!r}. "
                + (f"Write factor({name}) if it holds codes." if is_number else "Add it there.")
            )
        self._model = model
        self._name = name
        variable = known[name]
        self._codes = variable.used(model.complete)
        count = len(self._codes)
        domain = np.where(model.complete, np.searchsorted(self._codes, variable.codes), count)
        self.domains = Domains(domain, count, [replace(variable, codes=self._codes)])

    def pattern(self, at: int) -> ModelMatrix:
        return self._model.pattern_at(self._name, self._codes[at])

    def support(self, fit: Fit, transform: Floats) -> Support:
        """Each mean rests on the records that really have its level."""
        own = np.arange(self.domains.count)
        sample = self._model.cells.sample_of(self.domains)
        return fit.support(sample, own[np.newaxis], own, transform)

    def shifts(self, fit: Fit, slopes: Floats, transform: Floats) -> Floats:
        """What to add to each mean prediction: the response's centre, or NaN if it is arbitrary.

        Args:
            fit: Of the model.
            slopes: Those of the means in the coefficients, as levels × columns.
            transform: Their product with the inverse of the information.
        """
        model = self._model
        is_known = np.array([model.has_cells_at(self._name, code) for code in self._codes])
        if (aliased := np.setdiff1d(np.arange(len(fit.beta)), fit.order)).size:
            # A mean does not depend on which column was left out, if its slope in that column
            # follows from its other slopes as the column follows from the others.
            information = fit.information().take(aliased, axis=1)
            gaps = np.abs(slopes[:, aliased] - stable_product(transform, information))
            squares = np.outer((transform * slopes).sum(axis=1), information[aliased].diagonal())
            is_known &= (gaps <= _ROUNDING * np.sqrt(np.abs(squares))).all(axis=1)
        if not is_known.all():
            labels = self.domains.labels[0].labels[self._codes[~is_known]].tolist()
            warn(
                f"There is no adjusted mean for {quoted(labels)} of {self._name!r}: no record has "
                "that level with some values of the other terms, so the model cannot predict for "
                "everyone. Merge levels, or leave out the interaction or the aliased term."
            )
        return np.where(is_known, model.absorbed, np.nan)


def _on_rows(fit: RowFit, levels: _Levels) -> Statistic:
    """Each level's model matrix is made when it is needed, as it may be as long as the records."""
    family = fit.model.family
    count = levels.domains.count

    def matrix_at(at: int) -> ModelMatrix:
        columns = levels.pattern(at).columns
        own = columns if fit.table_slot is None else gather(columns, fit.table_slot)
        return replace(fit.matrix, columns=own)

    def shares_of(totals: Floats) -> Floats:
        weights = totals[0] * fit.included
        return weights / weights.sum()

    shares = shares_of(fit.totals)
    means = np.zeros(count)
    slopes = np.zeros((count, len(fit.beta)))
    for at in range(count):
        matrix = matrix_at(at)
        predictions, variances = family.predict(matrix.times(fit.beta))
        means[at] = stable_dot(shares, predictions)
        slopes[at] = matrix.totals(shares * variances)  # v is also the slope of the mean in η
    transform = stable_product(slopes, fit.inverse)
    shifts = levels.shifts(fit, slopes, transform)
    size = stable_dot(fit.totals[0], 1.0 * fit.included)

    def direct(at: int) -> Floats:
        found = fit.residuals * fit.matrix.times(transform[at])
        predictions = family.means(matrix_at(at).times(fit.beta))
        found[0] += fit.included * (predictions - means[at]) / size
        return found

    def redone(betas: Sequence[Floats], batch: Sequence[Replicate]) -> Floats:
        """The means, as replicates × levels."""
        all_shares = [shares_of(again.totals) for again in batch]
        found = np.zeros((len(batch), count))
        for at in range(count):
            matrix = matrix_at(at)
            for row, beta, own in zip(found, betas, all_shares, strict=True):
                row[at] = stable_dot(own, family.means(matrix.times(beta)))
        return found + shifts

    def recompute_batch(batch: Sequence[Replicate]) -> list[Floats | FastewError]:
        betas = fit.refitted(batch)
        sound = {at: x for at, x in enumerate(betas) if not isinstance(x, FastewError)}
        rows = iter(redone(list(sound.values()), [batch[at] for at in sound]))
        return [x if isinstance(x, FastewError) else next(rows) for x in betas]

    return Statistic(
        fit.rows,
        means + shifts,
        lambda again: redone([fit.refit(again)], [again])[0],
        direct=direct,
        support=levels.support(fit, transform),
        recompute_batch=recompute_batch,
    )


def _by_scans(fit: ScanFit, levels: _Levels) -> Statistic:
    """One more scan gives the predictions beside the scores, and one or a few give the slopes."""
    model = fit.model
    scan = fit.scan
    patterns = [levels.pattern(at) for at in range(levels.domains.count)]
    scores, predictions = scan.predictions(patterns)
    cells = model.weighted.cells_by(model.keys, [*scores, *predictions])
    rows = [cells.table.row_of(column) for column in predictions]
    totals = cells.totals[:, model.complete].sum(axis=1)
    size = totals[0]
    means = totals[rows] / size
    slopes = scan.slopes_of_totals(patterns) / size
    transform = stable_product(slopes, fit.inverse)

    def direct(at: int) -> Floats:
        found = scan.direct(cells, transform[at], scores)
        found[rows[at]] = model.complete / size
        found[0] = model.complete * -means[at] / size
        return found

    return Statistic(
        cells.rows,
        means + levels.shifts(fit, slopes, transform),
        lambda _: np.full(len(means), np.nan),  # there are no replicates
        direct=direct,
        support=levels.support(fit, transform),
    )
