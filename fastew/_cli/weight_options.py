"""The options that say what to weight and how, and the recipe that they describe."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

import typer

from fastew import File, InputError
from fastew._base.typing import (
    DecimalMark,
    Distance,
    Family,
    LonelyPsu,
    Missing,
    ReplicateMethod,
    StandardDeviations,
)
from fastew._cli.options import (
    expressions,
    number_of,
    option,
    pair_of,
    present,
    require,
    selections,
)
from fastew._files.contents import table_format
from fastew._files.formats import APPLIES_TO
from fastew._files.locating import parts_of
from fastew._recipes.paths import file_and_sheet
from fastew._recipes.schema import VERSION, Section
from fastew._sources.opening import open_source


@dataclass(frozen=True)
class WeightingOptions:
    """The options that say which records to weight, and how."""

    sample: Annotated[
        list[str] | None,
        typer.Argument(metavar="SAMPLE...", help="A file, or the parts of one table."),
    ] = None
    population: Annotated[str | None, option("FILE", "A table of population cells or units.")] = (
        None
    )
    count: Annotated[str | None, option("COLUMN", "The population's column of cell sizes.")] = None
    units: Annotated[bool, option(None, "Each population row is one unit.", "--units")] = False
    margins: Annotated[
        list[str] | None, option("FILE", "Targets: variable, level, target. Repeatable.")
    ] = None
    model: Annotated[str | None, option("FORMULA", "Such as 'y ~ a + b + (1 | c)'.", "--model")] = (
        None
    )
    family: Annotated[
        Family | None,
        option("F", "Of --model: logistic (the default) or linear. Poisson is only for --glm."),
    ] = None
    sd: Annotated[list[str] | None, option("[TERM=]SD", "Fix a pooled term's sd. Repeatable.")] = (
        None
    )
    raw: Annotated[bool, option(None, "Stop at the equivalent weights.", "--raw")] = False
    no_rake: Annotated[bool, option(None, "Stop after the floor.", "--no-rake")] = False
    weights: Annotated[str | None, option("COLUMN", "Base weights.")] = None
    strata: Annotated[list[str] | None, option("COLUMN", "Strata. Repeat to cross columns.")] = None
    cluster: Annotated[list[str] | None, option("COLUMN", "PSUs within strata. One a stage.")] = (
        None
    )
    fpc: Annotated[
        list[str] | None, option("COLUMN", "Population size or fraction. One a stage.")
    ] = None
    replicate_weights: Annotated[
        list[str] | None, option("PATTERN", "The file's replicates, as in 'BRRWT*'.")
    ] = None
    replicate_method: Annotated[
        ReplicateMethod | None, option("METHOD", "brr, fay, jk1, sdr, bootstrap or other.")
    ] = None
    rho: Annotated[float | None, option("NUMBER", "Fay's coefficient.")] = None
    replicate_scale: Annotated[
        str | None, option("NUMBERS", "One scale, or one each with commas.")
    ] = None
    replicate_df: Annotated[float | None, option("NUMBER", "Their degrees of freedom.")] = None
    replicate_factors: Annotated[
        bool, option(None, "They multiply the base weights.", "--replicate-factors")
    ] = False
    small_sample: Annotated[
        bool, option(None, "Intervals that cover in small samples.", "--small-sample")
    ] = False
    reference_survey: Annotated[
        str | None, option("FILE", "A survey in place of --population.")
    ] = None
    reference_weights: Annotated[
        str | None, option("COLUMN", "The reference survey's weights.")
    ] = None
    reference_strata: Annotated[list[str] | None, option("COLUMN", "Its strata.")] = None
    reference_cluster: Annotated[list[str] | None, option("COLUMN", "Its PSUs.")] = None
    lonely_psu: Annotated[
        LonelyPsu | None, option("HOW", "fail, adjust, average, certainty or remove.")
    ] = None
    missing: Annotated[
        Missing, option("HOW", "error (the default), drop for weight 0, impute or keep.")
    ] = "error"
    nonresponse: Annotated[str | None, option("COLUMN", "Who responded; adjusted first.")] = None
    nonresponse_by: Annotated[
        list[str] | None, option("COLUMN", "Response classes. Repeatable.")
    ] = None
    nonresponse_model: Annotated[
        str | None, option("FORMULA", "Of response, such as '~ a + b'.")
    ] = None
    propensity: Annotated[
        str | None, option("FORMULA", "Of being in this sample, against the reference.")
    ] = None
    rake_model: Annotated[
        list[str] | None,
        option("FORMULA", "Also match a logistic model's predictions. Repeatable."),
    ] = None
    within: Annotated[str | None, option("COLUMN", "Households, whose members share a factor.")] = (
        None
    )
    trim_quantiles: Annotated[
        str | None, option("LOW,HIGH", "Clip at quantiles, as in 0.05,0.95.")
    ] = None
    on: Annotated[
        list[str] | None, option("MARGIN", "A margin, a:b, or numeric(x). Repeatable.")
    ] = None
    rake_by: Annotated[list[str] | None, option("COLUMN", "Weight each group on its own.")] = None
    total: Annotated[float | None, option("NUMBER", "What the weights should sum to.")] = None
    calibrate: Annotated[
        Distance | None, option("METHOD", "linear, raking or logit, not rake.")
    ] = None
    bounds: Annotated[
        str | None, option("LOW,HIGH", "Limits, in multiples of the mean weight.")
    ] = None
    ratio_bounds: Annotated[
        str | None, option("LOW,HIGH", "Limits on final / incoming weight.")
    ] = None
    tol: Annotated[
        float | None, option("NUMBER", "The largest gap to a target, as a share of it.")
    ] = None
    max_iter: Annotated[int | None, option("NUMBER", "The most iterations.")] = None
    poststratify: Annotated[
        list[str] | None, option("COLUMN", "Match the joint table. Repeatable.")
    ] = None
    trim: Annotated[
        str | None, option("LOW,HIGH", "Clip at multiples of the mean weight; one may be blank.")
    ] = None
    where: Annotated[
        list[str] | None, option("COLUMN=VALUE", "Eligible rows, as in age=18+. Repeatable.")
    ] = None
    derive: Annotated[
        list[str] | None, option("NAME=EXPRESSION", "A new column of the sample. Repeatable.")
    ] = None
    population_where: Annotated[
        list[str] | None, option("COLUMN=VALUE", "The population's rows that count.")
    ] = None
    lookup: Annotated[
        str | None, option("FILE", "More columns for the sample, by its shared ones.")
    ] = None
    population_lookup: Annotated[str | None, option("FILE", "The same for the population.")] = None
    decimal: Annotated[
        DecimalMark | None, option("MARK", "'.' or ',', where a file is ambiguous.")
    ] = None
    encoding: Annotated[str | None, option("NAME", "The sample's encoding, such as cp1250.")] = None
    header_rows: Annotated[
        int | None, option("NUMBER", "The rows of the sample's header, if in doubt.")
    ] = None
    memory_limit: Annotated[str | None, option("SIZE", "Stream the sample, as in 1GB.")] = None

    def file(self, *names: str, **options: Any) -> Section:
        path, sheet = file_and_sheet(names[0])
        names, options = (path, *names[1:]), {**options, "sheet": sheet}
        if self.decimal and table_format(parts_of(File(names))[0].path) in APPLIES_TO["decimal"]:
            options["decimal"] = self.decimal
        return present(file=list(names) if names[1:] else names[0], **options)

    def _sample_file(self) -> Section:
        assert self.sample
        return self.file(
            *self.sample,
            encoding=self.encoding,
            header_rows=self.header_rows,
            memory_limit=self.memory_limit,
        )

    def sample_has(self, column: str) -> bool:
        return _has(self._sample_file(), column)

    def recipe(self) -> Section:
        """The sections of a recipe that weight the sample."""
        self._check()
        sample = self._sample_file() | present(
            weights=self.weights,
            strata=self.strata,
            cluster=self.cluster,
            fpc=self.fpc,
            replicates=self._replicates(),
            where=selections("--where", self.where, self.sample_has),
            derive=expressions("--derive", self.derive, need_names=True),
            lookup=self.lookup and self.file(self.lookup),
            small_sample=self.small_sample,
            missing=self.missing,
            lonely_psu=self.lonely_psu,
        )
        found: Section = {"version": VERSION, "sample": sample}
        if self.population:
            found["population"] = self.file(self.population) | present(
                count=False if self.units else self.count,
                where=selections(
                    "--population-where",
                    self.population_where,
                    partial(_has, self.file(self.population)),
                ),
                lookup=self.population_lookup and self.file(self.population_lookup),
            )
        if self.reference_survey:
            design = present(
                weights=self.reference_weights,
                strata=self.reference_strata,
                cluster=self.reference_cluster,
            )
            found["reference"] = self.file(self.reference_survey) | design
        return found | {"steps": list(self._steps())}

    @property
    def margin_files(self) -> list[Section] | None:
        return [self.file(name) for name in self.margins] if self.margins else None

    def _steps(self) -> Iterator[Section]:
        if self.nonresponse:
            yield present(
                step="nonresponse",
                responded=self.nonresponse,
                by=self.nonresponse_by,
                model=self.nonresponse_model,
            )
        if self.propensity:
            yield present(step="propensity", formula=self.propensity)
        if self.model:
            margins = None if self.population or self.reference_survey else self.margin_files
            yield present(
                step="equivalent",
                formula=self.model,
                family=self.family,
                sd=self._sd(),
                margins=margins,
            )
            if not self.raw:
                yield present(step="positive")
        if self.poststratify:
            yield present(step="poststratify", on=self.poststratify)
        if self.rakes:
            yield present(
                step="calibrate" if self.calibrate else "rake",
                method=self.calibrate,
                margins=self.margin_files,
                on=self.on,
                total=self.total,
                by=self.rake_by,
                within=self.within,
                model=self.rake_model,
                bounds=pair_of("--bounds", self.bounds),
                ratio_bounds=pair_of("--ratio-bounds", self.ratio_bounds),
                tol=self.tol,
                max_iter=self.max_iter,
            )
        if limits := pair_of("--trim", self.trim):
            lower, upper = (limit if math.isfinite(limit) else None for limit in limits)
            yield present(step="trim", lower=lower, upper=upper)
        if self.trim_quantiles:
            yield present(step="trim", quantiles=pair_of("--trim-quantiles", self.trim_quantiles))

    @property
    def rakes(self) -> bool:
        wanted = (
            self.margins or self.on or self.rake_model or (self.model and not self.poststratify)
        )
        return bool(wanted) and not (self.raw or self.no_rake)

    def _check(self) -> None:
        if not self.sample:
            raise InputError("Name the sample's file, as in: fastew weight poll.csv ...")
        needs: dict[str, tuple[str, ...]] = {
            **dict.fromkeys(
                ("count", "units", "population_where", "population_lookup"), ("population",)
            ),
            **dict.fromkeys(
                ("poststratify", "propensity", "rake_model"), ("population", "reference_survey")
            ),
            **dict.fromkeys(
                ("reference_weights", "reference_strata", "reference_cluster"),
                ("reference_survey",),
            ),
            **dict.fromkeys(
                ("replicate_method", "rho", "replicate_scale", "replicate_df", "replicate_factors"),
                ("replicate_weights",),
            ),
            "replicate_weights": ("replicate_method",),
            **dict.fromkeys(("family", "sd", "raw", "no_rake"), ("model",)),
            **dict.fromkeys(("model", "on"), ("population", "margins", "reference_survey")),
            **dict.fromkeys(("nonresponse_by", "nonresponse_model"), ("nonresponse",)),
            "ratio_bounds": ("calibrate",),
            "lonely_psu": ("strata", "fpc"),
            **dict.fromkeys(
                ("population", "reference_survey"),
                ("model", "poststratify", "propensity")
                if self.margins
                else ("model", "on", "poststratify", "propensity", "rake_model"),
            ),
        }
        require(self, needs)
        raking = (
            "on",
            "rake_by",
            "total",
            "calibrate",
            "bounds",
            "tol",
            "max_iter",
            "within",
            "rake_model",
        )
        unused = [name for name in raking if not self.rakes and getattr(self, name) is not None]
        if self.margins and self.population and not self.rakes:
            unused.append("margins")
        unused += [
            name
            for name in ("trim", "trim_quantiles", "poststratify")
            if self.raw and getattr(self, name)
        ]
        if unused:
            raise InputError(
                f"--{unused[0].replace('_', '-')} has no effect here: --raw and --no-rake stop the "
                "chain early, and raking needs --margins, --model or --on. Leave one out."
            )
        if self.population and self.reference_survey:
            raise InputError("Give --population or --reference-survey, and not both.")
        if self.count and self.units:
            raise InputError("--count and --units contradict each other. Leave one out.")

    def _replicates(self) -> Section | None:
        if not (columns := self.replicate_weights):
            return None
        scales = [
            number_of("--replicate-scale", each)
            for each in (self.replicate_scale or "").split(",")
            if each
        ]
        scale = scales[0] if len(scales) == 1 else scales
        return present(
            columns=columns if columns[1:] else columns[0],
            method=self.replicate_method,
            rho=self.rho,
            scale=scale,
            df=self.replicate_df,
            factors=self.replicate_factors or None,
        )

    def _sd(self) -> StandardDeviations:
        if not self.sd:
            return None
        pairs = [entry.rpartition("=") for entry in self.sd]
        values = {term: number_of("--sd", value) for term, _, value in pairs}
        return values[""] if list(values) == [""] else values


def _has(table: Section, column: str) -> bool:
    """This opens the file, so it is only for an option that can be read in several ways."""
    options = {key: value for key, value in table.items() if key != "file"}
    return open_source(File(table["file"], **options), "table").has(column)
